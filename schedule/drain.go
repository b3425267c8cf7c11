package schedule

import (
	"maps"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// movingFor is how long a route counts as moving after its last planned change.
// It covers the longest wait before a dial, and the dial.
const movingFor = 5 * time.Second

// LinkChanged says that the link to a peer has begun or ceased to drain.
//
// Routes over a link that is going count as too long. They still serve, but any
// short route beats them, and a node that is left with one dials. So a route is
// replaced before it is taken away, which happens when the link is sealed.
func (c *Cache) LinkChanged(now proto.Time, id string) {
	l := c.links[id]
	was := l.state
	l.state = c.env.Link(id)
	c.soon(now)
	if !was.Going && !l.state.Going {
		return
	}
	c.act.Rerouted(l.peer.Key)
	if l.state.PeerLeaving {
		l.peer.own = false
	}
	if l.state.Avoid() {
		c.markMoving(now, l, !l.state.PeerLeaving)
	}
	if was.Avoid() != l.state.Avoid() || was.Sealed != l.state.Sealed || was.PeerLeaving != l.state.PeerLeaving {
		c.table.reprice(l)
	}
	// A released peer is told new prices. Any other has forgotten the routes that
	// only this link offered, if it was sealed and is so no longer.
	if !l.state.Drains || !l.state.Going || was.Sealed && !l.state.Sealed {
		l.synced = false
	}
}

// price returns what an offer of that many hops over the link counts as, or 0 if
// it does not count.
func (l *link) price(r *route, hops uint8) uint8 {
	switch {
	case !l.state.Going, hops == 0, !l.state.Avoid(), l.state.PeerLeaving && r.key == l.peer.Key:
		return hops
	case l.state.Sealed:
		return 0
	}
	return max(hops, shortRoute+1)
}

// advertised returns the hops to tell the link of.
func (l *link) advertised(r *route, self bool) uint8 {
	switch {
	case r.via != nil && r.via.state.Avoid() && r.hops == shortRoute+1 && r.offers[r.via.slot] <= 2:
		// One less is still too long for the next node, and keeps the far end of a
		// short route within the horizon.
		return shortRoute
	case l.state.Going && !l.state.Drains && (!self || !l.state.Leaving):
		// A released peer does not know that the link is going, so it is told the price.
		return max(r.hops, shortRoute)
	}
	return r.hops
}

// reprice chooses again for every route that a link offers.
func (t *table) reprice(l *link) {
	var offered []wire.Key
	for key, r := range t.routes {
		if l.slot < len(r.offers) && r.offers[l.slot] != 0 {
			offered = append(offered, key)
		}
	}
	slices.Sort(offered)
	for _, key := range offered {
		r := t.routes[key]
		t.offer(r, l, r.offers[l.slot])
	}
}

// markMoving marks the routes over a link, and with peerStays the one to its peer.
func (c *Cache) markMoving(now proto.Time, l *link, peerStays bool) {
	for key, r := range c.table.routes {
		if r.via == l && key != l.peer.Key {
			c.moving.mark(now, key)
		}
	}
	if peerStays {
		c.moving.mark(now, l.peer.Key)
	}
}

// learnMoving marks the routes that a peer says are moving. A released peer cannot
// say, so any route to a peer that it takes away counts.
func (c *Cache) learnMoving(now proto.Time, l *link, f *wire.Routes) {
	for _, node := range f.Moving {
		c.moving.mark(now, node)
	}
	for i := 0; !l.state.Drains && i < len(f.Nodes); i++ {
		if r := c.table.routes[f.Nodes[i]]; f.Hops[i] >= horizon && r != nil && r.pinned && r.via == l {
			c.moving.mark(now, r.key)
		}
	}
}

func (c *Cache) reachLinked(p *peer) proto.Reach {
	reach := proto.Reach{Via: p.ID, Hops: 1}
	if l := p.link; l.state.Pruned() {
		reach.Moving, reach.Unused = true, !c.wanted(l)
		if via, hops := c.table.best(p.route, l); via != nil {
			reach.Around, reach.AroundHops = via.peer.ID, int(hops)
		}
	}
	return reach
}

// reprieve keeps a link that is being pruned if its peer would have to be dialled
// without it. Another link that it counted on may have gone too.
func (c *Cache) reprieve(now proto.Time, l *link) {
	if !l.state.Pruned() {
		l.aloneAt = proto.Never
		return
	}
	if _, hops := c.table.best(l.peer.route, l); hops <= shortRoute {
		l.aloneAt = proto.Never
		return
	}
	l.aloneAt = min(l.aloneAt, now)
	if c.due(now, l.aloneAt+c.repair.grace()) {
		l.peer.own = true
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
		m.until, m.sweepAt = map[wire.Key]proto.Time{}, now+movingFor
	}
	if len(m.until) < wire.MaxKeys || m.has(node) {
		m.until[node] = now + movingFor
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
		m.sweepAt = now + movingFor/5
	}
	if len(m.until) == 0 {
		m.until = nil
		return proto.Never
	}
	return m.sweepAt
}
