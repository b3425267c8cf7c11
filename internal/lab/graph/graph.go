// Package graph holds the undirected graphs that the simulator, the tests and
// the command run on: it generates them, reads them from files and measures them.
package graph

import (
	"fmt"
	"slices"
	"strconv"
)

// Graph is an immutable, simple, undirected graph on the nodes 0 to Len()-1.
type Graph struct {
	names     []string
	neighbors [][]int
	edgeCount int
}

// New returns the graph with n nodes, named by their numbers, and the given
// edges. It drops self-loops and repeats. An end outside 0..n-1 is a bug in
// the caller, and panics.
func New(n int, edges [][2]int) *Graph {
	g := &Graph{names: make([]string, n), neighbors: make([][]int, n)}
	for _, e := range edges {
		u, v := e[0], e[1]
		if min(u, v) < 0 || max(u, v) >= n {
			panic(fmt.Sprintf("graph: edge %d-%d in a graph of %d nodes", u, v, n))
		}
		if u != v {
			g.neighbors[u] = append(g.neighbors[u], v)
			g.neighbors[v] = append(g.neighbors[v], u)
		}
	}
	for u, list := range g.neighbors {
		slices.Sort(list)
		g.names[u] = strconv.Itoa(u)
		g.neighbors[u] = slices.Clip(slices.Compact(list))
		g.edgeCount += len(g.neighbors[u])
	}
	g.edgeCount /= 2
	return g
}

// Len returns the number of nodes.
func (g *Graph) Len() int { return len(g.names) }

// Name returns node i's name, which is unique and not empty: the one in the
// file, or else its number.
func (g *Graph) Name(i int) string { return g.names[i] }

// Neighbors returns node i's neighbours in ascending order. The caller must
// not change the slice.
func (g *Graph) Neighbors(i int) []int { return g.neighbors[i] }

// Degree returns the number of node i's neighbours.
func (g *Graph) Degree(i int) int { return len(g.neighbors[i]) }

// EdgeCount returns the number of edges.
func (g *Graph) EdgeCount() int { return g.edgeCount }

// Edges returns each edge once, lower end first, in ascending order.
func (g *Graph) Edges() [][2]int {
	edges := make([][2]int, 0, g.edgeCount)
	for u, list := range g.neighbors {
		for _, v := range list {
			if u < v {
				edges = append(edges, [2]int{u, v})
			}
		}
	}
	return edges
}

// HasEdge reports whether u and v are neighbours.
func (g *Graph) HasEdge(u, v int) bool {
	_, found := slices.BinarySearch(g.neighbors[u], v)
	return found
}
