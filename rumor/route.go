package rumor

import (
	"math"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
)

// Trees stay free of cycles by the feasibility condition of Babel (RFC 8966).
// Within one epoch a node's depth never grows, and its parent is less deep. A
// node left with no such link says that it has no route, and its need for a new
// epoch travels up the tree to the origin. Meanwhile it takes messages from
// whoever has them.

// moveSweeps is how long a link that is going waits for a tree to leave it. The
// other links may all lead back through this node, and then the tree never does.
const moveSweeps = 5

// settleTime is how long a new origin's tree takes to become known on all links.
const settleTime = 3 * time.Second

// How many sweeps a node waits for messages that another link has, before it
// gives up on its parent.
const (
	patienceUnrouted = 1
	patienceSilent   = 4  // the parent has not said that it has them
	patienceSending  = 15 // it has, so they are probably large and on their way
	maxBackoff       = 4  // doublings
)

func (o *origin) feasible(c *cursor) bool {
	return c.depth > 0 && c.depth < math.MaxUint16 &&
		(c.epoch > o.epoch || c.epoch == o.epoch && c.depth < o.least)
}

// reroute picks the origin's parent, and tells the links what changed.
func (b *Broadcast) reroute(now proto.Time, o *origin) {
	epoch, depth, need := o.epoch, o.depth, uint32(0)
	for i := range o.cursors {
		need = max(need, o.cursors[i].need)
	}
	if o == b.self {
		o.epoch = max(o.epoch, need)
	} else {
		b.adopt(o, b.choose(o))
		b.seek(o)
		o.follow(now)
	}
	if o.routed() {
		b.revive(o)
	}

	switch {
	case !o.routed() || o.moving > 0:
		need = o.epoch + 1
	case need <= o.epoch:
		need = 0
	}
	if need > o.need && o.parent != nil && o.routed() {
		b.tell(o, o.parent)
	}
	o.need = need
	b.advertise(o, o.epoch != epoch, o.depth != depth)
}

// avoids reports whether the origin's tree should keep off a link. Nothing is gained
// by going round the origin itself when it leaves.
func (o *origin) avoids(l *link) bool { return l.going && !(l.leaving && o.at(l).depth == 1) }

// detour reports whether a link could take the place of a parent that is going.
func (o *origin) detour(l *link) bool {
	return l != nil && !o.avoids(l) && o.at(l).depth > 0 && !o.at(l).wants
}

// seek asks the other links for a new epoch if the parent is going and none of them
// is feasible. The node keeps its route meanwhile.
func (b *Broadcast) seek(o *origin) {
	if !o.routed() || o.parent == nil || !o.avoids(o.parent) || !slices.ContainsFunc(b.links, o.detour) {
		o.moving = 0
		return
	}
	if o.moving > 0 {
		return
	}
	o.moving = 1
	for _, l := range b.links {
		if o.detour(l) {
			b.tell(o, l)
		}
	}
}

// follow takes the route from the parent, if that cannot close a cycle.
func (o *origin) follow(now proto.Time) {
	switch {
	case o.parent != nil && o.feasible(o.at(o.parent)):
		// A node that seeks another way keeps its old epoch, so that the new one
		// makes that way feasible.
		if p := o.at(o.parent); o.moving == 0 || p.epoch == o.epoch {
			o.epoch, o.depth, o.least = p.epoch, p.depth+1, p.depth+1
		}
		o.via = o.parent
	case o.routed():
		o.depth, o.lostAt = 0, now
	}
}

// advertise passes on a change of route: at once to those who wait for one or
// may depend on a lost one, and otherwise with other news.
func (b *Broadcast) advertise(o *origin, newEpoch, newDepth bool) {
	for _, l := range b.links {
		if l == nil {
			continue
		}
		c := o.at(l)
		c.rerouted = c.rerouted || newEpoch || newDepth
		switch {
		case o.routed() && c.need > 0 && c.need <= o.epoch:
			c.need = 0
			if c.rerouted {
				b.tell(o, l)
			}
		case !o.routed() && (newDepth || c.rerouted && c.depth > 0 && c.late):
			b.tell(o, l)
		case newDepth:
			b.note(o, l)
		}
	}
}

// choose returns the link that should be the parent, or nil.
func (b *Broadcast) choose(o *origin) *link {
	source := b.source(o, nil)
	var best *link
	for i := range b.links {
		// Each origin starts elsewhere, so that ties spread the load.
		l := b.links[(uint64(i)+o.key>>1)%uint64(len(b.links))]
		if l == nil {
			continue
		}
		c := o.at(l)
		usable := o.feasible(c) && c.floor <= o.have && (source == nil || c.have > o.have)
		if usable && (best == nil || o.prefers(l, best)) {
			best = l
		}
	}
	switch {
	case best == nil && o.parent == nil:
		return source
	case best == nil:
		return o.parent
	case o.parent == nil || !o.feasible(o.at(o.parent)):
		return best
	case o.avoids(o.parent) != o.avoids(best):
		if o.avoids(best) {
			return o.parent
		}
		return best
	}
	// A change of parent repeats what is in flight, so it waits for a lull.
	p, c := o.at(o.parent), o.at(best)
	if c.depth < p.depth && c.epoch >= p.epoch && p.have <= o.have && o.window <= calmWindow {
		return best
	}
	return o.parent
}

