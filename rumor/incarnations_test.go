package rumor_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/sim"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/rumor"
)

// story reads all that waits, as the first byte of each message with a repeat left
// out, and a "!" after one that is superseded.
func story(next func() (rumor.Delivery, bool)) string {
	var parts []string
	for d, ok := next(); ok; d, ok = next() {
		switch {
		case d.GapFrom > 0:
			parts = append(parts, "gap")
		case d.Superseded:
			parts = append(parts, string(d.Payload[0])+"!")
		default:
			parts = append(parts, string(d.Payload[0]))
		}
	}
	return fmt.Sprint(slices.Compact(parts))
}

// say has a node broadcast messages that start with a letter.
func (c *cluster) say(node int, topic string, letter byte, count, size int) {
	for range count {
		payload := make([]byte, size)
		payload[0] = letter
		if !c.RunUntil(time.Minute, func() bool { return c.Nodes[node].Publish(topic, payload) }) {
			c.fatalf("node %d's broadcast was not accepted", node)
		}
		c.Run(0)
	}
}

func (c *cluster) expectStory(next func() (rumor.Delivery, bool), want string) {
	c.t.Helper()
	if got := story(next); got != want {
		c.fatalf("the subscriber got %s, want %s", got, want)
	}
}

func TestASubscriberThatWasCutOffGetsTheRunsInOrder(t *testing.T) {
	for _, spec := range []string{"path:3", "path:5", "clique:4", "grid:3:3"} {
		for seed := range seeds(4, 40) {
			c := settled(t, spec, sim.Config{Seed: seed, Jitter: 20 * ms, Bandwidth: mib})
			last := len(c.Nodes) - 1
			next := c.manual(last, "v", false)
			c.Isolate(last)
			c.Run(5 * time.Second)
			for i, letter := range []byte("abc") {
				// A new run's clock may be behind or ahead of the old one's.
				c.Nodes[0].Start()
				c.Nodes[0].JumpClock(time.Duration(c.rand.IntN(3)) * time.Hour)
				c.say(0, "v", letter, []int{10, 1, 1}[i], []int{10 * kib, 100 * kib, 1}[i])
				c.Run(2 * time.Second)
			}
			if seed%2 == 0 {
				c.Nodes[0].Kill()
			}
			c.HealAll()
			c.Run(10 * time.Second)
			c.expectStory(next, "[a b c]")
			c.expectStory(c.manual(last, "v", false), "[a b c]")
		}
	}
}

func TestANewRunDoesNotOvertakeABacklogOnAThinLink(t *testing.T) {
	c := settled(t, "clique:3", sim.Config{Paths: throttled(2, mbit)})
	next := c.manual(2, "v", false)
	c.say(0, "v", 'a', 40, 32*kib)
	c.Run(100 * ms)
	c.Nodes[0].Start()
	c.say(0, "v", 'b', 1, 1)
	c.Run(time.Minute)
	c.expectStory(next, "[a b]")
}

func TestARunThatTurnsUpTooLateIsMarked(t *testing.T) {
	for _, alive := range []bool{true, false} {
		c := settled(t, "star:3", sim.Config{}) // the hub sends
		next, other := c.manual(2, "v", false), c.manual(2, "w", false)
		c.Isolate(2)
		c.Run(5 * time.Second)
		c.say(0, "v", 'a', 1, 1)
		c.say(0, "w", 'a', 1, 1)
		c.Run(time.Second)
		c.HealAll()
		c.Isolate(1)
		c.Nodes[0].Start()
		c.say(0, "v", 'b', 1, 1)
		c.Run(10 * time.Second)
		if !alive {
			c.Nodes[0].Start()
			c.Run(10 * time.Second)
		}
		c.HealAll()
		c.Run(10 * time.Second)
		c.expectStory(next, "[b a!]")
		c.expectStory(other, "[a]")
		c.expectStory(c.manual(2, "v", false), "[a b]")
	}
}

func TestARunThatOutlivesItsSuccessorIsNotMarkedForEver(t *testing.T) {
	r, b := broadcastRig(t)
	next := r.subscribe(b)
	r.accepts(routed(run(1, 0, letter('a'))), 0)
	r.accepts(routed(run(2, 0, letter('b'))), 0)
	r.accepts(run(1, 1, letter('c')), 0)
	r.accepts(unrouted(2, 1), 0)
	r.now += 11 * time.Second
	r.accepts(run(1, 2, letter('d')), 0)
	if got, want := story(next), "[a b c! d]"; got != want {
		t.Fatalf("got %s, want %s", got, want)
	}
}

// uptime says of a frame's run how long its sender has been up.
func uptime(d time.Duration, f *wire.Rumor) *wire.Rumor {
	f.Runs[0].Uptime = uint64(d/ms) + 1
	return f
}

func TestAnOldRunThatIsOfferedLateGoesAheadOfTheRestOfTheNewOne(t *testing.T) {
	r, b := broadcastRig(t)
	next := r.subscribe(b)
	r.accepts(routed(run(2, 0, letter('b'))), 0)
	r.accepts(unrouted(1, 1), 0)
	r.accepts(uptime(time.Minute, run(1, 0)), 0)
	r.accepts(run(2, 1, letter('c')), 0) // it has overtaken the old run, and is sent again
	r.accepts(run(1, 0, letter('a')), 0)
	r.accepts(run(2, 1, letter('c')), 0)
	if got, want := story(next), "[b a! c]"; got != want {
		t.Fatalf("got %s, want %s", got, want)
	}
}

func TestARunThatStillSendsDoesNotStarveItsSuccessor(t *testing.T) {
	r, b := broadcastRig(t)
	next := r.subscribe(b)
	r.accepts(routed(run(1, 0, letter('a'))), 0)
	r.accepts(routed(run(2, 0, letter('b'))), 0)
	r.now += 11 * time.Second
	r.accepts(run(1, 1, letter('c')), 0)
	r.accepts(unrouted(1, 100), 0)
	r.accepts(run(2, 1, letter('d')), 0)
	if got, want := story(next), "[a b c! d]"; got != want {
		t.Fatalf("got %s, want %s", got, want)
	}
}

// A gap may be put off at each hop, in case the messages come another way.
func TestANewRunDoesNotWaitForAGapInAnOldOne(t *testing.T) {
	r, b := broadcastRig(t)
	next := r.subscribe(b)
	r.accepts(run(1, 0, letter('a')), 0)
	r.fromDeaf(&wire.Rumor{Reports: []wire.Progress{{Origin: 1, Have: 2, Floor: 2}}})
	r.accepts(routed(run(2, 0, letter('b'))), 0)
	if got, want := story(next), "[a b]"; got != want {
		t.Fatalf("got %s, want %s", got, want)
	}
}
