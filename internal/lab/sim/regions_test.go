package sim

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/neighborx"
	"github.com/earshot-go/earshot/rumor"
)

// Round trips in milliseconds between Washington, Frankfurt, Tokyo, London, Dallas and
// Sydney, from IBM Cloud's published averages for August 2024.
var roundTrips = [][]int{
	{0, 91, 164, 75, 31, 214},
	{91, 0, 233, 13, 123, 250},
	{164, 233, 0, 243, 143, 115},
	{75, 13, 243, 0, 113, 261},
	{31, 123, 143, 113, 0, 186},
	{214, 250, 115, 261, 186, 0},
}

// A world is a cluster whose nodes are dealt out to regions, or to zones of one LAN.
type world struct {
	*Sim
	t        *testing.T
	region   []int
	regions  int
	zones    bool
	strategy neighborx.Strategy
	// fault, if set, changes a path.
	fault func(from, to int, p *Path)

	crossed map[wire.Kind]int // payloads that went from one region to another
	arrived []time.Duration   // when each node last got a broadcast
	got     []int
	round   uint64
}

func newWorld(t *testing.T, seed uint64, g *graph.Graph, zones bool, sizes ...int) *world {
	w := &world{t: t, regions: len(sizes), zones: zones, crossed: map[wire.Kind]int{}}
	for region, size := range sizes {
		w.region = append(w.region, slices.Repeat([]int{region}, size)...)
	}
	if g == nil {
		g = graphtest.Load(t, fmt.Sprint("clique:", len(w.region)))
	}
	rand.New(rand.NewPCG(seed, 7)).Shuffle(len(w.region), func(i, j int) { w.region[i], w.region[j] = w.region[j], w.region[i] })
	w.arrived, w.got = make([]time.Duration, len(w.region)), make([]int, len(w.region))
	w.Sim = New(Config{Graph: g, Seed: seed, Paths: w.path, Tap: w.tap, Tune: func(node int, cfg *engine.Config) {
		if cfg.Strategy = w.strategy; zones && w.region[node] > 0 { // the first has none
			cfg.Zone = fmt.Sprint("zone ", w.region[node])
		}
	}})
	return w
}

func (w *world) path(from, to int) Path {
	p := Path{Delay: ms / 2}
	if !w.zones {
		p.Delay += time.Duration(roundTrips[w.region[from]][w.region[to]]) * ms / 2
	}
	if w.fault != nil {
		w.fault(from, to, &p)
	}
	return p
}

func (w *world) tap(from, to int, f wire.Frame, _ int) wire.Frame {
	if w.region[from] == w.region[to] {
		return f
	}
	switch f := f.(type) {
	case *wire.Payloads:
		w.crossed[f.Kind()] += len(f.Items)
	case *wire.Rumor:
		for _, run := range f.Runs {
			w.crossed[f.Kind()] += len(run.Messages)
		}
	case *wire.Gather:
		for _, part := range f.Parts {
			w.crossed[f.Kind()] += len(part.Shares)
		}
	}
	return f
}

// start starts the nodes, with a pause between them, and lets them settle for a minute.
func (w *world) start(pause time.Duration) *world {
	for _, n := range w.Nodes {
		w.join(n)
		w.Run(pause)
	}
	w.Run(time.Minute)
	return w
}

func (w *world) join(n *Node) {
	n.Start()
	if err := n.Subscribe("t", func(rumor.Delivery) { w.arrived[n.Index] = w.Now(); w.got[n.Index]++ }); err != nil {
		w.t.Fatal(err)
	}
}

func (w *world) atMost(what string, got, want float64) {
	w.t.Helper()
	if w.t.Logf("%s: %.2f", what, got); got > want {
		w.t.Errorf("seed %d: want at most %v", w.Seed, want)
	}
}

// crossings returns how many payloads of a kind of frame crossed while f ran.
func (w *world) crossings(f wire.Frame, do func()) float64 {
	before := w.crossed[f.Kind()]
	do()
	w.Run(3 * time.Second)
	return float64(w.crossed[f.Kind()] - before)
}

func (w *world) exchange() time.Duration {
	began := w.Now()
	if w.round++; w.Round("x", w.round, 64, 0) != nil {
		w.t.Fatalf("seed %d: round %d failed", w.Seed, w.round)
	}
	return w.Now() - began
}

