package engine

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	// newsHops is how far news of a restart or a suspect travels: as far as a route in a region.
	newsHops = 6
	// restartsKept is how many restarts are remembered, to pass each on once.
	restartsKept = 256
)

// A Repeater is a [Host] whose links are slow to try again after an outage.
type Repeater interface {
	// Repeat sends a link's last packet again.
	Repeat(id string)
}

// beats is how the two ends of a link keep each other's timeouts from running out.
type beats struct {
	wanted time.Duration // the time between heartbeats that this end asks for
	sentAt proto.Time    // when this end last sent one
	// A released peer neither says what it wants nor heeds us.
	askedAt proto.Time // when it was last asked for a heartbeat
	beatAt  proto.Time // when it last sent one
	// The span in which the peer has to answer, since another run of it has turned up.
	challengedAt, answerBy proto.Time
}

// withBeat completes a Status.
func (l *link) withBeat(f wire.Frame) wire.Frame {
	if status, ok := f.(*wire.Status); ok {
		status.Beat = uint32(min(l.wanted.Milliseconds(), math.MaxUint32))
	}
	return f
}

// agreeBeat takes the faster of the two ends' paces.
func (e *Engine) agreeBeat(now proto.Time, l *link, f *wire.Status) {
	theirs := time.Duration(f.Beat) * time.Millisecond
	if l.release == releaseOld {
		theirs = timers.Heartbeat(timers.LinkTimeout)
	}
	if l.Turns = f.Beat != 0; theirs != 0 {
		l.Beat = min(l.wanted, max(theirs, timers.Heartbeat(timers.ShortestLinkTimeout)))
		e.checkAt = min(e.checkAt, now+timers.LinkCheck(l.Beat))
	}
}

func (e *Engine) checkDeadline() proto.Time {
	if e.links.Len() == 0 {
		return proto.Never
	}
	return e.checkAt
}

// watch starts to watch a new link, and tells others if its peer has restarted.
func (e *Engine) watch(now proto.Time, l *link) {
	e.overlay.Watch(now, l.Link)
	l.wanted = timers.Heartbeat(e.cfg.LinkTimeout)
	if p, _ := e.Peer(l.ID); p.Addr == "" {
		// If this node restarts it cannot dial, and only a heartbeat tells the peer to.
		// The peer may be behind a NAT too, which forgets a quiet flow.
		l.wanted = min(l.wanted, timers.Heartbeat(timers.LinkTimeout))
	}
	l.Beat = l.wanted
	if at := now + timers.LinkCheck(l.Beat); e.links.Len() == 1 || at < e.checkAt {
		e.checkAt = at
	}
	// Only a node in the dense core needs this: any other dials all its peers.
	was, known := e.exchange.Incarnation(l.Key)
	if known && was != l.incarnation && e.overlay.Reach(l.Key).Via != "" {
		e.onRestarted(now, l, &wire.Restarted{Node: l.Key, Incarnation: l.incarnation, Hops: newsHops})
	}
}

// checkLinks closes the links that are dead, and sends a heartbeat on those that are idle.
func (e *Engine) checkLinks(now proto.Time) {
	if now < e.checkDeadline() {
		return
	}
	period, paused := timers.LinkCheck(timers.Heartbeat(e.cfg.LinkTimeout)), now-e.checkAt
	if e.checkAt = now + period; paused <= period {
		paused = 0
	}
	scale := e.overlay.Scale()
	e.overlay.Check(now, paused)
	for l := range e.links.All() {
		switch {
		case l.delisted:
		case l.Dead(now, e.cfg.LinkTimeout):
			e.closeLink(now, l.ID, fmt.Errorf("nothing heard for %v", (now-l.HeardAt).Round(time.Millisecond)))
		default:
			if e.hold(now, l); l.Overdue(now) {
				e.doubt(now, l)
			}
			if e.overlay.Scale() != scale {
				e.schedule.LinkChanged(now, l.ID)
			}
			e.beat(now, l)
			e.checkAt = min(e.checkAt, e.rouse(now, l))
		}
	}
}

// beat sends a heartbeat if one is due.
func (e *Engine) beat(now proto.Time, l *link) {
	switch {
	case len(l.control) > 0:
	case l.release == releaseOld && now-max(l.HeardAt, l.askedAt) > l.wanted:
		l.askedAt = now
		e.send(l, &wire.Heartbeat{Echo: true})
	case now >= e.beatDue(now, l):
		l.sentAt = now
		e.send(l, new(wire.Heartbeat))
	}
}

