package rumor_test

import (
	"encoding/binary"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/lab/sim"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/rumor"
)

const (
	topic = "t"
	ms    = time.Millisecond
)

// A cluster is a simulation in which readers check what they are given.
type cluster struct {
	*sim.Sim
	t       *testing.T
	rand    *rand.Rand
	readers []*reader
	sent    []sent // by the number that starts each payload
	waiting int    // messages not yet accepted
}

type sent struct {
	origin   string
	at, last time.Duration // when it was accepted, and last delivered
}

// A reader checks that each origin's messages and gaps follow on without a hole.
type reader struct {
	c           *cluster
	node        *sim.Node
	next        map[uint64]uint64
	from        map[string]int // messages got
	got, missed int
}

func start(t *testing.T, spec string, cfg sim.Config) *cluster {
	t.Helper()
	if cfg.Graph == nil {
		cfg.Graph = graphtest.Load(t, spec)
	}
	c := &cluster{Sim: sim.Start(cfg), t: t, rand: rand.New(rand.NewPCG(cfg.Seed, 1))}
	c.readers = make([]*reader, len(c.Nodes))
	for i := range c.Nodes {
		c.subscribe(i)
	}
	return c
}

func settled(t *testing.T, spec string, cfg sim.Config) *cluster {
	t.Helper()
	c := start(t, spec, cfg)
	if !c.Settle() {
		c.fatalf("the links never settled")
	}
	return c
}

func retain(bytes int, age time.Duration) func(int, *engine.Config) {
	return func(_ int, cfg *engine.Config) { cfg.Rumor.Retention = rumor.Retention{Bytes: bytes, Age: age} }
}

func (c *cluster) fatalf(format string, args ...any) {
	c.t.Helper()
	c.t.Fatalf("seed %d at %v: "+format, append([]any{c.Seed, c.Now()}, args...)...)
}

func (c *cluster) newReader(node int) *reader {
	return &reader{c: c, node: c.Nodes[node], next: map[uint64]uint64{}, from: map[string]int{}}
}

func (c *cluster) subscribe(node int) {
	c.readers[node] = c.newReader(node)
	if err := c.Nodes[node].Subscribe(topic, c.readers[node].take); err != nil {
		c.fatalf("%v", err)
	}
}

func (c *cluster) restart(node int) {
	c.Nodes[node].Start()
	c.subscribe(node)
}

// manual returns a subscription that is read only when the test does so.
func (c *cluster) manual(node int, topic string, newOnly bool) (next func() (rumor.Delivery, bool)) {
	n := c.Nodes[node]
	sub, err := n.Engine.Broadcast().Subscribe(n.Now(), topic, newOnly, func() {})
	if err != nil {
		c.fatalf("%v", err)
	}
	return func() (d rumor.Delivery, ok bool) {
		n.Do(func(now proto.Time, _ *engine.Engine) { d, ok = sub.Next(now) })
		return d, ok
	}
}

func (r *reader) take(d rumor.Delivery) {
	first := d.Seq
	if d.GapFrom > 0 {
		first = d.GapFrom
		r.missed += int(d.Seq - first + 1)
	} else {
		r.got++
		r.from[d.Origin]++
		m := &r.c.sent[binary.BigEndian.Uint32(d.Payload)]
		if m.last = r.c.Now(); m.origin != d.Origin {
			r.c.fatalf("%s got a message of %s as from %s", r.node.ID, m.origin, d.Origin)
		}
	}
	if want := r.next[d.Incarnation] + 1; first != want {
		r.c.fatalf("%s got %d to %d from %s, want %d next", r.node.ID, first, d.Seq, d.Origin, want)
	}
	r.next[d.Incarnation] = d.Seq
}

// send publishes count messages as fast as the node takes them.
func (c *cluster) send(node, count, size int) { c.sendLike(node, count, make([]byte, size)) }

// sendLike is send, with the buffer for the next message made already.
func (c *cluster) sendLike(node, count int, payload []byte) {
	n := c.Nodes[node]
	for ; count > 0; count-- {
		binary.BigEndian.PutUint32(payload, uint32(len(c.sent)))
		if !n.Publish(topic, payload) {
			c.waiting += count
			c.After(ms*time.Duration(1+len(payload)>>14), func() {
				c.waiting -= count
				c.sendLike(node, count, payload)
			})
			return
		}
		c.sent = append(c.sent, sent{origin: n.ID, at: c.Now()})
		if count > 1 {
			payload = make([]byte, len(payload))
		}
	}
}

func (c *cluster) sendFromAll() {
	for i := range c.Nodes {
		c.send(i, 1, 32)
	}
}

// await runs until the given nodes, or all that are up, have every message, and
// returns how long that took.
func (c *cluster) await(limit time.Duration, nodes ...int) time.Duration {
	c.t.Helper()
	if nodes == nil {
		for _, n := range c.Nodes {
			if n.Up() {
				nodes = append(nodes, n.Index)
			}
		}
	}
	began := c.Now()
	c.RunUntil(limit, func() bool {
		for _, i := range nodes {
			if r := c.readers[i]; r.got+r.missed < len(c.sent)+c.waiting {
				return false
			}
		}
		return true
	})
	for _, i := range nodes {
		if r := c.readers[i]; r.got != len(c.sent)+c.waiting {
			c.fatalf("%s got %d and missed %d of %d, and %d were not accepted", r.node.ID, r.got, r.missed, len(c.sent), c.waiting)
		}
	}
	return c.Now() - began
}

// copies returns the payloads received for each delivery of what send publishes.
func (c *cluster) copies(send func()) float64 {
	c.t.Helper()
	count := func(c proto.Counters) uint64 { return c.BroadcastCopies }
	copies, messages := c.Totals(count), len(c.sent)
	send()
	c.await(time.Minute)
	c.Run(4 * (c.Delay + c.Jitter))
	return float64(c.Totals(count)-copies) / float64((len(c.sent)-messages)*(len(c.Nodes)-1))
}

func (c *cluster) frames() uint64 {
	return c.Totals(func(c proto.Counters) uint64 { return c.FramesSent })
}

func (c *cluster) bytes() (sum int) {
	for _, n := range c.Nodes {
		sum += n.BytesOut
	}
	return sum
}

func (c *cluster) stats(node int) rumor.Stats { return c.Nodes[node].Engine.Broadcast().Stats() }
