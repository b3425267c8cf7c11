package rumor_test

import (
	"flag"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/lab/sim"
)

var seedCount = flag.Uint64("seeds", 0, "how many seeds each seeded test runs")

// seeds picks how many seeds a test runs: usually, and with EARSHOT_LONG=1.
func seeds(usual, long uint64) uint64 {
	switch {
	case *seedCount > 0:
		return *seedCount
	case os.Getenv("EARSHOT_LONG") == "1":
		return long
	}
	return usual
}

func TestEveryNodeGetsEveryMessageAboutOnce(t *testing.T) {
	for _, tc := range []struct {
		name        string
		load        func(testing.TB, string) *graph.Graph
		usual, long uint64
	}{
		{"barbell:128", graphtest.Load, 1, 3},
		{"cliques:8:16", graphtest.Load, 0, 3},
		{"geant2012", graphtest.Topology, 3, 100},
		{"ulaknet", graphtest.Topology, 1, 10},
		{"cogentco", graphtest.Topology, 0, 1},
		{"kdl", graphtest.Topology, 0, 0},
	} {
		t.Run(tc.name, func(t *testing.T) {
			if seeds(tc.usual, tc.long) == 0 {
				t.Skip("pass -seeds to run this test")
			}
			g := tc.load(t, tc.name)
			var one, all float64
			for seed := range seeds(tc.usual, tc.long) {
				c := start(t, "", sim.Config{Graph: g, Seed: seed, Delay: 2 * ms, Jitter: 3 * ms})
				sender := c.rand.IntN(g.Len())
				c.send(sender, 1, 32) // before any link is up
				c.Settle()
				c.await(0)
				one = max(one, c.copies(func() {
					for range 10 {
						c.send(sender, 1, 32)
						c.Run(3 * ms)
					}
				}))
				c.sendFromAll()
				c.Run(3 * time.Second)
				all = max(all, c.copies(c.sendFromAll))
				if max(one, all) > 1.2 {
					c.fatalf("%.3f copies a delivery from one sender and %.3f from all, want at most 1.2", one, all)
				}
			}
			t.Logf("at worst %.3f copies a delivery from one sender, %.3f from all", one, all)
		})
	}
}

func TestNewOriginsBorrowATree(t *testing.T) {
	c := settled(t, "cliques:4:16", sim.Config{Jitter: ms}) // too sparse to keep routes
	c.send(0, 1, 256)
	c.Run(time.Second)
	bytes, frames := c.bytes(), c.frames()
	copies := c.copies(func() {
		for range 100 {
			c.send(c.rand.IntN(64), 1, 256)
			c.await(30 * ms)
		}
		c.Run(time.Second)
	})
	perDelivery := (c.bytes() - bytes) / (100 * 63)
	t.Logf("%.2f copies, %.2f frames and %d bytes a delivery", copies, float64(c.frames()-frames)/(100*63), perDelivery)
	if copies > 1.25 || perDelivery > 650 {
		c.fatalf("%.2f copies and %d bytes a delivery, want at most 1.25 and 650", copies, perDelivery)
	}
}

func TestAColdBurstFollowsTheSchedulesRoutes(t *testing.T) {
	// The ends of the barbell are further apart than routes reach.
	for spec, limit := range map[string]float64{"clique:40": 1.1, "clique:64": 1.1, "barbell:128": 2} {
		t.Run(spec, func(t *testing.T) {
			if spec != "clique:40" {
				graphtest.Long(t)
			}
			c := settled(t, spec, sim.Config{Jitter: ms})
			frames, began := c.frames(), c.Now()
			copies := c.copies(func() {
				for range 16 {
					c.sendFromAll()
					c.Run(ms / 4)
				}
			})
			perDelivery := float64(c.frames()-frames) / float64(len(c.sent)*(len(c.Nodes)-1))
			t.Logf("%.2f copies and %.2f frames a delivery, in %v", copies, perDelivery, (c.Now() - began).Round(ms))
			if took := c.Now() - began; copies > limit || took > 50*ms {
				c.fatalf("%.2f copies a delivery in %v, want at most %v in 50ms", copies, took, limit)
			}
		})
	}
}

// The workload of the Gossip Glomers efficiency challenge, from a cluster that
// has never broadcast.
func TestGlomers(t *testing.T) {
	const count = 1000
	var frames float64
	var median, worst time.Duration
	for seed := range seeds(1, 5) {
		c := settled(t, "clique:25", sim.Config{Seed: seed, Delay: 100 * ms})
		before := c.frames()
		for range count {
			c.send(c.rand.IntN(25), 1, 8)
			c.Run(20 * ms)
		}
		c.await(time.Second)
		var latencies []time.Duration
		for _, m := range c.sent {
			latencies = append(latencies, m.last-m.at)
		}
		slices.Sort(latencies)
		frames = max(frames, float64(c.frames()-before)/count)
		median, worst = max(median, latencies[count/2]), max(worst, latencies[count-1])
		if frames > 30 || median > 300*ms || worst > 450*ms {
			c.fatalf("%.1f frames a broadcast, median %v, worst %v; want 30, 300ms, 450ms", frames, median, worst)
		}
	}
	t.Logf("at worst %.1f frames a broadcast, median %v, worst %v", frames, median, worst)
}

func TestIdleLinksCarryOnlyHeartbeats(t *testing.T) {
	c := settled(t, "cliques:4:16", sim.Config{})
	idle := func() float64 {
		c.Run(10 * time.Second)
		before := c.bytes()
		c.Run(20 * time.Second)
		return float64(c.bytes()-before) / 20 / float64(len(c.Spanner()))
	}
	fresh := idle()
	for range 3 {
		c.sendFromAll()
		c.await(2 * time.Second)
	}
	c.restart(5)
	used := idle()
	t.Logf("%.0f bytes a second on a link, both ways together; %.0f before any broadcast", used, fresh)
	if used >= 200 || used > fresh*1.05 {
		c.fatalf("%.0f bytes a second on an idle link, against %.0f before any broadcast", used, fresh)
	}
}

func TestTreesBecomeShortest(t *testing.T) {
	c := settled(t, "cliques:6:20", sim.Config{Seed: 3, Jitter: 4 * ms})
	c.send(0, 1, 32)
	c.Run(time.Second)
	c.sendFromAll()
	c.Run(15 * time.Second)
	links := graph.New(len(c.Nodes), c.Spanner())
	for _, origin := range c.Nodes {
		for from, want := range links.Distances(origin.Index) {
			if got := c.hops(from, origin.Index); got != want {
				c.fatalf("%d hops from node %d to %s, want %d", got, from, origin.ID, want)
			}
		}
	}
}

// hops follows NextHop, and returns -1 if it ends short of the origin.
func (c *cluster) hops(from, origin int) int {
	n, hops := c.Nodes[from], 0
	for ; n.Index != origin; hops++ {
		if !n.Up() {
			return -1
		}
		next, ok := n.Engine.Broadcast().NextHop(c.Nodes[origin].ID)
		if !ok {
			return -1
		}
		if n = c.Node(next); hops > len(c.Nodes) {
			c.fatalf("the way from node %d to node %d has a cycle", from, origin)
		}
	}
	return hops
}
