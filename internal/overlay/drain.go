package overlay

import (
	"errors"
	"maps"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// LinkChanged says that a link has begun or ceased to drain.
//
// Routes over a link that is going count as too long. They still serve, but any short
// route beats them, and a node that is left with one dials. So a route is replaced
// before it is taken away, which happens when the link is sealed.
func (t *Routes) LinkChanged(now proto.Time, l *Link) {
	c := t.links.Of(l)
	was, is := c.priced, l.State
	if c.priced = is; !was.Going && !is.Going {
		return
	}
	t.Changed(l.Key)
	if is.Avoid() {
		t.markMoving(now, l, !is.PeerLeaving)
	}
	if was.Avoid() != is.Avoid() || was.Sealed != is.Sealed || was.PeerLeaving != is.PeerLeaving {
		for _, key := range t.offered(l, func(*Route) bool { return true }) {
			t.offer(t.byKey[key], l, t.byKey[key].offerOf(l))
		}
	}
	// A released peer is told new prices. Any other has forgotten the routes that only
	// this link offered, if it was sealed and is so no longer.
	if !is.Drains || !is.Going || was.Sealed && !is.Sealed {
		c.synced = false
	}
}

// price returns what an offer of that many hops over the link counts as, or 0 if it does
// not count.
func price(l *Link, r *Route, hops uint8) uint8 {
	switch {
	case !l.State.Going, hops == 0, !l.State.Avoid(), l.State.PeerLeaving && r.key == l.Key:
		return hops
	case l.State.Sealed:
		return 0
	}
	return max(hops, shortRoute+1)
}

// advertised returns the hops to tell the link of.
func advertised(l *Link, r *Route, self bool) uint8 {
	switch {
	case r.via != nil && r.via.State.Avoid() && r.hops == shortRoute+1 && r.offerOf(r.via) <= 2:
		// One less is still too long for the next node, and keeps the far end of a short
		// route within the horizon.
		return shortRoute
	case l.State.Going && !l.State.Drains && (!self || !l.State.Leaving):
		// A released peer does not know that the link is going, so it is told the price.
		return max(r.hops, shortRoute)
	}
	return r.hops
}

// noteEnd marks the routes over a link that has ended by plan.
func (t *Routes) noteEnd(now proto.Time, l *Link, reason error) {
	if proto.Planned(reason) {
		t.markMoving(now, l, errors.Is(reason, proto.ErrUnused))
	}
}

// markMoving marks the routes over a link, and with peerStays the one to its peer.
func (t *Routes) markMoving(now proto.Time, l *Link, peerStays bool) {
	for key, r := range t.byKey {
		if r.via == l && key != l.Key {
			t.moving.mark(now, key)
		}
	}
	if peerStays {
		t.moving.mark(now, l.Key)
	}
}

// learnMoving marks the routes that a peer says are moving. A released peer cannot say,
// so any route to a peer that it takes away counts.
func (t *Routes) learnMoving(now proto.Time, l *Link, f *wire.Routes) {
	for _, node := range f.Moving {
		t.moving.mark(now, node)
	}
	for i := 0; !l.State.Drains && i < len(f.Nodes); i++ {
		if r := t.byKey[f.Nodes[i]]; f.Hops[i] >= horizon && r != nil && r.pinned && r.via == l {
			t.moving.mark(now, r.key)
		}
	}
}

// moving has the nodes whose routes have lately changed because a link drains,
// here or further along. The mark travels with the routes, so that a node which
// loses one knows that another is coming.
type moving struct {
	until   map[wire.Key]proto.Time
	sweepAt proto.Time
}

func (m *moving) mark(now proto.Time, node wire.Key) {
	if m.until == nil {
		m.until, m.sweepAt = map[wire.Key]proto.Time{}, now+timers.Moving
	}
	if len(m.until) < wire.MaxKeys || m.has(node) {
		m.until[node] = now + timers.Moving
	}
}

func (m *moving) has(node wire.Key) bool {
	_, ok := m.until[node]
	return ok
}

func (m *moving) among(nodes []wire.Key) (marked []wire.Key) {
	for i := 0; m.until != nil && i < len(nodes); i++ {
		if m.has(nodes[i]) {
			marked = append(marked, nodes[i])
		}
	}
	return marked
}

// Expire drops the marks of moving routes that have run out, and returns when to do so next.
func (t *Routes) Expire(now proto.Time) proto.Time {
	m := &t.moving
	if m.until != nil && now >= m.sweepAt {
		maps.DeleteFunc(m.until, func(_ wire.Key, until proto.Time) bool { return until <= now })
		m.sweepAt = now + timers.Moving/5
	}
	if len(m.until) == 0 {
		m.until = nil
		return proto.Never
	}
	return m.sweepAt
}