// broadcast returns how long a message took to each node but one.
func (w *world) broadcast(from, size, but int) []time.Duration {
	began, before := w.Now(), slices.Clone(w.got)
	w.Nodes[from].Publish("t", make([]byte, size))
	if !w.RunUntil(10*time.Second, func() bool {
		return !slices.ContainsFunc(w.Nodes, func(n *Node) bool { return n.Index != but && w.got[n.Index] == before[n.Index] })
	}) {
		w.t.Fatalf("seed %d: a broadcast of node %d did not arrive", w.Seed, from)
	}
	took := make([]time.Duration, len(w.Nodes))
	for i := range took {
		if i != but {
			took[i] = w.arrived[i] - began
		}
	}
	return took
}

// request returns how long a request took to come back.
func (w *world) request(from, to int) time.Duration {
	began, status := w.Now(), wire.ReplyOK
	w.Nodes[from].Do(func(now proto.Time, e *engine.Engine) {
		e.Requests().Start(now, w.Nodes[to].ID, "none", nil, func(r *wire.Response) { status = r.Status })
	})
	if w.RunUntil(10*time.Second, func() bool { return status != wire.ReplyOK }); status != wire.ReplyNoHandler {
		w.t.Fatalf("seed %d: node %d's request to %d ended with status %d", w.Seed, from, to, status)
	}
	return w.Now() - began
}

func (w *world) longest(region int) time.Duration {
	return time.Duration(slices.Max(roundTrips[region][:w.regions]))*ms/2 + ms/2
}

func ratio(a, b time.Duration) float64 { return float64(a) / float64(b) }

// check holds the world to the figures for regions, or for zones to those of crossings.
func (w *world) check() {
	w.t.Helper()
	needed, nodes := float64(w.regions-1), float64(len(w.Nodes))
	w.exchange()
	var round, longest, near, asked time.Duration
	w.atMost("crossings of an Exchange payload", w.crossings(new(wire.Payloads), func() { round = w.exchange() })/nodes, 1.2*needed)
	var first, later, stretch float64
	for region := range w.regions {
		from := slices.Index(w.region, region)
		first += w.crossings(new(wire.Rumor), func() { w.broadcast(from, 64, -1) })
		var took []time.Duration
		later += w.crossings(new(wire.Rumor), func() { took = w.broadcast(from, 20<<10, -1) })
		longest, stretch = max(longest, w.longest(region)), max(stretch, ratio(slices.Max(took), w.longest(region)))
		for to := range w.Nodes {
			if w.region[to] == region && slices.Contains(w.Nodes[from].Peers(), to) {
				near, asked = max(near, took[to]), max(asked, w.request(from, to))
			}
		}
	}
	w.atMost("crossings of a sender's first broadcast", first/float64(w.regions), 1.5*needed)
	w.atMost("crossings of a later one", later/float64(w.regions), 1.2*needed)
	w.atMost("a broadcast within the region, in ms", ratio(near, ms), 5)
	w.atMost("a request within the region, in ms", ratio(asked, ms), 8)
	w.atMost("links a node", 2*float64(len(w.Spanner()))/nodes, 16)
	if !w.zones {
		w.atMost("a round, over the longest one-way delay", ratio(round, longest), 1.5)
		w.atMost("a broadcast's last node, over that delay", stretch, 1.3)
	}
}

func eachSeed(t *testing.T, test func(t *testing.T, seed uint64)) {
	seeds := uint64(1)
	if os.Getenv("EARSHOT_LONG") == "1" {
		seeds = 10
	}
	for seed := range seeds {
		test(t, seed)
	}
}

func TestAPayloadEntersEachRegionOnce(t *testing.T) {
	for name, tc := range map[string]struct {
		spec  string
		sizes []int
		zones bool
		pause time.Duration
	}{
		"3 of 16":       {sizes: []int{16, 16, 16}},
		"6 of 10":       {sizes: []int{10, 10, 10, 10, 10, 10}},
		"unequal":       {sizes: []int{30, 2, 1, 7}},
		"a small mesh":  {sizes: []int{5, 5, 4}},
		"one by one":    {sizes: []int{12, 12, 12}, pause: 700 * ms},
		"not a mesh":    {spec: "gnp:48:60", sizes: []int{16, 16, 16}},
		"zones":         {sizes: []int{4, 12, 12, 12}, zones: true},
		"zones, direct": {sizes: []int{4, 4, 4}, zones: true},
	} {
		t.Run(name, func(t *testing.T) {
			eachSeed(t, func(t *testing.T, seed uint64) {
				var g *graph.Graph
				if tc.spec != "" {
					g = graphtest.Load(t, tc.spec)
				}
				newWorld(t, seed, g, tc.zones, tc.sizes...).start(tc.pause).check()
			})
		})
	}
}

