package request

import (
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// Drain has the node refuse new requests for its own services.
func (m *Machine) Drain() { m.leaving = true }

// Drained reports whether every request that the node has made, served or relayed
// has been answered.
func (m *Machine) Drained() bool { return len(m.calls) == 0 }

// LinkChanged implements proto.Drainer.
func (m *Machine) LinkChanged(now proto.Time, peer string) {
	if l := m.links.Get(peer); l != nil && l.Stalled() {
		m.searchWithout(now, l)
	}
}

// Work implements proto.Drainer. A request that meets a sealed link finds another
// way, unless a released node sent it there. So only those count as routed.
func (m *Machine) Work(now proto.Time, peer string) proto.Work {
	l := m.links.Get(peer)
	return proto.Work{Open: len(l.in)+len(l.out) > 0, Routed: !l.State.Drains && now < l.relaysUntil}
}

// Uses reports whether a link carries requests, or just has.
func (m *Machine) Uses(now proto.Time, peer string) bool {
	l := m.links.Get(peer)
	return len(l.in)+len(l.out) > 0 || now < l.usedUntil
}

// Relays is like Uses, but leaves out requests between the link's own two ends.
func (m *Machine) Relays(now proto.Time, peer string) bool {
	l := m.links.Get(peer)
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
	return [2]string{c.from, c.to} != [2]string{m.env.ID, l.ID} && [2]string{c.from, c.to} != [2]string{l.ID, m.env.ID}
}

// use notes that a call's request or response crosses a link.
func (m *Machine) use(now proto.Time, l *link, c *call) {
	if l.usedUntil = now + timers.InUse; m.relayed(l, c) {
		l.relaysUntil = l.usedUntil
	}
}
