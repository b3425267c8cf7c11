// Package faults runs simulated clusters through seeded storms of faults, and
// holds each run to the library's promises.
//
// The checker keeps its own record of who listed whom, who was alive and what
// each caller sent. It compares that with what callers get and what crosses the
// network, and shares no logic with the machines that it checks.
package faults

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/neighborx"
)

// A Scenario is a cluster, and all that happens to it.
type Scenario struct {
	Seed       uint64
	Graph      *graph.Graph
	Nodes      []Settings
	Firewalled [][2]int // edges that never pass a packet
	// Every path has this delay, jitter and bandwidth, and up to Spread more delay.
	Delay, Jitter, Spread time.Duration
	Bandwidth             int
	Lines, Thin           []Line        // between regions, and between nodes
	Queue                 time.Duration // of each bottleneck
	// OddReaders is the percentage of nodes that start with a reader that may be slow.
	OddReaders int
	// Storm is how long the steps go on. Every fault ends with it, but for those
	// that last Forever.
	Storm  time.Duration
	Steps  []Step
	Ending Ending
}

// An Ending is how the nodes shut down at the end of a run, if they do.
type Ending string

// The endings.
const (
	InTurn Ending = "in turn"
	AtOnce Ending = "at once"
)

// Settings are one node's options and its place in the network. A zero retention is the default.
type Settings struct {
	Strategy    neighborx.Strategy
	NoCache     bool
	DirectLimit int
	DialOnly    bool
	Host        bool // it takes guests
	RetainBytes int
	RetainFor   time.Duration
	Region      int
	// Uplink and Downlink are in bytes a second, or 0 for no limit.
	Uplink, Downlink int
}

// Generate returns the scenario of a seed.
func Generate(seed uint64) Scenario {
	rng := rand.New(rand.NewPCG(seed, 1))
	sc := Scenario{
		Seed:  seed,
		Delay: pick(rng, 100*time.Microsecond, time.Millisecond, 5*time.Millisecond, 20*time.Millisecond, 80*time.Millisecond),
		Storm: between(rng, 2*time.Second, 14*time.Second),
	}
	sc.Jitter = pick(rng, 0, sc.Delay/4, sc.Delay)
	limit := pick(rng, 0, 1, 2, 2, 3, 4, 6, 16)
	long := chance(rng, 3)
	if sc.Graph = drawGraph(rng, limit); long {
		sc.Graph = graphtest.Random(rng, 5)
	} else if sc.Graph.EdgeCount() > 130 && seed%3 != 0 {
		sc.Graph = graphtest.Random(rng, 14) // a large dense graph costs as much as 30 others
	}
	sc.drawNodes(rng, limit)
	sc.drawPaths(rng)
	if chance(rng, 20) {
		edges := sc.Graph.Edges()
		for range 1 + rng.IntN(1+len(edges)/8) {
			sc.Firewalled = append(sc.Firewalled, pick(rng, edges...))
		}
	}
	sc.drawFaults(rng)
	sc.drawWork(rng)
	if chance(rng, 35) {
		sc.drawFloods(rng)
	}
	if long || chance(rng, 15) {
		sc.drawRestartApart(rng, long)
	}
	sc.Ending = pick(rng, "", "", "", "", InTurn, AtOnce)
	slices.SortStableFunc(sc.Steps, func(a, b Step) int { return int(a.At - b.At) })
	return sc
}

// drawGraph returns, half the time, a graph that is too dense for the limit.
func drawGraph(rng *rand.Rand, limit int) *graph.Graph {
	if chance(rng, 50) {
		return graphtest.Random(rng, pick(rng, 6, 12, 12, 24))
	}
	size := limit + 2 + rng.IntN(6)
	specs := []string{fmt.Sprintf("clique:%d", size), fmt.Sprintf("gnp:%d:85", size+3)}
	if size <= 8 {
		specs = append(specs, fmt.Sprintf("barbell:%d", 2*size), fmt.Sprintf("cliques:3:%d", size), fmt.Sprintf("clique:%d", 2*size))
	}
	for {
		if g, err := graph.Load(pick(rng, specs...), rng.Uint64()); err == nil && g.Connected() {
			return g
		}
	}
}

var strategies = []neighborx.Strategy{
	neighborx.Superstep, neighborx.TreeGossip, neighborx.Superstep, neighborx.UniformGossip, neighborx.Superstep,
	neighborx.DirectExchange, neighborx.Superstep, neighborx.RoundRobin, neighborx.TreeGossip,
}

