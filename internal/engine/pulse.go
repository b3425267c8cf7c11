package engine

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	// restartHops is how far news of a restart travels: as far as any route.
	restartHops = 6
	// restartsKept is how many restarts are remembered, to pass each on once.
	restartsKept = 256
	// probeFor is how long a link to a node's former incarnation has to answer.
	probeFor = 750 * time.Millisecond
	// movingBytes between two readings are more than heartbeats: about one packet.
	movingBytes = 1000
	// crowdedTimeouts is how many link timeouts a link may go without a frame while
	// data moves on it. On a thin line that is full, heartbeats are lost like the rest.
	crowdedTimeouts = 3
)

// pulse keeps links alive and finds the dead ones. It works on frames, not
// packets, so it also finds a peer whose process hangs behind a live connection.
type pulse struct {
	at       proto.Time
	restarts []wire.Restarted
	lag      time.Duration // the mean of the links' at the last beat
}

type liveness struct {
	heardAt, sentAt proto.Time
	probedAt        proto.Time // 0 if no probe is out

	sent, received uint64     // bytes of packets, at the last reading
	loaded         bool       // data has left or come, and no packet has answered it
	movedAt        proto.Time // when one last did
}

// readMeter looks at the link's packets, and returns when data last moved on it.
func (e *Engine) readMeter(now proto.Time, l *link) proto.Time {
	sent, received := e.host.Traffic(l.id)
	l.loaded = l.loaded || sent-l.sent+received-l.received >= movingBytes
	if l.loaded && received > l.received {
		l.loaded, l.movedAt = false, now
	}
	l.sent, l.received = sent, received
	return l.movedAt
}

// An idle link carries four heartbeats in a timeout, and is looked at four
// times between heartbeats.
func (e *Engine) heartbeat() time.Duration { return e.cfg.LinkTimeout / 4 }
func (e *Engine) period() time.Duration    { return e.heartbeat() / 4 }

func (e *Engine) pulseDeadline() proto.Time {
	if len(e.links) == 0 {
		return proto.Never
	}
	return e.pulse.at
}

// watch starts to watch a new link, and tells others if its peer has restarted.
func (e *Engine) watch(now proto.Time, l *link) {
	l.heardAt, l.sentAt = now, now
	l.sent, l.received = e.host.Traffic(l.id)
	if len(e.links) == 1 {
		e.pulse.at = now + e.period()
	}
	// Only a node in the dense core needs this: any other dials all its peers.
	was, known := e.exchange.Incarnation(l.key)
	if known && was != l.incarnation && e.schedule.Reach(l.key).Via != "" {
		e.onRestarted(now, l, &wire.Restarted{Node: l.key, Incarnation: l.incarnation, Hops: restartHops})
	}
}

func (e *Engine) beat(now proto.Time) {
	if now < e.pulseDeadline() {
		return
	}
	// Time in which this node itself did not run is not held against its peers.
	late := now - e.pulse.at
	e.pulse.at = now + e.period()
	var due []*link
	e.pulse.lag = 0
	for _, l := range e.links {
		e.pulse.lag += e.host.Lag(l.id) / time.Duration(len(e.links))
		e.readMeter(now, l)
		if late > e.period() {
			l.heardAt = min(now, l.heardAt+late)
		}
		if l.heardAt > l.probedAt {
			l.probedAt = 0
		}
		if now-l.sentAt >= e.heartbeat() || e.dead(now, l) || l.held != e.mustHold(now, l) {
			due = append(due, l)
		}
	}
	for _, l := range sortLinks(due) {
		if e.dead(now, l) {
			e.closeLink(now, l.id, fmt.Errorf("nothing heard for %v", (now-l.heardAt).Round(time.Millisecond)))
			continue
		}
		e.hold(now, l)
		if now-l.sentAt >= e.heartbeat() && len(l.control) == 0 {
			e.send(l, new(wire.Heartbeat))
		}
	}
}

func (e *Engine) dead(now proto.Time, l *link) bool {
	silent := now-max(l.heardAt, l.movedAt) >= e.cfg.LinkTimeout || (now-l.heardAt)/crowdedTimeouts >= e.cfg.LinkTimeout
	return silent || l.probedAt != 0 && now-l.probedAt >= probeFor
}

func (e *Engine) onHeartbeat(l *link, f *wire.Heartbeat) {
	if f.Echo && len(l.control) == 0 {
		e.send(l, new(wire.Heartbeat))
	}
}

func (e *Engine) onRestarted(now proto.Time, from *link, f *wire.Restarted) {
	p := &e.pulse
	news := wire.Restarted{Node: f.Node, Incarnation: f.Incarnation}
	if slices.Contains(p.restarts, news) {
		return
	}
	p.restarts = append(p.restarts[max(0, len(p.restarts)-restartsKept+1):], news)
	news.Hops = min(f.Hops, restartHops) - 1
	for _, l := range sortLinks(slices.Collect(maps.Values(e.links))) {
		switch {
		case l.key != f.Node:
			if l != from && f.Hops > 0 {
				e.send(l, &news)
			}
		case l.incarnation != f.Incarnation && l.probedAt == 0:
			l.probedAt = now
			e.send(l, &wire.Heartbeat{Echo: true})
		}
	}
}

func sortLinks(links []*link) []*link {
	slices.SortFunc(links, func(a, b *link) int { return cmp.Compare(a.key, b.key) })
	return links
}
