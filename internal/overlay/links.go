package overlay

import (
	"iter"
	"slices"
)

// Links holds a machine's own state for each link, such as what it has queued there.
// The links themselves are the overlay's.
type Links[T any] struct {
	overlay *Overlay
	links   []*Link // by slot; nil where the machine has none
	states  []*T
	count   int
}

// NewLinks returns a machine's view of the overlay's links. It has those that the
// machine adds.
func NewLinks[T any](o *Overlay) Links[T] { return Links[T]{overlay: o} }

// Add takes up the link to a peer, with the state that start gives it.
func (ls *Links[T]) Add(peer string, start func(*Link) *T) *T {
	l := ls.overlay.join(peer)
	for len(ls.links) <= l.Slot {
		ls.links, ls.states = append(ls.links, nil), append(ls.states, nil)
	}
	ls.links[l.Slot], ls.states[l.Slot] = l, start(l)
	ls.count++
	return ls.states[l.Slot]
}

// Remove gives up the link to a peer, and returns its state, or nil if there is none.
func (ls *Links[T]) Remove(peer string) *T {
	l := ls.overlay.byID[peer]
	state := ls.Of(l)
	if state != nil {
		ls.links[l.Slot], ls.states[l.Slot] = nil, nil
		ls.count--
		ls.overlay.leave(l)
	}
	return state
}

// Get returns the state of the link to a peer, or nil.
func (ls *Links[T]) Get(peer string) *T { return ls.Of(ls.overlay.byID[peer]) }

// Of returns the state of a link, or nil if the link is nil or not the machine's.
func (ls *Links[T]) Of(l *Link) *T {
	if l == nil || l.Slot >= len(ls.links) || ls.links[l.Slot] != l {
		return nil
	}
	return ls.states[l.Slot]
}

// Len returns the number of links.
func (ls *Links[T]) Len() int { return ls.count }

// Slots returns the links by slot, with nil where there is none. The caller must not
// change the slice.
func (ls *Links[T]) Slots() []*Link { return ls.links }

// All yields each link's state, by slot. Links may be removed meanwhile.
func (ls *Links[T]) All() iter.Seq[*T] {
	return func(yield func(*T) bool) {
		for _, state := range ls.states {
			if state != nil && !yield(state) {
				return
			}
		}
	}
}

// Any reports whether some link's state passes the test.
func (ls *Links[T]) Any(test func(*T) bool) bool {
	return slices.ContainsFunc(ls.states, func(state *T) bool { return state != nil && test(state) })
}
