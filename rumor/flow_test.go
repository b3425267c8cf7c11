package rumor_test

import (
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/lab/sim"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// hold is the stated time for which one that is stuck holds up the others.
const hold = 3200 * ms

// longestWait returns the longest time between two accepted messages.
func (c *cluster) longestWait(from int) (longest time.Duration) {
	for i := from + 1; i < len(c.sent); i++ {
		longest = max(longest, c.sent[i].at-c.sent[i-1].at)
	}
	return longest
}

func TestASlowLinkSlowsTheSenderAndLosesNothing(t *testing.T) {
	const keep = 256 << 10
	c := settled(t, "path:4", sim.Config{Bandwidth: 1 << 20, Tune: retain(keep, time.Hour)})
	c.send(0, 2000, 4<<10)
	if c.waiting == 0 {
		c.fatalf("all was accepted at once")
	}
	for c.waiting > 0 {
		c.Run(100 * ms)
		for i := range c.Nodes {
			if s := c.stats(i); s.Bytes > 2*keep {
				c.fatalf("node %d holds %d bytes, with a retention of %d", i, s.Bytes, keep)
			}
		}
	}
	c.await(5 * time.Second)
}

func TestAStuckPeerHoldsUpOthersOnce(t *testing.T) {
	for name, stick := range map[string]func(*cluster){
		"paused": func(c *cluster) { c.Nodes[3].Pause(20 * time.Second) },
		"not reading": func(c *cluster) { // its heartbeats go on
			c.Stall(2, 3, wire.LaneRumor, 20*time.Second)
			c.Stall(2, 3, wire.LaneBulk, 20*time.Second)
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := settled(t, "path:4", sim.Config{Tune: retain(256<<10, time.Hour)})
			c.send(0, 1, 32)
			c.Run(5 * time.Second)
			stick(c)
			c.send(0, 1000, 4<<10)
			c.await(hold+time.Second, 0, 1, 2)
			if wait := c.longestWait(1); wait < time.Second || wait > hold {
				c.fatalf("the sender waited %v, want about 3s", wait)
			}
			c.Run(30 * time.Second)
			if r := c.readers[3]; r.missed == 0 || r.got+r.missed != len(c.sent) {
				c.fatalf("the stuck node got %d and was told of %d of %d", r.got, r.missed, len(c.sent))
			}
		})
	}
}

func TestABriefStallLosesNothing(t *testing.T) {
	c := settled(t, "path:4", sim.Config{Tune: retain(256<<10, time.Hour)})
	c.send(0, 1, 32)
	c.Run(5 * time.Second)
	c.Nodes[3].Pause(2 * time.Second)
	c.send(0, 1000, 4<<10)
	c.await(5 * time.Second)
}

func TestSlowSubscribers(t *testing.T) {
	const keep, count = 256 << 10, 1000
	run := func(t *testing.T, node int, readEvery time.Duration) (*cluster, *reader) {
		c := settled(t, "path:3", sim.Config{Tune: retain(keep, time.Hour)})
		next, r := c.manual(node, topic, false), c.newReader(node)
		c.send(0, count, 4<<10)
		for r.got+r.missed < count && c.Now() < time.Hour {
			c.Run(readEvery)
			if s := c.stats(node).Subscriptions[1]; s.Bytes > 2*keep {
				c.fatalf("the subscription holds %d bytes, with a retention of %d", s.Bytes, keep)
			}
			if d, ok := next(); ok {
				r.take(d)
			}
		}
		c.await(time.Second)
		if wait := c.longestWait(0); r.got+r.missed != count || wait > hold {
			c.fatalf("it got %d and was told of %d of %d; the sender waited %v", r.got, r.missed, count, wait)
		}
		return c, r
	}
	for name, node := range map[string]int{"local": 0, "remote": 2} {
		t.Run("steady "+name, func(t *testing.T) {
			if c, r := run(t, node, 10*ms); r.missed > 0 {
				c.fatalf("it missed %d messages", r.missed)
			}
		})
		t.Run("stuck "+name, func(t *testing.T) {
			c, r := run(t, node, time.Second)
			if took := c.sent[count-1].at - c.sent[0].at; r.missed == 0 || took > hold+time.Second {
				c.fatalf("it missed %d messages, and sending took %v", r.missed, took)
			}
		})
	}
}

func TestALoneNodeKeepsOnlyItsRetention(t *testing.T) {
	const keep = 64 << 10
	c := start(t, "path:2", sim.Config{Tune: retain(keep, time.Hour)})
	c.Nodes[1].Kill()
	for range 100 {
		c.send(0, 100, 100)
		if s := c.stats(0); c.waiting > 0 || s.Bytes > keep {
			c.fatalf("%d messages wait, and the node holds %+v", c.waiting, s)
		}
		c.Run(10 * ms)
	}
	c.restart(1)
	c.Run(5 * time.Second)
	if r, kept := c.readers[1], keep/229; r.got != kept || r.missed != len(c.sent)-kept {
		c.fatalf("its first peer got %d and was told of %d, want the last %d of %d", r.got, r.missed, kept, len(c.sent))
	}
}

func TestBulkDoesNotHoldUpSmallMessagesOrExchanges(t *testing.T) {
	for name, bulk := range map[string][2]int{"one large message": {1, 10 << 20}, "a backlog": {10 << 10, 1 << 10}} {
		t.Run(name, func(t *testing.T) {
			c := settled(t, "path:4", sim.Config{Bandwidth: 1 << 20})
			c.sendFromAll()
			c.Run(5 * time.Second)
			c.send(0, bulk[0], bulk[1])
			for round := range uint64(8) {
				c.Run(time.Second)
				began := c.Now()
				c.send(1, 1, 32)
				if err := c.Round("x", round, 32, 0); err != nil || c.Now()-began > 10*ms {
					c.fatalf("an exchange took %v: %v", c.Now()-began, err)
				}
				c.Run(10 * ms)
				if c.readers[3].from["1"] != int(round)+2 {
					c.fatalf("small message %d has not arrived after %v", round, c.Now()-began)
				}
			}
			if c.readers[3].got == len(c.sent) {
				c.fatalf("the bulk was through too soon to be in the way")
			}
			c.await(time.Minute)
		})
	}
}

func TestTheLargestPayloadCrossesAGraphAmongSmallOnes(t *testing.T) {
	graphtest.Long(t)
	c := settled(t, "grid:3:2", sim.Config{Bandwidth: 100 << 20})
	c.send(0, 2, wire.MaxPayload)
	c.chatter(6*time.Second, 100*ms)
	c.await(time.Minute)
	if got := c.Totals(func(c proto.Counters) uint64 { return c.BroadcastDuplicates }); c.bytes() > 11*wire.MaxPayload {
		c.fatalf("%d MiB and %d duplicates were sent for 10 deliveries of 64 MiB", c.bytes()>>20, got)
	}
}
