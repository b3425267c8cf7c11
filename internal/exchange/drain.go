package exchange

import "github.com/earshot-go/earshot/internal/proto"

// Flush queues every payload that is being held back, before the node closes.
func (m *Machine) Flush() {
	m.Pause(false)
	m.releaseLate(proto.Never)
	m.wakeDelayed()
}

// LinkChanged implements [proto.Drainer]. Origins move when their routes do.
func (*Machine) LinkChanged(proto.Time, string) {}

// Work implements [proto.Drainer]. A peer follows another node through this one
// for as long as it, or a node behind it, has no better route. So waiting for the
// follows to stop is waiting for the routes that matter to be replaced. A node that
// is leaving also sends all that it has queued, however long that takes.
func (m *Machine) Work(_ proto.Time, peer string) proto.Work {
	l := m.links.Get(peer)
	state := l.State
	moving := len(l.follows)
	if _, own := l.follows[m.self.key]; own && (state.Leaving || !state.Drains) {
		moving-- // this one stays until the link closes
	}
	return proto.Work{Routed: moving > 0 && !state.PeerLeaving, Open: state.Leaving && len(l.queue) > 0, Confirm: l.carried}
}
