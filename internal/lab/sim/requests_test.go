package sim

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/overlay"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// A tally is how some requests have ended. They are for a service that no node has, so
// that its refusal is the answer.
type tally struct {
	*Sim
	t       *testing.T
	open    int
	reached int
	failed  []string
	slowest time.Duration
}

func (c *tally) ask(from int, to string) {
	began := c.Now()
	c.open++
	c.Nodes[from].Do(func(now proto.Time, e *engine.Engine) {
		e.Requests().Start(now, to, "none", nil, func(r *wire.Response) {
			c.open, c.slowest = c.open-1, max(c.slowest, c.Now()-began)
			if r.Status == wire.ReplyNoHandler {
				c.reached++
				return
			}
			c.failed = append(c.failed, fmt.Sprintf("from %d to %s, %v to %v: %s", from, to, began, c.Now(), r.Reason))
			if r.Status != wire.ReplyUnreachable {
				c.t.Errorf("seed %d: status %d %s", c.Seed, r.Status, c.failed[len(c.failed)-1])
			}
		})
	})
}

// end waits for the requests so far, and checks how many failed and how long they took.
func (c *tally) end(what string, failures int, within time.Duration) {
	c.t.Helper()
	c.RunUntil(time.Minute, func() bool { return c.open == 0 })
	c.t.Logf("%s: %d reached, %d failed, the slowest in %v", what, c.reached, len(c.failed), c.slowest)
	if c.open > 0 || len(c.failed) != failures || c.slowest > within {
		c.t.Errorf("seed %d: %d are open; want %d failures, and all within %v: %q", c.Seed, c.open, failures, within, c.failed[:min(3, len(c.failed))])
	}
	c.reached, c.failed, c.slowest = 0, nil, 0
}

// every calls f with pauses between, until the function that it returns is called.
func (c *tally) every(pause func() time.Duration, f func()) (stop func()) {
	stopped := false
	var next func()
	next = func() {
		if !stopped {
			f()
			c.After(pause(), next)
		}
	}
	next()
	return func() { stopped = true }
}

func (c *tally) steadily(pause time.Duration, from int, to ...int) (stop func()) {
	return c.every(func() time.Duration { return pause }, func() {
		for _, i := range to {
			c.ask(from, c.Nodes[i].ID)
		}
	})
}

func (c *tally) linked(a, b int) bool { return c.Nodes[a].Engine.Linked(c.Nodes[b].ID) }

func (c *tally) unlinked(from int) []int {
	return slices.DeleteFunc(others(len(c.Nodes), from), func(i int) bool { return c.linked(from, i) })
}

func settledTally(t *testing.T, spec string, seed uint64) *tally {
	s := start(t, spec, seed)
	settle(t, s)
	return &tally{Sim: s, t: t}
}

// searchesOver counts the seeks that leave one node for another.
func (c *tally) searchesOver(from, to int) *int {
	count := new(int)
	c.Tap = func(a, b int, f wire.Frame, _ int) wire.Frame {
		if _, ok := f.(*wire.Seek); ok && a == from && b == to {
			*count++
		}
		return f
	}
	return count
}

func TestTheFirstRequestReachesAnyNode(t *testing.T) {
	for spec, within := range map[string]time.Duration{"path:300": 1300 * ms, "grid:10:10": 100 * ms, "cliques:5:20": 100 * ms, "star:30": 20 * ms} {
		t.Run(spec, func(t *testing.T) {
			eachSeed(t, func(t *testing.T, seed uint64) {
				c := settledTally(t, spec, seed)
				last := len(c.Nodes) - 1
				for _, n := range c.Nodes {
					c.ask(1, n.ID)
				}
				c.end("one asks all", 0, within)
				for _, n := range c.Nodes[:min(last, 100)] {
					c.ask(n.Index, c.Nodes[last-n.Index].ID)
				}
				c.end("many ask at once", 0, within)

				// The restart leaves a tree and trails that lead to nodes which know nothing.
				c.Nodes[last].Publish("t", nil)
				c.Run(2 * time.Second)
				for _, i := range []int{last, last - 1, last / 2} {
					c.Nodes[i].Start()
				}
				c.Run(time.Second)
				c.ask(1, c.Nodes[last].ID)
				c.ask(last/2, c.Nodes[2].ID)
				c.end("after restarts", 0, 2*within)
			})
		})
	}
}

func TestARequestWaitsForAClusterThatIsStarting(t *testing.T) {
	c := &tally{Sim: start(t, "grid:5:5", 1), t: t}
	c.ask(0, c.Nodes[24].ID)
	c.end("at once", 0, time.Second)
}

func TestAPeerIsReachedTheLongWayRound(t *testing.T) {
	c := &tally{Sim: New(Config{Graph: graphtest.Load(t, "cliques:20:1")}), t: t}
	c.Cut(0, 1)
	c.Cut(1, 0)
	for _, n := range c.Nodes {
		n.Start()
	}
	c.Run(20 * time.Second)
	c.ask(0, c.Nodes[1].ID)
	c.end("19 hops", 0, 200*ms)
}