// beatDue returns when the link next needs a heartbeat. QUIC acknowledges each, so the ends
// of a calm link take turns: both then hear a packet every beat, and a frame every other.
func (e *Engine) beatDue(now proto.Time, l *link) proto.Time {
	due := timers.HeartbeatDue(l.Beat)
	if !l.Turns || !e.overlay.Calm(now, l.Link) {
		return l.SentAt + due
	}
	theirTurn := l.HeardAt < l.sentAt
	if (l.HeardAt - l.sentAt).Abs() < l.Beat/2 {
		// The two were sent at about the same time, and the ends may disagree on their order.
		theirTurn = l.ID < e.cfg.ID
	}
	if theirTurn {
		return l.SentAt + l.Beat + due
	}
	return min(max(l.SentAt, l.HeardAt), l.SentAt+l.Beat) + due
}

// rouse tries to end a link's silence, and returns when to look at the link again.
func (e *Engine) rouse(now proto.Time, l *link) proto.Time {
	next, deadAt := timers.LinkCheck(l.Beat), l.DeadAt(e.cfg.LinkTimeout)
	host, repeats := e.host.(Repeater)
	if repeats && now < l.answerBy && l.HeardAt <= l.challengedAt {
		host.Repeat(l.ID)
		next = min(next, timers.ProbeRepeat)
	}
	if repeats && l.Overdue(now) {
		// The heartbeat draws an acknowledgement from a peer that has had all our packets.
		// The repeat gets out even if the link's window is full.
		if len(l.control) == 0 {
			e.send(l, new(wire.Heartbeat))
		}
		if host.Repeat(l.ID); deadAt-now <= timers.Overdue(l.Beat) {
			next = timers.Repeat(l.Beat)
		}
	}
	return min(now+max(next, 1), deadAt)
}

func (e *Engine) onHeartbeat(l *link, f *wire.Heartbeat) {
	// A released peer whose heartbeats come faster than ours has a shorter timeout.
	outpaced := l.release == releaseOld && l.SentAt < l.beatAt
	if l.beatAt = l.HeardAt; (f.Echo || outpaced) && len(l.control) == 0 {
		e.send(l, new(wire.Heartbeat))
	}
}

// Incarnation returns the run of a peer to which a link or a route leads.
func (e *Engine) Incarnation(id string) (uint64, bool) {
	if l := e.peerLink(id); l != nil {
		return l.incarnation, true
	}
	key := wire.KeyOf(id)
	incarnation, known := e.exchange.Incarnation(key)
	return incarnation, known && e.overlay.Reach(key).Via != ""
}

// Doubt has nearby nodes probe their links to a peer, since another run of it has turned up.
func (e *Engine) Doubt(now proto.Time, id string, newcomer uint64) {
	e.onRestarted(now, nil, &wire.Restarted{Node: wire.KeyOf(id), Incarnation: newcomer, Hops: newsHops})
}

// A restart is the news that a run of a node has turned up.
type restart struct {
	node    wire.Key
	run     uint64
	heardAt proto.Time
	refused bool // by this node, since another run had answered
}

func (e *Engine) findRestart(node wire.Key, run uint64) int {
	return slices.IndexFunc(e.restarts, func(r restart) bool { return r.node == node && r.run == run })
}

func (e *Engine) addRestart(r restart) {
	e.restarts = append(e.restarts[max(0, len(e.restarts)-restartsKept+1):], r)
}

func (e *Engine) onRestarted(now proto.Time, from *link, f *wire.Restarted) {
	news := wire.Restarted{Node: f.Node, Incarnation: f.Incarnation}
	if e.findRestart(f.Node, f.Incarnation) >= 0 {
		return
	}
	e.addRestart(restart{node: f.Node, run: f.Incarnation, heardAt: now})
	news.Hops = min(f.Hops, newsHops) - 1
	if l := e.passOn(from, f.Node, f.Hops, &news); l != nil && l.incarnation != f.Incarnation {
		if at, fresh := e.overlay.Challenge(now, l.Link); fresh {
			e.send(l, &wire.Heartbeat{Echo: true})
			l.challengedAt, l.answerBy = now, at
			e.checkAt = min(e.checkAt, now+timers.RestartProbe)
		}
	}
}

// passOn sends news of a node to the other links, if it has hops left. It returns the link
// to that node, or nil.
func (e *Engine) passOn(from *link, node wire.Key, hops uint8, news wire.Frame) (direct *link) {
	for l := range e.links.All() {
		switch {
		case l.delisted:
		case l.Key == node:
			direct = l
		case l != from && hops > 0:
			e.send(l, news)
		}
	}
	return direct
}
