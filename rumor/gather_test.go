package rumor_test

import (
	"bytes"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/lab/sim"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// A result is the outcome of one call, once it has one.
type result struct {
	proto.Outcome
	ended bool
}

func (c *cluster) call(node int, req proto.Request, timeout time.Duration) *result {
	c.t.Helper()
	n, r := c.Nodes[node], new(result)
	if req.Payload == nil {
		req.Payload = sim.Payload(n.ID, req.Name, req.Round, 0)
	}
	if err := n.Gather(req, timeout, func(out proto.Outcome) { *r = result{out, true} }); err != nil {
		c.fatalf("%v", err)
	}
	return r
}

// callAll calls on the given nodes, or on all that are up.
func (c *cluster) callAll(req proto.Request, timeout time.Duration, nodes ...int) (results []*result) {
	for _, n := range c.Nodes {
		if n.Up() && (nodes == nil || slices.Contains(nodes, n.Index)) {
			results = append(results, c.call(n.Index, req, timeout))
		}
	}
	return results
}

// finish runs until the calls have ended, and returns how long that took.
func (c *cluster) finish(results ...*result) time.Duration {
	c.t.Helper()
	began := c.Now()
	if !c.RunUntil(time.Hour, func() bool { return !slices.ContainsFunc(results, func(r *result) bool { return !r.ended }) }) {
		c.fatalf("a call never ended")
	}
	return c.Now() - began
}

// expect checks that each result has the payloads of nodes, or of all if that is
// nil, and names the missing.
func (c *cluster) expect(round uint64, results []*result, nodes []int, missing ...string) {
	c.t.Helper()
	want := map[string][]byte{}
	for _, n := range c.Nodes {
		if nodes == nil || slices.Contains(nodes, n.Index) {
			want[n.ID] = sim.Payload(n.ID, "", round, 0)
		}
	}
	for i, r := range results {
		if !r.ended || r.Gone || !slices.Equal(r.Missing, missing) || !maps.EqualFunc(r.Payloads, want, bytes.Equal) {
			c.fatalf("round %d, call %d: ended %t, gone %t, %d payloads, missing %v; want %d, missing %v",
				round, i, r.ended, r.Gone, len(r.Payloads), r.Missing, len(want), missing)
		}
	}
}

func (c *cluster) gather(round uint64) time.Duration {
	c.t.Helper()
	results := c.callAll(proto.Request{Round: round}, time.Minute)
	took := c.finish(results...)
	c.expect(round, results, nil)
	return took
}

func TestWarmGatherIsQuickAndSendsEachPayloadOnce(t *testing.T) {
	for spec, count := range map[string]uint64{
		"cliques:8:16": seeds(1, 1), "barbell:64": seeds(1, 3), "grid:8:8": seeds(1, 3), "star:64": seeds(1, 3),
		"cliques:32:32": seeds(0, 1), "barbell:1024": seeds(0, 0),
	} {
		t.Run(spec, func(t *testing.T) {
			if count == 0 {
				t.Skip("pass -seeds to run this test")
			}
			for seed := range count {
				warmGather(t, spec, seed)
			}
		})
	}
}

func warmGather(t *testing.T, spec string, seed uint64) {
	var shares, lists int
	c := settled(t, spec, sim.Config{Seed: seed, Tap: func(_, _ int, f wire.Frame, _ int) wire.Frame {
		if g, ok := f.(*wire.Gather); ok {
			lists += len(g.Lists)
			for _, part := range g.Parts {
				shares += len(part.Shares)
			}
		}
		return f
	}})
	n := len(c.Nodes)
	cold := c.gather(1) / c.Delay
	c.Run(time.Second)
	coldCopies := float64(shares) / float64(n*(n-1))
	shares, lists = 0, 0
	warm, limit := int(c.gather(2)/c.Delay), 3*c.Graph.Diameter()+10
	t.Logf("cold: %d delays, %.2f copies; warm: %d delays, of %d allowed", cold, coldCopies, warm, limit)
	if warm > limit || shares != n*(n-1) || lists > n*n/8 {
		c.fatalf("%d delays, %d shares and %d lists; want at most %d delays, and %d shares", warm, shares, lists, limit, n*(n-1))
	}
}

func TestGatherIsExactWhileLinksFormAndBreak(t *testing.T) {
	for seed := range seeds(12, 30) {
		g := graphtest.Random(rand.New(rand.NewPCG(seed, 2)), 30)
		c := start(t, "", sim.Config{Graph: g, Seed: seed, Jitter: 10 * ms})
		edges := g.Edges()
		for round := range uint64(4) {
			var results []*result
			for _, i := range c.rand.Perm(g.Len()) {
				results = append(results, c.call(i, proto.Request{Round: round}, time.Minute))
				if len(edges) > 0 && c.rand.IntN(3) == 0 {
					e := edges[c.rand.IntN(len(edges))]
					c.Reset(e[0], e[1])
				}
				c.Run(time.Duration(c.rand.IntN(8)) * ms)
			}
			c.finish(results...)
			c.expect(round, results, nil)
		}
	}
}

func TestGatherWaitsForALateNodeThatRelaysMeanwhile(t *testing.T) {
	c := settled(t, "path:5", sim.Config{})
	others := []int{0, 1, 3, 4}
	partial := c.callAll(proto.Request{}, time.Second, others...)
	c.finish(partial...)
	c.expect(0, partial, others, "2")

	if err := c.Nodes[0].Gather(proto.Request{Payload: []byte("other")}, 0, nil); !errors.Is(err, proto.ErrPayloadChanged) {
		c.fatalf("a changed payload gave %v", err)
	}
	// One resumes and waits; the rest have dropped all but their own payloads.
	resumed := c.call(0, proto.Request{}, time.Hour)
	c.Run(10 * time.Minute)
	late := c.call(2, proto.Request{}, time.Second)
	c.finish(resumed, late)
	c.expect(0, []*result{resumed, late}, nil)
}

func TestGatherNamesADeadNodeUntilItIsRemoved(t *testing.T) {
	c := settled(t, "clique:20", sim.Config{})
	c.gather(0)
	c.Nodes[7].Kill()
	var alive []int
	for i := range c.Nodes {
		if i != 7 {
			alive = append(alive, i)
		}
	}
	fast := c.callAll(proto.Request{Round: 1, FailFast: true}, time.Hour)
	if took := c.finish(fast...); took > 15*time.Second {
		c.fatalf("failing fast took %v", took)
	}
	c.expect(1, fast, alive, "7")

	patient := c.callAll(proto.Request{Round: 2}, time.Hour)
	for _, i := range alive {
		if c.Run(100 * ms); patient[0].ended {
			c.fatalf("the round ended while node %d still listed the dead one", i)
		}
		c.Nodes[i].SetPeers(slices.DeleteFunc(slices.Clone(c.Nodes[i].Peers()), func(p int) bool { return p == 7 }))
	}
	c.finish(patient...)
	c.expect(2, patient, alive)
}

func TestGatherDoesNotFailFastOnALiveNode(t *testing.T) {
	c := settled(t, "path:4", sim.Config{})
	results := c.callAll(proto.Request{FailFast: true}, time.Hour, 0, 1, 2)
	c.Run(time.Minute)
	results = append(results, c.call(3, proto.Request{}, time.Second))
	c.finish(results...)
	c.expect(0, results, nil)
}

func TestGatherWithOneSidedListings(t *testing.T) {
	c := start(t, "path:5", sim.Config{})
	c.Nodes[0].SetPeers([]int{1, 3}) // 3 is in the graph all the same
	c.Nodes[4].SetPeers(nil)         // 4 is not, though 3 lists it
	results := c.callAll(proto.Request{}, 5*time.Second)
	c.finish(results...)
	c.expect(0, results[:4], []int{0, 1, 2, 3}, "4")
	c.expect(0, results[4:], []int{4})

	c.Nodes[4].SetPeers([]int{3})
	c.gather(1)
}

func TestGatherLeavesOutANodeThatHasLeft(t *testing.T) {
	c := settled(t, "path:4", sim.Config{})
	c.callAll(proto.Request{}, time.Second, 2, 3)
	c.Run(2 * time.Second)
	c.Nodes[2].SetPeers([]int{1})
	c.Run(time.Second)
	results := c.callAll(proto.Request{}, time.Second, 0, 1, 2)
	c.finish(results...)
	c.expect(0, results, []int{0, 1, 2})
}

func TestGatherFromSomeNodes(t *testing.T) {
	c := settled(t, "path:4", sim.Config{})
	c.call(3, proto.Request{From: map[string]bool{}}, time.Hour)
	far := c.call(0, proto.Request{From: map[string]bool{"3": true}}, time.Hour)
	stranger := c.call(0, proto.Request{From: map[string]bool{"3": true, "nobody": true}}, time.Hour)
	if took := c.finish(far); took > 20*ms || stranger.ended {
		c.fatalf("took %v; the call that waits for a stranger ended: %t", took, stranger.ended)
	}
	c.gather(0)
	c.expect(0, []*result{far, stranger}, []int{3})
}

func TestGatherOldRounds(t *testing.T) {
	const last = proto.KeptRounds + 5
	c := settled(t, "grid:3:2", sim.Config{})
	for round := range uint64(last + 1) {
		c.gather(round)
	}
	c.restart(0)
	for _, node := range []int{0, 1} {
		r := c.call(node, proto.Request{Round: 5}, time.Hour)
		if took := c.finish(r); !r.Gone || r.Current != last || took > 2*time.Second {
			c.fatalf("node %d, after %v: %+v; want it gone, with round %d current", node, took, r.Outcome, last)
		}
	}
	oldest := c.call(0, proto.Request{Round: 6}, time.Second)
	c.finish(oldest)
	c.expect(6, []*result{oldest}, nil)
}

func TestGatherTakesARestartedNodesNewPayload(t *testing.T) {
	for seed := range uint64(8) { // either incarnation may win the tie
		c := settled(t, "path:3", sim.Config{Seed: seed})
		c.call(0, proto.Request{Payload: []byte("old")}, time.Second)
		c.Run(2 * time.Second)
		c.restart(0)
		first := c.call(0, proto.Request{}, time.Minute)
		c.Run(5 * time.Second)
		results := append(c.callAll(proto.Request{}, time.Second, 1, 2), first)
		c.finish(results...)
		c.expect(0, results, nil)
	}
}

func TestGatherLargerThanTheBudgetOfARelay(t *testing.T) {
	graphtest.Long(t)
	c := settled(t, "path:4", sim.Config{})
	req := proto.Request{Payload: make([]byte, 48<<20)}
	results := c.callAll(req, time.Minute, 0, 1, 3)
	c.Run(1500 * ms)
	results = append(results, c.call(2, req, time.Minute))
	c.finish(results...)
	for i, r := range results {
		if len(r.Payloads) != 4 {
			c.fatalf("call %d has %d payloads, and misses %v", i, len(r.Payloads), r.Missing)
		}
	}
}

func TestGatherRoundsThatWereSkippedAreGone(t *testing.T) {
	const current = 5000
	c := settled(t, "path:2", sim.Config{})
	c.gather(current)
	for _, restarted := range []struct {
		node  int
		round uint64
	}{{0, 0}, {1, current - 1}} {
		c.restart(restarted.node)
		r := c.call(restarted.node, proto.Request{Round: restarted.round}, time.Hour)
		if took := c.finish(r); !r.Gone || r.Current != current || took > 3*time.Second {
			c.fatalf("%+v, after %v: %+v; want it gone, with round %d current", restarted, took, r.Outcome, current)
		}
		c.gather(current)
	}
}

func TestGatherNameWithNoRoundLeftIsStillGone(t *testing.T) {
	c := settled(t, "path:1", sim.Config{})
	c.gather(7)
	for i := range 130 {
		c.finish(c.call(0, proto.Request{Name: strconv.Itoa(i), Payload: make([]byte, 1<<20)}, time.Second))
	}
	r := c.call(0, proto.Request{Round: 7, Payload: []byte("another")}, time.Second)
	if c.finish(r); !r.Gone {
		c.fatalf("got %+v", r.Outcome)
	}
}

func TestAnIdleRoundIsDroppedAMinuteAfterItsLastUse(t *testing.T) {
	c := settled(t, "clique:3", sim.Config{})
	c.finish(c.callAll(proto.Request{Name: "first"}, time.Second)...)
	c.Run(10 * time.Second)
	c.finish(c.callAll(proto.Request{Name: "second"}, time.Second)...)
	c.After(30*time.Second, func() { // the tree changes, and each new link of it is told of the rounds
		c.Reset(0, 1)
		c.Reset(1, 2)
	})
	for _, step := range []struct {
		wait   time.Duration
		rounds int
	}{{58 * time.Second, 1}, {4 * time.Second, 0}} {
		c.Run(step.wait)
		for _, n := range c.Nodes {
			if got := n.Engine.GatherStats().Rounds; got != step.rounds {
				c.fatalf("node %s has %d rounds at %v, want %d", n.ID, got, c.Now(), step.rounds)
			}
		}
	}
}
