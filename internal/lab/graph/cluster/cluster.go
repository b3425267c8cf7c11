// Package cluster approximates the paper's decomposition of a graph into
// clusters of high conductance, inside which uniform gossip is fast.
//
// The paper's procedure searches all subsets for a sparse cut, which is
// NP-hard. This one tries only the cuts along a spectral ordering, takes the
// sparsest, and goes on in both parts. Each cut that it makes is truly as
// sparse as the threshold, but a cluster may hide one that it did not find.
package cluster

import (
	"cmp"
	"math"
	"slices"

	"github.com/earshot-go/earshot/internal/lab/graph"
)

// Clustering is a partition of a graph's nodes.
type Clustering struct {
	// Threshold is the paper's ξ: a cut of this conductance or less is made.
	Threshold float64
	// Clusters are in the order of their lowest nodes.
	Clusters []Cluster
	// Of is each node's index in Clusters.
	Of []int
	// Bottlenecks are the edges between clusters.
	Bottlenecks [][2]int
}

// Cluster is a connected set of nodes in which no sparse cut was found.
type Cluster struct {
	Nodes []int // in ascending order
	// Conductance is that of the sparsest cut found, so the true figure is at
	// most this. It is 1 for a single node.
	Conductance float64
}

// Find clusters g at the paper's threshold for m edges, 1/log_{4/3}(2m).
func Find(g *graph.Graph) Clustering {
	c := Clustering{
		Threshold: math.Log(4.0/3) / math.Log(2*float64(max(g.EdgeCount(), 1))),
		Of:        make([]int, g.Len()),
	}
	for pending := g.Components(); len(pending) > 0; {
		nodes := pending[len(pending)-1]
		pending = pending[:len(pending)-1]
		p := induce(g, nodes)
		side, conductance := p.sparsestSweep()
		if conductance > c.Threshold {
			c.Clusters = append(c.Clusters, Cluster{nodes, conductance})
			continue
		}
		pending = append(pending, p.split(side)...)
	}
	slices.SortFunc(c.Clusters, func(a, b Cluster) int { return cmp.Compare(a.Nodes[0], b.Nodes[0]) })
	for i, cluster := range c.Clusters {
		for _, u := range cluster.Nodes {
			c.Of[u] = i
		}
	}
	c.Bottlenecks = slices.DeleteFunc(g.Edges(), func(e [2]int) bool { return c.Of[e[0]] == c.Of[e[1]] })
	return c
}

// part is the paper's strongly induced graph of a connected set of nodes: it
// has the edges among them, but each keeps the volume that it had in the whole.
type part struct {
	*graph.Graph
	nodes  []int // the numbers in the whole graph
	volume []float64
}

func induce(g *graph.Graph, nodes []int) part {
	volume := make([]float64, len(nodes))
	var edges [][2]int
	for i, u := range nodes {
		volume[i] = float64(g.Degree(u))
		for _, v := range g.Neighbors(u) {
			if j, inside := slices.BinarySearch(nodes, v); inside && i < j {
				edges = append(edges, [2]int{i, j})
			}
		}
	}
	return part{graph.New(len(nodes), edges), nodes, volume}
}

// sparsestSweep returns the cut of least conductance among the prefixes of the
// spectral ordering, as each node's side.
func (p part) sparsestSweep() (side []bool, conductance float64) {
	if p.Len() == 1 {
		return nil, 1
	}
	position := p.fiedler()
	order := make([]int, p.Len())
	total := 0.0
	for u := range order {
		order[u] = u
		total += p.volume[u]
	}
	slices.SortStableFunc(order, func(u, v int) int { return cmp.Compare(position[u], position[v]) })

	side = make([]bool, p.Len())
	conductance = math.Inf(1)
	var crossing, volume float64
	size := 0
	for i, u := range order[:len(order)-1] {
		side[u] = true
		volume += p.volume[u]
		for _, v := range p.Neighbors(u) {
			if side[v] {
				crossing--
			} else {
				crossing++
			}
		}
		if phi := crossing / min(volume, total-volume); phi < conductance {
			conductance, size = phi, i+1
		}
	}
	for _, u := range order[size:] {
		side[u] = false
	}
	return side, conductance
}

// split returns the connected pieces that a cut leaves, numbered as in the whole graph.
func (p part) split(side []bool) [][]int {
	kept := slices.DeleteFunc(p.Edges(), func(e [2]int) bool { return side[e[0]] != side[e[1]] })
	pieces := graph.New(p.Len(), kept).Components()
	for _, piece := range pieces {
		for i, u := range piece {
			piece[i] = p.nodes[u]
		}
	}
	return pieces
}
