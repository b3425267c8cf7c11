package lockstep

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/neighborx"
)

// A cheat is an honest machine whose frames are tampered with.
type cheat struct {
	*caller
	tamper func(c *caller, sends []neighborx.Send) []neighborx.Send
}

func (c cheat) Step(now proto.Time) []neighborx.Send { return c.tamper(c.caller, c.caller.Step(now)) }

func cheating(tamper func(c *caller, sends []neighborx.Send) []neighborx.Send) Strategy {
	return Strategy{name: "cheat", machine: func(cfg neighborx.Config) machine {
		honest, _ := Unheard().machine(cfg).(*caller)
		return cheat{honest, tamper}
	}}
}

func TestCheatsAreCaught(t *testing.T) {
	for want, tamper := range map[string]func(*caller, []neighborx.Send) []neighborx.Send{
		// It answers with what other calls of the same round have just brought.
		"did not have when the round began": func(c *caller, sends []neighborx.Send) []neighborx.Send {
			for _, s := range sends {
				s.Frame.Keys = c.keys
			}
			return sends
		},
		"not its neighbour": func(c *caller, sends []neighborx.Send) []neighborx.Send {
			return append(sends, neighborx.Send{To: c.cfg.Self, Frame: &wire.Gossip{}})
		},
		"0 nodes unfinished and 20 uninformed": func(c *caller, _ []neighborx.Send) []neighborx.Send {
			c.done = true
			return nil
		},
	} {
		_, err := Exchange(t.Context(), graphtest.Load(t, "star:20"), cheating(tamper), Options{})
		if !errors.Is(err, ErrViolation) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want a violation that says %q", err, want)
		}
	}
}

func TestCallingEveryoneAtOnceGainsNothing(t *testing.T) {
	greedy := cheating(func(c *caller, sends []neighborx.Send) []neighborx.Send {
		sends = slices.DeleteFunc(sends, func(s neighborx.Send) bool { return s.Frame.Op.FromCaller() })
		if !c.done {
			for _, peer := range c.cfg.Peers {
				sends = append(sends, neighborx.Send{To: peer, Frame: &wire.Gossip{Op: wire.GossipDirect}})
			}
		}
		c.done = true
		return sends
	})
	res, err := Exchange(t.Context(), graphtest.Load(t, "clique:30"), greedy, Options{})
	if err != nil || res.Rounds != 29 {
		t.Errorf("29 calls took %d rounds: %v", res.Rounds, err)
	}
}

func TestNewsMovesOneHopARound(t *testing.T) {
	// Every edge of the path is open in every round.
	g := graphtest.Load(t, "path:40")
	schedule := make([][]int, g.Len())
	for v := range g.Len() - 1 {
		schedule[v] = []int{v + 1}
	}
	for radius, want := range map[int]int{0: 0, 1: 1, 7: 7, 38: 38, Everyone: 39} {
		if res, err := Spread(t.Context(), g, Replay(schedule), radius, Options{}); err != nil || res.Rounds != want {
			t.Errorf("radius %d took %d rounds, want %d: %v", radius, res.Rounds, want, err)
		}
	}
}

func TestEveryStrategySolvesEveryProblem(t *testing.T) {
	for seed := range uint64(40) {
		g := graphtest.Random(rand.New(rand.NewPCG(seed, 0)), 50)
		if seed%4 == 0 { // with a second component and a lone node
			g = graph.New(g.Len()+3, append(g.Edges(), [2]int{g.Len(), g.Len() + 1}))
		}
		for _, s := range Strategies() {
			o := Options{Seed: seed, Tau: int(seed % 3), Limit: 20000}
			if res, err := Exchange(t.Context(), g, s, o); err != nil || res.Solved < 1 || res.Solved > res.Rounds {
				t.Errorf("seed %d, %v: exchange solved in round %d of %d: %v", seed, s, res.Solved, res.Rounds, err)
			}
			if res, err := Spread(t.Context(), g, s, Everyone, o); err != nil || res.Rounds < g.Diameter() {
				t.Errorf("seed %d, %v: rumor took %d rounds at diameter %d: %v", seed, s, res.Rounds, g.Diameter(), err)
			}
		}
	}
}

// In a ring of cliques, nodes drift runs apart, and some runs end on the calls
// that were waiting for them.
func TestRepeatedRunsDoNotStarve(t *testing.T) {
	for _, spec := range []string{"cliques:24:3", "cliques:16:8", "cliques:12:24"} {
		g := graphtest.Load(t, spec)
		for _, s := range []Strategy{Unheard(), Of(neighborx.Superstep), Of(neighborx.TreeGossip)} {
			for seed := range uint64(3) {
				if _, err := Spread(t.Context(), g, s, Everyone, Options{Seed: seed, Limit: 1000}); err != nil {
					t.Errorf("%s, %v, seed %d: %v", spec, s, seed, err)
				}
			}
		}
	}
}

func TestCallsStayOnTheSubgraph(t *testing.T) {
	g, path := graphtest.Load(t, "clique:20"), graphtest.Load(t, "path:20")
	for _, s := range Strategies() {
		res, err := Exchange(t.Context(), g, s, Options{Over: path})
		if err != nil || res.Rounds < 19 || !slices.Equal(res.Spanner().Edges(), path.Edges()) {
			t.Errorf("%v: %d rounds over %v: %v", s, res.Rounds, res.Spanner().Edges(), err)
		}
	}
	for want, over := range map[string]*graph.Graph{"not in the graph": g, "has 3 nodes": graph.New(3, nil), "no path": graph.New(20, nil)} {
		if _, err := Exchange(t.Context(), path, Unheard(), Options{Over: over}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestOnlyTheFirstDirectExchangePays(t *testing.T) {
	g, s := graphtest.Load(t, "cliques:20:10"), Of(neighborx.DirectExchange)
	first, err := Exchange(t.Context(), g, s, Options{})
	if err != nil {
		t.Fatal(err)
	}
	if res, err := Spread(t.Context(), g, s, 10, Options{}); err != nil || res.Rounds > first.Rounds+9*first.Calls {
		t.Errorf("%d rounds, want at most %d and 9 times %d: %v", res.Rounds, first.Rounds, first.Calls, err)
	}
	if res, err := Exchange(t.Context(), g, CachedDirect(), Options{}); err != nil || res.Setup != first.Rounds || res.Rounds != first.Calls {
		t.Errorf("%d rounds after %d of set-up, want %d after %d: %v", res.Rounds, res.Setup, first.Calls, first.Rounds, err)
	}
}

func TestStopsAtTheLimitOrWhenCancelled(t *testing.T) {
	g := graphtest.Load(t, "path:100")
	if res, err := Spread(t.Context(), g, Unheard(), Everyone, Options{Limit: 10}); !errors.Is(err, ErrLimit) || res.Rounds != 10 {
		t.Errorf("%d rounds: %v", res.Rounds, err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if _, err := Spread(ctx, g, Unheard(), Everyone, Options{Progress: func(int) { cancel() }}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
