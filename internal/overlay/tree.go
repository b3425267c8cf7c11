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
	// Moving says that another link offers a clearly better way, and has been asked for a
	// sequence number that would make it feasible.
	Moving bool

	root   bool
	eager  Eagerness // as of the last choice
	least  Metric    // a parent in this sequence number must offer less
	via    *Link     // the last parent that gave a route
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
	return o.Routed && o.Metric.Hops() < math.MaxUint16-1 && (o.Seqno > t.Seqno || o.Seqno == t.Seqno && o.Metric&^troubled < t.least)
}

// Improves reports whether the link offers a better way than the node has.
func (t *Tree) Improves(l *Link) bool { return t.Offer(l).Routed && t.price(l) < t.Metric }

// Cheaper reports whether one link offers a better way than another.
func (t *Tree) Cheaper(l, other *Link) bool {
	return t.Offer(l).Routed && (!t.Offer(other).Routed || t.price(l) < t.price(other))
}

func (t *Tree) price(l *Link) Metric { return l.extend(t.Offer(l).Metric) }

// Outranks reports whether one link offers a clearly better way than another: by more than
// its hops.
func (t *Tree) Outranks(l, other *Link) bool {
	return t.Offer(l).Routed && (!t.Offer(other).Routed || t.price(l).rank() < t.price(other).rank())
}

// Troubled reports whether the way by a link has one on it that is going or suspect.
func (t *Tree) Troubled(l *Link) bool { return t.Offer(l).Routed && t.price(l)&troubled != 0 }

// Urgent reports whether the place has changed by more than its hops.
func (p Place) Urgent(was Place) bool {
	return p.Routed && was.Routed && p.Metric.rank() != was.Metric.rank()
}

// follows reports whether the node may take its route from a link. One that it has already
// closes no new cycle, whatever it has come to cost.
func (t *Tree) follows(l *Link) bool {
	return l != nil && (t.Feasible(l) || t.Routed && l == t.via && t.Offer(l).Routed && t.Offer(l).Seqno == t.Seqno &&
		t.Offer(l).Metric.Hops() < math.MaxUint16-1)
}

// An Eagerness says for how much of a gain a parent that serves is left.
type Eagerness uint8

// The degrees of eagerness.
const (
	ForTrouble Eagerness = iota // only to get off a link that is going or suspect
	ForRank                     // also for less delay, or fewer crossings
	ForHops                     // for any gain
)

// Choose returns the link that should be the parent, or nil. It picks from those that
// are usable, and ties go by spread.
func (t *Tree) Choose(links []*Link, parent *Link, spread uint64, eager Eagerness, usable func(*Link) bool) *Link {
	var best *Link
	for i := range links {
		l := links[(uint64(i)+spread)%uint64(len(links))]
		if l != nil && t.Feasible(l) && usable(l) && (best == nil || t.Cheaper(l, best)) {
			best = l
		}
	}
	t.eager = eager
	if best != nil && (!t.follows(parent) || t.worthLeaving(parent, best) ||
		eager == ForHops && t.Cheaper(best, parent) && t.Offer(best).Seqno >= t.Offer(parent).Seqno) {
		return best
	}
	return parent
}

func (t *Tree) worthLeaving(parent, l *Link) bool {
	return t.Outranks(l, parent) && (t.eager >= ForRank || t.price(l)&troubled < t.price(parent)&troubled)
}

// Detour reports whether a link would be worth leaving the parent for, if it were feasible.
func (t *Tree) Detour(l, parent *Link) bool {
	return l != nil && l != parent && !t.Offer(l).Child && t.worthLeaving(parent, l) && !t.Feasible(l)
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
	t.Moving = t.Routed && t.follows(parent) && slices.ContainsFunc(links, func(l *Link) bool { return t.Detour(l, parent) })
	switch {
	case t.root:
		t.Seqno = max(t.Seqno, need)
	case t.follows(parent):
		// A node that is moving keeps its old sequence number, so that the next one makes
		// the other way feasible.
		t.Routed, t.Metric = true, t.price(parent)
		if offer := t.Offer(parent); offer.Seqno > t.Seqno && !t.Moving {
			t.Seqno, t.least = offer.Seqno, none
		}
		if t.Offer(parent).Seqno == t.Seqno {
			t.least = min(t.least, t.Metric&^troubled)
		} else {
			t.Metric = max(t.Metric, t.least)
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
