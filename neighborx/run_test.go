package neighborx_test

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/neighborx"
)

func TestStrategyNames(t *testing.T) {
	for i, name := range []string{"superstep", "directexchange", "roundrobin", "uniform", "treegossip", "Strategy(5)"} {
		s := neighborx.Strategy(i)
		if s.String() != name || s.Valid() != (i < 5) || s.Relays() != (i != 1 && i != 2) {
			t.Errorf("%d: %q, valid %v, relays %v", i, s, s.Valid(), s.Relays())
		}
	}
}

func TestEveryStrategyJoinsAllNeighbours(t *testing.T) {
	forGraphs(t, 60, 50, func(t *testing.T, g *graph.Graph, seed uint64) {
		for _, s := range strategies {
			c := newCluster(g, s, seed).stagger(time.Duration(seed%3*seed) * delay).run(t)
			if hops := stretch(g, c.links()); hops < 0 || !s.Relays() && hops != 1 {
				t.Errorf("%v: stretch %d", s, hops)
			}
			// A timeout would show as seconds, which only DirectExchange may take.
			if end := slices.Max(c.finished); end > 2*time.Second {
				t.Errorf("%v: finished at %v", s, end)
			}
		}
	})
}

func TestMixedStrategiesFinishTogether(t *testing.T) {
	forGraphs(t, 100, 50, func(t *testing.T, g *graph.Graph, seed uint64) {
		c := newCluster(g, 0, seed).stagger(time.Duration(seed) * delay)
		mix := make([]neighborx.Strategy, g.Len())
		for v := range mix {
			mix[v] = strategies[c.rng.IntN(len(strategies))]
		}
		c.strategy = func(v int) neighborx.Strategy { return mix[v] }
		links := c.run(t).links()
		if end := slices.Max(c.finished); end > 2*time.Second || stretch(g, links) < 0 {
			t.Errorf("finished at %v with stretch %d", end, stretch(g, links))
		}
		for _, e := range g.Edges() {
			if (!mix[e[0]].Relays() || !mix[e[1]].Relays()) && !links.HasEdge(e[0], e[1]) {
				t.Fatalf("no link for %v, between %v and %v", e, mix[e[0]], mix[e[1]])
			}
		}
	})
}

func TestOnlyCallablePeersAreCalled(t *testing.T) {
	forGraphs(t, 30, 100, func(t *testing.T, g *graph.Graph, seed uint64) {
		for _, s := range strategies {
			c := newCluster(g, s, seed)
			c.configure = func(v int, cfg *neighborx.Config) {
				cfg.Callable = func(k wire.Key) bool { return int(k) < v }
			}
			c.observe = func(from, to int, f *wire.Gossip) {
				if f.Op.FromCaller() && to > from {
					t.Fatalf("%v: %d called %d", s, from, to)
				}
			}
			if stretch(g, c.run(t).links()) < 0 {
				t.Errorf("%v left neighbours with no path", s)
			}
		}
	})
}

func TestRunsEndWhenNodesDie(t *testing.T) {
	forGraphs(t, 80, 50, func(t *testing.T, g *graph.Graph, seed uint64) {
		for _, s := range strategies {
			c := newCluster(g, s, seed).stagger(5 * delay)
			c.notices = seed%2 == 0
			for range 1 + c.rng.IntN(g.Len()/2) {
				c.dies[c.rng.IntN(g.Len())] = time.Duration(c.rng.Int64N(int64(20 * delay)))
			}
			c.run(t)
			for v, end := range c.finished {
				if c.dies[v] == proto.Never && end > time.Minute {
					t.Fatalf("%v: node %d finished at %v", s, v, end)
				}
			}
		}
	})
}

func TestOneDeadNodeCostsFewLinks(t *testing.T) {
	c := newCluster(graphtest.Load(t, "clique:256"), neighborx.Superstep, 1)
	c.dies[9] = 6 * delay
	if mean, most := c.run(t).degrees(); mean > 16 || most > 40 {
		t.Errorf("%.1f links a node, most %d", mean, most)
	}
}

func manyPeers(n int) []wire.Key {
	peers := make([]wire.Key, n)
	for i := range peers {
		peers[i] = wire.Key(i + 1)
	}
	return peers
}

func TestGivesUpAfterFiveFailures(t *testing.T) {
	for _, s := range strategies {
		r := neighborx.New(s, neighborx.Config{Peers: manyPeers(100)})
		for now := proto.Time(0); !r.Done(); {
			sends := r.Step(now)
			for _, send := range sends {
				r.Fail(send.To)
			}
			if len(sends) == 0 {
				now = r.Deadline()
			}
		}
		if r.Calls() != 5 || len(r.Called()) != 0 || r.Deadline() != proto.Never {
			t.Errorf("%v: %d calls, called %v, deadline %v", s, r.Calls(), r.Called(), r.Deadline())
		}
	}
}

