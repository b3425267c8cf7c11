package engine

import (
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// Superstep's calls go one after another, and each would wait for a handshake. So the first
// few are dialled together. Those links nearly always join up the dense core, and where the
// time goes to the network, routes and payloads use them while the run goes on.
//
// Where it goes to the CPU, as when a whole cluster starts on one machine, early routes would
// only add work, since each later link changes them. The handshakes tell the two apart.

// ahead is a run's dials ahead of its calls.
type ahead struct {
	peers     []wire.Key // those that have no link yet
	dialledAt proto.Time
	// wary says that only the first has been dialled, since the link timeout allows for
	// a starved host. The others follow if its handshake shows none.
	wary bool
}

// dialAhead is told of a peer that the run is about to call.
func (e *Engine) dialAhead(peer wire.Key) {
	a := &e.discovery.ahead
	if e.schedule.Reach(peer).Hops != 1 && (a.wary || e.schedule.Connect(a.dialledAt, peer)) {
		a.peers = append(a.peers, peer)
	}
}

// linkedAhead lets routes be used once the last of those links is up.
func (e *Engine) linkedAhead(now proto.Time, l *link) {
	a := &e.discovery.ahead
	i := slices.Index(a.peers, l.Key)
	if i < 0 || !e.discovery.active {
		return
	}
	if !e.overlay.OnlyDelayed(l.Link, now-a.dialledAt) {
		a.peers = nil
		return
	}
	if a.peers = slices.Delete(a.peers, i, i+1); a.wary {
		rest := a.peers
		*a = ahead{dialledAt: now}
		for _, peer := range rest {
			e.dialAhead(peer)
		}
	}
	if len(a.peers) == 0 {
		e.schedule.Discover(now, true, false)
	}
}
