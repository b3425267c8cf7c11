package sim

import (
	"time"

	"github.com/earshot-go/earshot/internal/wire"
)

// ackSize is the bytes of a packet that only acknowledges, and what any other
// packet adds to its frames.
const ackSize = 30

// Traffic counts packets as they leave and arrive, acknowledgements included.
func (h host) Traffic(id string) (sent, received uint64) {
	e := h.n.ends[id]
	return e.sent, e.received
}

// Losses counts the packets of frames that have arrived, and the tries that they took.
func (h host) Losses(id string) (sent, lost uint64) {
	e := h.n.ends[id]
	return e.packets + e.lostPackets, e.lostPackets
}

func onWire(bytes int) uint64 { return uint64(bytes + packets(bytes)*ackSize) }

// count records that bytes from this end have arrived. Every second packet is
// acknowledged, and the acknowledgement takes no time.
func (e *end) count(bytes int) {
	acks := uint64((packets(bytes) + 1) / 2 * ackSize)
	e.other.received += onWire(bytes)
	e.packets += uint64(packets(bytes))
	for i, loss := 0, e.path().Loss; loss > 0 && i < packets(bytes); i++ {
		if e.node.sim.noise.Float64() < loss {
			e.lostPackets++
		}
	}
	e.other.sent += acks
	if e.node.sim.passes(e.other.node, e.node) {
		e.received += acks
	}
}

// Lag is the mean jitter of a round trip, and its time in queues.
func (h host) Lag(id string) time.Duration {
	e := h.n.ends[id]
	return e.lag() + e.other.lag()
}

func (e *end) lag() time.Duration {
	p, now := e.path(), e.node.sim.now
	return p.Jitter/2 + max(p.queued(now), e.own.freeAt-now)
}

// Moving reports whether a lane from one node to another has bytes on their way,
// and is neither stalled nor waiting for a cut or a pause to end.
func (s *Sim) Moving(from, to int, id wire.Lane) bool {
	e := s.Nodes[from].ends[s.Nodes[to].ID]
	if e == nil || e.other.closed {
		return false
	}
	l := &e.lanes[id]
	if len(l.flights) > 0 && l.flights[0].at < s.now {
		return false
	}
	return l.inFlight > 0 && l.busyTill <= s.now
}

// Queued returns how long the fullest queue of any bottleneck will take to empty.
func (s *Sim) Queued() time.Duration { return max(0, s.queuedTill-s.now) }
