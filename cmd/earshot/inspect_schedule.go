package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/sim"
)

// simulateLinks starts every node together with the default settings, and
// returns the links that are left when the schedule has settled.
func simulateLinks(g *graph.Graph, seed uint64, bar *progress) (*graph.Graph, error) {
	bar.update("starting the simulator", 0, 0)
	s := sim.Start(sim.Config{Graph: g, Seed: seed})
	s.RunUntil(time.Minute, func() bool {
		ready := 0
		for _, n := range s.Nodes {
			if n.Engine.Ready() {
				ready++
			}
		}
		bar.update(fmt.Sprintf("nodes ready, %d links made", s.Links), ready, g.Len())
		return ready == g.Len()
	})
	bar.update("letting the schedule settle", 0, 0)
	if !s.Settle() {
		return nil, errors.New("the simulated schedule did not settle; -schedule=false reports the rest")
	}
	return graph.New(g.Len(), s.Spanner()), nil
}
