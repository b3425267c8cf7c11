package overlay

import "github.com/earshot-go/earshot/internal/wire"

// A Spanning is this node's place in one tree that spans the whole graph.
//
// Every node joins the highest tree that it hears of, as near the root as it can. One
// that loses its parent takes another link that is nearer than itself, or else founds a
// tree of the next term, which replaces the old one everywhere. A place only ever
// improves and a parent's is always better, so there are no cycles, and a dead root
// cannot be counted to infinity.
type Spanning struct {
	Rank
	Parent *Link // nil at the root

	offers []Rank // by slot
}

// A Rank says which spanning tree a node is in, and how far from its root.
type Rank struct {
	Term   uint64 // with Root, names the tree; 0 for none
	Root   wire.Key
	Metric Metric
}

// Better reports whether r is in a higher tree than q, or nearer the root of the same.
func (r Rank) Better(q Rank) bool {
	if r.Term == q.Term && r.Root == q.Root {
		return r.Metric < q.Metric
	}
	return r.Term > q.Term || r.Term == q.Term && r.Root > q.Root
}

// Found makes this node the root of a new tree.
func (s *Spanning) Found(o *Overlay) { s.Rank, s.Parent = Rank{Term: s.Term + 1, Root: o.self}, nil }

// Hear records a peer's rank, and moves below it if that is an improvement. A link that
// is going or suspect is taken only to join a higher tree.
func (s *Spanning) Hear(l *Link, theirs Rank) {
	if l.Slot >= len(s.offers) {
		s.offers = append(s.offers, make([]Rank, l.Slot+1-len(s.offers))...)
	}
	s.offers[l.Slot] = theirs
	sameTree := theirs.Term == s.Term && theirs.Root == s.Root
	if theirs.Term > 0 && s.below(l).Better(s.Rank) && (!sameTree || !l.Avoid()) {
		s.Rank, s.Parent = s.below(l), l
	}
}

// Forget drops a link that has ended, and finds another parent if it was that.
func (s *Spanning) Forget(o *Overlay, l *Link) {
	if l.Slot < len(s.offers) {
		s.offers[l.Slot] = Rank{}
	}
	if s.Parent == l && !s.reattach(o, false) && !s.reattach(o, true) {
		s.Found(o)
	}
}

// LinkChanged acts on a link's new toll. A place never gets worse, so a node whose own has
// become much dearer founds a new tree. A parent that is only going serves to its end.
func (s *Spanning) LinkChanged(o *Overlay, l *Link) {
	switch {
	case l != s.Parent:
		if l.Slot < len(s.offers) {
			s.Hear(l, s.offers[l.Slot])
		}
	case !l.Avoid() && s.below(l).Metric.rank() <= s.Metric.rank():
		s.Hear(l, s.offers[l.Slot])
	case !s.reattach(o, false) && !l.State.Avoid():
		s.Found(o)
	}
}

// reattach takes a link that leaves this node's place no worse for its parent, and reports
// whether there is one. It picks from the links that are to be avoided, or from the rest.
func (s *Spanning) reattach(o *Overlay, avoided bool) bool {
	for slot, offer := range s.offers {
		if l := o.slots[slot]; offer.Term > 0 && !s.Better(s.below(l)) && l.Avoid() == avoided {
			s.Rank, s.Parent = s.below(l), l
			return true
		}
	}
	return false
}

// below returns the rank of a child of the link's peer.
func (s *Spanning) below(l *Link) Rank {
	rank := s.offers[l.Slot]
	rank.Metric = l.extend(rank.Metric) &^ troubled
	return rank
}
