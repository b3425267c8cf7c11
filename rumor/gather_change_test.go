package rumor_test

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/lab/sim"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// unlist takes a node off the lists of all the others, and returns the undoing.
func (c *cluster) unlist(node int) (relist func()) {
	for _, i := range c.Graph.Neighbors(node) {
		c.Nodes[i].SetPeers(slices.DeleteFunc(slices.Clone(c.Nodes[i].Peers()), func(p int) bool { return p == node }))
	}
	return func() {
		for _, i := range c.Graph.Neighbors(node) {
			c.Nodes[i].SetPeers(c.Graph.Neighbors(i))
		}
	}
}

func TestGatherIncludesANodeThatJoinsDuringIt(t *testing.T) {
	for _, spec := range []string{"grid:3:3", "barbell:40"} {
		c := start(t, spec, sim.Config{Jitter: 3 * ms})
		last := len(c.Nodes) - 1
		c.Nodes[last].Kill()
		relist := c.unlist(last)
		c.Settle()
		results := c.callAll(proto.Request{}, time.Minute, c.except(0, last)...)
		c.Run(time.Second)
		relist()
		c.restart(last)
		c.Run(time.Second)
		results = append(results, c.call(0, proto.Request{}, time.Minute))
		if c.Run(time.Second); slices.ContainsFunc(results, func(r *result) bool { return r.ended }) {
			c.fatalf("%s: a call ended before the new node's", spec)
		}
		results = append(results, c.call(last, proto.Request{}, time.Minute))
		c.finish(results...)
		c.expect(0, results, nil)
	}
}

func TestGatherServesANodeThatJoinsAfterIt(t *testing.T) {
	c := start(t, "path:4", sim.Config{})
	c.Nodes[3].Kill()
	relist := c.unlist(3)
	for round := range uint64(3) {
		results := c.callAll(proto.Request{Round: round}, time.Second)
		c.finish(results...)
		c.expect(round, results, []int{0, 1, 2})
	}
	relist()
	c.restart(3)
	late := c.call(3, proto.Request{Round: 1}, 5*time.Second)
	c.finish(late)
	c.expect(1, []*result{late}, nil)
}

func TestGatherOutlivesANodeThatDiesDuringIt(t *testing.T) {
	for _, spec := range []string{"grid:3:3", "clique:20"} {
		for victim := range int(min(seeds(4, 9), 9)) { // the first to call roots the tree
			c := settled(t, spec, sim.Config{Seed: uint64(victim), Jitter: 3 * ms})
			late := (victim + 4) % len(c.Nodes)
			c.call(victim, proto.Request{}, time.Minute)
			c.Run(100 * ms)
			results := c.callAll(proto.Request{}, time.Minute, c.except(victim, late)...)
			c.Run(2 * ms)
			c.Nodes[victim].Kill()
			results = append(results, c.call(late, proto.Request{}, time.Minute))
			if took := c.finish(results...); took > 6*time.Second {
				c.fatalf("%s: took %v", spec, took)
			}
			c.expect(0, results, nil)

			results = c.callAll(proto.Request{Round: 1}, time.Second)
			c.finish(results...)
			c.expect(1, results, c.except(victim), c.Nodes[victim].ID)
		}
	}
}

func TestGatherResumesAfterAPartition(t *testing.T) {
	c := settled(t, "path:5", sim.Config{})
	c.Isolate(2)
	results := c.callAll(proto.Request{}, 10*time.Second)
	c.finish(results...)
	c.expect(0, results[:2], []int{0, 1}, "2")
	c.expect(0, results[2:3], []int{2}, "1", "3")
	c.expect(0, results[3:], []int{3, 4}, "2")
	c.HealAll()
	if took := c.gather(0); took > 3*time.Second {
		c.fatalf("took %v after the heal", took)
	}
}

