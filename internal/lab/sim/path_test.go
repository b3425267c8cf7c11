package sim

import (
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	ms   = time.Millisecond
	rate = 250_000
)

// A timed cluster notes when each request arrives.
type timed struct {
	*Sim
	arrived map[string]time.Duration // by service
}

func newTimed(t *testing.T, spec string, p Path) *timed {
	c := &timed{arrived: map[string]time.Duration{}}
	c.Sim = Start(Config{
		Graph: graphtest.Load(t, spec), Seed: 1, Paths: func(int, int) Path { return p },
		Tap: func(_, _ int, f wire.Frame, _ int) wire.Frame {
			if r, ok := f.(*wire.Request); ok {
				c.arrived[r.Service] = c.Now()
			}
			return f
		},
	})
	settle(t, c.Sim)
	return c
}

// send puts one frame on the request lane, and returns a wait for its arrival.
func (c *timed) send(from, to, size int, service string) (took func() time.Duration) {
	began := c.Now()
	c.Nodes[from].Do(func(now proto.Time, e *engine.Engine) {
		e.Requests().Start(now, c.Nodes[to].ID, service, make([]byte, size), func(*wire.Response) {})
	})
	return func() time.Duration {
		c.RunUntil(time.Minute, func() bool { return c.arrived[service] > 0 })
		return c.arrived[service] - began
	}
}

func within(t *testing.T, what string, got, low, high time.Duration) {
	t.Helper()
	if got < low || got > high {
		t.Errorf("%s: %v, want %v to %v", what, got, low, high)
	}
}

func TestEachDirectionHasItsOwnPath(t *testing.T) {
	c := newTimed(t, "path:2", Path{Delay: ms})
	c.SetPath(0, 1, Path{Delay: 80 * ms})
	within(t, "there", c.send(0, 1, 10, "a")(), 80*ms, 80*ms)
	within(t, "back", c.send(1, 0, 10, "b")(), ms, ms)
	within(t, "the round trip", host{c.Nodes[0]}.RTT("1"), 81*ms, 81*ms)
}

func TestLanesShareALinkInTurn(t *testing.T) {
	c := newTimed(t, "path:2", Path{Delay: 10 * ms, Bandwidth: rate, Queue: 100 * ms})
	c.Nodes[0].Publish("bulk", make([]byte, 2*rate))
	c.Run(500 * ms)
	within(t, "lag", host{c.Nodes[0]}.Lag("1"), 50*ms, 130*ms)
	within(t, "a small frame", c.send(0, 1, 10, "small")(), 60*ms, 170*ms)
	within(t, "half a second's worth", c.send(0, 1, rate/2, "half")(), time.Second, 1200*ms)
}

func TestLinksShareABottleneckEvenly(t *testing.T) {
	c := newTimed(t, "clique:4", Path{Delay: 10 * ms, Via: []*Bottleneck{{Bandwidth: rate, Queue: 100 * ms}}})
	for _, took := range []func() time.Duration{c.send(0, 1, 2*rate, "a"), c.send(0, 2, 2*rate, "b"), c.send(3, 1, 2*rate, "c")} {
		within(t, "one of three", took(), 5500*ms, 6200*ms)
	}
}

func TestLossCostsTimeAndNoFrame(t *testing.T) {
	c := newTimed(t, "path:2", Path{Delay: 25 * ms, Loss: 0.02})
	within(t, "two seconds' worth", c.send(0, 1, 2*c.Rate(0, 1), "a")(), 2*time.Second, 2300*ms)
}

func TestAPathChangesUnderAFrame(t *testing.T) {
	c := newTimed(t, "path:2", Path{Delay: ms, Bandwidth: rate / 10})
	took := c.send(0, 1, 4*rate, "a")
	c.Run(time.Second)
	c.SetPath(0, 1, Path{Delay: ms})
	within(t, "the frame", took(), time.Second, 1100*ms)
}

func TestTrafficShowsWhetherALargeFrameMoves(t *testing.T) {
	for name, stop := range map[string]func(*timed){
		"frozen": func(c *timed) { c.Nodes[1].Pause(time.Minute) },
		"dead":   func(c *timed) { c.Nodes[1].Kill() },
		"cut":    func(c *timed) { c.Isolate(1) },
		"stalled": func(c *timed) {
			c.Stall(0, 1, wire.LaneRequest, time.Minute)
			c.Stall(0, 1, wire.LaneControl, time.Minute)
			c.Stall(1, 0, wire.LaneControl, time.Minute)
		},
	} {
		c := newTimed(t, "path:2", Path{Delay: 10 * ms, Bandwidth: rate, Queue: 40 * ms})
		c.send(0, 1, 4*rate, "a")
		// step returns what a fifth of a second adds at the sender.
		step := func() (sent, received uint64) {
			s0, r0 := host{c.Nodes[0]}.Traffic("1")
			c.Run(200 * ms)
			s1, r1 := host{c.Nodes[0]}.Traffic("1")
			return s1 - s0, r1 - r0
		}
		step()
		for range 5 {
			_, before := host{c.Nodes[1]}.Traffic("0")
			sent, acks := step()
			_, after := host{c.Nodes[1]}.Traffic("0")
			if min(sent, after-before) < rate/6 || max(sent, after-before) > rate/4 || acks == 0 || acks > sent/20 {
				t.Errorf("%s: %d bytes left, %d arrived and %d came back", name, sent, after-before, acks)
			}
		}
		stop(c)
		step()
		if _, received := step(); received != 0 {
			t.Errorf("%s: %d bytes came back", name, received)
		}
	}
}
