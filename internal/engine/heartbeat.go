package engine

import (
	"fmt"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	// restartHops is how far news of a restart travels: as far as any route.
	restartHops = 6
	// restartsKept is how many restarts are remembered, to pass each on once.
	restartsKept = 256
)

func (e *Engine) checkDeadline() proto.Time {
	if e.links.Len() == 0 {
		return proto.Never
	}
	return e.checkAt
}

// watch starts to watch a new link, and tells others if its peer has restarted.
func (e *Engine) watch(now proto.Time, l *link) {
	e.overlay.Watch(now, l.Link)
	if e.links.Len() == 1 {
		e.checkAt = now + timers.LinkCheck(e.cfg.LinkTimeout)
	}
	// Only a node in the dense core needs this: any other dials all its peers.
	was, known := e.exchange.Incarnation(l.Key)
	if known && was != l.incarnation && e.overlay.Reach(l.Key).Via != "" {
		e.onRestarted(now, l, &wire.Restarted{Node: l.Key, Incarnation: l.incarnation, Hops: restartHops})
	}
}

// checkLinks closes the links that are dead, and sends a heartbeat on those that are idle.
func (e *Engine) checkLinks(now proto.Time) {
	if now < e.checkDeadline() {
		return
	}
	period, paused := timers.LinkCheck(e.cfg.LinkTimeout), now-e.checkAt
	if e.checkAt = now + period; paused <= period {
		paused = 0
	}
	e.overlay.Check(now, paused)
	for l := range e.links.All() {
		switch {
		case l.delisted:
		case l.Dead(now, e.cfg.LinkTimeout):
			e.closeLink(now, l.ID, fmt.Errorf("nothing heard for %v", (now-l.HeardAt).Round(time.Millisecond)))
		default:
			e.hold(now, l)
			if now-l.SentAt >= timers.Heartbeat(e.cfg.LinkTimeout) && len(l.control) == 0 {
				e.send(l, new(wire.Heartbeat))
			}
		}
	}
}

func (e *Engine) onHeartbeat(l *link, f *wire.Heartbeat) {
	if f.Echo && len(l.control) == 0 {
		e.send(l, new(wire.Heartbeat))
	}
}

func (e *Engine) onRestarted(now proto.Time, from *link, f *wire.Restarted) {
	news := wire.Restarted{Node: f.Node, Incarnation: f.Incarnation}
	if slices.Contains(e.restarts, news) {
		return
	}
	e.restarts = append(e.restarts[max(0, len(e.restarts)-restartsKept+1):], news)
	news.Hops = min(f.Hops, restartHops) - 1
	for l := range e.links.All() {
		switch {
		case l.delisted:
		case l.Key != f.Node:
			if l != from && f.Hops > 0 {
				e.send(l, &news)
			}
		case l.incarnation != f.Incarnation && l.Probe(now):
			e.send(l, &wire.Heartbeat{Echo: true})
		}
	}
}
