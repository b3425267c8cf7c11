package faults

import (
	"math/rand/v2"
	"time"

	"github.com/earshot-go/earshot/internal/lab/sim"
)

// A Line joins two regions, or two nodes. Each direction is a bottleneck that all
// its paths share.
type Line struct {
	A, B      int
	Delay     time.Duration
	Bandwidth int
	Loss      float64
}

// The thin rates, in bytes a second. Even the least passes a packet for each of a
// node's links in well under a heartbeat, so a thin link is never a silent one.
var (
	nodeRates = []int{64 << 10, 128 << 10, 256 << 10, 1 << 20}
	lineRates = []int{256 << 10, 256 << 10, 1 << 20}
)

// drawPaths leaves one network in eight even.
func (sc *Scenario) drawPaths(rng *rand.Rand) {
	sc.Queue = pick(rng, 40*time.Millisecond, 100*time.Millisecond, 200*time.Millisecond)
	if chance(rng, 12) {
		sc.Bandwidth = pick(rng, 0, 2<<20)
		return
	}
	sc.Spread = pick(rng, sc.Delay/4, sc.Delay, 10*time.Millisecond)
	regions := pick(rng, 1, 1, 2, 2, 3)
	for a := range regions {
		for b := range a {
			delay := between(rng, 5*time.Millisecond, 90*time.Millisecond)
			sc.Lines = append(sc.Lines, Line{a, b, delay, pick(rng, 0, pick(rng, lineRates...)), pick(rng, 0, 0, 0, 0.005)})
		}
	}
	scattered, thin := chance(rng, 30), pick(rng, 0, 0, 10, 30)
	for i := range sc.Nodes {
		s := &sc.Nodes[i]
		if s.Region = i * regions / len(sc.Nodes); scattered {
			s.Region = rng.IntN(regions)
		}
		if chance(rng, thin) {
			s.Uplink, s.Downlink = pick(rng, nodeRates...), pick(rng, 0, pick(rng, nodeRates...))
		}
	}
	edges := sc.Graph.Edges()
	for range rng.IntN(2 + len(edges)/6) {
		e, delay := pick(rng, edges...), pick(rng, 0, 0, 60*time.Millisecond)
		sc.Thin = append(sc.Thin, Line{e[0], e[1], delay, pick(rng, nodeRates...), pick(rng, 0, 0, 0.02)})
	}
}

// A terrain is the paths of a scenario, and the faults that are on them.
type terrain struct {
	paths      [][]sim.Path
	ups, downs []sim.Bottleneck // by node
	lossy      []int            // by node: the faults that make it lose packets
	jitter     time.Duration    // what faults add to every path

	// These bound the delay of one path, and of the quickest way between any two nodes.
	longest, across time.Duration
	hops            int // the graph's diameter
	anyLoss         bool
	// worst is the most that the run has seen, and lately is the same but fading.
	worst, lately load
}

// A load is what faults and traffic add to the delay of a path.
type load struct{ jitter, queued time.Duration }

// sample is called at each tick. A load fades to a third in a second.
func (t *terrain) sample(queued time.Duration) {
	t.worst = load{max(t.worst.jitter, t.jitter), max(t.worst.queued, queued)}
	t.lately = load{max(t.lately.jitter*9/10, t.jitter), max(t.lately.queued*9/10, queued)}
}

func newTerrain(sc Scenario) *terrain {
	size, rng := len(sc.Nodes), rand.New(rand.NewPCG(sc.Seed, 4))
	t := &terrain{lossy: make([]int, size), hops: sc.Graph.Diameter()}
	for _, s := range sc.Nodes {
		t.ups = append(t.ups, sim.Bottleneck{Bandwidth: s.Uplink, Queue: sc.Queue})
		t.downs = append(t.downs, sim.Bottleneck{Bandwidth: s.Downlink, Queue: sc.Queue})
	}
	t.paths = make([][]sim.Path, size)
	for a := range size {
		for b := range size {
			t.paths[a] = append(t.paths[a], sim.Path{
				Delay: sc.Delay + between(rng, 0, sc.Spread), Jitter: sc.Jitter, Bandwidth: sc.Bandwidth, Queue: sc.Queue,
				Via: []*sim.Bottleneck{&t.ups[a], &t.downs[b]},
			})
		}
	}
	for _, line := range sc.Lines {
		t.lay(line, sc.Queue, func(node int) int { return sc.Nodes[node].Region })
	}
	for _, line := range sc.Thin {
		t.lay(line, sc.Queue, func(node int) int { return node })
	}
	t.measure(sc)
	return t
}

// lay puts a line into the paths between the nodes at its two ends.
func (t *terrain) lay(line Line, queue time.Duration, place func(node int) int) {
	t.anyLoss = t.anyLoss || line.Loss > 0
	for _, way := range [][2]int{{line.A, line.B}, {line.B, line.A}} {
		shared := &sim.Bottleneck{Bandwidth: line.Bandwidth, Queue: queue}
		for a := range t.paths {
			for b := range t.paths {
				if p := &t.paths[a][b]; place(a) == way[0] && place(b) == way[1] {
					p.Delay, p.Loss, p.Via = p.Delay+line.Delay, p.Loss+line.Loss, append(p.Via, shared)
				}
			}
		}
	}
}

func (t *terrain) measure(sc Scenario) {
	const far = time.Hour
	size := len(t.paths)
	way := make([]time.Duration, size*size)
	for a := range size {
		for b := range size {
			delay := t.paths[a][b].Delay + t.paths[a][b].Jitter
			if t.longest = max(t.longest, delay); a != b && !sc.Graph.HasEdge(a, b) {
				delay = far
			}
			way[a*size+b] = delay
		}
	}
	for via := range size {
		for a := range size {
			for b := range size {
				way[a*size+b] = min(way[a*size+b], way[a*size+via]+way[via*size+b])
			}
		}
	}
	for _, delay := range way {
		if delay < far {
			t.across = max(t.across, delay)
		}
	}
}

func (t *terrain) path(from, to int) sim.Path {
	p := t.paths[from][to]
	if p.Jitter += t.jitter; t.lossy[from]+t.lossy[to] > 0 {
		p.Loss += 0.03
	}
	return p
}

// oneWay is about the longest that a small frame takes on a link that works.
func (t *terrain) oneWay(l load) time.Duration {
	if t.anyLoss {
		return 3*t.longest + l.jitter + l.queued
	}
	return t.longest + l.jitter + l.queued
}

// crossing is the same from one side of the cluster to the other, by a way that
// is a little longer than the best.
func (t *terrain) crossing(l load) time.Duration {
	return t.across + time.Duration(t.hops)*l.jitter + t.longest + l.queued + t.oneWay(l)
}

// degrade makes paths worse for a while, and leaves them working.
func (w *world) degrade(s Step, rng *rand.Rand) {
	t := w.terrain
	switch s.Op {
	case Slow:
		extra := between(rng, 0, 300*time.Millisecond)
		t.jitter += extra
		t.worst.jitter = max(t.worst.jitter, t.jitter)
		w.undo(s, func() { t.jitter -= extra })
	case Lose:
		t.lossy[s.Node]++
		t.anyLoss = true
		w.undo(s, func() { t.lossy[s.Node]-- })
	default:
		line, usual := &t.ups[s.Node], w.Nodes[s.Node].Uplink
		if chance(rng, 50) {
			line, usual = &t.downs[s.Node], w.Nodes[s.Node].Downlink
		}
		line.Bandwidth = pick(rng, nodeRates[:2]...)
		w.undo(s, func() { line.Bandwidth = usual })
	}
}