func (sc *Scenario) drawNodes(rng *rand.Rand, limit int) {
	draw := func(limit int) Settings {
		return Settings{DirectLimit: limit, NoCache: chance(rng, 12), Strategy: pick(rng, strategies...)}
	}
	common, mixed, dialOnly := draw(limit), chance(rng, 20), pick(rng, 0, 0, 0, 20)
	common.Strategy = strategies[sc.Seed/uint64(len(faultOps))%uint64(len(strategies))]
	retainBytes, retainFor := pick(rng, 0, 0, 2<<10, 32<<10, 32<<10, 128<<10), pick(rng, 0, 0, 0, 0, 2*time.Second, 10*time.Second)
	for range sc.Graph.Len() {
		s := common
		if mixed {
			s = draw(pick(rng, limit, limit, 2, 16))
		}
		if !mixed || chance(rng, 60) {
			s.RetainBytes, s.RetainFor = retainBytes, retainFor
		}
		s.DialOnly = chance(rng, dialOnly)
		sc.Nodes = append(sc.Nodes, s)
	}
}

// drawFaults leaves out some kinds altogether, since a storm of every kind at
// once seldom goes deep into any.
func (sc *Scenario) drawFaults(rng *rand.Rand) {
	ops := slices.DeleteFunc(slices.Clone(faultOps), func(Op) bool { return chance(rng, 50) })
	if chance(rng, 25) {
		ops = []Op{pick(rng, mildOps...), pick(rng, mildOps...), pick(rng, Leave, Roll, Pause)}
	}
	// Consecutive seeds take each kind through each strategy.
	first := faultOps[sc.Seed%uint64(len(faultOps))]
	if len(ops) == 0 {
		ops = append(ops, first)
	}
	// Faults cluster in time and place, as they do in a real outage.
	victim, at := rng.IntN(len(sc.Nodes)), time.Duration(0)
	for i := range 1 + rng.IntN(pick(rng, 3, 12, 30)) {
		if chance(rng, 60) {
			victim = rng.IntN(len(sc.Nodes))
		}
		if at += between(rng, 0, 8*sc.Delay); chance(rng, 60) || at > sc.Storm {
			at = between(rng, 0, sc.Storm)
		}
		s := Step{At: at, Op: pick(rng, ops...), Node: victim, Luck: rng.Uint64()}
		if i == 0 {
			s.Op = first
		}
		s.For = min(sc.Storm-at, between(rng, 0, pick(rng, 10*sc.Delay, time.Second, 6*time.Second, sc.Storm)))
		switch {
		case s.Op == Late:
			s.At = 0
		case s.Op == Jump:
			s.For = between(rng, 0, pick(rng, time.Second, 10*time.Second, time.Hour))
		case s.Op == Join, (s.Op == Unlist || s.Op == Part) && chance(rng, 40), (s.Op == Crash || s.Op == Close || s.Op == Leave) && chance(rng, 10):
			s.For = Forever
		}
		sc.Steps = append(sc.Steps, s)
	}
}

func (sc *Scenario) drawWork(rng *rand.Rand) {
	add := func(op Op, most int) {
		times := make([]time.Duration, rng.IntN(most+1))
		for i := range times {
			times[i] = between(rng, 0, sc.Storm)
		}
		slices.Sort(times)
		for i, at := range times {
			sc.Steps = append(sc.Steps, Step{At: at, Op: op, Node: rng.IntN(len(sc.Nodes)), Round: uint64(i), Luck: rng.Uint64()})
		}
	}
	add(Exchange, 8)
	add(Gather, pick(rng, 0, 2, 4))
	add(Broadcast, pick(rng, 0, 6, 20))
	add(Subscribe, 4)
	if len(sc.Nodes) <= 10 && chance(rng, 20) {
		add(Race, 1)
	}
	for range pick(rng, 0, 0, 1, 2) {
		sc.add(rng, Step{Op: Requests, Node: rng.IntN(len(sc.Nodes)), For: sc.Storm})
		if chance(rng, 50) {
			sc.add(rng, Step{At: sc.Storm / 2, Op: Roll, For: sc.Storm / 2})
		}
	}
	sc.OddReaders = pick(rng, 0, 10, 30)
}

