package main

import (
	"math/rand/v2"
	"testing"

	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/local"
)

func Example() {
	main()
	// Output:
	// slot 0 [east-4 office-2]
	// slot 1 [east-1 office-3 west-3]
	// slot 2 [east-3 west-2]
	// slot 3 [east-2 office-1 west-1]
}

func TestNeighboursNeverShareASlot(t *testing.T) {
	for seed := range uint64(40) {
		graph := graphtest.Adjacency(graphtest.Random(rand.New(rand.NewPCG(seed, 0)), 60))
		plans, err := local.Simulate(t.Context(), graph, colouring, nil, local.WithSeed(seed), local.WithRounds(60))
		if err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		for id, neighbors := range graph {
			if plans[id].slot > len(neighbors) {
				t.Errorf("seed %d: %s has slot %d with %d neighbours", seed, id, plans[id].slot, len(neighbors))
			}
			for _, other := range neighbors {
				if plans[id].slot == plans[other].slot {
					t.Errorf("seed %d: %s and %s share a slot", seed, id, other)
				}
			}
		}
	}
}
