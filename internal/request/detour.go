package request

import (
	"slices"
	"strings"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// One node on a request's path keeps a copy: its sender, or the first relay if the
// sender is a released node. If the request comes back unserved, that node sends it
// again. If a link drains, it also waits for another way.

const (
	// quickRetries is how often a request is sent again with no sign that a link
	// drains. Each try clears the trails that misled it.
	quickRetries = 2
	// The pause between later tries doubles from minPause to maxPause.
	minPause = 5 * time.Millisecond
	maxPause = 250 * time.Millisecond
	// maxWait is a backstop. The wait for a way ends when a search finds none, or
	// when a dial to the node fails.
	maxWait = 30 * time.Second
	// dialWait is the time that the schedule gets to find a way to a peer, before
	// a search and again after one that failed. treeWait is the time that a
	// broadcast tree gets after that, since a search cannot cross released nodes.
	dialWait = 2 * time.Second
	treeWait = time.Second
	// lostFor is how long requests then fail at once, with no further search.
	lostFor = 10 * time.Second
	// drainMemory is how long the end of a drained link explains a missing route.
	drainMemory = 5 * time.Second
	// These bound the requests that wait for a way.
	maxHeld      = 16 * maxOpen
	maxHeldBytes = 4 * maxQueued
)

// A Way is what the rest of the node knows of the way to another.
type Way struct {
	proto.Reach
	Tree string // the link from which its broadcasts come, if they do
	Peer bool
}

// A retry is the state of a call whose request this node can send again.
type retry struct {
	req     *wire.Request // nil if it cannot
	tries   int
	waiting bool // since began, for a way
	began   proto.Time
	retryAt proto.Time
	endAt   proto.Time
}

// held has the calls that wait for a way, oldest first.
type held struct {
	calls []*call
	bytes int
	at    proto.Time // of the next retry
}

// toward returns the link on which a call leaves, or nil. One that is going is the
// last resort. It also reports whether a link on the way drains.
func (m *Machine) toward(now proto.Time, c *call) (best *link, moving bool) {
	if l := m.links[c.to]; l != nil && !l.state.Avoid() {
		return l, false
	}
	way, trail := m.way(c.to), m.trails.find(now, c.to)
	moving = way.Moving || trail.moving
	for _, peer := range [...]string{way.Around, c.to, way.Via, trail.peer, way.Tree} {
		l := m.links[peer]
		switch {
		case l == nil:
		case l.state.Avoid():
			if moving = true; best == nil && !l.state.Sealed && l != c.upstream {
				best = l
			}
		case l != c.upstream:
			return l, moving
		}
	}
	return best, moving
}

// noRoute ends one try of a call that has no link to leave on.
func (m *Machine) noRoute(now proto.Time, c *call, moving bool) {
	if m.trails.find(now, c.to).left {
		m.fail(c, wire.ReplyUnreachable, "%q has left", c.to)
		return
	}
	// Whoever sent it here knew of a way, which may have been a link that has gone.
	moving = moving || c.upstream != nil && now < m.drainedUntil
	c.tries = max(c.tries, quickRetries)
	m.returned(now, c, "", unserved(moving, "%q"+noRoute, m.env.ID))
}

// The reasons for which a request comes back unserved. A released node gives the
// same ones, and has no other way to say so.
const (
	noRoute = " knows no route"
	loops   = "the route loops at "
)

func unserved(moving bool, format string, args ...any) wire.Response {
	r := failure(wire.ReplyUnreachable, format, args...)
	r.Unserved, r.Moving = true, moving
	return r
}

func isUnserved(r *wire.Response) bool {
	return r.Status == wire.ReplyUnreachable &&
		(r.Unserved || strings.HasSuffix(r.Reason, noRoute) || strings.HasPrefix(r.Reason, loops))
}

// returned handles a request that is known not to have reached its node, by way of
// a peer or of none.
func (m *Machine) returned(now proto.Time, c *call, via string, r wire.Response) {
	way, last := m.way(c.to), m.trails.find(now, c.to)
	misled := via != "" && last.peer == via
	// Nothing but a search mends a trail, and it may have broken long ago.
	r.Unserved, r.Moving = true, r.Moving || way.Moving || last.moving || misled && !way.Peer
	switch {
	case r.Moving && (misled || last.peer == ""):
		m.trails.move(now, c.to)
	case misled:
		m.trails.forget(c.to)
	}
	if c.req == nil {
		m.finish(c, r)
		return
	}
	if r.Moving && !c.waiting && !last.lost {
		c.waiting, c.began, c.endAt = true, now, now+maxWait
	}
	switch c.tries++; {
	case !c.waiting && c.tries > quickRetries:
		m.finish(c, r)
	case !c.waiting:
		m.forward(now, c, *c.req)
	case way.Down || now >= c.endAt:
		if m.trails.forget(c.to); !way.Peer {
			m.trails.set(c.to, trail{lost: true, until: now + lostFor})
		}
		m.fail(c, wire.ReplyUnreachable, "a link on the way has closed, and %q found no other way", m.env.ID)
	case len(m.held.calls) >= maxHeld || m.held.bytes+len(c.req.Payload) > maxHeldBytes:
		m.fail(c, wire.ReplyBusy, "too many requests wait for a route at %q", m.env.ID)
	default:
		m.hold(now, c)
		if !way.Peer || now-c.began >= dialWait {
			m.search(now, c.to)
		}
	}
}

func (m *Machine) hold(now proto.Time, c *call) {
	h := &m.held
	// Half the time waited so far, so that the pauses grow.
	c.retryAt = min(now+min(max((now-c.began)/2, minPause), maxPause), c.endAt)
	h.calls, h.bytes, h.at = append(h.calls, c), h.bytes+len(c.req.Payload), min(h.at, c.retryAt)
	size := len(c.req.Payload)
	c.abandon = func() {
		h.calls, h.bytes = slices.DeleteFunc(h.calls, func(other *call) bool { return other == c }), h.bytes-size
	}
}

// searched tells the calls that wait for a node how a search for it has ended.
func (m *Machine) searched(now proto.Time, to string, found bool) {
	wait := treeWait
	if m.way(to).Peer {
		wait = dialWait
	}
	for _, c := range m.held.calls {
		switch {
		case c.to != to:
		case found:
			c.retryAt, m.held.at = now, now
		default:
			c.endAt = min(c.endAt, now+wait)
		}
	}
}

// Tick implements proto.Machine.
func (m *Machine) Tick(now proto.Time) {
	h := &m.held
	if now < h.at {
		return
	}
	var due []*call
	h.at = proto.Never
	h.calls = slices.DeleteFunc(h.calls, func(c *call) bool {
		if c.retryAt > now {
			h.at = min(h.at, c.retryAt)
			return false
		}
		due, h.bytes, c.abandon = append(due, c), h.bytes-len(c.req.Payload), nil
		return true
	})
	for _, c := range due {
		if !c.finished {
			m.forward(now, c, *c.req)
		}
	}
}

// Deadline implements proto.Machine.
func (m *Machine) Deadline() proto.Time { return m.held.at }
