package graph

import "slices"

// Distances returns the number of hops from src to each node, or -1 where
// there is no path.
func (g *Graph) Distances(src int) []int {
	dist := g.unvisited()
	g.search(src, dist, nil)
	return dist
}

// Diameter returns the longest distance between two nodes that have a path
// between them.
func (g *Graph) Diameter() int {
	// A search from one node bounds how far every other node can be from the
	// rest, so on long graphs most nodes need no search of their own.
	diameter := 0
	bound := slices.Repeat([]int{g.Len()}, g.Len())
	dist := g.unvisited()
	var order []int
	for src := range g.Len() {
		if bound[src] <= diameter {
			continue
		}
		order = g.search(src, dist, order)
		farthest := dist[order[len(order)-1]]
		diameter = max(diameter, farthest)
		for _, v := range order {
			bound[v] = min(bound[v], farthest+dist[v])
			dist[v] = -1
		}
	}
	return diameter
}

// Components returns the connected components, each in ascending order, and
// ordered by their lowest nodes.
func (g *Graph) Components() [][]int {
	var components [][]int
	dist := g.unvisited()
	for src := range g.Len() {
		if dist[src] < 0 {
			nodes := g.search(src, dist, nil)
			slices.Sort(nodes)
			components = append(components, nodes)
		}
	}
	return components
}

// Connected reports whether there is a path between every two nodes.
func (g *Graph) Connected() bool { return len(g.Components()) <= 1 }

func (g *Graph) unvisited() []int { return slices.Repeat([]int{-1}, g.Len()) }

// search runs breadth first from src over the nodes whose dist is negative,
// fills that in, and returns them in the order found, reusing buf.
func (g *Graph) search(src int, dist, buf []int) []int {
	dist[src] = 0
	order := buf[:0]
	order = append(order, src)
	for next := 0; next < len(order) && len(order) < g.Len(); next++ {
		u := order[next]
		for _, v := range g.neighbors[u] {
			if dist[v] < 0 {
				dist[v] = dist[u] + 1
				order = append(order, v)
			}
		}
	}
	return order
}
