package schedule

import (
	"cmp"
	"math/bits"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/overlay"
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
//   - It gives up its other far links but one, and that one too if enough other nodes of its
//     region keep theirs. Those that a route needs stay open anyway.

// keepers is how many nodes of a region keep a far link, for each other region. The others
// do the same, so about twice as many links join two regions. One carries the payloads, and
// the rest stand by, at the cost of their heartbeats and reports.
const keepers = 3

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

// shape fits a core node's links to the regions, once their routes have had time to be priced.
func (c *Cache) shape(now proto.Time) {
	if !c.overlay.Uneven() || !c.due(now, c.overlay.UnevenSince()+timers.Uneven) {
		return
	}
	c.tryShortcut(now)
	floor := c.topUpNear(now)
	var far []*peer
	near, proven := 0, 0
	for l := range c.links.All() {
		switch {
		case !l.peer.own:
		case l.Far():
			far = append(far, l.peer)
		default:
			if near++; c.due(now, l.upAt+timers.Trial) {
				proven++
			}
		}
	}
	// One near link may be down, while its replacement is on trial.
	c.overlay.Inland = (proven >= floor || c.overlay.Inland && proven >= floor-1) && c.leavesFarLinks()
	if !c.overlay.Inland {
		far = far[min(len(far), max(c.floor()-near, 1)):]
	}
	for _, p := range far {
		p.own = p.pinned(p.link.upAt)
	}
}

// leavesFarLinks reports whether there are other regions, and enough peers in this one
// that come before this node as keepers. A few far peers are more likely sick than a region,
// and only links that last can show that a node loses packets.
func (c *Cache) leavesFarLinks() bool {
	before, beyond, ways := 0, 0, map[overlay.Metric]struct{}{}
	for _, p := range c.peers {
		switch {
		case !p.Short():
		case p.Crossings() > 0:
			beyond, ways[p.WayIn()] = beyond+1, struct{}{}
		case p.Key < c.self:
			before++
		}
	}
	return beyond > 2*keepers && before >= keepers*len(ways)
}

// topUpNear brings the node's own links within its region up to a floor, which it returns.
func (c *Cache) topUpNear(now proto.Time) (floor int) {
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
	floor = bits.Len(uint(near))/2 + 1
	for _, p := range c.own(now, floor-owned, spare, alive) {
		p.seemedNear = p.link == nil
	}
	return floor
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