func TestAnswerAfterTheTimeoutReleasesTheCallee(t *testing.T) {
	r := neighborx.New(neighborx.Superstep, neighborx.Config{Peers: manyPeers(100), Patience: time.Second})
	slow := r.Step(0)[0].To
	if r.Deadline() != time.Second {
		t.Fatalf("deadline %v", r.Deadline())
	}
	r.Step(time.Second)
	r.Receive(slow, &wire.Gossip{Op: wire.GossipAnswer, Iteration: 1})
	sends := r.Step(time.Second + delay)
	if len(sends) != 1 || sends[0].To != slow || sends[0].Frame.Op != wire.GossipBackCall || !slices.Equal(r.Called(), []wire.Key{slow}) {
		t.Errorf("sent %v, called %v", sends, r.Called())
	}
}

func TestWhichCallsWait(t *testing.T) {
	const stranger = 1000
	for _, c := range []struct {
		name  string
		from  wire.Key
		frame wire.Gossip
		waits bool
	}{
		{"a later iteration", 1, wire.Gossip{Iteration: 2}, true},
		{"a stranger", stranger, wire.Gossip{Iteration: 2}, false},
		{"another strategy", 1, wire.Gossip{Iteration: 2, Strategy: uint8(neighborx.TreeGossip)}, false},
		{"a direct call", 1, wire.Gossip{Iteration: 2, Op: wire.GossipDirect}, false},
	} {
		r := neighborx.New(neighborx.Superstep, neighborx.Config{Peers: manyPeers(100)})
		r.Step(0)
		r.Receive(c.from, &c.frame)
		sends := r.Step(0)
		if waited := len(sends) == 0; waited != c.waits {
			t.Errorf("%s: waited = %v", c.name, waited)
		} else if waited {
			sends = r.Step(r.Deadline())
		}
		if len(sends) != 1 || sends[0].To != c.from || sends[0].Frame.Op != wire.GossipLate {
			t.Errorf("%s: sent %v, want a late answer", c.name, sends)
		}
	}
}

func TestRunWithNoPeersOnlyAnswers(t *testing.T) {
	for _, s := range append(strategies, 99) {
		r := neighborx.New(s, neighborx.Config{Self: 5, Reach: func() []wire.Key { return []wire.Key{2, 8} }})
		if !r.Done() || r.Deadline() != proto.Never {
			t.Fatalf("%v: done %v, deadline %v", s, r.Done(), r.Deadline())
		}
		for range 1000 {
			r.Receive(3, &wire.Gossip{Iteration: 7})
		}
		sends := r.Step(0)
		if len(sends) != 16 || !slices.Equal(sends[0].Frame.Keys, []wire.Key{2, 5, 8}) {
			t.Errorf("%v: %d answers to a flood, the first with %v", s, len(sends), sends[0].Frame.Keys)
		}
	}
}

func TestSameSeedSameRun(t *testing.T) {
	g := graphtest.Load(t, "gnp:80:30")
	for _, s := range strategies {
		a, b := newCluster(g, s, 3).run(t), newCluster(g, s, 3).run(t)
		if a.bytes != b.bytes || !slices.Equal(a.finished, b.finished) {
			t.Errorf("%v: two runs differ", s)
		}
	}
}

// FuzzRun feeds a run nonsense. It must not panic, must send only frames that
// decode, and must end once it is left alone.
func FuzzRun(f *testing.F) {
	for seed := range uint64(300) {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, seed uint64) {
		rng := rand.New(rand.NewPCG(seed, 3))
		odd := func(small int) uint16 { return []uint16{uint16(rng.IntN(small)), 1, math.MaxUint16}[rng.IntN(5)%3] }
		s, n := strategies[seed%5], 1+rng.IntN(40)
		r := neighborx.New(s, neighborx.Config{Self: wire.Key(rng.IntN(3)), Peers: manyPeers(n), Tau: rng.IntN(9) - 1})
		now := proto.Time(0)
		step := func() {
			for _, send := range r.Step(now) {
				if _, err := wire.Decode(wire.Append(nil, send.Frame)); err != nil {
					t.Fatal(err)
				}
			}
		}
		for range 300 {
			frame := &wire.Gossip{Op: wire.GossipOp(rng.IntN(7)), Strategy: uint8(s), Iteration: odd(4), Slot: odd(8), Spare: rng.IntN(4) == 0}
			for range rng.IntN(3) {
				frame.Keys, frame.Hops = append(frame.Keys, wire.Key(rng.IntN(n+3))), append(frame.Hops, byte(odd(8)))
			}
			if rng.IntN(10) == 0 {
				frame.Hops, frame.Strategy = nil, uint8(odd(6))
			}
			r.Receive(wire.Key(rng.IntN(n+3)), frame)
			switch rng.IntN(40) {
			case 0:
				r.Fail(wire.Key(rng.IntN(n + 3)))
				r.Receive(1, nil)
			case 1:
				now += time.Second
			}
			if rng.IntN(2) == 0 {
				step()
			}
		}
		for step(); r.Deadline() != proto.Never; step() {
			if r.Deadline() <= now {
				t.Fatalf("deadline %v after a step at %v", r.Deadline(), now)
			}
			now = r.Deadline()
		}
		if !r.Done() {
			t.Error("the run waits for nothing, and is not done")
		}
	})
}
