package graphtest

import "github.com/earshot-go/earshot/internal/lab/graph"

// Adjacency returns each node's neighbours by name.
func Adjacency(g *graph.Graph) map[string][]string {
	neighbors := make(map[string][]string, g.Len())
	for v := range g.Len() {
		neighbors[g.Name(v)] = nil
		for _, u := range g.Neighbors(v) {
			neighbors[g.Name(v)] = append(neighbors[g.Name(v)], g.Name(u))
		}
	}
	return neighbors
}
