package rumor_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/lab/sim"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/rumor"
)

// except returns the nodes of the cluster other than the given ones.
func (c *cluster) except(nodes ...int) (others []int) {
	for i := range c.Nodes {
		if !slices.Contains(nodes, i) {
			others = append(others, i)
		}
	}
	return others
}

// chatter has random nodes broadcast for d, one every period.
func (c *cluster) chatter(d, period time.Duration) {
	for end := c.Now() + d; c.Now() < end; c.Run(period) {
		c.send(c.rand.IntN(len(c.Nodes)), 1, 64)
	}
}

// spans reads all that waits, as pairs of GapFrom and Seq.
func spans(next func() (rumor.Delivery, bool)) (all [][2]uint64) {
	for d, ok := next(); ok; d, ok = next() {
		all = append(all, [2]uint64{d.GapFrom, d.Seq})
	}
	return all
}

func (c *cluster) expectSpans(next func() (rumor.Delivery, bool), want ...[2]uint64) {
	c.t.Helper()
	if got := spans(next); !slices.Equal(got, want) {
		c.fatalf("got the gaps and messages %v, want %v", got, want)
	}
}

func TestANodeCutOffForTenSecondsCatchesUpInThree(t *testing.T) {
	for _, spec := range []string{"grid:5:5", "barbell:40", "path:6"} {
		t.Run(spec, func(t *testing.T) {
			var worst time.Duration
			for seed := range seeds(1, 3) {
				c := settled(t, spec, sim.Config{Seed: seed, Delay: 5 * ms, Jitter: 5 * ms})
				c.chatter(time.Second+time.Duration(c.rand.IntN(1000))*ms, 50*ms)
				node := c.rand.IntN(len(c.Nodes))
				c.Isolate(node)
				c.send(node, 5, 64)
				c.chatter(10*time.Second, 100*ms)
				if c.readers[node].got == len(c.sent) {
					c.fatalf("the cut kept nothing from node %d", node)
				}
				c.HealAll()
				worst = max(worst, c.await(3*time.Second))
			}
			t.Logf("at worst every node had everything %v after the heal", worst.Round(ms))
		})
	}
}

func TestNothingIsLostWhileLinksBreak(t *testing.T) {
	for seed := range seeds(8, 40) {
		g := graphtest.Random(rand.New(rand.NewPCG(seed, 3)), 24)
		c := start(t, "", sim.Config{Graph: g, Seed: seed, Jitter: 10 * ms})
		edges := g.Edges()
		for range 40 {
			c.send(c.rand.IntN(min(g.Len(), 4)), 1+c.rand.IntN(4), 8<<c.rand.IntN(13))
			switch e := edges[c.rand.IntN(len(edges))]; c.rand.IntN(8) {
			case 0, 1, 2:
				c.Reset(e[0], e[1])
			case 3:
				c.Cut(e[0], e[1])
			}
			c.Run(time.Duration(c.rand.IntN(200)) * ms)
		}
		c.HealAll()
		c.await(15 * time.Second)
	}
}

func TestMessagesGoRoundADeadRelay(t *testing.T) {
	c := settled(t, "grid:4:4", sim.Config{})
	c.send(0, 1, 32)
	c.Run(5 * time.Second)
	relay, _ := c.Nodes[15].Engine.Broadcast().NextHop("0")
	c.Node(relay).Kill()
	c.send(0, 10, 32)
	// Sooner than the link's timeout, since the other links announce what they have.
	t.Logf("took %v", c.await(2500*ms))
}

func TestALateJoinerGetsWhatIsRetained(t *testing.T) {
	for _, spec := range []string{"path:3", "clique:24"} {
		c := start(t, spec, sim.Config{})
		c.Nodes[2].Kill()
		c.send(0, 300, 1000)
		c.send(1, 3, 32)
		c.Run(4 * time.Minute / time.Duration(len(c.Nodes)))
		c.Nodes[0].Kill() // its messages outlive it
		c.restart(2)
		c.await(5 * time.Second)
		if got := c.Nodes[2].Engine.Counters().BroadcastCopies; got > 330 {
			c.fatalf("%s: it took %d copies to catch up on 303 messages", spec, got)
		}
	}
}

func TestAGapNamesExactlyWhatExpired(t *testing.T) {
	const cost = 1 + 71 + 128 // topic, payload and overhead
	for name, keep := range map[string]func(int, *engine.Config){
		"bytes": retain(3*cost, time.Hour),
		"age":   retain(1<<20, 45*time.Second),
	} {
		t.Run(name, func(t *testing.T) {
			c := settled(t, "path:3", sim.Config{Tune: keep})
			next := map[string]func() (rumor.Delivery, bool){}
			for _, topic := range []string{"a", "b", "c"} {
				next[topic] = c.manual(2, topic, false)
			}
			publish := func(topics ...string) {
				for _, topic := range topics {
					if !c.Nodes[0].Publish(topic, make([]byte, 71)) {
						c.fatalf("a broadcast was refused")
					}
				}
				c.Run(30 * time.Second)
			}
			publish("a", "c")
			c.expectSpans(next["a"], [2]uint64{0, 1})
			c.Isolate(2)
			publish("a", "a", "b", "a", "b")
			publish("a", "c", "a")
			c.HealAll()
			c.Run(10 * time.Second)
			c.expectSpans(next["a"], [2]uint64{3, 6}, [2]uint64{0, 8}, [2]uint64{0, 10})
			c.expectSpans(next["b"], [2]uint64{3, 7})
			c.expectSpans(next["c"], [2]uint64{0, 2}, [2]uint64{0, 9})
			c.expectSpans(c.manual(1, "a", false), [2]uint64{1, 6}, [2]uint64{0, 8}, [2]uint64{0, 10})
		})
	}
}

