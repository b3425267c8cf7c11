package exchange

import (
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// Flush queues every payload that is being held back, before the node closes.
func (m *Machine) Flush() {
	m.Pause(false)
	m.releaseLate(proto.Never)
	m.wakeDelayed()
}

// Drain follows Flush. It asks each peer that has been sent payloads to confirm
// that it has read them: an empty queue shows only that the transport has them.
func (m *Machine) Drain() {
	for l := range m.links.All() {
		if l.carried && !l.unconfirmed {
			l.unconfirmed = true
			l.queue = append(l.queue, queued{frame: &wire.Receipt{Ask: true}})
			m.wake(l)
		}
	}
}

// Drained reports whether every link has confirmed, and has nothing queued.
func (m *Machine) Drained() bool {
	for l := range m.links.All() {
		if l.unconfirmed || l.queuedBytes > 0 {
			return false
		}
	}
	return true
}

// LinkChanged implements [proto.Drainer]. Origins move when their routes do.
func (*Machine) LinkChanged(proto.Time, string) {}

// Work implements [proto.Drainer]. A peer follows another node through this one
// for as long as it, or a node behind it, has no better route. So waiting for the
// follows to stop is waiting for the routes that matter to be replaced.
func (m *Machine) Work(_ proto.Time, peer string) proto.Work {
	l := m.links.Get(peer)
	state := l.State
	moving := len(l.follows)
	if _, own := l.follows[m.self.key]; own && (state.Leaving || !state.Drains) {
		moving-- // this one stays until the link closes
	}
	return proto.Work{Routed: moving > 0 && !state.PeerLeaving}
}

func (m *Machine) onReceipt(l *link, f *wire.Receipt) {
	if f.Ask {
		l.owesReceipt = true
		m.wake(l)
	} else {
		l.unconfirmed = false
	}
}
