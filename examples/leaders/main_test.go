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
	// east-1 follows east-2
	// east-2 leads
	// east-3 follows east-2
	// east-4 follows east-2
	// office-1 follows office-2
	// office-2 leads
	// office-3 leads
	// west-1 follows west-3
	// west-2 follows west-3
	// west-3 leads
}

func TestLeadersAreIndependentAndCoverEveryone(t *testing.T) {
	for seed := range uint64(40) {
		graph := graphtest.Adjacency(graphtest.Random(rand.New(rand.NewPCG(seed, 0)), 60))
		votes, err := local.Simulate(t.Context(), graph, election, nil, local.WithSeed(seed), local.WithRounds(40))
		if err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		leads := func(id string) bool { return votes[id].leader == id }
		for id, neighbors := range graph {
			if leads(id) && slices.ContainsFunc(neighbors, leads) {
				t.Errorf("seed %d: leader %s is next to another", seed, id)
			}
			if leader := votes[id].leader; !leads(id) && (!leads(leader) || !slices.Contains(neighbors, leader)) {
				t.Errorf("seed %d: %s follows %q, which is no leader next to it", seed, id, leader)
			}
		}
	}
}
