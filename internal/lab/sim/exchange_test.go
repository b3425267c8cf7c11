package sim

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/neighborx"
)

func TestEveryNodeGetsExactlyItsNeighboursPayloads(t *testing.T) {
	strategies := []neighborx.Strategy{
		neighborx.Superstep, neighborx.DirectExchange, neighborx.RoundRobin, neighborx.UniformGossip, neighborx.TreeGossip,
	}
	for seed := range uint64(60) {
		rng := rand.New(rand.NewPCG(seed, 1))
		pick := func(ds ...time.Duration) time.Duration { return ds[rng.IntN(len(ds))] }
		limit, mixed, noCache := []int{0, 3, 16}[rng.IntN(3)], rng.IntN(3) == 0, rng.IntN(4) == 0
		s := New(Config{
			Graph: graphtest.Random(rng, 40), Seed: seed,
			Delay: pick(time.Millisecond, 50*time.Millisecond), Jitter: pick(0, time.Millisecond, 100*time.Millisecond),
			Tune: func(node int, c *engine.Config) {
				c.DirectLimit, c.NoCache, c.Strategy = limit, noCache, strategies[seed%5]
				if mixed {
					c.Strategy, c.NoCache = strategies[node%5], noCache && node%2 == 0
				}
			},
		})
		stagger := pick(0, time.Millisecond, 300*time.Millisecond)
		for _, i := range rng.Perm(len(s.Nodes)) {
			s.Nodes[i].Start()
			s.Run(stagger)
		}
		for round := range uint64(3) {
			if err := s.Round("test", round, rng.IntN(2)*5000, pick(0, 50*time.Millisecond, 10*time.Second)); err != nil {
				t.Fatal(err)
			}
		}
	}
}

func TestNodesMayCallMinutesApart(t *testing.T) {
	if err := start(t, "barbell:40", 1).Round("test", 0, payloadSize, 5*time.Minute); err != nil {
		t.Fatal(err)
	}
}

// call runs one node's Exchange, and returns its outcome and how long it took.
func call(t *testing.T, n *Node, req proto.Request, timeout time.Duration) (proto.Outcome, time.Duration) {
	t.Helper()
	var out *proto.Outcome
	began := n.sim.Now()
	req.Name, req.Payload = "test", Payload(n.ID, "test", req.Round, payloadSize)
	if err := n.Exchange(req, timeout, func(o proto.Outcome) { out = &o }); err != nil {
		t.Fatal(err)
	}
	n.sim.RunUntil(2*timeout, func() bool { return out != nil })
	return *out, n.sim.Now() - began
}

// publish has the nodes start a round without waiting for anyone.
func publish(t *testing.T, nodes []*Node, round uint64) {
	t.Helper()
	for _, n := range nodes {
		call(t, n, proto.Request{Round: round, From: map[string]bool{}}, time.Second)
	}
}

// relayedPeer returns a peer that the node is not linked to.
func relayedPeer(t *testing.T, n *Node) *Node {
	t.Helper()
	for _, i := range n.Peers() {
		if p := n.sim.Nodes[i]; n.Engine.Status(p.Key).State == engine.Relayed {
			return p
		}
	}
	t.Fatal("no peer is relayed")
	return nil
}

func TestNodesThatHaveNotCalledRelay(t *testing.T) {
	s := start(t, "clique:40", 1)
	settle(t, s)
	a := s.Nodes[0]
	b := relayedPeer(t, a)
	publish(t, []*Node{b}, 0)
	out, _ := call(t, a, proto.Request{}, time.Second)
	if !bytes.Equal(out.Payloads[b.ID], Payload(b.ID, "test", 0, payloadSize)) || len(out.Missing) != 38 {
		t.Errorf("got %d payloads, missing %v", len(out.Payloads), out.Missing)
	}
}

func TestOldRounds(t *testing.T) {
	for _, spec := range []string{"path:3", "clique:24"} {
		s := start(t, spec, 1)
		const last = proto.KeptRounds + 9
		for round := range uint64(last + 1) {
			measure(t, s, round)
		}
		n := s.Nodes[1]
		n.Start()
		if out, took := call(t, n, proto.Request{Round: 9}, time.Minute); !out.Gone || out.Current != last || took > time.Second {
			t.Errorf("%s: a dropped round gave gone %t, current %d, after %v", spec, out.Gone, out.Current, took)
		}
		for round := uint64(10); round <= last; round++ {
			if out, took := call(t, n, proto.Request{Round: round}, time.Minute); len(out.Missing) > 0 || took > 100*time.Millisecond {
				t.Fatalf("%s: kept round %d misses %v after %v", spec, round, out.Missing, took)
			}
		}
		measure(t, s, last+1)
	}
}

