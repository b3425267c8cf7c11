package request

import (
	"time"

	"github.com/earshot-go/earshot/internal/proto"
)

// inUseFor is how long a link counts as in use after a request. The next may be on
// its way from a peer that does not know that the link is going.
const inUseFor = 2 * time.Second

// Drain has the node refuse new requests for its own services.
func (m *Machine) Drain() { m.leaving = true }

// Drained reports whether every request that the node has made, served or relayed
// has been answered.
func (m *Machine) Drained() bool { return len(m.calls) == 0 }

// LinkChanged implements proto.Drainer.
func (m *Machine) LinkChanged(_ proto.Time, peer string) {
	if l := m.links[peer]; l != nil {
		l.state = m.env.Link(peer)
	}
}

// Work implements proto.Drainer. A request that meets a sealed link finds another
// way, unless a released node sent it there. So only those count as routed.
func (m *Machine) Work(now proto.Time, peer string) proto.Work {
	l := m.links[peer]
	return proto.Work{Open: len(l.in)+len(l.out) > 0, Routed: !l.state.Drains && now < l.relaysUntil}
}

// Uses reports whether a link carries requests, or just has.
func (m *Machine) Uses(now proto.Time, peer string) bool {
	l := m.links[peer]
	return len(l.in)+len(l.out) > 0 || now < l.usedUntil
}

// Relays is like Uses, but leaves out requests between the link's own two ends.
func (m *Machine) Relays(now proto.Time, peer string) bool {
	l := m.links[peer]
	for _, calls := range [...]map[uint64]*call{l.in, l.out} {
		for _, c := range calls {
			if m.relayed(l, c) {
				return true
			}
		}
	}
	return now < l.relaysUntil
}

func (m *Machine) relayed(l *link, c *call) bool {
	return [2]string{c.from, c.to} != [2]string{m.env.ID, l.peer} && [2]string{c.from, c.to} != [2]string{l.peer, m.env.ID}
}

// use notes that a call's request or response crosses a link.
func (m *Machine) use(now proto.Time, l *link, c *call) {
	if l.usedUntil = now + inUseFor; m.relayed(l, c) {
		l.relaysUntil = l.usedUntil
	}
}
