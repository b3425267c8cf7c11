package engine_test

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/sim"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

const ms = time.Millisecond

// networks give each pair of nodes a path, from a seed.
var networks = map[string]func(seed uint64, from, to int) sim.Path{
	"lan":  func(uint64, int, int) sim.Path { return sim.Path{Delay: ms / 2, Jitter: ms / 4} },
	"long": func(uint64, int, int) sim.Path { return sim.Path{Delay: 120 * ms, Jitter: 10 * ms} },
	"uneven": func(seed uint64, from, to int) sim.Path {
		pair := rand.New(rand.NewPCG(seed, uint64(min(from, to)<<16|max(from, to))))
		return sim.Path{Delay: ms << pair.IntN(9), Jitter: 2 * ms, Bandwidth: 4 << 20, Queue: 100 * ms}
	},
}

// onNetworks runs a test on each network, with one seed or with many.
func onNetworks(t *testing.T, test func(t *testing.T, cfg sim.Config)) {
	seeds := uint64(1)
	if os.Getenv("EARSHOT_LONG") != "" {
		seeds = 8
	}
	for _, name := range []string{"lan", "long", "uneven"} {
		for seed := range seeds {
			t.Run(fmt.Sprintf("%s/seed=%d", name, seed), func(t *testing.T) {
				test(t, sim.Config{Seed: seed, Paths: func(from, to int) sim.Path { return networks[name](seed, from, to) }})
			})
		}
	}
}

// A traffic is a simulated cluster whose nodes ask each other. It fails the test if
// a handler runs twice, or if a request fails between two nodes that stay.
type traffic struct {
	*sim.Sim
	t    *testing.T
	rand *rand.Rand

	// phase is odd while a node leaves, or is not yet known to all to be back.
	phase  []int
	served []int // by request
	open   int
	failed []string
	// slowest is the longest that a request took beyond its handler's time.
	slowest time.Duration
}

func newTraffic(t *testing.T, cfg sim.Config, g *graph.Graph) *traffic {
	cfg.Graph = g
	return &traffic{Sim: sim.New(cfg), t: t, rand: rand.New(rand.NewPCG(cfg.Seed, 1)), phase: make([]int, g.Len())}
}

func settledTraffic(t *testing.T, cfg sim.Config, g *graph.Graph) *traffic {
	c := newTraffic(t, cfg, g)
	for i := range c.Nodes {
		c.start(i)
	}
	c.settle()
	return c
}

func (c *traffic) settle() {
	c.t.Helper()
	if !c.Settle() {
		c.t.Fatalf("seed %d: not settled at %v", c.Seed, c.Now())
	}
}

// start starts a node. Its handler takes as long as each request says.
func (c *traffic) start(node int) {
	n := c.Nodes[node]
	n.Start()
	owner := n.Engine
	if _, err := owner.Requests().Handle(service, func(_ string, payload []byte, reply func([]byte, error)) func() {
		c.served[binary.BigEndian.Uint64(payload)]++
		c.After(time.Duration(binary.BigEndian.Uint64(payload[8:])), func() {
			if n.Engine == owner {
				n.Do(func(proto.Time, *engine.Engine) { reply(payload, nil) })
			}
		})
		return func() {}
	}); err != nil {
		c.t.Fatal(err)
	}
}

// ask starts a request of that size, whose handler takes that long. The response is
// filled in when it comes.
func (c *traffic) ask(from, to, size int, takes time.Duration) *wire.Response {
	response, payload := new(wire.Response), make([]byte, max(size, 16))
	number, began, phases := len(c.served), c.Now(), [2]int{c.phase[from], c.phase[to]}
	binary.BigEndian.PutUint64(payload, uint64(number))
	binary.BigEndian.PutUint64(payload[8:], uint64(takes))
	c.served = append(c.served, 0)
	c.open++
	c.Nodes[from].Do(func(now proto.Time, e *engine.Engine) {
		e.Requests().Start(now, c.Nodes[to].ID, service, payload, func(r *wire.Response) {
			*response = *r
			c.open--
			if phases != [2]int{c.phase[from], c.phase[to]} || phases[0]%2+phases[1]%2 > 0 {
				return
			}
			c.slowest = max(c.slowest, c.Now()-began-takes)
			if r.Status != wire.ReplyOK || !slices.Equal(r.Payload, payload) {
				c.failed = append(c.failed, fmt.Sprintf("from %d to %d, %v to %v: status %d, %s", from, to, began, c.Now(), r.Status, r.Reason))
			}
		})
	})
	return response
}

