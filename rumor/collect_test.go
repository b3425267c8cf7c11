package rumor_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/sim"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/rumor"
)

func letter(b byte) wire.Message { return wire.Message{Topic: topic, Payload: []byte{b}} }

// routed adds to a frame the report of a sender that is its run's origin.
func routed(f *wire.Rumor) *wire.Rumor {
	f.Reports = append(f.Reports, wire.Progress{Origin: f.Runs[0].Origin, Seqno: 1, Depth: 1})
	return f
}

func unrouted(origin, have uint64) *wire.Rumor {
	return &wire.Rumor{Reports: []wire.Progress{{Origin: origin, Have: have, Seqno: 1}}}
}

// age lets time pass on every node at once, with no heartbeats to simulate.
func (c *cluster) age(d time.Duration) {
	for _, n := range c.Nodes {
		n.JumpClock(d)
	}
	c.Run(70 * time.Second)
}

func TestALongPartitionEndsInAGapForThoseWhoWereListening(t *testing.T) {
	for _, apart := range []time.Duration{20 * time.Minute, 24 * time.Hour, 400 * 24 * time.Hour} {
		c := settled(t, "path:5", sim.Config{})
		open, newOnly, other := c.manual(4, "v", false), c.manual(4, "v", true), c.manual(4, "w", false)
		c.Cut(2, 3)
		c.Cut(3, 2)
		c.Run(time.Second)
		c.say(0, "v", 'a', 2, 1)
		c.Run(time.Second)
		c.restart(0)
		c.age(apart)
		// None of those who saw the messages lives to tell of them.
		for node := range 4 {
			c.restart(node)
			c.Run(5 * time.Second)
		}
		late := c.manual(3, "v", false)
		c.HealAll()
		c.Run(20 * time.Second)
		c.expectSpans(open, [2]uint64{1, 2})
		c.expectSpans(newOnly, [2]uint64{1, 2})
		c.expectSpans(other)
		c.expectSpans(late)
		c.expectSpans(c.manual(4, "v", false))
	}
}

func TestASubscriptionIsToldOfAnOriginThatOnlySeemedGone(t *testing.T) {
	c := settled(t, "path:3", sim.Config{})
	c.say(0, "v", 'a', 2, 1)
	early := c.manual(2, "v", false)
	c.Run(time.Second)
	c.Isolate(0)
	c.Run(10 * time.Second)
	c.age(time.Hour)
	late, other := c.manual(2, "v", false), c.manual(2, "w", false)
	c.expectSpans(late)
	c.HealAll()
	c.Run(10 * time.Second)
	c.expectSpans(late, [2]uint64{1, 2})
	c.expectSpans(early, [2]uint64{0, 1}, [2]uint64{0, 2})
	c.expectSpans(other)
}

func TestANewLinkDoesNotRepeatTheRetiredOrigins(t *testing.T) {
	c := settled(t, "path:3", sim.Config{})
	for range 200 {
		c.send(0, 1, 32)
		c.await(3*time.Second, 1, 2)
		c.restart(0)
	}
	c.Run(time.Minute)
	c.age(time.Hour)
	before := c.bytes()
	c.Reset(1, 2)
	c.Run(time.Second)
	if sent := c.bytes() - before; !c.Nodes[1].Engine.Linked("2") || sent > 1500 {
		c.fatalf("a new link took %d bytes, with 200 origins retired", sent)
	}
}

func TestOriginsForgottenDuringAPartitionMakeOneGap(t *testing.T) {
	r, b := broadcastRig(t)
	for origin := range uint64(5000) {
		f := run(1+origin, 0, wire.Message{Topic: "other"})
		f.Runs[0].ID = fmt.Sprint(origin)
		r.accepts(f, 0)
	}
	r.LinkDown(r.now, "bad")
	r.LinkDown(r.now, "deaf")
	for ; r.now < time.Hour; r.now += time.Second {
		r.Tick(r.now)
	}

	env := testEnv()
	env.ID = "far"
	far := rumor.NewBroadcast(env, rumor.Retention{}, noRoutes{}, func() {})
	open, _ := far.Subscribe(0, topic, false, func() {})
	late, _ := far.Subscribe(r.now, topic, false, func() {})
	b.LinkUp(r.now, "far")
	far.LinkUp(r.now, "self")
	for busy := true; busy; {
		busy = r.pass(b, "self", far, "far") || r.pass(far, "far", b, "self")
	}
	if got := spans(func() (rumor.Delivery, bool) { return open.Next(r.now) }); len(got) != 1 || got[0][0] != 1 {
		t.Errorf("the subscription that was open got %v, want one gap", got)
	}
	if d, ok := late.Next(r.now); ok {
		t.Errorf("the later subscription got %+v", d)
	}
	far.Tick(r.now + 2*time.Minute)
	r.holdsAtMost(10 * mib)
}

// pass hands one machine's frames to another, and reports whether there were any.
func (r *rig) pass(from *rumor.Broadcast, fromID string, to *rumor.Broadcast, toID string) (passed bool) {
	for f := from.Next(r.now, toID, wire.LaneRumor); f != nil; f = from.Next(r.now, toID, wire.LaneRumor) {
		if err := to.Receive(r.now, fromID, f); err != nil {
			r.t.Fatal(err)
		}
		passed = true
	}
	return passed
}
