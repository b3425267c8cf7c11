package neighborx_test

// The paper, claim by claim. Claims about order hold with no clock, and are
// tested on a cluster; claims about rounds are tested in lockstep.

import (
	"fmt"
	"math/bits"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/lab/lockstep"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/neighborx"
)

// forGraphs runs a subtest, named by its seed, on each of some random graphs.
func forGraphs(t *testing.T, count, maxNodes int, test func(t *testing.T, g *graph.Graph, seed uint64)) {
	t.Helper()
	for seed := range uint64(count) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			test(t, graphtest.Random(rand.New(rand.NewPCG(seed, 2)), maxNodes), seed)
		})
	}
}

func exchange(t *testing.T, g *graph.Graph, s lockstep.Strategy, o lockstep.Options) lockstep.Result {
	t.Helper()
	res, err := lockstep.Exchange(t.Context(), g, s, o)
	if err != nil {
		t.Fatalf("%v, seed %d: %v", s, o.Seed, err)
	}
	return res
}

func ceilLog2(n int) int { return bits.Len(uint(n - 1)) }

// A hearing says that in an iteration, node u received the marker of node w.
type hearing struct{ iteration, u, w int }

// A trace is a Superstep as an eavesdropper sees it. X and Y are the paper's.
type trace struct {
	x, y  map[hearing]bool
	calls map[hearing][]wire.Key // by caller u and callee w
	heard map[[2]int]bool        // u heard of w in a frame of any kind
}

func traceSuperstep(t *testing.T, g *graph.Graph, seed uint64) trace {
	t.Helper()
	tr := trace{map[hearing]bool{}, map[hearing]bool{}, map[hearing][]wire.Key{}, map[[2]int]bool{}}
	note := func(in map[hearing]bool, iteration, u int, keys []wire.Key) {
		for _, w := range keys {
			if int(w) != u {
				in[hearing{iteration, u, int(w)}] = true
			}
		}
	}
	c := newCluster(g, neighborx.Superstep, seed).stagger(time.Duration(seed%4*seed%40) * delay)
	// Short halves make for many iterations, and long ones for long paths.
	c.configure = func(_ int, cfg *neighborx.Config) { cfg.Tau = []int{0, 1, 2, 6, 30}[seed%5] }
	c.observe = func(from, to int, f *wire.Gossip) {
		i := int(f.Iteration)
		tr.heard[[2]int{to, from}] = true
		for _, w := range f.Keys {
			tr.heard[[2]int{to, int(w)}] = true
		}
		switch f.Op {
		case wire.GossipCall, wire.GossipDirect:
			tr.calls[hearing{i, from, to}] = f.Keys
		case wire.GossipAnswer:
			note(tr.x, i, to, f.Keys)
			note(tr.x, i, from, tr.calls[hearing{i, to, from}])
		case wire.GossipBackCall, wire.GossipBackAnswer:
			note(tr.y, i, to, f.Keys)
		default:
		}
	}
	c.run(t)
	return tr
}

// Reversal Lemma: u hears w in the first half exactly if w hears u in the second.
func TestReversalLemma(t *testing.T) {
	oneWay, later := 0, 0
	forGraphs(t, 120, 60, func(t *testing.T, g *graph.Graph, seed uint64) {
		tr := traceSuperstep(t, g, seed)
		for h := range tr.x {
			if !tr.y[hearing{h.iteration, h.w, h.u}] {
				t.Fatalf("iteration %d: %d got a(%d), but %[3]d did not get b(%[2]d)", h.iteration, h.u, h.w)
			}
			if !tr.x[hearing{h.iteration, h.w, h.u}] {
				oneWay++
			}
			later += min(h.iteration-1, 1)
		}
		if len(tr.x) != len(tr.y) {
			t.Errorf("the first halves joined %d pairs, and the second %d", len(tr.x), len(tr.y))
		}
	})
	if oneWay < 1000 || later < 1000 {
		t.Errorf("too weak a test: %d one-way hearings, %d after the first iteration", oneWay, later)
	}
}