func TestNoNodeIsReportedInTimeAndNotHiddenOnceItIsBack(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64) {
		c := settledTally(t, "grid:6:6", seed)
		far := c.Nodes[35]
		c.ask(0, "nobody")
		c.end("no such node", 1, 30*ms)

		c.Nodes[14].Pause(20 * time.Second)
		c.ask(0, "nothing")
		c.end("with a node frozen", 1, 4*time.Second)
		c.ask(0, far.ID)
		c.end("a living one meanwhile", 0, 50*ms)
		c.Run(30 * time.Second)

		far.Kill()
		c.ask(1, far.ID)
		c.end("just killed", 1, 5*time.Second)
		c.Run(10 * time.Second)
		c.ask(0, far.ID)
		c.end("long dead", 1, 100*ms)
		far.Start()
		c.Run(time.Second)
		c.ask(0, far.ID)
		c.end("back", 0, 50*ms)
	})
}

func TestSearchingIsBounded(t *testing.T) {
	c := settledTally(t, "grid:4:4", 1)
	searches, asked := c.searchesOver(0, 1), 0
	for _, tc := range []struct {
		name   string
		id     func() string
		most   int
		within time.Duration
	}{
		{"one ID", func() string { return "nobody" }, 11, 30 * ms},
		{"thousands", func() string { return fmt.Sprint("nobody ", asked) }, 110, 150 * ms},
	} {
		*searches, asked = 0, 0
		stop := c.every(func() time.Duration { return 2 * ms }, func() { c.ask(0, tc.id()); asked++ })
		c.Run(5 * time.Second)
		c.ask(0, c.Nodes[15].ID)
		c.Run(5 * time.Second)
		stop()
		if c.end(tc.name, asked, tc.within); *searches > tc.most {
			t.Errorf("%s: %d searches in 10 s", tc.name, *searches)
		}
	}
	for i := range 5000 {
		c.ask(0, fmt.Sprint("none ", i))
	}
	c.ask(0, c.Nodes[10].ID)
	c.end("all at once", 5000, 5*time.Second)
}

func TestAClusterThatAsksForADeadNodeSlowsItsSearches(t *testing.T) {
	c := settledTally(t, "grid:8:8", 1)
	searches := c.searchesOver(0, 1)
	for i := range c.Nodes {
		c.every(func() time.Duration { return 200 * ms }, func() { c.ask(i, "nobody") })
	}
	if c.Run(10 * time.Second); *searches > 250 {
		t.Errorf("%d searches in 10 s", *searches)
	}
}

// relay returns the node by which the next request leaves for another, after skipping some hops.
func (c *tally) relay(from, to, hops int) int {
	var path []int
	c.Tap = func(_, next int, f wire.Frame, _ int) wire.Frame {
		if _, ok := f.(*wire.Request); ok {
			path = append(path, next)
		}
		return f
	}
	c.ask(from, c.Nodes[to].ID)
	c.end("to find the way", 0, time.Second)
	c.Tap = nil
	return path[hops]
}

func TestARequestGoesRoundASuspectRelay(t *testing.T) {
	for _, spec := range []string{"clique:40", "grid:6:6"} {
		eachSeed(t, func(t *testing.T, seed uint64) {
			c := settledTally(t, spec, seed)
			to, hops := slices.Max(c.unlinked(0)), 0
			if spec == "grid:6:6" {
				hops = 4
			}
			c.Nodes[c.relay(0, to, hops)].Pause(4 * time.Second)
			c.Run(2500 * ms)
			c.ask(0, c.Nodes[to].ID)
			c.end(spec, 0, 100*ms)
		})
	}
}

func TestARequestWaitsForTheOnlyRelayWhileItIsSuspect(t *testing.T) {
	c := settledTally(t, "path:5", 1)
	c.Nodes[c.relay(0, 4, 1)].Pause(4500 * ms)
	stop := c.steadily(100*ms, 0, 4)
	c.Run(10 * time.Second)
	stop()
	c.end("through a pause", 0, 5*time.Second)
}

func TestNoRequestFailsWhileRoutesArePriced(t *testing.T) {
	for _, spec := range []string{"clique:30", "gnp:30:20"} {
		eachSeed(t, func(t *testing.T, seed uint64) {
			w := newWorld(t, seed, graphtest.Load(t, spec), false, 10, 10, 10)
			c, rng := &tally{Sim: w.Sim, t: t}, rand.New(rand.NewPCG(seed, 1))
			for _, n := range w.Nodes {
				n.Start()
			}
			w.Run(time.Second)
			stop := c.every(func() time.Duration { return 20 * ms }, func() { c.ask(rng.IntN(30), c.Nodes[rng.IntN(30)].ID) })
			w.Run(15 * time.Second)
			w.fault = func(from, to int, p *Path) {
				if w.region[from]+w.region[to] == 3 {
					p.Delay = 400 * ms
				}
			}
			w.Run(30 * time.Second)
			w.fault = nil
			w.Run(20 * time.Second)
			stop()
			c.end(spec, 0, 5*time.Second)
		})
	}
}

