package engine

import (
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// Superstep's calls go one after another, and each would wait for a handshake. Where the time
// goes to the network, the first few are dialled together instead. Those links nearly always
// join up the dense core, so routes and payloads use them while the run goes on.
//
// Where it goes to the CPU, as when a whole cluster starts on one machine, both would only add
// work. The run's first handshake tells the two apart.

// ahead is a run's dials ahead of its calls.
type ahead struct {
	peers     []wire.Key // those that the run is about to call, and has no link to yet
	dialledAt proto.Time
	dialled   bool // all of them, and not only the first
}

func (a *ahead) prepare(peer wire.Key) { a.peers = append(a.peers, peer) }

// dialAhead takes the next step when a link has come up.
func (e *Engine) dialAhead(now proto.Time, l *link) {
	d := &e.discovery
	a := &d.ahead
	if !d.active || !slices.Contains(a.peers, l.Key) {
		return
	}
	if !e.overlay.OnlyDelayed(l.Link, now-a.dialledAt) {
		a.peers = nil
		return
	}
	a.peers = slices.DeleteFunc(a.peers, func(key wire.Key) bool {
		return e.schedule.Reach(key).Hops == 1 || !a.dialled && !e.schedule.Connect(now, key)
	})
	if !a.dialled {
		a.dialled, a.dialledAt = true, now
	}
	if len(a.peers) == 0 {
		e.schedule.Discover(now, true, false)
	}
}