// Claim (a): an edge with X+Y > 0 at either end is pruned at both, so neither
// calls it again. Claim (c): no node stops before it has heard each neighbour.
func TestPruningIsSymmetricAndSound(t *testing.T) {
	forGraphs(t, 120, 60, func(t *testing.T, g *graph.Graph, seed uint64) {
		tr := traceSuperstep(t, g, seed)
		for call := range tr.calls {
			for i := 1; i < call.iteration; i++ {
				there, back := hearing{i, call.u, call.w}, hearing{i, call.w, call.u}
				if tr.x[there] || tr.y[there] || tr.x[back] || tr.y[back] {
					t.Fatalf("%d called %d in iteration %d, though the edge was pruned in %d", call.u, call.w, call.iteration, i)
				}
			}
		}
		for _, e := range g.Edges() {
			if !tr.heard[e] || !tr.heard[[2]int{e[1], e[0]}] {
				t.Fatalf("the ends of %v stopped without hearing of each other", e)
			}
		}
	})
}

// Claim (b): with τ = log² m the edges halve in each iteration, so there are at
// most log 2m of them.
func TestIterationsAreLogarithmic(t *testing.T) {
	forGraphs(t, 40, 100, func(t *testing.T, g *graph.Graph, seed uint64) {
		logM, iterations := ceilLog2(2*g.EdgeCount()), 0
		c := newCluster(g, neighborx.Superstep, seed)
		c.configure = func(_ int, cfg *neighborx.Config) { cfg.Tau = logM * logM }
		c.observe = func(_, _ int, f *wire.Gossip) { iterations = max(iterations, int(f.Iteration)) }
		if c.run(t); iterations > logM {
			t.Errorf("%d iterations for %d edges", iterations, g.EdgeCount())
		}
	})
}

// Theorem 1.1: Superstep solves NeighborExchange in O(log³ n) rounds. On these
// graphs even the default τ needs no more than log² n. By the lemma on spanners,
// T rounds leave a spanner whose stretch and density are at most T.
func TestSuperstepIsFastAndLeavesASpanner(t *testing.T) {
	forGraphs(t, 40, 150, func(t *testing.T, g *graph.Graph, seed uint64) {
		res := exchange(t, g, lockstep.Of(neighborx.Superstep), lockstep.Options{Seed: seed})
		if logN := ceilLog2(g.Len()); res.Rounds > logN*logN {
			t.Errorf("%d rounds for %d nodes", res.Rounds, g.Len())
		}
		spanner := res.Spanner()
		if s, d := stretch(g, spanner), spanner.HereditaryDensity(); s < 0 || s > res.Rounds || d > res.Rounds {
			t.Errorf("stretch %d and density %d after %d rounds", s, d, res.Rounds)
		}
	})
}

// D Supersteps solve Rumor, so it takes O(D log³ n) rounds at any conductance.
func TestRepeatedSuperstepSolvesRumor(t *testing.T) {
	forGraphs(t, 30, 100, func(t *testing.T, g *graph.Graph, seed uint64) {
		res, err := lockstep.Spread(t.Context(), g, lockstep.Of(neighborx.Superstep), lockstep.Everyone, lockstep.Options{Seed: seed})
		d, logN := g.Diameter(), ceilLog2(g.Len())
		if err != nil || res.Rounds < d || res.Rounds > d*logN*logN {
			t.Errorf("%d rounds for diameter %d and %d nodes: %v", res.Rounds, d, g.Len(), err)
		}
	})
}

