package request

import (
	"slices"
	"strings"

	"github.com/earshot-go/earshot/internal/overlay"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// One node on a request's path keeps a copy: its sender, or the first relay if the
// sender is a released node. If the request comes back unserved, that node sends it
// again. If a link drains, it also waits for another way.

const (
	// quickRetries is how often a request is sent again with no sign that a link
	// drains. Each try clears the trails that misled it.
	quickRetries = 2
	// These bound the requests that wait for a way.
	maxHeld      = 16 * maxOpen
	maxHeldBytes = 4 * maxQueued
)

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

// toward returns the link on which a call leaves, or nil, and whether a link on the way
// drains.
func (m *Machine) toward(now proto.Time, c *call) (*link, bool) {
	var from *overlay.Link
	if c.upstream != nil {
		from = c.upstream.Link
	}
	l, moving := m.overlay.Toward(now, c.to, from)
	return m.links.Of(l), moving
}

// noRoute ends one try of a call that has no link to leave on.
func (m *Machine) noRoute(now proto.Time, c *call, moving bool) {
	if m.trails.Find(now, c.to).Left {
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
	key := wire.KeyOf(c.to)
	way, peer, last := m.overlay.Reach(key), m.overlay.IsPeer(key), m.trails.Find(now, c.to)
	misled := via != "" && last.Peer == via
	// Nothing but a search mends a trail, and it may have broken long ago.
	r.Unserved, r.Moving = true, r.Moving || way.Moving || last.Moving || misled && !peer
	switch {
	case r.Moving && (misled || last.Peer == ""):
		m.trails.Move(now, c.to)
	case misled:
		m.trails.Forget(c.to)
	}
	if c.req == nil {
		m.finish(c, r)
		return
	}
	if r.Moving && !c.waiting && !last.Lost {
		c.waiting, c.began, c.endAt = true, now, now+timers.Detour
	}
	switch c.tries++; {
	case !c.waiting && c.tries > quickRetries:
		m.finish(c, r)
	case !c.waiting:
		m.forward(now, c, *c.req)
	case way.Down || now >= c.endAt:
		if m.trails.Forget(c.to); !peer {
			m.trails.Set(c.to, overlay.Trail{Lost: true, Until: now + timers.Lost})
		}
		m.fail(c, wire.ReplyUnreachable, "a link on the way has closed, and %q found no other way", m.env.ID)
	case len(m.held.calls) >= maxHeld || m.held.bytes+len(c.req.Payload) > maxHeldBytes:
		m.fail(c, wire.ReplyBusy, "too many requests wait for a route at %q", m.env.ID)
	default:
		m.hold(now, c)
		if !peer || now-c.began >= timers.DetourDial {
			m.search(now, c.to)
		}
	}
}

func (m *Machine) hold(now proto.Time, c *call) {
	h := &m.held
	// Half the time waited so far, so that the pauses grow.
	c.retryAt = min(now+min(max((now-c.began)/2, timers.FirstResend), timers.LastResend), c.endAt)
	h.calls, h.bytes, h.at = append(h.calls, c), h.bytes+len(c.req.Payload), min(h.at, c.retryAt)
	size := len(c.req.Payload)
	c.abandon = func() {
		h.calls, h.bytes = slices.DeleteFunc(h.calls, func(other *call) bool { return other == c }), h.bytes-size
	}
}

// searched tells the calls that wait for a node how a search for it has ended.
func (m *Machine) searched(now proto.Time, to string, found bool) {
	wait := timers.DetourTree
	if m.overlay.IsPeer(wire.KeyOf(to)) {
		wait = timers.DetourDial
	}
	// A call may be on a link just now, for another try. Each is treated alone, so order is moot.
	for _, c := range m.calls {
		switch {
		case c.to != to || !c.waiting:
		case found:
			c.retryAt, c.endAt, m.held.at = now, c.began+timers.Detour, now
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
