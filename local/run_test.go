package local_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/local"
)

// checkSimulators compares every simulator, over QUIC, with the plain run.
func checkSimulators(t *testing.T, g *graph.Graph, rounds, maxNodes int, seed uint64, opts ...earshottest.Option) {
	synctest.Test(t, func(t *testing.T) {
		c, alg := clusterOf(t, g, opts...), scrambler(rounds)
		want := simulated(t, g, alg, local.WithSeed(seed))
		for run, s := range simulators {
			got, errs := runEverywhere(t, c, uint32(run), alg,
				local.WithSimulator(s), local.WithRounds(rounds), local.WithSeed(seed), local.WithMaxNodes(maxNodes))
			requireOutputs(t, fmt.Sprintf("%v, %d rounds, seed %d", s, rounds, seed), got, errs, want)
		}
	})
}

func checkRandomGraphs(t *testing.T, from, to uint64, maxNodes int) {
	for seed := from; seed < to; seed++ {
		rng := rand.New(rand.NewPCG(seed, 7))
		g := graphtest.Random(rng, maxNodes)
		// A bound on n may be wrong in either direction.
		checkSimulators(t, g, int(seed%6), []int{1, g.Len(), 400}[rng.IntN(3)], seed)
	}
}

func TestSimulatorsAgreeOnRandomGraphs(t *testing.T) { checkRandomGraphs(t, 0, 8, 18) }

func TestSimulatorsAgreeOnLargerRandomGraphs(t *testing.T) {
	graphtest.Long(t)
	checkRandomGraphs(t, 100, 112, 40)
}

func TestSimulatorsAgreeOnRealTopologies(t *testing.T) {
	for _, name := range []string{"geant2012", "ulaknet", "cogentco", "kdl"} {
		t.Run(name, func(t *testing.T) {
			g := graphtest.Topology(t, name)
			if g.Len() > 50 {
				graphtest.Long(t)
			}
			checkSimulators(t, g, 4, min(g.Len(), 400), 1)
		})
	}
}

func TestNodeWithNoPeers(t *testing.T) { checkSimulators(t, graph.New(1, nil), 3, 1000, 1) }

func TestLongMessagesAreSplit(t *testing.T) {
	checkSimulators(t, graphtest.Load(t, "barbell:6"), 3, 6, 1, earshottest.WithNodeOptions(func(id string) []earshot.Option {
		return []earshot.Option{earshot.WithMaxPayload(16 + 20*int(id[0]-'0'))}
	}))
}

func TestLossAndDelayChangeNothing(t *testing.T) {
	checkSimulators(t, graphtest.Load(t, "grid:3:3"), 3, 9, 1, earshottest.WithDelay(5*time.Millisecond, 10*time.Millisecond), earshottest.WithLoss(0.05))
}

// Node 0 halts at once, and node 1 starts late. The others then run for more
// rounds than a node keeps.
func TestHaltedAndLateNodesStallNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		counter := local.Algorithm[string, int, bool]{
			Init: func(*local.Vertex, string) int { return 0 },
			Step: func(v *local.Vertex, heard int, in []local.Message[bool]) (int, local.Outbox[bool]) {
				return heard + len(in), local.Outbox[bool]{All: new(true), Halt: v.ID == "0" || v.Round == 200}
			},
		}
		c := earshottest.New(t, "path:4")
		got, errs := everywhere(t, c.IDs(), func(ctx context.Context, id string) (int, error) {
			if id == "1" {
				time.Sleep(20 * time.Second)
			}
			return local.Run(ctx, c.Node(id), "count", 0, counter, "")
		})
		requireOutputs(t, "count", got, errs, map[string]int{"0": 0, "1": 201, "2": 400, "3": 200})
	})
}

func TestRunsFollowEachOtherWithoutABarrier(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, alg := graphtest.Load(t, "path:5"), scrambler(2)
		c := clusterOf(t, g)
		var want []map[string]trace
		for seed := range uint64(80) {
			want = append(want, simulated(t, g, alg, local.WithSeed(seed)))
		}
		_, errs := everywhere(t, c.IDs(), func(ctx context.Context, id string) (bool, error) {
			for run := range want {
				got, err := local.Run(ctx, c.Node(id), "again", uint32(run), alg, inputOf(id), local.WithSeed(uint64(run)))
				if err != nil || got != want[run][id] {
					return false, errors.Join(fmt.Errorf("run %d got %v, want %v", run, got, want[run][id]), err)
				}
			}
			return true, nil
		})
		if len(errs) > 0 {
			t.Error(errs)
		}
	})
}

func TestNodeThatAlwaysHaltsAtOnceDoesNotRunAway(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "path:2")
		alg := sending(local.Outbox[int]{})
		alg.Step = func(v *local.Vertex, _ int, in []local.Message[int]) (int, local.Outbox[int]) {
			return len(in), local.Outbox[int]{All: new(0), Halt: v.ID == "0" || v.Round == 1}
		}
		got, errs := everywhere(t, c.IDs(), func(ctx context.Context, id string) (total int, err error) {
			for run := uint32(0); run < 200 && err == nil; run++ {
				var heard int
				heard, err = local.Run(ctx, c.Node(id), "again", run, alg, "")
				total += heard
			}
			return total, err
		})
		requireOutputs(t, "200 runs", got, errs, map[string]int{"0": 0, "1": 200})
	})
}

func TestRoundLimitFailsOnlyTheNodesThatPassIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "path:3")
		alg := sending(local.Outbox[int]{})
		alg.Step = func(v *local.Vertex, heard int, in []local.Message[int]) (int, local.Outbox[int]) {
			return heard + len(in), local.Outbox[int]{All: new(0), Halt: v.ID != "1" && v.Round == 2}
		}
		for run, s := range simulators {
			got, errs := runEverywhere(t, c, uint32(run), alg, local.WithSimulator(s), local.WithRounds(2), local.WithMaxNodes(3))
			requireOutputs(t, s.String(), got, errs, map[string]int{"0": 2, "2": 2})
			if !errors.Is(errs["1"], local.ErrRoundLimit) {
				t.Errorf("%v: node 1 got %v", s, errs["1"])
			}
		}
	})
}

func TestNodesMayShutDownAsSoonAsTheyHalt(t *testing.T) {
	for _, s := range simulators {
		synctest.Test(t, func(t *testing.T) {
			g, alg := graphtest.Load(t, "grid:3:3"), scrambler(4)
			c := clusterOf(t, g)
			got, errs := everywhere(t, c.IDs(), func(ctx context.Context, id string) (trace, error) {
				output, err := local.Run(ctx, c.Node(id), "test", 0, alg, inputOf(id), local.WithSimulator(s), local.WithRounds(4), local.WithMaxNodes(9))
				return output, errors.Join(err, c.Node(id).Shutdown(ctx))
			})
			requireOutputs(t, s.String(), got, errs, simulated(t, g, alg))
		})
	}
}