func TestGatherEntersEachRegionOnce(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64) {
		w := newWorld(t, seed, nil, false, 10, 10, 10).start(0)
		gather := func(round uint64) {
			for _, n := range w.Nodes {
				if err := n.Gather(proto.Request{Name: "g", Round: round}, 2*time.Second, func(out proto.Outcome) {
					if len(out.Payloads) != len(w.Nodes) {
						t.Errorf("seed %d: node %s gathered %d payloads", seed, n.ID, len(out.Payloads))
					}
				}); err != nil {
					t.Fatal(err)
				}
			}
		}
		w.crossings(new(wire.Gather), func() { gather(1) })
		w.atMost("crossings of a payload", w.crossings(new(wire.Gather), func() { gather(2) })/30, 2)
	})
}

func TestRoutesAreCalmAndFollowARealChange(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64) {
		w := newWorld(t, seed, nil, false, 8, 8, 8)
		w.fault = func(_, _ int, p *Path) { p.Jitter = p.Delay * 3 / 10 }
		w.start(0).Run(time.Minute)
		made, calm := w.Links, 10*time.Minute
		if os.Getenv("EARSHOT_LONG") == "1" {
			calm = time.Hour
		}
		w.Run(calm)
		w.atMost("links opened under jitter", float64(w.Links-made), 2)

		// The line from Frankfurt to Tokyo is now slower than the way by Washington.
		w.fault = func(from, to int, p *Path) {
			if w.region[from]+w.region[to] == 3 {
				p.Delay = 400 * ms
			}
		}
		w.Run(time.Minute)
		w.exchange()
		w.atMost("a round after the change, in ms", ratio(w.exchange(), ms), 140)
		w.fault = nil
		w.Run(time.Minute)
		w.check()
	})
}

// Hosts that are short of CPU make every round trip long, by a different amount each time.
func TestOverloadIsNotTakenForDistance(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64) {
		w := newWorld(t, seed, nil, false, 40)
		w.fault = func(_, _ int, p *Path) { p.Jitter = 150 * ms }
		w.start(0)
		w.fault = nil
		w.Run(time.Minute)
		for range 5 {
			w.fault = func(_, _ int, p *Path) { p.Jitter = 150 * ms }
			made := w.Links
			for range 10 {
				w.exchange()
				w.Run(time.Second)
			}
			w.fault = nil
			w.Run(10 * time.Second)
			w.atMost("links opened under overload", float64(w.Links-made), 0)
		}
		w.atMost("links ever opened, a node", 2*float64(w.Links)/40, 9)
	})
}

// busiest returns the node by which the most peers are reached.
func (w *world) busiest() int {
	uses := make([]int, len(w.Nodes))
	for _, n := range w.Nodes {
		for _, peer := range w.Nodes {
			if s := n.Engine.Status(peer.Key); s.Hops > 1 {
				uses[w.Node(s.Via).Index]++
			}
		}
	}
	return slices.Index(uses, slices.Max(uses))
}

func (w *world) warm() {
	for i := range w.Nodes {
		w.broadcast(i, 64, -1)
	}
	w.exchange()
	w.Run(10 * time.Second)
}

func TestALargeFirstBroadcastEntersEachRegionOnce(t *testing.T) {
	for i, sizes := range [][]int{{7, 4, 3, 1}, {13, 5, 2}, {9, 6, 4}} {
		eachSeed(t, func(t *testing.T, seed uint64) {
			w := newWorld(t, seed, nil, false, sizes...)
			if i == 2 { // it keeps no routes, so each region has to confer
				w.strategy = neighborx.DirectExchange
			}
			w.fault = func(from, to int, p *Path) {
				if w.region[from] != w.region[to] {
					p.Bandwidth = 200 << 10
				}
			}
			w.start(0)
			for region := range sizes {
				crossed := w.crossings(new(wire.Rumor), func() { w.broadcast(slices.Index(w.region, region), 300<<10, -1) })
				w.atMost("crossings of a large first broadcast", crossed, float64(len(sizes)-1))
			}
		})
	}
}