func TestRoundBelowARestartedPeersIsGone(t *testing.T) {
	s := start(t, "path:2", 1)
	publish(t, s.Nodes[:1], 5000)
	if out, took := call(t, s.Nodes[1], proto.Request{}, time.Minute); !out.Gone || out.Current != 5000 || took > 2*time.Second {
		t.Errorf("got %+v after %v", out, took)
	}
}

func TestOneSidedListingIsNotRelayed(t *testing.T) {
	s := start(t, "clique:40", 1)
	settle(t, s)
	a := s.Nodes[0]
	b := relayedPeer(t, a)
	b.SetPeers(others(40, a.Index, b.Index))
	publish(t, s.Nodes[1:], 0)
	out, took := call(t, a, proto.Request{FailFast: true}, time.Minute)
	if !slices.Equal(out.Missing, []string{b.ID}) || took > time.Second || a.Engine.Status(b.Key).State != engine.OneSided {
		t.Errorf("missing %v after %v, state %v", out.Missing, took, a.Engine.Status(b.Key))
	}
	if out, _ := call(t, b, proto.Request{}, time.Second); len(out.Payloads) != 38 || len(out.Missing) != 0 {
		t.Errorf("the other end got %d payloads, missing %v", len(out.Payloads), out.Missing)
	}

	b.SetPeers(others(40, b.Index))
	if out, _ := call(t, a, proto.Request{}, time.Second); len(out.Missing) != 0 {
		t.Errorf("once listed again, it misses %v", out.Missing)
	}
}

func TestFailFastNamesOnlyTheDead(t *testing.T) {
	for _, spec := range []string{"clique:5", "clique:40"} {
		s := start(t, spec, 1)
		settle(t, s)
		s.Nodes[1].Kill()
		slow := s.Nodes[2]
		publish(t, s.Nodes[3:], 0)
		s.After(20*time.Second, func() {
			_ = slow.Exchange(proto.Request{Name: "test"}, time.Second, func(proto.Outcome) {})
		})
		out, took := call(t, s.Nodes[0], proto.Request{FailFast: true}, time.Hour)
		if !slices.Equal(out.Missing, []string{s.Nodes[1].ID}) || took < 20*time.Second || took > 21*time.Second {
			t.Errorf("%s: missing %v after %v", spec, out.Missing, took)
		}
	}
}

func TestRoundInFlightSurvivesItsRelays(t *testing.T) {
	for seed := range uint64(8) {
		s := start(t, "clique:40", seed)
		settle(t, s)
		measure(t, s, 0)
		// Links break while they carry the round.
		edges := s.Spanner()
		for i := range 60 {
			e := edges[(i*7)%len(edges)]
			s.After(time.Duration(i)*50*time.Microsecond, func() { s.Reset(e[0], e[1]) })
		}
		if c := measure(t, s, 1); c.delays > 900 {
			t.Errorf("seed %d: repair waited for a timer: %+v", seed, c)
		}
	}
}

func TestFirewalledEdgeIsRelayed(t *testing.T) {
	s := New(Config{Graph: graphtest.Load(t, "grid:3:3"), Seed: 1})
	s.Cut(0, 1)
	for _, n := range s.Nodes {
		n.Start()
	}
	measure(t, s, 0)
	if got := s.Nodes[0].Engine.Status(s.Nodes[1].Key); got.State != engine.Relayed || got.Hops != 3 {
		t.Errorf("got %+v, want a relay of 3 hops", got)
	}
	s.HealAll()
	s.Run(3 * time.Second)
	if c := cached(t, s); c.delays > 1.5 {
		t.Errorf("after the heal a round costs %+v", c)
	}
}

func TestRestartedNodeIsBackWithinTwoSeconds(t *testing.T) {
	for _, spec := range []string{"grid:3:3", "barbell:80"} {
		for seed := range uint64(4) {
			s := start(t, spec, seed)
			settle(t, s)
			measure(t, s, 0)
			n := s.Nodes[(4+seed*13)%uint64(len(s.Nodes))]
			n.Moved = seed%2 == 0
			n.Start()
			if c := measure(t, s, 1); c.delays > 2000 {
				t.Errorf("%s, seed %d: the round took %v ms", spec, seed, c.delays)
			}
		}
	}
}

