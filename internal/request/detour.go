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
// again, and searches for a way meanwhile.

const (
	// These bound the requests that wait for a way.
	maxHeld      = 16 * maxOpen
	maxHeldBytes = 4 * maxQueued
)

// A retry is the state of a call whose request this node can send again.
type retry struct {
	req     *wire.Request // nil if it cannot
	waiting bool          // since began, for a way
	began   proto.Time
	retryAt proto.Time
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
	// Whoever sent it here knew of a way, which may have been a link that has gone.
	moving = moving || c.upstream != nil && now < m.drainedUntil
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
	// A trail that stalls is kept, so that the next try shows whether it still does.
	misled := via != "" && last.Peer == via && !r.Stalled && !last.LaidAfter(c.sentAt)
	r.Unserved, r.Moving = true, r.Moving || way.Moving || last.Moving
	switch {
	case r.Moving && (misled || last.Peer == "" && !last.Left):
		m.trails.Move(now, c.to)
	case misled:
		m.trails.Forget(c.to)
	}
	if c.req == nil {
		m.finish(c, r)
		return
	}
	if !c.waiting {
		c.waiting, c.began = true, now
	}
	switch why := m.lost(now, c.to); {
	case why != "" && !r.Stalled:
		m.fail(c, wire.ReplyUnreachable, "%s", why)
	case now >= c.began+timers.Detour:
		m.fail(c, wire.ReplyUnreachable, "%q found no route that works in %v", m.env.ID, timers.Detour)
	case len(m.held.calls) >= maxHeld || m.held.bytes+len(c.req.Payload) > maxHeldBytes:
		m.fail(c, wire.ReplyBusy, "too many requests wait for a route at %q", m.env.ID)
	default:
		// The route to a peer is often mended before a search is worth its cost.
		if m.hold(now, c); !peer || way.Down || last.Left || now-c.began >= timers.DetourRoute {
			m.want(now, c.to, peer && r.Moving)
		}
	}
}

func (m *Machine) hold(now proto.Time, c *call) {
	h := &m.held
	// Half the time waited so far, so that the pauses grow.
	c.retryAt = min(now+min(max((now-c.began)/2, timers.FirstResend), timers.LastResend), c.began+timers.Detour)
	h.calls, h.bytes, h.at = append(h.calls, c), h.bytes+len(c.req.Payload), min(h.at, c.retryAt)
	size := len(c.req.Payload)
	c.abandon = func() {
		h.calls, h.bytes = slices.DeleteFunc(h.calls, func(other *call) bool { return other == c }), h.bytes-size
	}
}

// retryFor has the calls that wait for some nodes try again at once.
func (m *Machine) retryFor(now proto.Time, nodes []string) {
	for _, c := range m.held.calls {
		if slices.Contains(nodes, c.to) {
			c.retryAt, m.held.at = now, now
		}
	}
}

// Tick implements proto.Machine.
func (m *Machine) Tick(now proto.Time) {
	if now >= m.held.at {
		m.resend(now)
	}
	if now >= m.searches.at {
		m.startSearches(now)
	}
}

func (m *Machine) resend(now proto.Time) {
	h := &m.held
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
func (m *Machine) Deadline() proto.Time { return min(m.held.at, m.searches.at) }
