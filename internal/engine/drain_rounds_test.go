package engine_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/lab/sim"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// A roundKind is Exchange or Gather.
type roundKind struct {
	name  string
	start func(*engine.Engine, proto.Time, proto.Request) (proto.Call, error)
	lane  wire.Lane
}

// onRounds runs a test for Exchange and for Gather, between nodes of today and between
// ones that take each other for released. Node 0 has met node 1 in round 0. Read counts
// the bytes of payloads that node 1 has been handed.
func onRounds(t *testing.T, cfg sim.Config, test func(t *testing.T, c *traffic, kind roundKind, read *int)) {
	for _, kind := range []roundKind{
		{"Exchange", (*engine.Engine).Exchange, wire.LaneExchange}, {"Gather", (*engine.Engine).Gather, wire.LaneGather},
	} {
		for _, released := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s/released=%t", kind.name, released), func(t *testing.T) {
				read := 0
				cfg.Tap = func(from, to int, f wire.Frame, size int) wire.Frame {
					if to == 1 {
						read += payloadBytes(f)
					}
					if released {
						return asReleased(from, to, f, size)
					}
					if isFallback(f) {
						t.Errorf("%+v crossed a link between nodes that drain", f)
					}
					return f
				}
				c := settledTraffic(t, cfg, graphtest.Load(t, "path:2"))
				c.give(kind, 0, 0, 0)
				c.give(kind, 1, 0, 0)
				c.Run(time.Second)
				test(t, c, kind, &read)
			})
		}
	}
}

func payloadBytes(f wire.Frame) (bytes int) {
	switch f := f.(type) {
	case *wire.Payloads:
		for _, item := range f.Items {
			bytes += len(item.Payload)
		}
	case *wire.Gather:
		for _, part := range f.Parts {
			for _, share := range part.Shares {
				bytes += len(share.Payload)
			}
		}
	}
	return bytes
}

func isFallback(f wire.Frame) bool {
	_, receipt := f.(*wire.Receipt)
	g, gather := f.(*wire.Gather)
	return receipt || gather && (g.Ask || g.Answer)
}

// give starts a round on a node, which waits for nobody.
func (c *traffic) give(kind roundKind, node int, round uint64, size int) {
	c.t.Helper()
	req := proto.Request{Round: round, Payload: make([]byte, size), From: map[string]bool{}}
	if err := c.Nodes[node].Call(kind.start, req, time.Second, func(proto.Outcome) {}); err != nil {
		c.t.Fatal(err)
	}
}

// The link takes far longer than the time after which a marker may jump a queue.
func TestShutdownWaitsForRoundsOnAThinLink(t *testing.T) {
	const rounds, size = 10, 200 << 10
	onRounds(t, sim.Config{Bandwidth: 100 << 10}, func(t *testing.T, c *traffic, kind roundKind, read *int) {
		for round := range uint64(rounds) {
			c.give(kind, 0, round+1, size)
		}
		if took := c.shutdown(time.Minute, 0); *read != rounds*size {
			t.Errorf("the node left after %v, when its peer had read %d bytes of %d", took, *read, rounds*size)
		}
	})
}

func TestShutdownWaitsForAPeerThatIsSlowToReadARound(t *testing.T) {
	for name, hold := range map[string]func(*traffic, wire.Lane){
		"paused":  func(c *traffic, _ wire.Lane) { c.Nodes[1].Pause(2 * time.Second) },
		"stalled": func(c *traffic, lane wire.Lane) { c.Stall(0, 1, lane, 10*time.Second) },
	} {
		t.Run(name, func(t *testing.T) {
			onRounds(t, sim.Config{}, func(t *testing.T, c *traffic, kind roundKind, read *int) {
				hold(c, kind.lane)
				c.give(kind, 0, 1, 100)
				if took := c.shutdown(11*time.Second, 0); *read != 100 {
					t.Errorf("the node left after %v, when its peer had read %d bytes of 100", took, *read)
				}
			})
		})
	}
}

func TestNodesThatLeaveTogetherConfirmEachOthersRounds(t *testing.T) {
	onRounds(t, sim.Config{}, func(t *testing.T, c *traffic, kind roundKind, read *int) {
		c.give(kind, 0, 1, 100)
		c.give(kind, 1, 1, 100)
		if c.shutdown(300*ms, 0, 1); *read != 100 {
			t.Errorf("%d bytes of 100 were read", *read)
		}
	})
}
