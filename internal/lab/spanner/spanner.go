// Package spanner runs a spanner construction on a whole graph in memory, and
// measures the result against true shortest paths.
package spanner

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/step"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/schedule"
)

// A Construction is one of the constructors in package schedule.
type Construction func(id string, maxNodes int, rng *rand.Rand) *schedule.SpannerBuilder

// A Spanner is the outcome of a construction.
type Spanner struct {
	// Graph has the nodes of the original graph, under the same numbers.
	Graph *graph.Graph
	// Rounds is how many rounds of the LOCAL model it took.
	Rounds int
	// Bound is the stretch that the construction promises for any edge.
	Bound int
}

// Build runs a construction at every node of g. It makes the draws that real
// nodes with the same names and seed would.
func Build(ctx context.Context, g *graph.Graph, construct Construction, maxNodes int, seed uint64) (Spanner, error) {
	var s Spanner
	builders := make([]*schedule.SpannerBuilder, g.Len())
	processes := make([]step.Process[[]wire.Signal], g.Len())
	byName := make([]int, g.Len())
	number := make(map[string]int, g.Len())
	for v := range g.Len() {
		id := g.Name(v)
		builders[v] = construct(id, maxNodes, step.NewRand(seed, step.ForSpanner, id))
		processes[v] = step.Process[[]wire.Signal]{ID: id, Machine: builders[v], LastRound: math.MaxInt, Awaited: true}
		byName[v], number[id], s.Bound = v, v, builders[v].Stretch()
	}
	slices.SortFunc(byName, func(u, v int) int { return strings.Compare(g.Name(u), g.Name(v)) })
	for _, v := range byName {
		for _, u := range g.Neighbors(v) {
			processes[u].Neighbors = append(processes[u].Neighbors, v)
		}
	}
	var err error
	if s.Rounds, err = step.Run(ctx, processes); err != nil {
		return Spanner{}, err
	}
	var ends [][2]int
	for v, b := range builders {
		for _, id := range b.Neighbors() {
			ends = append(ends, [2]int{v, number[id]})
		}
	}
	if s.Graph = graph.New(g.Len(), ends); len(ends) != 2*s.Graph.EdgeCount() {
		return Spanner{}, fmt.Errorf("%d edges were kept by one end only", 2*s.Graph.EdgeCount()-len(ends))
	}
	return s, nil
}

// Distortion compares the distances in g and in its subgraph h, over all pairs
// at most radius apart in g. Element d of the result is the most hops in h
// between two nodes that are d apart in g.
func Distortion(ctx context.Context, g, h *graph.Graph, radius int) ([]int, error) {
	worst := []int{0}
	for u := range g.Len() {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		detour := h.Distances(u)
		for v, d := range g.Distances(u) {
			if d < 0 || d > radius {
				continue
			}
			if detour[v] < 0 {
				return nil, fmt.Errorf("the spanner has no path from %s to %s", g.Name(u), g.Name(v))
			}
			for len(worst) <= d {
				worst = append(worst, 0)
			}
			worst[d] = max(worst[d], detour[v])
		}
	}
	return worst, nil
}
