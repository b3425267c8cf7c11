package schedule

import (
	"cmp"
	"math/bits"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// The strategy calls at random, so where the network has regions most of its links are far,
// and a region may hang together only by way of another. A core node that finds this does
// three things, all from what its routes say:
//
//   - It tries a link to a peer whose route crosses twice, since the peer may be much nearer
//     than that. One such link brings a shorter route to the peer's whole region.
//   - It keeps a few links of its own within its region.
//   - It gives up its other far links but one. Those that a route needs stay open anyway.

// regions is the pacing of that.
type regions struct {
	trial  *peer         // the shortcut that is being tried
	before time.Duration // the delay of its route then
	tryAt  proto.Time
	// spent counts the tries, and those that found nothing twice. A node makes as many as its
	// budget of links, and more only when its own links have changed.
	spent int
}

// refresh allows a few more tries, after a link has broken or changed its cost.
func (r *regions) refresh() { r.spent = max(0, r.spent-2) }

// uneven reports whether the node has had a far link for long enough to act on it.
func (c *Cache) uneven(now proto.Time) bool {
	count, since := c.overlay.FarLinks()
	return count > 0 && c.due(now, since+timers.Uneven)
}

// shape fits a core node's links to the regions.
func (c *Cache) shape(now proto.Time) {
	if !c.uneven(now) {
		return
	}
	c.tryShortcut(now)
	c.topUpNear(now)
	var far []*peer
	near := 0
	for l := range c.links.All() {
		if l.peer.own && l.Far() {
			far = append(far, l.peer)
		} else if l.peer.own {
			near++
		}
	}
	for _, p := range far[min(len(far), max(c.floor()-near, 1)):] {
		p.own = false
	}
}

// topUpNear brings the node's own links within its region up to a floor.
func (c *Cache) topUpNear(now proto.Time) {
	near, owned := 0, 0
	var spare, alive []*peer
	for _, p := range c.peers {
		l := p.link
		switch {
		case l != nil && l.Far():
			// A node that is near a near one need not be near itself.
			if p.noteFar(); p.seemedNear {
				p.own, p.seemedNear, c.regions.spent = false, false, c.regions.spent+2
			}
		case l != nil && now-l.upAt >= timers.Trial:
			p.seemedNear, p.direct = false, 0
		}
		if l != nil && l.Far() || l == nil && (!p.Short() || p.Crossings() > 0) {
			continue
		}
		switch near++; {
		case p.own:
			owned++
		case l != nil:
			if !l.theirs.Keep && !l.State.Going {
				spare = append(spare, p)
			}
		case !p.dialing && p.Addr != "" && p.retryAt <= now && !p.seemedNear && p.direct == 0 && c.regions.spent < c.budget():
			alive = append(alive, p)
		}
	}
	short := bits.Len(uint(near))/2 + 1 - owned
	for _, p := range c.own(now, short, spare, alive) {
		p.seemedNear = p.link == nil
	}
}

// noteFar remembers the delay of the peer's link, which is far, for when it has closed.
func (p *peer) noteFar() { p.measured, p.direct = true, max(p.link.Delay(), time.Millisecond) }

// tryShortcut dials the peer that is likeliest to be nearer than its route, one at a time.
func (c *Cache) tryShortcut(now proto.Time) {
	r := &c.regions
	if r.trial != nil && !c.endTrial(now) {
		return
	}
	if r.spent >= c.budget() || c.links.Len() >= 2*c.budget() {
		return
	}
	var doubtful []*peer
	for _, p := range c.peers {
		if p.link == nil && p.Short() && p.Crossings() >= 2 && p.Addr != "" && (!p.measured || p.Delay() > p.direct+p.direct/4) {
			doubtful = append(doubtful, p)
		}
	}
	if len(doubtful) == 0 {
		r.tryAt = 0
		return
	}
	if r.tryAt == 0 { // the whole region sees the same route, and one link will do
		r.tryAt = now + c.jitter(timers.Shortcut)
	}
	if !c.due(now, r.tryAt) {
		return
	}
	p := slices.MinFunc(c.sample(doubtful, len(doubtful)), func(p, q *peer) int {
		return cmp.Compare(c.routes.Guess(p.Route), c.routes.Guess(q.Route))
	})
	if r.trial, r.before, r.tryAt = p, p.Delay(), 0; !p.dialing {
		p.called = true
		c.env.Counters.Calls++
		c.dial(now, p)
	}
}

// endTrial reports whether the shortcut has been tried, and notes what it has shown of the
// peers near its far end.
func (c *Cache) endTrial(now proto.Time) bool {
	r, p := &c.regions, c.regions.trial
	l := p.link
	if p.dialing || l != nil && !c.due(now, l.upAt+c.repair.grace()) {
		return false
	}
	r.trial, r.spent = nil, r.spent+2
	if l == nil { // it cannot be had, so the route is as good as it gets
		p.measured, p.direct = true, r.before
		return true
	}
	for _, other := range c.peers {
		if delay, ok := c.routes.Direct(l.Link, other.Route); ok {
			other.measured, other.direct = true, delay
		}
	}
	if !c.routes.Spare(l.Link, 0) {
		r.spent--
	}
	return true
}