// prefers reports whether l would be a better parent than other.
func (o *origin) prefers(l, other *link) bool {
	if o.avoids(l) != o.avoids(other) {
		return o.avoids(other)
	}
	return o.at(l).depth < o.at(other).depth
}

// source returns the best link, other than skip, that has messages which this
// node lacks: the one that leaves the smallest gap, and then the least deep.
func (b *Broadcast) source(o *origin, skip *link) *link {
	var best *link
	for _, l := range b.links {
		if l == nil || l == skip || o.at(l).have <= o.have {
			continue
		}
		if best == nil {
			best = l
			continue
		}
		c, d := o.at(l), o.at(best)
		cFloor, dFloor := max(c.floor, o.have), max(d.floor, o.have)
		// Less one, a depth of 0 wraps around and ranks last.
		if cFloor < dFloor || cFloor == dFloor && c.depth-1 < d.depth-1 {
			best = l
		}
	}
	return best
}

// adopt makes l the parent.
func (b *Broadcast) adopt(o *origin, l *link) {
	old := o.parent
	if l == old {
		return
	}
	o.parent, o.stalled = l, 0
	if old != nil {
		b.tell(o, old)
	}
	if o.epoch == 0 && o.at(l).have <= o.have && (b.byKey[o.guide] != nil || b.routes.Offers(l.peer, o.node)) {
		// The link is pushing along a borrowed tree already. Saying so now
		// would double the packets of a first message.
		o.at(l).dirty = true
		b.note(o, l)
		return
	}
	b.tell(o, l)
	l.reshaped = true // many origins may move at once, so Next does the rest
}

// abandon leaves a parent that does not deliver for l. The other links may hang
// from the same broken branch, so only a new epoch makes them feasible again.
func (b *Broadcast) abandon(now proto.Time, o *origin, l *link) {
	if !o.feasible(o.at(l)) {
		o.least = 0
	}
	b.adopt(o, l)
	b.reroute(now, o)
}

// watchParent counts one sweep against a parent that is behind another link.
// It reports whether any link has messages that this node lacks.
func (b *Broadcast) watchParent(now proto.Time, o *origin) bool {
	other := b.source(o, o.parent)
	sending := o.parent != nil && o.at(o.parent).have > o.have
	if other == nil && !sending {
		o.retries = 0
	}
	// On a link that is moving, one other parent is worth a try. If that is no
	// quicker, the slow part is this node's own, and each try adds a copy to it.
	if other == nil || b.room(o) == 0 || sending && o.retries > 0 && o.parent.movedLately {
		o.stalled = 0
		return sending || other != nil
	}
	patience := patienceSilent
	if sending {
		patience = patienceSending
	} else if !o.routed() {
		patience = patienceUnrouted
	}
	if o.stalled++; o.stalled > patience<<o.retries {
		o.retries = min(o.retries+1, maxBackoff)
		b.abandon(now, o, other)
	}
	return true
}

// pushes reports whether this node is to bring the origin's messages to the
// peer: because it asked, or has no route, or is next on a borrowed tree. Of a
// peer that has said nothing, only a place elsewhere in that tree excuses us.
func (b *Broadcast) pushes(o *origin, l *link) bool {
	switch c := o.at(l); {
	case c.known:
		return c.wants || c.depth == 0
	case c.sent > 0: // it may have taken us for its parent, and not said so yet
		return true
	case o.guide == 0:
		return !b.routes.Offers(l.peer, o.node)
	}
	guide := b.byKey[o.guide]
	if guide == nil || !guide.routed() || guide.parent == l {
		return true
	}
	c := guide.at(l)
	return c.wants || c.depth == 0
}

// pickGuide returns the nearest origin whose tree has settled, or failing that
// the oldest. A tree rooted d hops away is at most 2d deeper than the best.
// A node to which the schedule keeps routes needs no tree that is still forming.
func (b *Broadcast) pickGuide(now proto.Time) uint64 {
	var best *origin
	for _, o := range b.origins { // oldest first
		if o.routed() && (best == nil || now-o.since >= settleTime && o.depth < best.depth) {
			best = o
		}
	}
	if plan := b.routes.Plan(); best == nil || now-best.since < settleTime && !plan.Peeled && plan.Routes > 0 {
		return 0
	}
	return best.key
}