func TestALeaderDoesNotDependOnThoseThatDoNotVote(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64) {
		c := settledTally(t, "clique:24", seed)
		voters := c.unlinked(0)[:4]
		stop := c.steadily(100*ms, 0, voters...)
		c.Run(3 * time.Second)
		c.end("at first", 0, 10*ms)
		for _, i := range others(24, append(voters, 0)...) {
			c.Nodes[i].Kill()
			c.Run(3 * time.Second)
			c.Nodes[i].Start()
		}
		stop()
		c.end("while the others are killed in turn", 0, 2*c.Delay)
	})
}

func TestSteadyRequestsGetALinkUntilTheyStop(t *testing.T) {
	for _, dialable := range []bool{true, false} {
		eachSeed(t, func(t *testing.T, seed uint64) {
			c := &tally{Sim: New(Config{Graph: graphtest.Load(t, "clique:24"), Seed: seed}), t: t}
			c.Nodes[0].Dialable = dialable
			for _, n := range c.Nodes {
				n.Start()
			}
			settle(t, c.Sim)
			asker, made := c.unlinked(0)[0], c.Links
			for range 3 {
				for i := range 24 * 24 {
					c.ask(i/24, c.Nodes[i%24].ID)
				}
				c.Run(5 * time.Second)
			}
			if c.Links != made {
				t.Errorf("seed %d: bursts made %d links", seed, c.Links-made)
			}
			expect := func(what string, linked bool, within time.Duration) {
				t.Helper()
				if !c.RunUntil(within, func() bool { return c.linked(asker, 0) == linked }) {
					t.Fatalf("seed %d: %s within %v", seed, what, within)
				}
			}
			stop := c.steadily(time.Second, asker, 0)
			expect("no link", true, 6500*ms)
			c.Run(time.Minute + 300*ms)
			c.Reset(asker, 0)
			expect("no break", false, time.Second)
			expect("no new link", true, 3*time.Second)
			stop()
			c.Run(20 * time.Second)
			if !c.linked(asker, 0) || c.Links != made+2 {
				t.Errorf("seed %d: %d links were made, or the last has gone too soon", seed, c.Links-made)
			}
			// A trickle does not keep it.
			stop = c.steadily(5*time.Second, 0, asker)
			expect("the link has not gone", false, 20*time.Second)
			stop()
			c.end("all", 0, 10*ms)
		})
	}
}

func TestTheBusiestKeepTheLinksCalmly(t *testing.T) {
	for _, name := range []string{"client", "server"} {
		eachSeed(t, func(t *testing.T, seed uint64) {
			c, rng := settledTally(t, "clique:30", seed), rand.New(rand.NewPCG(seed, 1))
			before, busy := c.Nodes[0].Engine.Links(), c.unlinked(0)[:3]
			ask := func(other int, mean time.Duration) {
				c.every(func() time.Duration { return time.Duration(rng.ExpFloat64() * float64(mean)) }, func() {
					if name == "client" {
						c.ask(0, c.Nodes[other].ID)
					} else {
						c.ask(other, c.Nodes[0].ID)
					}
				})
			}
			for _, i := range others(30, 0) {
				ask(i, 700*ms)
			}
			c.Run(30 * time.Second)
			for _, i := range busy {
				ask(i, 100*ms)
			}
			c.Run(30 * time.Second)
			made := c.Links
			c.Run(3 * time.Minute)
			if links := c.Nodes[0].Engine.Links(); links > before+overlay.MaxPartners || c.Links > made+1 || len(c.failed) > 0 {
				t.Errorf("seed %d: the %s has gone from %d links to %d, %d were made in 3 minutes, and %q failed", seed, name, before, links, c.Links-made, c.failed)
			}
			if slices.ContainsFunc(busy, func(i int) bool { return !c.linked(0, i) }) {
				t.Errorf("seed %d: the %s has no link to one of its busiest", seed, name)
			}
		})
	}
}

func TestSteadyRequestsAcrossRegionsUseTheirLinksAndGiveThemUp(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64) {
		w := newWorld(t, seed, nil, false, 10, 10, 10).start(0)
		c, before := &tally{Sim: w.Sim, t: t}, len(w.Spanner())
		servers := c.unlinked(0)[:overlay.MaxPartners]
		stop := c.steadily(500*ms, 0, servers...)
		c.Run(10 * time.Second)
		relayed := 0
		c.Tap = func(from, to int, f wire.Frame, size int) wire.Frame {
			if _, ok := f.(*wire.Request); ok && from != 0 {
				relayed++
			}
			return w.tap(from, to, f, size)
		}
		c.Run(10 * time.Second)
		w.atMost("requests that were relayed", float64(relayed), 0)
		w.check()
		stop()
		c.end("all", 0, time.Second)
		c.Run(time.Minute)
		// A far link stays if it has become a region's way in.
		w.atMost("links that are left over", float64(len(w.Spanner())-before), 1)
	})
}
