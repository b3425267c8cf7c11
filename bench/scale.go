package main

import (
	"errors"
	"time"

	"github.com/earshot-go/earshot/internal/lab/sim"
	"github.com/earshot-go/earshot/internal/proto"
)

// scale counts a node's links, frames and memory in the simulator.
func (t *trial) scale() error {
	return t.profile(true, func() error {
		n := float64(t.graph.Len())
		heapBefore, _ := memory()
		s := sim.Start(sim.Config{Graph: t.graph, Seed: t.Seed, Delay: time.Millisecond})
		var counted uint64
		newFrames := func() float64 {
			before := counted
			counted = s.Totals(func(c proto.Counters) uint64 { return c.FramesSent })
			return float64(counted-before) / n
		}

		if err := s.Round("bench", 0, smallPayload, 0); err != nil {
			return err
		}
		t.figures[startFrames] = newFrames()
		if !s.Settle() {
			return errors.New("the links did not settle in a minute of virtual time")
		}
		newFrames()
		s.Run(time.Second)
		t.figures[idleFrames] = newFrames()
		for round := range uint64(t.Workload.Ops) {
			if err := s.Round("bench", round+1, smallPayload, 0); err != nil {
				return err
			}
		}
		t.figures[roundFrames] = newFrames() / float64(t.Workload.Ops)

		heapAfter, _ := memory()
		t.figures[nodeMemory] = (heapAfter - heapBefore) / n
		var sum, most int
		for _, node := range s.Nodes {
			sum, most = sum+node.Engine.Links(), max(most, node.Engine.Links())
		}
		t.figures[links], t.figures[mostLinks] = float64(sum)/n, float64(most)
		t.keep = s
		return nil
	})
}
