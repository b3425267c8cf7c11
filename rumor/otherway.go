package rumor

import (
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// A gap that a node takes goes on to its whole branch of the tree. Some node there may have
// another way to the messages, which it does not try while its parent has a route. So the node
// first gives up its route. Each node of the branch then tells its parent whether it, or one
// below it, has a link that may still bring the messages. The gap is taken as soon as none has.

// An otherWay is the search for one. It starts afresh whenever the origin's log grows.
type otherWay struct {
	sought bool       // a gap has been put off, and the search is not over
	until  proto.Time // when it is over at the latest; 0 if there has been none
	// futile says that the node has been without a route, and has had no other way. That holds
	// until a while after routedAt, since a gap may be just behind the new route.
	futile   bool
	routedAt proto.Time
}

// mayBring reports whether the link has the origin's next message, or a route to get it by.
func (o *origin) mayBring(l *link) bool {
	return !o.skips(l) && !l.Stalled() && (o.at(l).have > o.have || o.tree.Offer(l.Link).Routed)
}

// hasOtherWay reports whether a link other than skip may bring the next message. With
// hearsay, it is enough that the link's peer says the same.
func (b *Broadcast) hasOtherWay(o *origin, skip *link, hearsay bool) bool {
	return b.links.Any(func(l *link) bool {
		return l != skip && (o.mayBring(l) || hearsay && o.at(l).otherWay && !o.skips(l) && !l.Stalled())
	})
}

// hasProspect reports whether there is another way, or a link that has yet to say.
func (b *Broadcast) hasProspect(o *origin) bool {
	return b.hasOtherWay(o, nil, true) || b.links.Any(func(l *link) bool { return !o.at(l).known && !o.skips(l) && !l.Stalled() })
}

// claimsOtherWay reports whether the link is to be told that this node has another way. Only
// the parent is told hearsay, which therefore cannot go round in a circle. A parent that was
// left for that other way still waits for it.
func (b *Broadcast) claimsOtherWay(o *origin, l *link) bool {
	return !o.routed() && (l == o.parent || l == o.former || o.at(l).toldOtherWay) && b.hasOtherWay(o, l, l == o.parent)
}

// putOffGap reports whether a gap has to wait for the search. A node that was not there when
// the messages were sent takes it at once.
func (b *Broadcast) putOffGap(now proto.Time, o *origin, g *wire.Gap) bool {
	w := &o.otherWay
	if w.until == 0 && (!w.futile || now >= w.routedAt+timers.Hold) &&
		birth(now, g.Age) >= b.overlay.AwakeSince(now) && !b.drain.started && b.hasProspect(o) {
		w.sought, w.until = true, now+timers.Repair
		for l := range b.links.All() {
			if !o.at(l).known {
				b.ask(o, l)
			}
		}
	}
	if w.sought && o.parent != nil && o.skips(o.parent) {
		b.tell(o, o.parent)
		o.parent = nil
		b.reroute(now, o)
	}
	return w.sought
}

// reviewSearch ends a search that has no prospect, or no more time.
func (b *Broadcast) reviewSearch(now proto.Time, o *origin) {
	w := &o.otherWay
	w.sought = w.sought && now < w.until && !b.drain.started && b.hasProspect(o)
}

// reportOtherWay follows a choice of parent, and tells the links whose news has changed.
func (b *Broadcast) reportOtherWay(now proto.Time, o *origin, wasRouted bool) {
	if o.routed() {
		if !wasRouted {
			o.otherWay.routedAt = now
		}
		return
	}
	o.otherWay.futile = o.otherWay.futile || !b.hasOtherWay(o, nil, true)
	for l := range b.links.All() {
		if o.at(l).toldOtherWay != b.claimsOtherWay(o, l) {
			b.tell(o, l)
		}
	}
}
