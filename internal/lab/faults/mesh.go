package faults

import (
	"iter"
	"math/bits"
)

// maxNodes is the most nodes that a scenario may have.
const maxNodes = 64

// A set holds nodes.
type set uint64

func (s set) has(node int) bool { return s>>node&1 != 0 }
func (s set) with(node int) set { return s | 1<<node }

func (s set) all() iter.Seq[int] {
	return func(yield func(int) bool) {
		for s != 0 && yield(bits.TrailingZeros64(uint64(s))) {
			s &= s - 1
		}
	}
}

// A mesh has each node's neighbours.
type mesh []set

func (w *world) mesh(edge func(a, b int) bool) mesh {
	g := make(mesh, len(w.nodes))
	for a := range g {
		for b := range a {
			if edge(a, b) {
				g[a], g[b] = g[a].with(b), g[b].with(a)
			}
		}
	}
	return g
}

// reach returns the nodes that can be reached from some, without passing others.
func (g mesh) reach(from, without set) set {
	from &^= without
	for fresh := from; fresh != 0; from |= fresh {
		var next set
		for node := range fresh.all() {
			next |= g[node]
		}
		fresh = next &^ from &^ without
	}
	return from
}

func (g mesh) joins(a, b int) bool { return g.reach(1<<a, 0).has(b) }

// between returns the nodes on the simple paths from a to b: those that no single
// node parts from both.
func (g mesh) between(a, b int) set {
	ends := set(0).with(a).with(b)
	on := g.reach(ends, 0)
	for node := range g {
		on &= g.reach(ends, 1<<node).with(node)
	}
	return on
}