func TestNoGapWhileAnyLinkHasTheMessages(t *testing.T) {
	r, b := broadcastRig(t)
	next := r.subscribe(b)
	m := wire.Message{Topic: topic}
	r.fromDeaf(&wire.Rumor{Reports: []wire.Progress{{Origin: 1, Have: 3, Seqno: 1, Depth: 5}}})
	r.accepts(&wire.Rumor{
		Reports: []wire.Progress{{Origin: 1, Have: 3, Floor: 2, Seqno: 1, Depth: 2}},
		Runs:    []wire.Run{{Origin: 1, ID: "bad", Gap: []wire.Gap{{To: 2, Others: 2}}, Messages: []wire.Message{m}}},
	}, 0)
	r.fromDeaf(run(1, 0, m, m, m))
	if got, want := fmt.Sprint(spans(next)), "[[0 1] [0 2] [0 3]]"; got != want {
		t.Fatalf("got the gaps and messages %v, want %v", got, want)
	}
}

func TestCatchingUpOnOldMessagesKeepsTheRetention(t *testing.T) {
	const keep = 2000
	c := start(t, "path:2", sim.Config{Tune: retain(keep, time.Hour)})
	c.Isolate(1)
	c.send(0, 1, 1500)
	c.Run(5 * time.Second)
	c.send(1, 1, 1500)
	c.HealAll()
	c.await(5 * time.Second)
	c.Run(5 * time.Second)
	if s := c.stats(1); s.Bytes > keep {
		c.fatalf("the node holds %+v", s)
	}
}

func TestNewOnlyPassesOverTheBacklogEvenIfItComesLater(t *testing.T) {
	c := start(t, "path:2", sim.Config{Tune: retain(1000, time.Hour)})
	c.Isolate(1)
	c.send(0, 20, 100)
	c.Run(5 * time.Second)
	here, there := c.manual(0, topic, true), c.manual(1, topic, true)
	c.Run(time.Second)
	c.send(0, 1, 100)
	c.HealAll()
	c.Run(10 * time.Second)
	c.expectSpans(here, [2]uint64{0, 21})
	c.expectSpans(there, [2]uint64{0, 21})
}

// Each incarnation's clock starts at zero, so every restart sets it back.
func TestARestartedOriginIsNew(t *testing.T) {
	c := settled(t, "path:3", sim.Config{})
	c.Nodes[0].JumpClock(1000 * time.Hour)
	for range 20 {
		c.send(0, 3, 32)
		c.await(3 * time.Second)
		c.restart(0)
	}
	c.await(3 * time.Second)
	if got := len(c.readers[2].next); got != 20 {
		c.fatalf("the messages came from %d incarnations, want 20", got)
	}
}

func TestGoneOriginsAreCollected(t *testing.T) {
	c := settled(t, "grid:3:2", sim.Config{Tune: retain(1<<20, time.Minute)})
	c.send(1, 1, 32)
	for range 5 {
		c.send(0, 2, 32)
		c.await(3 * time.Second)
		c.restart(0)
	}
	c.Run(5 * time.Second)
	if s := c.stats(5); s.Origins != 6 || s.Messages != 11 {
		c.fatalf("before anything expired: %+v", s)
	}
	c.Run(13 * time.Minute)
	for i := range c.Nodes {
		if s := c.stats(i); s.Origins != 1 || s.Bytes != 0 {
			c.fatalf("node %d holds %+v, want only the origin that lives", i, s)
		}
	}
	c.send(1, 1, 32)
	c.await(time.Second, c.except(0)...)
}

// A reader fails the test if it is given any message twice.
func TestCollectedMessagesNeverComeBack(t *testing.T) {
	c := settled(t, "path:3", sim.Config{Tune: func(node int, cfg *engine.Config) {
		if cfg.Rumor.Retention.Age = time.Minute; node == 2 {
			cfg.Rumor.Retention.Age = 24 * time.Hour
		}
	}})
	c.sendFromAll()
	c.await(time.Second)
	c.Nodes[0].Kill()
	c.Isolate(2)
	c.Run(13 * time.Minute)
	if s := c.stats(1); s.Origins != 1 {
		c.fatalf("node 1 tracks %d origins, want only itself", s.Origins)
	}
	c.send(2, 1, 32) // one that was collected is not gone after all
	c.HealAll()
	c.await(time.Minute)
	c.Run(10 * time.Second)
	if got := c.Totals(func(c proto.Counters) uint64 { return c.Gaps }); got != 0 {
		c.fatalf("%d gaps", got)
	}
}

func TestACollectedOriginReturnsUnderItsName(t *testing.T) {
	c := settled(t, "path:3", sim.Config{Tune: retain(1<<20, time.Minute)})
	c.send(0, 2, 32)
	c.await(time.Second)
	c.Isolate(0)
	c.Run(13 * time.Minute)
	c.HealAll()
	c.Run(time.Minute)
	c.restart(2)
	c.Run(5 * time.Second)
	if d, _ := c.manual(2, topic, false)(); d.Origin != "0" || d.GapFrom != 1 || d.Seq != 2 {
		c.fatalf("a new node got %+v, want a gap for both messages of node 0", d)
	}
}