func (sc *Scenario) add(rng *rand.Rand, s Step) {
	s.Luck = rng.Uint64()
	sc.Steps = append(sc.Steps, s)
}

// drawFloods has a few nodes send at once, together more than a small retention and
// the windows on the way. A large cluster gets less, to keep a run cheap.
func (sc *Scenario) drawFloods(rng *rand.Rand) {
	senders, at := pick(rng, 1, 2, 2, 4), between(rng, sc.Storm/4, sc.Storm*3/4)
	bytes := min(pick(rng, 300<<10, 800<<10), 4<<20/len(sc.Nodes))
	for range senders {
		sc.add(rng, Step{
			At: at + between(rng, 0, pick(rng, 0, sc.Storm/4)), Op: Flood, Node: rng.IntN(len(sc.Nodes)),
			For: pick(rng, 0, 0, 2*time.Second), Bytes: bytes / senders,
		})
	}
	if chance(rng, 40) {
		// Something sticks, for long enough to show a second wait for it.
		const stuck = 10 * time.Second
		sc.Storm = max(sc.Storm, at+stuck)
		sc.change(func(s *Settings) { s.RetainBytes = cmp.Or(s.RetainBytes, 16<<10) })
		sc.add(rng, Step{At: at, Op: pick(rng, Neglect, Neglect, Pause, Stall), Node: rng.IntN(len(sc.Nodes)), For: stuck})
	}
}

// drawRestartApart has a node send, restart and send again during a partition. A
// long one lasts 20 minutes, and puts off all that was to happen after its middle.
func (sc *Scenario) drawRestartApart(rng *rand.Rand, long bool) {
	start, node := between(rng, 0, sc.Storm/2), rng.IntN(len(sc.Nodes))
	length := between(rng, sc.Storm/4, sc.Storm/2)
	restart := Step{At: start + length/2, Op: pick(rng, Crash, Move, Leave), Node: node, For: between(rng, 0, length/4)}
	if chance(rng, 15) {
		restart.For = Forever
	}
	sc.add(rng, Step{At: start + length/8, Op: Flood, Node: node, Bytes: pick(rng, 100, 6<<10, 100<<10)})
	sc.add(rng, restart)
	if long {
		const apart = 20 * time.Minute
		for i, s := range sc.Steps {
			if s.At > restart.At {
				sc.Steps[i].At += apart
			}
		}
		sc.Storm += apart
		sc.add(rng, Step{At: start + length*7/8 + pick(rng, 0, apart), Op: Broadcast, Node: node})
		length += apart
		sc.add(rng, Step{At: between(rng, start+length*99/100, sc.Storm), Op: Subscribe, Node: rng.IntN(len(sc.Nodes))})
	} else {
		sc.add(rng, Step{At: start + length*7/8, Op: Broadcast, Node: node})
	}
	sc.add(rng, Step{At: start, Op: Partition, Node: node, For: length})
}

// String lists the scenario, one step a line.
func (sc Scenario) String() string {
	var b strings.Builder
	fmt.Fprintf(&b, "seed %d: storm %v, odd readers %d, ending %q, firewalled %v\n", sc.Seed, sc.Storm, sc.OddReaders, sc.Ending, sc.Firewalled)
	fmt.Fprintf(&b, "delay %v, jitter %v, spread %v, bandwidth %d, queue %v, lines %v, thin %v\n",
		sc.Delay, sc.Jitter, sc.Spread, sc.Bandwidth, sc.Queue, sc.Lines, sc.Thin)
	for i, s := range sc.Nodes {
		fmt.Fprintf(&b, "node %d lists %v", i, sc.Graph.Neighbors(i))
		if i == 0 || s != sc.Nodes[i-1] {
			fmt.Fprintf(&b, ", %+v", s)
		}
		b.WriteByte('\n')
	}
	for _, s := range sc.Steps {
		fmt.Fprintf(&b, "%v, luck %d\n", s, s.Luck)
	}
	return b.String()
}

func pick[T any](rng *rand.Rand, from ...T) T { return from[rng.IntN(len(from))] }

func chance(rng *rand.Rand, percent int) bool { return rng.IntN(100) < percent }

func between(rng *rand.Rand, low, high time.Duration) time.Duration {
	return (low + time.Duration(rng.Int64N(int64(high-low)+1))).Truncate(10 * time.Microsecond)
}