// A direct schedule takes at least δ rounds. DirectExchange finds one in which
// no node makes more than 2(1+ε)²δ calls, and replaying it takes no longer.
func TestDirectExchangeKeepsItsBound(t *testing.T) {
	check := func(t *testing.T, g *graph.Graph, seed uint64) {
		delta := g.HereditaryDensity()
		for _, epsilon := range []float64{0.1, 0.5, 2} {
			o := lockstep.Options{Seed: seed, Epsilon: epsilon}
			res := exchange(t, g, lockstep.Of(neighborx.DirectExchange), o)
			if bound := 2 * (1 + epsilon) * (1 + epsilon) * float64(delta); float64(res.Calls) > bound || res.Calls < delta {
				t.Errorf("ε = %v: %d calls, want from δ = %d to %.1f", epsilon, res.Calls, delta, bound)
			}
			if got := res.Spanner().EdgeCount(); got != g.EdgeCount() {
				t.Errorf("ε = %v: %d of %d edges were called", epsilon, got, g.EdgeCount())
			}
			if again := exchange(t, g, lockstep.Replay(res.Called), o); again.Rounds != res.Calls {
				t.Errorf("ε = %v: replaying %d calls took %d rounds", epsilon, res.Calls, again.Rounds)
			}
		}
	}
	forGraphs(t, 30, 60, check)
	// Trees are the hard case: δ is 1, yet each level peels only after the last.
	for _, tree := range []struct{ arity, nodes int }{{2, 2047}, {3, 3280}, {5, 3906}, {12, 1885}} {
		t.Run(fmt.Sprint("arity=", tree.arity), func(t *testing.T) {
			var edges [][2]int
			for v := 1; v < tree.nodes; v++ {
				edges = append(edges, [2]int{v, (v - 1) / tree.arity})
			}
			check(t, graph.New(tree.nodes, edges), 1)
		})
	}
	for _, name := range []string{"geant2012", "ulaknet", "cogentco", "kdl"} {
		t.Run(name, func(t *testing.T) { check(t, graphtest.Topology(t, name), 1) })
	}
}

// Round robin takes Δ rounds, even on a star, where one round is enough.
func TestRoundRobinTakesTheDegree(t *testing.T) {
	g := graphtest.Load(t, "star:50")
	if res := exchange(t, g, lockstep.Of(neighborx.RoundRobin), lockstep.Options{}); res.Rounds != 49 {
		t.Errorf("round robin took %d rounds, want 49", res.Rounds)
	}
	if res := exchange(t, g, lockstep.Of(neighborx.DirectExchange), lockstep.Options{}); res.Rounds != 1 {
		t.Errorf("DirectExchange took %d rounds, want 1", res.Rounds)
	}
}

// The discussion: calling a random unheard neighbour can take linear time.
func TestCallingTheUnheardStalls(t *testing.T) {
	rounds := func(n int, s lockstep.Strategy) int {
		return exchange(t, lockstep.Stall(n), s, lockstep.Options{Seed: 1}).Rounds
	}
	small, large := rounds(1000, lockstep.Unheard()), rounds(8000, lockstep.Unheard())
	if large < 4*small || large < 80 {
		t.Errorf("%d rounds for 1,000 nodes and %d for 8,000: want linear growth", small, large)
	}
	for _, s := range []lockstep.Strategy{lockstep.Of(neighborx.Superstep), lockstep.Weighted()} {
		if got := rounds(4000, s); got > 20 {
			t.Errorf("%v took %d rounds", s, got)
		}
	}
}

// Haeupler: one link a node an iteration, and at most log n iterations.
func TestTreeGossipLinksAtMostLogN(t *testing.T) {
	forGraphs(t, 150, 70, func(t *testing.T, g *graph.Graph, seed uint64) {
		res := exchange(t, g, lockstep.Of(neighborx.TreeGossip), lockstep.Options{Seed: seed})
		logN := ceilLog2(g.Len())
		for v, callees := range res.Called {
			if len(callees) > logN {
				t.Fatalf("node %d of %d made %d links", v, g.Len(), len(callees))
			}
		}
		if res.Rounds > logN*(logN+1) {
			t.Errorf("%d rounds for %d nodes", res.Rounds, g.Len())
		}
	})
}