func TestDirectStrategiesAreNeverRelayed(t *testing.T) {
	s := Start(Config{Graph: graphtest.Load(t, "clique:30"), Seed: 1, Tune: func(node int, c *engine.Config) {
		if node < 2 {
			c.Strategy = []neighborx.Strategy{neighborx.DirectExchange, neighborx.RoundRobin}[node]
		}
	}})
	s.Tap = func(from, _ int, f wire.Frame, _ int) wire.Frame {
		if p, ok := f.(*wire.Payloads); ok {
			for _, item := range p.Items {
				if i := slices.IndexFunc(s.Nodes[:2], func(n *Node) bool { return n.Key == item.Node }); i >= 0 && i != from {
					t.Errorf("node %d relayed the payload of node %d", from, i)
				}
			}
		}
		return f
	}
	measure(t, s, 0)
}

func TestWithoutCacheEveryRoundDiscovers(t *testing.T) {
	s := Start(Config{Graph: graphtest.Load(t, "clique:64"), Seed: 1, Tune: func(_ int, c *engine.Config) { c.NoCache = true }})
	for round := range uint64(5) {
		settle(t, s)
		before := s.Totals(func(c proto.Counters) uint64 { return c.Calls })
		measure(t, s, round)
		if calls := s.Totals(func(c proto.Counters) uint64 { return c.Calls }) - before; calls < 64*2 {
			t.Errorf("round %d made only %d calls", round, calls)
		}
	}
	settle(t, s)
	if mean, _ := linksPerNode(s); mean > 16 {
		t.Errorf("the links of old rounds stay: %.1f a node", mean)
	}
}

func TestKeptRoundsStayWithinBounds(t *testing.T) {
	s := start(t, "path:3", 1)
	for round := range uint64(3 * proto.KeptRounds) {
		// The last node never calls, so it only hears of rounds.
		publish(t, s.Nodes[:2], round)
		s.Run(10 * time.Millisecond)
	}
	for _, n := range s.Nodes {
		if rounds, _ := n.Engine.Rounds(); rounds != proto.KeptRounds {
			t.Errorf("node %s keeps %d rounds", n.ID, rounds)
		}
	}
}

func TestPeerMayCloseAsSoonAsItHasItsResult(t *testing.T) {
	s := start(t, "path:2", 1)
	early, late := s.Nodes[0], s.Nodes[1]
	if err := early.Exchange(proto.Request{Name: "test"}, time.Minute, func(proto.Outcome) { early.Close() }); err != nil {
		t.Fatal(err)
	}
	s.Run(time.Second)
	// Whatever comes after the payload finds the early node closed.
	done := false
	s.Tap = func(_, to int, f wire.Frame, _ int) wire.Frame {
		if to == early.Index && done {
			return nil
		}
		_, isPayload := f.(*wire.Payloads)
		done = done || to == early.Index && isPayload
		return f
	}
	if out, _ := call(t, late, proto.Request{}, time.Minute); len(out.Missing) > 0 {
		t.Errorf("the late node misses %v", out.Missing)
	}
}

func TestRollingRestartFindsTheCurrentRound(t *testing.T) {
	const current = 500
	s := start(t, "path:2", 1)
	for round := uint64(current - proto.KeptRounds); round <= current; round++ {
		publish(t, s.Nodes, round)
	}
	a, b := s.Nodes[0], s.Nodes[1]
	a.Start()
	if out, _ := call(t, a, proto.Request{}, time.Minute); !out.Gone || out.Current != current {
		t.Fatalf("the first to restart got %+v", out)
	}
	publish(t, s.Nodes, current)
	b.Start()
	// Round 0 is no use as a test: a has given a payload for it.
	for _, round := range []uint64{1, current - 1} {
		if out, took := call(t, b, proto.Request{Round: round}, time.Minute); !out.Gone || out.Current != current || took > 2*time.Second {
			t.Errorf("round %d at the second to restart got %+v after %v", round, out, took)
		}
	}
}

func TestNameWithNoRoundLeftIsStillGone(t *testing.T) {
	s := start(t, "path:2", 1)
	publish(t, s.Nodes[:1], 7)
	for i := range 16384 {
		req := proto.Request{Name: strconv.Itoa(i), From: map[string]bool{}}
		if err := s.Nodes[0].Exchange(req, time.Second, func(proto.Outcome) {}); err != nil {
			t.Fatal(err)
		}
		s.Run(time.Millisecond)
	}
	s.Nodes[1].Start()
	for _, n := range s.Nodes {
		if out, took := call(t, n, proto.Request{Round: 7}, time.Minute); !out.Gone || took > time.Second {
			t.Errorf("node %s got %+v after %v", n.ID, out, took)
		}
	}
}
