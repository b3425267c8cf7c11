package graph

// HereditaryDensity returns the paper's δ: the least integer such that every
// set S of nodes spans at most δ|S| edges. It is exact.
//
// δ is also the least limit under which every edge can be given to one of its
// ends with no node owning more than the limit. That is a maximum flow, which
// this finds by augmenting paths, raising the limit whenever it is stuck.
func (g *Graph) HereditaryDensity() int {
	if g.edgeCount == 0 {
		return 0
	}
	o := newOrientation(g)
	limit := (g.edgeCount + g.Len() - 1) / g.Len()
	for u := range g.Len() {
		for len(o.owned[u]) > limit {
			if !o.shed(u, limit) {
				// The nodes that u reaches are all full and own edges only
				// among themselves, so they are denser than the limit.
				limit++
			}
		}
	}
	return limit
}

// orientation gives each edge to one of its ends.
type orientation struct {
	owned  [][]int // the far ends of each node's edges
	via    []step  // how the latest search reached each node
	queue  []int
	search int
}

// step is the edge owned[from][slot], as followed by one search.
type step struct{ search, from, slot int }

func newOrientation(g *Graph) *orientation {
	o := &orientation{owned: make([][]int, g.Len()), via: make([]step, g.Len())}
	for _, e := range g.Edges() {
		u, v := e[0], e[1]
		if len(o.owned[v]) < len(o.owned[u]) {
			u, v = v, u
		}
		o.owned[u] = append(o.owned[u], v)
	}
	return o
}

// shed takes one edge off src by reversing a path to a node with room, and
// reports whether there is such a path.
func (o *orientation) shed(src, limit int) bool {
	o.search++
	o.via[src].search = o.search
	o.queue = append(o.queue[:0], src)
	for next := 0; next < len(o.queue); next++ {
		u := o.queue[next]
		for slot, v := range o.owned[u] {
			if o.via[v].search == o.search {
				continue
			}
			o.via[v] = step{o.search, u, slot}
			if len(o.owned[v]) < limit {
				o.reverse(src, v)
				return true
			}
			o.queue = append(o.queue, v)
		}
	}
	return false
}

func (o *orientation) reverse(src, dst int) {
	for v := dst; v != src; v = o.via[v].from {
		s := o.via[v]
		list := o.owned[s.from]
		list[s.slot] = list[len(list)-1]
		o.owned[s.from] = list[:len(list)-1]
		o.owned[v] = append(o.owned[v], s.from)
	}
}
