package overlay

import (
	"errors"
	"maps"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// LinkChanged says that a link has a new toll, or has begun or ceased to drain.
//
// A route over a link that is going still serves, but any other beats it, and a node that
// is left with one dials. So a route is replaced before it is taken away, which happens
// when the link is sealed.
func (t *Routes) LinkChanged(now proto.Time, l *Link) {
	t.now, t.uneven = now, t.uneven || l.Far()
	c := t.links.Of(l)
	was, is, repriced := c.state, l.State, c.toll != l.Toll()
	if c.state, c.toll = is, l.Toll(); !was.Going && !is.Going && !repriced {
		return
	}
	t.Changed(l.Key)
	if is.Avoid() || repriced && !l.suspect {
		t.markMoving(now, l, !is.PeerLeaving)
	}
	if repriced || was.Sealed != is.Sealed {
		for _, key := range t.offered(l, func(*Route) bool { return true }) {
			t.offer(t.byKey[key], l, t.byKey[key].offerOf(l))
		}
	}
	if !was.Going && !is.Going {
		return
	}
	// A released peer is told new prices. Any other has forgotten the routes that only
	// this link offered, if it was sealed and is so no longer.
	if !is.Drains || !is.Going || was.Sealed && !is.Sealed {
		c.synced = false
	}
}

// advertised returns the hops to tell the link of. A released peer knows no prices, so it
// is told of trouble on the way, and of its own link's end, by a route that is too long.
func advertised(l *Link, r *Route, self bool) byte {
	length := byte(r.metric.Hops())
	if !l.State.Drains && (r.metric&troubled != 0 || l.State.Going && (!self || !l.State.Leaving)) {
		return max(length, shortRoute)
	}
	return length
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
		if r := t.byKey[f.Nodes[i]]; offerIn(f, i) == none && r != nil && r.pinned && r.via == l {
			t.moving.mark(now, r.key)
		}
	}
}

// Moving reports whether any route has lately changed because a link drains.
func (t *Routes) Moving() bool { return len(t.moving.until) > 0 }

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

// expire drops the marks that have run out, and returns when to do so next.
func (m *moving) expire(now proto.Time) proto.Time {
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