// stream makes a request at each interval, between the nodes that pick gives, until
// the function that it returns is called. Most are small and quick.
func (c *traffic) stream(every time.Duration, pick func() (from, to int)) (stop func()) {
	stopped := false
	var next func()
	next = func() {
		if stopped {
			return
		}
		size, takes := 0, time.Duration(0)
		if c.rand.IntN(100) == 0 {
			size = 100 << 10
		}
		if c.rand.IntN(4) == 0 {
			takes = time.Duration(c.rand.Int64N(int64(time.Second)))
		}
		if from, to := pick(); c.phase[from]%2 == 0 {
			c.ask(from, to, size, takes)
		}
		c.After(every, next)
	}
	next()
	return func() { stopped = true }
}

// anyPeers picks a node and one of its peers.
func (c *traffic) anyPeers() (from, to int) {
	from = c.rand.IntN(len(c.Nodes))
	peers := c.Nodes[from].Peers()
	if len(peers) == 0 {
		return from, from
	}
	return from, peers[c.rand.IntN(len(peers))]
}

// shutdown does as Shutdown does on all the nodes at once, and returns how long the
// last took.
func (c *traffic) shutdown(limit time.Duration, nodes ...int) time.Duration {
	c.t.Helper()
	began := c.Now()
	for _, i := range nodes {
		c.phase[i] |= 1
		c.Nodes[i].Drain()
	}
	if !c.RunUntil(limit, func() bool {
		left := true
		for _, i := range nodes {
			if n := c.Nodes[i]; n.Up() {
				if done, _ := n.Engine.Drained(); done {
					n.Close()
				}
			}
			left = left && !c.Nodes[i].Up()
		}
		return left
	}) {
		c.t.Fatalf("seed %d: %v have not shut down in %v", c.Seed, nodes, limit)
	}
	return c.Now() - began
}

// rejoin starts a node, and waits until every running node can reach its peers.
func (c *traffic) rejoin(node int) {
	c.t.Helper()
	c.start(node)
	c.Run(600 * ms) // for the last goodbye of its former run
	for began := c.Now(); slices.ContainsFunc(c.Nodes, func(n *sim.Node) bool { return n.Up() && !n.Engine.Ready() }); c.Run(100 * ms) {
		if c.Now()-began > time.Minute {
			c.t.Fatalf("seed %d: not ready a minute after %d started", c.Seed, node)
		}
	}
	c.phase[node] = (c.phase[node] + 1) &^ 1
}

// busiest returns the nodes through which most peers are reached, busiest first.
func (c *traffic) busiest() []int {
	load, order := make([]int, len(c.Nodes)), make([]int, len(c.Nodes))
	for i, n := range c.Nodes {
		order[i] = i
		for _, p := range n.Peers() {
			if s := n.Engine.Status(c.Nodes[p].Key); s.State == engine.Relayed {
				load[c.Node(s.Via).Index]++
			}
		}
	}
	slices.SortStableFunc(order, func(a, b int) int { return load[b] - load[a] })
	return order
}

// check waits for the requests that are open, and judges them all.
func (c *traffic) check() {
	c.t.Helper()
	if !c.RunUntil(time.Minute, func() bool { return c.open == 0 }) {
		c.t.Errorf("seed %d: %d requests never ended", c.Seed, c.open)
	}
	if len(c.failed) > 0 {
		c.t.Errorf("seed %d: %d of %d requests failed; the first %s", c.Seed, len(c.failed), len(c.served), c.failed[0])
	}
	if most := slices.Max(c.served); most != 1 {
		c.t.Errorf("seed %d: a handler ran %d times for one request", c.Seed, most)
	}
	c.t.Logf("%d requests, the slowest in %v; %d links made", len(c.served), c.slowest, c.Links)
}

func ring(n int) *graph.Graph {
	var edges [][2]int
	for i := range n {
		edges = append(edges, [2]int{i, (i + 1) % n})
	}
	return graph.New(n, edges)
}

// list has the first size nodes list each other, and the rest list none.
func (c *traffic) list(node, size int) {
	var peers []int
	for i := 0; i < size && node < size; i++ {
		if i != node {
			peers = append(peers, i)
		}
	}
	c.Nodes[node].SetPeers(peers)
}
