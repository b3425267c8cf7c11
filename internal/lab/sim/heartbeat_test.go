package sim

import (
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// idlePair returns two linked nodes, the second of which started that much later.
func idlePair(t *testing.T, delay, later time.Duration) *Sim {
	s := New(Config{Graph: graphtest.Load(t, "clique:2"), Seed: 1, Delay: delay})
	s.Nodes[0].Start()
	s.Run(later)
	s.Nodes[1].Start()
	s.Run(10 * time.Second)
	return s
}

// Both ends send heartbeats until the link is calm, and must then not both wait for the other.
func TestNoTurnIsMissedWhenALinkBecomesCalm(t *testing.T) {
	for seed := range uint64(5) {
		probes := 0
		s := New(Config{Graph: graphtest.Load(t, "clique:8"), Seed: seed, Delay: 5 * ms, Tap: func(_, _ int, f wire.Frame, _ int) wire.Frame {
			if beat, ok := f.(*wire.Heartbeat); ok && beat.Echo {
				probes++
			}
			return f
		}})
		for _, n := range s.Nodes {
			n.Start()
			s.Run(time.Duration(30+20*seed) * ms)
		}
		if s.Run(20 * time.Second); probes > 0 {
			t.Errorf("seed %d: %d links were probed", seed, probes)
		}
	}
}

func TestTheEndsOfACalmLinkTakeTurns(t *testing.T) {
	for _, test := range []struct {
		delay       time.Duration
		loss        float64
		least, most uint64 // heartbeats in 100 s
	}{
		{time.Millisecond, 0, 100, 115},
		{90 * time.Millisecond, 0, 100, 115},
		{200 * time.Millisecond, 0, 200, 200},
		{time.Millisecond, 0.3, 190, 230},
	} {
		for _, later := range []time.Duration{0, 30 * time.Millisecond, 140 * time.Millisecond} {
			s := idlePair(t, test.delay, later)
			for from := range 2 {
				s.SetPath(from, 1-from, Path{Delay: test.delay, Loss: test.loss})
			}
			s.Run(20 * time.Second)
			frames := func() uint64 { return s.Totals(func(c proto.Counters) uint64 { return c.FramesSent }) }
			before := frames()
			s.Run(100 * time.Second)
			if sent := frames() - before; sent < test.least || sent > test.most {
				t.Errorf("%+v, started %v apart: %d frames", test, later, sent)
			}
		}
	}
}

// Whoever's turn it is, an outage is survived, and a death or a hang is noticed in time.
func TestTakingTurnsKeepsTheLinkTimeout(t *testing.T) {
	const noticed = 4800 * time.Millisecond
	for phase := time.Duration(0); phase < 2*time.Second; phase += 70 * time.Millisecond {
		for node := range 2 {
			for name, fault := range map[string]func(*Sim){
				"death": func(s *Sim) { s.Nodes[node].Kill() },
				"hang":  func(s *Sim) { s.Stall(node, 1-node, wire.LaneControl, time.Minute) },
			} {
				s := idlePair(t, 5*time.Millisecond, 30*time.Millisecond)
				s.Run(phase)
				fault(s)
				if !s.RunUntil(noticed, func() bool { return s.Nodes[1-node].Engine.Links() == 0 }) {
					t.Errorf("the %s of node %d at %v is not noticed", name, node, phase)
				}
			}
			s := idlePair(t, 5*time.Millisecond, 30*time.Millisecond)
			s.Run(phase)
			links := s.Links
			s.Isolate(node)
			s.Run(3500 * time.Millisecond)
			s.HealAll()
			if s.Run(10 * time.Second); s.Links != links {
				t.Errorf("an outage of node %d at %v has ended the link", node, phase)
			}
		}
	}
}
