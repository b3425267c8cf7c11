package main

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/local"
)

func Example() {
	main()
	// Output:
	// east-1 is a gateway
	// east-2: distance 1 to east-1, via east-1
	// east-3: distance 1 to east-1, via east-1
	// east-4: distance 1 to east-1, via east-1
	// office-1: distance 1 to office-3, via office-3
	// office-2: distance 2 to office-3, via office-1
	// office-3 is a gateway
	// west-1: distance 2 to east-1, via east-4
	// west-2: distance 3 to east-1, via west-1
	// west-3: distance 2 to office-3, via office-1
}

func TestRoutesAreShortestPaths(t *testing.T) {
	for seed := range uint64(40) {
		rng := rand.New(rand.NewPCG(seed, 0))
		g := graphtest.Random(rng, 60)
		gateways, want := map[string]bool{}, slices.Repeat([]int{maxHops + 1}, g.Len())
		for range seed % 4 {
			gateway := rng.IntN(g.Len())
			gateways[g.Name(gateway)] = true
			for v, d := range g.Distances(gateway) {
				want[v] = min(want[v], d)
			}
		}
		graph := graphtest.Adjacency(g)
		routes, err := local.Simulate(t.Context(), graph, nearest, gateways, local.WithRounds(maxHops))
		if err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		for v, hops := range want {
			id := g.Name(v)
			r := routes[id]
			next := routes[r.via]
			ok := r.hops == hops && slices.Contains(graph[id], r.via) && next.hops == hops-1 && next.gateway == r.gateway
			switch hops {
			case 0:
				ok = r == route{gateway: id}
			case maxHops + 1:
				ok = r == route{}
			}
			if !ok {
				t.Errorf("seed %d: %s has route %+v, want %d hops", seed, id, r, hops)
			}
		}
	}
}
