package overlay

import (
	"math"
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
)

// A Tree is this node's route to one root, at any distance.
//
// Trees stay free of cycles by the feasibility condition of Babel (RFC 8966). Within
// one sequence number a node takes only a parent whose metric is less than any that it
// has had itself. A node left with no such link says that it has no route, and its need
// for the next sequence number travels up the tree to the root.
type Tree struct {
	Place
	// LostAt is when the route was lost.
	LostAt proto.Time
	// Moving says that the parent is going, and that the other links have been asked
	// for a sequence number that would let one of them replace it.
	Moving bool

	root   bool
	least  Metric // a parent in this sequence number must offer less
	via    *Link  // the last parent that gave a route
	offers []Offer
}

// A Place is where a node stands in a tree.
type Place struct {
	Routed bool
	Metric Metric // if it is routed
	Seqno  uint32 // only the root raises it
	Need   uint32 // the sequence number that some node needs to regain a route, or 0
}

// An Offer is what a linked peer has said of a tree.
type Offer struct {
	Place
	Child bool // it has taken this node for its parent
}

// Plant makes this node the root.
func (t *Tree) Plant() { t.root, t.Place = true, Place{Routed: true, Seqno: 1} }

// Offer returns what the link's peer has said, for the caller to read or replace.
func (t *Tree) Offer(l *Link) *Offer {
	if l.Slot >= len(t.offers) {
		t.offers = append(t.offers, make([]Offer, l.Slot+1-len(t.offers))...)
	}
	return &t.offers[l.Slot]
}

// Forget drops what is known of a link that has ended.
func (t *Tree) Forget(l *Link) {
	if *t.Offer(l) = (Offer{}); t.via == l {
		t.via = nil
	}
}

// Offered reports whether any link has a route.
func (t *Tree) Offered() bool {
	return slices.ContainsFunc(t.offers, func(o Offer) bool { return o.Routed })
}

// Feasible reports whether the link can be the parent with no risk of a cycle.
func (t *Tree) Feasible(l *Link) bool {
	o := t.Offer(l)
	return o.Routed && o.Metric.Hops() < math.MaxUint16-1 && (o.Seqno > t.Seqno || o.Seqno == t.Seqno && o.Metric < t.least)
}

// Improves reports whether the link offers a better way than the node has.
func (t *Tree) Improves(l *Link) bool { return t.Offer(l).Routed && t.price(l) < t.Metric }

// Cheaper reports whether one link offers a better way than another.
func (t *Tree) Cheaper(l, other *Link) bool {
	return t.Offer(l).Routed && (!t.Offer(other).Routed || t.price(l) < t.price(other))
}

func (t *Tree) price(l *Link) Metric { return l.extend(t.Offer(l).Metric) }

// avoids reports whether the tree should keep off a link. Nothing is gained by going
// round the root itself when it leaves.
func (t *Tree) avoids(l *Link) bool {
	return l.State.Avoid() && !(l.State.PeerLeaving && t.Offer(l).Routed && t.Offer(l).Metric.Hops() == 0)
}

// Choose returns the link that should be the parent, or nil. It picks from those that
// are usable, and ties go by spread. A parent that serves is left for a cheaper one
// only if the caller is calm.
func (t *Tree) Choose(links []*Link, parent *Link, spread uint64, calm bool, usable func(*Link) bool) *Link {
	var best *Link
	for i := range links {
		l := links[(uint64(i)+spread)%uint64(len(links))]
		if l != nil && t.Feasible(l) && usable(l) && (best == nil || t.prefers(l, best)) {
			best = l
		}
	}
	switch {
	case best == nil:
		return parent
	case parent == nil || !t.Feasible(parent):
		return best
	case t.avoids(parent) == t.avoids(best) && (!calm || t.Offer(best).Seqno < t.Offer(parent).Seqno):
		return parent
	case t.prefers(best, parent):
		return best
	}
	return parent
}

func (t *Tree) prefers(l, other *Link) bool {
	if t.avoids(l) != t.avoids(other) {
		return t.avoids(other)
	}
	return t.Cheaper(l, other)
}

// Detour reports whether a link could take the place of a parent that is going.
func (t *Tree) Detour(l *Link) bool {
	return l != nil && !t.avoids(l) && t.Offer(l).Routed && !t.Offer(l).Child
}

// Distrust makes every offer of the present sequence number infeasible. It is for a
// node whose parent does not deliver: the other links may hang from the same branch.
func (t *Tree) Distrust() { t.least = 0 }

// Follow takes the route from the parent, which may be nil, and works out which
// sequence number is needed.
func (t *Tree) Follow(now proto.Time, links []*Link, parent *Link) {
	need := uint32(0)
	for i := range t.offers {
		need = max(need, t.offers[i].Need)
	}
	t.Moving = t.Routed && parent != nil && t.avoids(parent) && slices.ContainsFunc(links, t.Detour)
	switch {
	case t.root:
		t.Seqno = max(t.Seqno, need)
	case parent != nil && t.Feasible(parent):
		// A node that is moving keeps its old sequence number, so that the next one
		// makes the other way feasible.
		if offer := t.Offer(parent); !t.Moving || offer.Seqno == t.Seqno {
			t.Routed, t.Seqno, t.Metric = true, offer.Seqno, t.price(parent)
			t.least = t.Metric
		}
		t.via = parent
	case t.Routed:
		t.Routed, t.LostAt = false, now
	}
	switch {
	case !t.Routed || t.Moving:
		t.Need = t.Seqno + 1
	case need > t.Seqno:
		t.Need = need
	default:
		t.Need = 0
	}
}

// Serves reports whether the node now has the sequence number that the link's peer
// was waiting for. It says so once.
func (t *Tree) Serves(l *Link) bool {
	offer := t.Offer(l)
	served := t.Routed && offer.Need > 0 && offer.Need <= t.Seqno
	if served {
		offer.Need = 0
	}
	return served
}

// SetTree names the tree that leads to a node, or with nil says that none does.
func (o *Overlay) SetTree(id string, t *Tree) {
	if t == nil {
		delete(o.trees, id)
	} else {
		o.trees[id] = t
	}
}

// Parent returns the link that is one hop nearer to a node along its tree, or nil.
// While the tree has no route, that is the way that it last had. Following it never
// loops.
func (o *Overlay) Parent(id string) *Link {
	if t := o.trees[id]; t != nil {
		return t.via
	}
	return nil
}
