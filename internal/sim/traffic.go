package sim

import "time"

// ackSize is the bytes of a packet that only acknowledges, and what any other
// packet adds to its frames.
const ackSize = 30

// Traffic counts packets as they leave and arrive, acknowledgements included.
func (h host) Traffic(id string) (sent, received uint64) {
	e := h.n.ends[id]
	return e.sent, e.received
}

func onWire(bytes int) uint64 { return uint64(bytes + packets(bytes)*ackSize) } //nolint:gosec // A size.

// count records that bytes from this end have arrived. Every second packet is
// acknowledged, and the acknowledgement takes no time.
func (e *end) count(bytes int) {
	acks := uint64((packets(bytes) + 1) / 2 * ackSize) //nolint:gosec // A size.
	e.other.received += onWire(bytes)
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
