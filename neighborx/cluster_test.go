package neighborx_test

import (
	"container/heap"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/neighborx"
)

// delay is the mean one-way delay of a cluster.
const delay = time.Millisecond

var strategies = []neighborx.Strategy{
	neighborx.Superstep, neighborx.DirectExchange, neighborx.RoundRobin, neighborx.UniformGossip, neighborx.TreeGossip,
}

// A cluster drives one run for each node of a graph, with no shared clock:
// frames go through the codec, in order on each link, after random delays.
// Node i has key i. Set the fields before run.
type cluster struct {
	g   *graph.Graph
	rng *rand.Rand

	strategy  func(v int) neighborx.Strategy
	configure func(v int, cfg *neighborx.Config)
	starts    []proto.Time // frames for a node wait until it starts
	dies      []proto.Time // from then on a node is silent
	notices   bool         // whether a frame for a dead node makes its sender Fail it
	handshake func() time.Duration
	observe   func(from, to int, f *wire.Gossip)

	runs     []*neighborx.Run
	finished []proto.Time
	bytes    int
	now      proto.Time
	events   eventQueue
	seq      int
	armed    []proto.Time
	free     map[[2]int]proto.Time // when each direction of a link is next free
}

type event struct {
	at       proto.Time
	seq      int
	to, from int
	frame    []byte // nil for a timer or a failure
	fail     bool
}

type eventQueue []event

func (q *eventQueue) Len() int      { return len(*q) }
func (q *eventQueue) Swap(i, j int) { (*q)[i], (*q)[j] = (*q)[j], (*q)[i] }
func (q *eventQueue) Push(e any)    { ev, _ := e.(event); *q = append(*q, ev) }
func (q *eventQueue) Less(i, j int) bool {
	a, b := &(*q)[i], &(*q)[j]
	return a.at < b.at || a.at == b.at && a.seq < b.seq
}

func (q *eventQueue) Pop() any {
	last := len(*q) - 1
	e := (*q)[last]
	(*q)[last], *q = event{}, (*q)[:last]
	return e
}

func newCluster(g *graph.Graph, s neighborx.Strategy, seed uint64) *cluster {
	return &cluster{
		g: g, rng: rand.New(rand.NewPCG(seed, 1)),
		strategy: func(int) neighborx.Strategy { return s },
		starts:   make([]proto.Time, g.Len()),
		dies:     slices.Repeat([]proto.Time{proto.Never}, g.Len()),
		finished: slices.Repeat([]proto.Time{proto.Never}, g.Len()),
		armed:    slices.Repeat([]proto.Time{-1}, g.Len()),
		free:     make(map[[2]int]proto.Time),
	}
}

// stagger starts each node at a random time within the span.
func (c *cluster) stagger(span time.Duration) *cluster {
	for v := range c.starts {
		c.starts[v] = time.Duration(c.rng.Int64N(int64(span) + 1))
	}
	return c
}

func keysOf(nodes []int) []wire.Key {
	keys := make([]wire.Key, len(nodes))
	for i, v := range nodes {
		keys[i] = wire.Key(v)
	}
	return keys
}

func (c *cluster) push(e event) {
	c.seq++
	e.seq = c.seq
	heap.Push(&c.events, e)
}

// run goes on until nothing is left to happen, and requires that every node
// that is alive has then finished.
func (c *cluster) run(t testing.TB) *cluster {
	t.Helper()
	for v := range c.g.Len() {
		cfg := neighborx.Config{Self: wire.Key(v), Peers: keysOf(c.g.Neighbors(v)), Rand: c.rng}
		if c.configure != nil {
			c.configure(v, &cfg)
		}
		c.runs = append(c.runs, neighborx.New(c.strategy(v), cfg))
		c.push(event{at: c.starts[v], to: v})
	}
	for c.events.Len() > 0 {
		e, _ := heap.Pop(&c.events).(event)
		if c.now = e.at; c.now > time.Hour {
			t.Fatal("still running after an hour")
		}
		c.deliver(t, e)
	}
	for v, r := range c.runs {
		if c.dies[v] == proto.Never && !r.Done() {
			t.Fatalf("node %d (%v) never finished", v, c.strategy(v))
		}
	}
	return c
}

func (c *cluster) deliver(t testing.TB, e event) {
	v, r := e.to, c.runs[e.to]
	switch {
	case c.now >= c.dies[v]:
		if e.frame != nil && c.notices {
			c.push(event{at: c.now + delay, to: e.from, from: v, fail: true})
		}
		return
	case e.fail:
		r.Fail(wire.Key(e.from))
	case e.frame != nil:
		f, err := wire.Decode(e.frame)
		gossip, ok := f.(*wire.Gossip)
		if !ok {
			t.Fatalf("decoded %T, %v", f, err)
		}
		if c.observe != nil {
			c.observe(e.from, v, gossip)
		}
		r.Receive(wire.Key(e.from), gossip)
	}
	for _, s := range r.Step(c.now - c.starts[v]) {
		c.send(v, int(s.To), s.Frame)
	}
	if r.Done() {
		c.finished[v] = min(c.finished[v], c.now)
	}
	if at := r.Deadline(); at != proto.Never {
		if at += c.starts[v]; at <= c.now {
			t.Fatalf("node %d: the deadline %v is not after the step at %v", v, at, c.now)
		} else if at != c.armed[v] {
			c.armed[v] = at
			c.push(event{at: at, to: v})
		}
	}
}

func (c *cluster) send(from, to int, f *wire.Gossip) {
	at := max(c.now, c.starts[to]) + delay/2 + time.Duration(c.rng.Int64N(int64(delay)))
	free, up := c.free[[2]int{from, to}]
	if _, back := c.free[[2]int{to, from}]; !up && !back && c.handshake != nil {
		at += c.handshake()
	}
	at = max(at, free)
	c.free[[2]int{from, to}] = at
	b := wire.Append(make([]byte, 0, 32+9*len(f.Keys)), f)
	c.bytes += len(b)
	c.push(event{at: at, to: to, from: from, frame: b})
}

// links returns the graph of the calls that were answered.
func (c *cluster) links() *graph.Graph {
	var edges [][2]int
	for v, r := range c.runs {
		for _, k := range r.Called() {
			edges = append(edges, [2]int{v, int(k)})
		}
	}
	return graph.New(c.g.Len(), edges)
}

// stretch is the longest path over the links between two neighbours, or -1 if
// some have none.
func stretch(g, links *graph.Graph) int {
	longest := 0
	for v := range g.Len() {
		dist := links.Distances(v)
		for _, w := range g.Neighbors(v) {
			if dist[w] < 0 {
				return -1
			}
			longest = max(longest, dist[w])
		}
	}
	return longest
}

func (c *cluster) mostCalls() int {
	most := 0
	for _, r := range c.runs {
		most = max(most, r.Calls())
	}
	return most
}

func (c *cluster) degrees() (mean float64, most int) {
	links := c.links()
	for v := range links.Len() {
		most = max(most, len(links.Neighbors(v)))
	}
	return 2 * float64(links.EdgeCount()) / float64(links.Len()), most
}
