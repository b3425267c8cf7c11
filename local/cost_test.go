package local_test

import (
	"testing"
	"testing/synctest"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/local"
)

func exchanges(n *earshot.Node) uint64 {
	s := n.Stats().Schedule
	return s.CacheHits + s.CacheMisses
}

func TestBallStopsOnceItHasTheWholeGraph(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, alg := graphtest.Load(t, "barbell:8"), scrambler(300)
		c := clusterOf(t, g)
		got, errs := runEverywhere(t, c, 0, alg, local.WithSimulator(local.Ball), local.WithRounds(300))
		requireOutputs(t, "ball", got, errs, simulated(t, g, alg))
		for _, n := range c.Nodes() {
			if made := exchanges(n); made < 2 || made > uint64(g.Diameter()+1) {
				t.Errorf("node %s made %d exchanges", n.ID(), made)
			}
		}
	})
}

// The table of costs in docs/local.md is this test's log.
func TestCostOfEachSimulator(t *testing.T) {
	const rounds = 40
	chatter := sending(local.Outbox[uint64]{})
	chatter.Step = func(v *local.Vertex, _ int, _ []local.Message[uint64]) (int, local.Outbox[uint64]) {
		return 0, local.Outbox[uint64]{All: new(v.Rand.Uint64()), Halt: v.Round == rounds}
	}
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "cliques:4:6")
		if err := c.WaitReady(t.Context()); err != nil {
			t.Fatal(err)
		}
		totals := func() (calls, bytes uint64) {
			synctest.Wait()
			for _, n := range c.Nodes() {
				calls, bytes = calls+exchanges(n), bytes+n.Stats().BytesSent
			}
			return calls / uint64(len(c.IDs())), bytes / uint64(len(c.IDs()))
		}
		ceilings := map[local.Simulator]uint64{local.Direct: rounds + 1, local.Ball: 6, local.Spanner: 13 + 12, local.Additive: 50 + 12, local.Best: 3 * 10}
		for run, s := range simulators {
			callsBefore, bytesBefore := totals()
			if _, errs := runEverywhere(t, c, uint32(run), chatter, local.WithSimulator(s), local.WithRounds(rounds)); len(errs) > 0 {
				t.Fatal(errs)
			}
			calls, bytes := totals()
			t.Logf("%v: %d exchanges and %d bytes a node", s, calls-callsBefore, bytes-bytesBefore)
			if calls-callsBefore > ceilings[s] {
				t.Errorf("%v took more than %d exchanges a node", s, ceilings[s])
			}
		}
	})
}
