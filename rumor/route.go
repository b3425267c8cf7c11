package rumor

import (
	"cmp"
	"slices"

	"github.com/earshot-go/earshot/internal/overlay"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// The overlay keeps each origin's tree, and says which links may be its parent. What
// is Broadcast's own is which of them has the messages. A node with no route takes
// messages from whoever has them.

// How many sweeps a node waits for messages that another link has, before it
// gives up on its parent.
const (
	patienceUnrouted = 1
	patienceSilent   = 4  // the parent has not said that it has them
	patienceSending  = 15 // it has, so they are probably large and on their way
	patienceSlow     = 6  // it sends, but falls behind the other link
	patienceFar      = 50 // it is near, and the other link is far
	maxBackoff       = 4  // doublings
)

// reroute picks the origin's parent, and tells the links what changed.
func (b *Broadcast) reroute(now proto.Time, o *origin) {
	t := &o.tree
	was, wasMoving := t.Place, t.Moving
	if o != b.self {
		b.reviewSearch(now, o)
		b.adopt(o, b.choose(o))
	}
	t.Follow(now, b.links.Slots(), o.parent.base())
	b.reportOtherWay(now, o, was.Routed)
	if t.Routed {
		b.revive(o)
	}
	if t.Routed != was.Routed {
		b.pointTo(o.id)
	}
	if t.Need > was.Need && o.parent != nil && t.Routed {
		b.tellSoon(now, o, o.parent)
	}
	if t.Moving && !wasMoving {
		o.moving = 0
	}
	newMetric := t.Routed != was.Routed || t.Metric != was.Metric
	// A large first message takes long to cross. Its tree is built ahead of it, so that the
	// nodes beyond do not settle for whoever they hear from first.
	ahead := t.Routed && was.Seqno == 0 && b.awaitsFirst(o)
	// With no route to the origin's node, nothing has told the region its way in. So the
	// nodes compare their offers, before any of them takes the message from afar.
	confer := ahead && !b.overlay.Routes.Found(o.node) && b.links.Any(func(l *link) bool { return !l.Far() })
	if confer {
		o.conferUntil = now + timers.Confer
	}
	for l := range b.links.All() {
		// A change goes at once to those who wait for a route, may depend on a lost one
		// or could offer another. The rest get it with other news.
		c := o.at(l)
		c.rerouted = c.rerouted || newMetric || t.Seqno != was.Seqno
		switch served := t.Serves(l.Link) && c.rerouted; {
		case served && !t.Offer(l.Link).Routed,
			!t.Routed && (newMetric || c.rerouted && c.late && t.Offer(l.Link).Routed),
			ahead && b.pushes(o, l), confer:
			b.tell(o, l)
		case served, t.Urgent(was) && !o.retired,
			t.Moving && (!wasMoving || c.rerouted) && t.Detour(l.Link, o.parent.base()):
			b.tellSoon(now, o, l)
		case newMetric:
			b.note(o, l)
		}
	}
}

// awaitsFirst reports whether the origin's first message has yet to come, in a network
// that has far links.
func (b *Broadcast) awaitsFirst(o *origin) bool {
	return b.overlay.Uneven() && o.have == 0 && o != b.self
}

// choose returns the link that should be the parent, or nil.
func (b *Broadcast) choose(o *origin) *link {
	source := b.source(o, nil)
	// A change of parent repeats what is in flight, so a small gain waits for a lull.
	eager := overlay.ForRank
	if o.parent != nil && o.at(o.parent).have <= o.have && o.window <= calmWindow {
		eager = overlay.ForHops
	} else if o.retries > 0 {
		eager = overlay.ForTrouble // the cheaper way may be the one that was too slow
	}
	// The first word of an origin may come by a far link, ahead of the region's way in.
	wayIn, _ := b.overlay.NextHop(o.node)
	if l := b.links.Of(wayIn); l != nil && o.skips(l) {
		wayIn = nil // it no longer has the first messages
	}
	premature := func(l *overlay.Link) bool { return o.tree.Seqno == 0 && l.Far() && wayIn != nil && wayIn != l }
	if source != nil && (premature(source.Link) || o.otherWay.sought && o.skips(source)) {
		source = nil
	}
	best := o.tree.Choose(b.links.Slots(), o.parent.base(), o.key>>1, eager, func(l *overlay.Link) bool {
		c := &o.cursors[l.Slot]
		return c.floor <= o.have && !premature(l) &&
			(source == nil || o.skips(source) || c.have > o.have || o.conferUntil != 0 && source.Far())
	})
	if best == nil && source != nil && o.skips(source) && b.links.Any(func(l *link) bool { return !o.at(l).known }) {
		// A link that has yet to report may have what the source lacks.
		for l := range b.links.All() {
			if !o.at(l).known {
				b.ask(o, l)
			}
		}
		return nil
	}
	return cmp.Or(b.links.Of(best), source)
}

// skips reports whether the link would start with a gap.
func (o *origin) skips(l *link) bool { return o.at(l).floor > o.have }

// promises reports whether the link can be counted on for the next messages, though it
// may not have them yet. It has a route, and it keeps whatever it gets for this node.
func (o *origin) promises(l *link) bool {
	return l != nil && !o.skips(l) && !o.needs(l)
}

// source returns the best link, other than skip, that has messages which this
// node lacks: the one that leaves the smallest gap, and then the cheapest.
func (b *Broadcast) source(o *origin, skip *link) *link {
	var best *link
	for l := range b.links.All() {
		if l == skip || o.at(l).have <= o.have {
			continue
		}
		if best == nil {
			best = l
			continue
		}
		c, d := o.at(l), o.at(best)
		cFloor, dFloor := max(c.floor, o.have), max(d.floor, o.have)
		if cFloor < dFloor || cFloor == dFloor && o.tree.Cheaper(l.Link, best.Link) {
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
	o.parent, o.former, o.stalled = l, old, 0
	if old != nil {
		b.tell(o, old)
	}
	if o.tree.Seqno == 0 && o.at(l).have <= o.have && !b.awaitsFirst(o) &&
		(b.byKey[o.lender] != nil || b.routes.Offers(l.ID, o.node)) {
		// The link is pushing along a borrowed tree already. Saying so now
		// would double the packets of a first message.
		o.at(l).dirty = true
		b.note(o, l)
		return
	}
	b.tell(o, l)
	l.reshaped = true // many origins may move at once, so Next does the rest
}

// abandon leaves a parent that does not deliver for l.
func (b *Broadcast) abandon(now proto.Time, o *origin, l *link) {
	if !o.tree.Feasible(l.Link) {
		o.tree.Distrust()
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
	if other == nil || b.room(o) == 0 || o.otherWay.sought && o.skips(other) || sending && o.retries > 0 && o.parent.movedLately {
		o.stalled = 0
		return sending || other != nil
	}
	patience, content := o.patience(other)
	if content || o.stalled == 0 {
		o.stalled, o.stalledAt, o.awaited = 0, o.have, o.at(other).have
	}
	if o.stalled++; o.stalled > patience {
		o.retries = min(o.retries+1, maxBackoff)
		b.abandon(now, o, other)
		o.former = nil
	}
	return true
}

// patience returns how many sweeps the parent gets before it is left for another link, and
// whether it has done enough for the count to start again.
func (o *origin) patience(other *link) (sweeps int, content bool) {
	parent, grew := o.parent, o.have > o.stalledAt
	switch {
	case o.skips(other) && o.promises(parent): // a gap is the last resort
		return timers.StuckSweeps, grew || parent.movedLately
	case parent == nil && other.Far():
		return patienceSending, grew
	case other.Far() && o.promises(parent) && !parent.Far():
		// The region's gateway sees to the far link. A second way in would only share its line.
		return patienceFar << o.retries, grew
	case other.Far() && o.promises(parent) && o.at(parent).have <= o.have && !grew:
		// They have one more far link to cross, on the way to the parent.
		return patienceSending << o.retries, false
	case parent != nil && o.at(parent).have > o.have && (!grew || o.at(parent).have >= o.awaited):
		return patienceSending << o.retries, grew
	case grew:
		return patienceSlow << o.retries, o.have >= o.awaited
	case !o.routed() && !o.skips(other):
		return patienceUnrouted << o.retries, false
	}
	return patienceSilent << o.retries, false
}

// pushes reports whether this node is to bring the origin's messages to the
// peer: because it asked, or has no route, or is next on a borrowed tree. Of a
// peer that has said nothing, only a place elsewhere in that tree excuses us.
func (b *Broadcast) pushes(o *origin, l *link) bool {
	switch c := o.at(l); {
	case c.known:
		return o.needs(l)
	case c.sent > 0: // it may have taken us for its parent, and not said so yet
		return true
	case o.lender == 0:
		return !b.routes.Offers(l.ID, o.node)
	}
	lender := b.byKey[o.lender]
	return lender == nil || !lender.routed() || lender.parent == l || lender.needs(l)
}

// needs reports whether the peer has asked for the origin's messages, or has no route.
func (o *origin) needs(l *link) bool {
	offer := o.tree.Offer(l.Link)
	return offer.Child || !offer.Routed
}

// pickLender returns the nearest origin whose tree has settled, or failing that
// the oldest. A tree rooted d hops away is at most 2d deeper than the best.
// A node to which the schedule keeps routes needs no tree that is still forming.
func (b *Broadcast) pickLender(now proto.Time) uint64 {
	var best *origin
	for _, o := range b.origins { // oldest first
		if o.routed() && (best == nil || now-o.since >= timers.TreeSettled && o.tree.Metric < best.tree.Metric) {
			best = o
		}
	}
	if b.overlay.Uneven() && b.overlay.Routes.OffersSelf() {
		return 0 // another origin's tree may go round the world
	}
	beyondRoutes := func(o *origin) bool { return o.routed() && !b.overlay.Routes.Found(o.node) }
	if b.overlay.Routes.OffersSelf() && !slices.ContainsFunc(b.origins, beyondRoutes) {
		return 0
	}
	if plan := b.routes.Plan(); best == nil || now-best.since < timers.TreeSettled && !plan.Peeled && plan.Routes > 0 {
		return 0
	}
	return best.key
}
