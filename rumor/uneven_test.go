package rumor_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/lab/sim"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	kib  = 1 << 10
	mbit = 125_000 // bytes a second
)

// throttled is a LAN on which one node has a line of that rate each way.
func throttled(node, rate int) func(from, to int) sim.Path {
	in := []*sim.Bottleneck{{Bandwidth: rate, Queue: 100 * ms}}
	out := []*sim.Bottleneck{{Bandwidth: rate, Queue: 100 * ms}}
	return func(from, to int) sim.Path {
		switch node {
		case from:
			return sim.Path{Delay: ms, Via: out}
		case to:
			return sim.Path{Delay: ms, Via: in}
		}
		return sim.Path{Delay: ms}
	}
}

func TestAThinLinkLosesNothingHoweverLongAMessageTakes(t *testing.T) {
	for _, tc := range []struct {
		spec                    string
		thin, rate, size, count int
		senders                 []int
	}{
		{"path:2", 1, 2 * mbit, mib, 12, []int{0}},
		{"path:4", 3, mbit / 8, 640 * kib, 8, []int{0}}, // 42 s a message, behind two relays
		{"path:3", 1, mbit, 512 * kib, 4, []int{0, 2}},
		{"clique:5", 4, mbit / 2, 512 * kib, 3, []int{0, 1, 2, 3}},
		{"grid:3:3", 4, mbit, 700 * kib, 8, []int{0}},
	} {
		t.Run(fmt.Sprint(tc.spec, "/", tc.rate), func(t *testing.T) {
			c := settled(t, tc.spec, sim.Config{Paths: throttled(tc.thin, tc.rate), Tune: retain(256*kib, time.Minute)})
			for _, sender := range tc.senders {
				c.send(sender, tc.count, tc.size)
			}
			onWire := time.Duration(len(tc.senders)*tc.count*tc.size) * time.Second / time.Duration(tc.rate)
			t.Logf("took %v, of which the bytes take %v", c.await(3*onWire).Round(ms), onWire.Round(ms))
		})
	}
}

func TestAReaderAtThePaceHoldsAnyNumberOfSenders(t *testing.T) {
	const keep, quota = 256 * kib, 128 * kib
	for _, tc := range []struct{ senders, size int }{{2, 4 * kib}, {2, 90 * kib}, {12, 16 * kib}, {40, 60 * kib}} {
		t.Run(fmt.Sprint(tc), func(t *testing.T) {
			c := settled(t, fmt.Sprint("star:", tc.senders+1), sim.Config{Tune: retain(keep, time.Hour)})
			next, r := c.manual(1, topic, false), c.newReader(1)
			each := max(3, 4*keep/tc.size/tc.senders)
			for sender := range tc.senders {
				c.send(sender+1, each, tc.size)
			}
			for r.got+r.missed < each*tc.senders && c.Now() < time.Hour {
				c.Run(3 * time.Second * time.Duration(tc.size+129) / quota)
				if d, ok := next(); ok {
					r.take(d)
				}
			}
			if r.got != each*tc.senders {
				c.fatalf("the reader got %d and missed %d of %d", r.got, r.missed, each*tc.senders)
			}
		})
	}
}

// Each sender has room for one message, and together they are far over any bound.
func TestACrowdOfSendersIsRefusedAndNotDropped(t *testing.T) {
	const senders = 300
	payload := make([]byte, mib)
	r, b := broadcastRig(t)
	r.LinkDown(r.now, "deaf")
	next := r.subscribe(b)
	got := map[uint64]bool{}
	for round := 0; len(got) < senders; round++ {
		for origin := uint64(1); origin <= senders; origin++ {
			f := run(origin, 0, wire.Message{Topic: topic, Payload: payload})
			if f.Runs[0].ID = fmt.Sprint(origin); !got[origin] {
				if err := r.Receive(r.now, "bad", f); err != nil {
					t.Fatal(err)
				}
			}
		}
		if held := b.Stats().Subscriptions[0].Bytes; held > 132*mib || round > 3 {
			t.Fatalf("in round %d the subscription holds %d MiB, and has read %d", round, held/mib, len(got))
		}
		for d, ok := next(); ok; d, ok = next() {
			if got[d.Incarnation] = true; d.GapFrom > 0 {
				t.Fatalf("got the gap %+v", d)
			}
		}
	}
}

func TestNodesCrowdedWithEachOthersMessagesCarryOn(t *testing.T) {
	graphtest.Long(t)
	c := settled(t, "barbell:12", sim.Config{Bandwidth: 200 * mib, Tune: retain(mib, time.Hour)})
	for i := range c.Nodes {
		c.send(i, 1, 24*mib)
	}
	t.Logf("took %v", c.await(20*time.Second))
}

func TestAChangeOfParentLosesNothing(t *testing.T) {
	// Node 2 first hears node 0 by way of node 1, and then over their own slow link.
	paths := func(from, to int) sim.Path {
		if from != 1 && to != 1 {
			return sim.Path{Delay: 100 * ms}
		}
		return sim.Path{Delay: ms / 2}
	}
	for after := time.Duration(0); after <= 400*ms; after += 25 * ms {
		c := settled(t, "clique:3", sim.Config{Paths: paths, Tune: retain(128*kib, time.Hour)})
		c.send(0, 1, 32)
		c.Run(after)
		c.send(0, 48, 16*kib)
		c.await(10 * time.Second)
	}
}

func TestASlowNodeThatLosesItsParentMissesNothing(t *testing.T) {
	for name, lose := range map[string]func(c *cluster, parent int){
		"crash": func(c *cluster, parent int) { c.Nodes[parent].Kill() },
		"shutdown": func(c *cluster, parent int) {
			if done, err := c.drain(parent, time.Minute); !done || err != nil {
				c.fatalf("drained: %t, %v", done, err)
			}
			c.Nodes[parent].Close()
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := settled(t, "grid:2:2", sim.Config{Paths: throttled(3, 2*mbit), Tune: retain(128*kib, time.Hour)})
			c.send(0, 200, 16*kib)
			c.Run(3 * time.Second)
			parent, _ := c.Nodes[3].Engine.Broadcast().NextHop("0")
			lose(c, c.Node(parent).Index)
			c.await(time.Minute)
		})
	}
}