func TestBackToBackGathersSendEachPayloadOnce(t *testing.T) {
	const rounds = 30
	c := settled(t, "grid:4:3", sim.Config{Jitter: 3 * ms})
	c.gather(0)
	c.Run(time.Second)
	received := func() (sum uint64) {
		for _, n := range c.Nodes {
			sum += n.Engine.GatherStats().Received
		}
		return sum
	}
	before, ended := received(), 0
	var call func(n *sim.Node, round uint64)
	call = func(n *sim.Node, round uint64) {
		req := proto.Request{Round: round, Payload: sim.Payload(n.ID, "", round, 0)}
		if err := n.Gather(req, time.Second, func(out proto.Outcome) {
			c.expect(round, []*result{{out, true}}, nil)
			if ended++; round < rounds {
				call(n, round+1)
			}
		}); err != nil {
			c.fatalf("%v", err)
		}
	}
	for _, n := range c.Nodes {
		call(n, 1)
	}
	c.Run(10 * time.Second)
	n := len(c.Nodes)
	if got, want := received()-before, uint64(rounds*n*(n-1)); ended != rounds*n || got != want {
		c.fatalf("%d calls ended, and %d payloads crossed links; want %d and %d", ended, got, rounds*n, want)
	}
	if c.Run(3 * time.Minute); c.Nodes[0].Engine.GatherStats().Rounds != 0 {
		c.fatalf("an idle node holds %+v", c.Nodes[0].Engine.GatherStats())
	}
}

func TestEveryNodeMayLeaveAsSoonAsItsGatherEnds(t *testing.T) {
	for seed := range seeds(20, 100) {
		g := graphtest.Random(rand.New(rand.NewPCG(seed, 4)), 20)
		c := start(t, "", sim.Config{Graph: g, Seed: seed, Jitter: 20 * ms})
		results, leaving := c.callAll(proto.Request{}, time.Minute), make([]bool, g.Len())
		c.RunUntil(time.Minute, func() bool {
			for i, n := range c.Nodes {
				if results[i].ended && !leaving[i] {
					leaving[i] = true
					n.Drain()
				}
				if leaving[i] && n.Up() {
					if done, _ := n.Engine.Drained(); done {
						n.Close()
					}
				}
			}
			return !slices.ContainsFunc(c.Nodes, (*sim.Node).Up)
		})
		c.expect(0, results, nil)
		if c.Now() > 10*time.Second {
			c.fatalf("the last node was slow to leave")
		}
	}
}

// The others have long since given up, and would drop the round if nobody waited.
func TestALongGatherStillLearnsOfChanges(t *testing.T) {
	for _, failFast := range []bool{false, true} {
		c := settled(t, "path:5", sim.Config{})
		c.callAll(proto.Request{}, time.Second, 1, 2, 3)
		patient := []*result{c.call(0, proto.Request{FailFast: failFast}, time.Hour)}
		c.Run(5 * time.Minute)
		c.Nodes[4].Kill()
		missing := []string{"4"}
		if !failFast {
			missing = nil
			c.unlist(4)
		}
		if took := c.finish(patient...); took > 10*time.Second {
			c.fatalf("failing fast: %t; took %v", failFast, took)
		}
		c.expect(0, patient, c.except(4), missing...)
	}
}

func TestAGatherThatOverfillsItsRelaysEndsWithItsCalls(t *testing.T) {
	graphtest.Long(t)
	c := settled(t, "path:6", sim.Config{Bandwidth: 100 << 20})
	c.finish(c.callAll(proto.Request{Payload: make([]byte, 48<<20)}, 2*time.Second, 0, 1, 4, 5)...)
	c.Run(10 * time.Second)
	before := c.bytes()
	if c.Run(3 * time.Second); c.bytes()-before > 10_000 {
		c.fatalf("%d bytes were sent for a round that nobody waits for", c.bytes()-before)
	}
}

func TestGatherWaitsOnWhenAGonePayloadTurnsUp(t *testing.T) {
	r, g := gatherRig(t)
	call, err := g.Start(0, proto.Request{})
	if err != nil {
		t.Fatal(err)
	}
	list := []byte("\x03bad\x04self")
	r.accepts(openRound("", 0, list, wire.Share{ID: "bad", Gone: true}), 0)
	r.accepts(openRound("", 0, list, wire.Share{ID: "bad"}), 0)
	if r.Tick(time.Second); call.Done() {
		t.Fatalf("the call gave up with %+v", call.End())
	}
}
