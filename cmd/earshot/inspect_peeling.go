package main

import (
	"slices"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/lab/graph"
)

// peelingPhases is how many phases of peeling the schedule counts.
const peelingPhases = 16

// peelingPhase returns for each node the phase, from 1, in which the schedule has it link to
// all its neighbours, or 0 if it stays in the core. That is once at most limit of them are left.
func peelingPhase(g *graph.Graph, limit int) []int {
	phases, left := make([]int, g.Len()), make([]int, g.Len())
	for u := range left {
		left[u] = len(g.Neighbors(u))
	}
	for phase := 1; phase <= peelingPhases; phase++ {
		var peeled []int
		for u := range left {
			if phases[u] == 0 && left[u] <= limit {
				phases[u], peeled = phase, append(peeled, u)
			}
		}
		for _, u := range peeled {
			for _, v := range g.Neighbors(u) {
				left[v]--
			}
		}
	}
	return phases
}

// peelAhead returns settings under which each node knows from the start whether it is peeled,
// or nil if no node has to wait to find out. One that waits asks for relays and then withdraws.
// On a graph with hubs those routes are most of the run, and none is left at its end.
func peelAhead(g *graph.Graph) func(node int, cfg *engine.Config) {
	phases := peelingPhase(g, engine.Defaults().DirectLimit)
	if !slices.ContainsFunc(phases, func(phase int) bool { return phase > 1 }) {
		return nil
	}
	return func(u int, cfg *engine.Config) {
		if cfg.DirectLimit = 0; phases[u] > 0 {
			cfg.DirectLimit = g.Len()
		}
	}
}
