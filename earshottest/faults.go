package earshottest

import (
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/memnet"
)

// Any stands for every node at one end of a path. Cut("a", Any) isolates a
// node, and Heal(Any, Any) mends the whole network. Opposite a region it stands
// for every node outside that region.
const Any = ""

// Cut silently drops all packets between two nodes.
func (c *Cluster) Cut(a, b string) {
	c.t.Helper()
	c.CutOneWay(a, b)
	c.CutOneWay(b, a)
}

// CutOneWay silently drops all packets from one node to another.
func (c *Cluster) CutOneWay(from, to string) {
	c.t.Helper()
	c.change(from, to, func(p *memnet.Path) { p.Cut = true })
}

// Partition cuts these nodes or regions off from all the others.
func (c *Cluster) Partition(ids ...string) {
	c.t.Helper()
	inside := make(map[string]bool)
	for _, end := range ids {
		if end == Any {
			c.t.Fatalf("earshottest: Partition takes nodes and regions, not Any")
		}
		for _, id := range c.expand(end) {
			inside[id] = true
		}
	}
	for a := range inside {
		for _, b := range c.ids {
			if !inside[b] {
				c.Cut(a, b)
			}
		}
	}
}

// Heal undoes any cut between two nodes. Delay, loss and bandwidth stay.
func (c *Cluster) Heal(a, b string) {
	c.t.Helper()
	c.changeBoth(a, b, func(p *memnet.Path) { p.Cut = false })
}

// Delay makes each packet between two nodes take delay, and a random part of
// jitter more. Jitter reorders packets.
func (c *Cluster) Delay(a, b string, delay, jitter time.Duration) {
	c.t.Helper()
	checkPath(c.t, memnet.Path{Delay: delay, Jitter: jitter})
	c.changeBoth(a, b, func(p *memnet.Path) { p.Delay, p.Jitter = delay, jitter })
}

// Loss drops each packet between two nodes with a chance from 0 to 1.
func (c *Cluster) Loss(a, b string, chance float64) {
	c.t.Helper()
	c.LossOneWay(a, b, chance)
	c.LossOneWay(b, a, chance)
}

// LossOneWay is like [Cluster.Loss], for the packets from one node to another.
func (c *Cluster) LossOneWay(from, to string, chance float64) {
	c.t.Helper()
	checkPath(c.t, memnet.Path{Loss: chance})
	c.change(from, to, func(p *memnet.Path) { p.Loss = chance })
}

func checkPath(t testing.TB, p memnet.Path) {
	t.Helper()
	if p.Delay < 0 || p.Jitter < 0 {
		t.Fatalf("earshottest: delay %v and jitter %v must not be negative", p.Delay, p.Jitter)
	}
	if valid := p.Loss >= 0 && p.Loss <= 1; !valid {
		t.Fatalf("earshottest: loss %v is not a chance from 0 to 1", p.Loss)
	}
}

// Freeze stops a node's traffic as a pause of its process would, until
// [Cluster.Thaw]. It sends and receives nothing, and its peers are told nothing.
// Up to 256 KiB of packets wait in each direction, as in a socket's buffer, and
// later ones are dropped. Packets that had already left still arrive.
//
// Only the socket is frozen. The node's goroutines, timers and clock go on: its
// methods return, its handlers and subscriptions get what it had already read,
// its deadlines pass, and it gives up silent links during the freeze, where a
// paused process would do so on waking.
//
// A frozen node can be killed, and [Cluster.Restart] starts one that is not
// frozen. Freezing a killed node has no effect.
func (c *Cluster) Freeze(id string) {
	c.t.Helper()
	c.member(id).socket().Freeze()
}

// Thaw ends a freeze, if there is one. The packets that waited go on at once.
func (c *Cluster) Thaw(id string) {
	c.t.Helper()
	c.member(id).socket().Thaw()
}
