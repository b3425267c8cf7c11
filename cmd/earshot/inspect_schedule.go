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
	if err := checkIDs(g); err != nil {
		return nil, err
	}
	settling := func(quiet, needed int) { bar.update("quiet seconds, as the links settle", quiet, needed) }
	s := sim.New(sim.Config{Graph: g, Seed: seed, Settling: settling, Tune: peelAhead(g)})
	for u, n := range s.Nodes {
		bar.update("nodes started", u, g.Len())
		n.Start()
	}
	ready := readiness{nodes: g.Len(), of: func(u int) bool { return s.Nodes[u].Engine.Ready() }}
	s.RunUntil(time.Minute, func() bool {
		if bar.due() {
			bar.update(fmt.Sprintf("nodes ready, %d links made", s.Links), ready.count(), g.Len())
		}
		return ready.all()
	})
	if !s.Settle() {
		return nil, errors.New("the simulated schedule did not settle; -schedule=false reports the rest")
	}
	return graph.New(g.Len(), s.Spanner()), nil
}

// readiness tells whether all the nodes are ready at once. That is asked at every
// instant of a run, and a node's answer takes a look at each of its peers.
type readiness struct {
	nodes int
	of    func(node int) bool
	next  int // the last node that was found not ready
}

// all starts at the node that was last in the way, which it most likely still is.
func (r *readiness) all() bool {
	for range r.nodes {
		if !r.of(r.next) {
			return false
		}
		r.next = (r.next + 1) % r.nodes
	}
	return true
}

func (r *readiness) count() (ready int) {
	for u := range r.nodes {
		if r.of(u) {
			ready++
		}
	}
	return ready
}