// One that fits a window needs no announcement, since the routes are its tree.
func TestAMiddlingFirstBroadcastTakesOneCrossingTime(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64) {
		w := newWorld(t, seed, nil, false, 8, 8, 8).start(0)
		for region := range w.regions {
			var took []time.Duration
			crossed := w.crossings(new(wire.Rumor), func() { took = w.broadcast(slices.Index(w.region, region), 30<<10, -1) })
			w.atMost("its crossings", crossed, 2)
			w.atMost("its last node, over the longest delay", ratio(slices.Max(took), w.longest(region)), 1.1)
		}
	})
}

func TestTheHealthyGoRoundASickNodeUntilItRecovers(t *testing.T) {
	t.Run("slow", func(t *testing.T) { goRound(t, Path{Delay: 150 * ms, Loss: 0.05}, 30*time.Second) })
	t.Run("lossy", func(t *testing.T) { goRound(t, Path{Delay: ms / 2, Loss: 0.25}, time.Minute) })
}

func goRound(t *testing.T, sickness Path, after time.Duration) {
	eachSeed(t, func(t *testing.T, seed uint64) {
		w := newWorld(t, seed, nil, false, 40).start(0)
		w.warm()
		sick := w.busiest()
		w.fault = func(from, to int, p *Path) {
			if from == sick || to == sick {
				*p = sickness
			}
		}
		w.Run(after)
		var spread, asked time.Duration
		for from := range w.Nodes {
			for to := 0; to < from && from != sick; to++ {
				if to != sick {
					asked = max(asked, w.request(from, to))
				}
			}
			if from != sick {
				spread = max(spread, slices.Max(w.broadcast(from, 64, sick)))
			}
		}
		w.atMost("the slowest broadcast, in ms", ratio(spread, ms), 10)
		w.atMost("the slowest request, in ms", ratio(asked, ms), 10)
		made := w.Links
		w.Run(time.Minute)
		w.atMost("links opened once it is known", float64(w.Links-made), 1)

		w.fault = nil
		w.Run(time.Minute)
		for _, peer := range w.Nodes {
			if s := w.Nodes[sick].Engine.Status(peer.Key); s.Far {
				t.Fatalf("seed %d: a minute after it recovered, it has node %s as %+v", seed, peer.ID, s)
			}
		}
	})
}

func TestTheHealthyGoRoundAFrozenRelayAtOnce(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64) {
		w := newWorld(t, seed, nil, false, 40).start(0)
		w.warm()
		for _, exchange := range []bool{false, true} {
			frozen, made := w.busiest(), w.Links
			w.Nodes[frozen].Pause(2 * time.Second)
			if !exchange {
				// The sender is one whose tree runs through the frozen node.
				from := slices.IndexFunc(w.Nodes, func(origin *Node) bool {
					return origin.Index != frozen && slices.ContainsFunc(w.Nodes, func(n *Node) bool {
						parent, _ := n.Engine.Broadcast().NextHop(origin.ID)
						return parent == w.Nodes[frozen].ID
					})
				})
				w.atMost("a broadcast, in ms", ratio(slices.Max(w.broadcast(from, 64, frozen)), ms), 300)
			} else {
				healthy, began, waiting := map[string]bool{}, w.Now(), len(w.Nodes)-1
				for _, n := range w.Nodes {
					healthy[n.ID] = n.Index != frozen
				}
				for _, n := range slices.Delete(slices.Clone(w.Nodes), frozen, frozen+1) {
					if err := n.Exchange(proto.Request{Name: "x", Round: 9, From: healthy}, time.Minute, func(proto.Outcome) { waiting-- }); err != nil {
						t.Fatal(err)
					}
				}
				w.RunUntil(time.Minute, func() bool { return waiting == 0 })
				w.atMost("an exchange, in ms", ratio(w.Now()-began, ms), 500)
			}
			w.Run(20 * time.Second)
			w.atMost("links opened", float64(w.Links-made), 0)
		}
	})
}
