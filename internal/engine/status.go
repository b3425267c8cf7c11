package engine

import (
	"errors"

	"github.com/earshot-go/earshot/internal/exchange"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/neighborx"
)

// A State is how a peer stands with this node.
type State string

// The states of a peer. The root package documents them.
const (
	Connecting State = "connecting"
	Linked     State = "linked"
	Relayed    State = "relayed"
	Down       State = "down"
	Refused    State = "refused"
	OneSided   State = "one-sided"
)

// A PeerStatus is a peer's state, the reason for it, and the way there.
type PeerStatus struct {
	State State
	proto.Reach
}

// Status returns how a peer stands.
func (e *Engine) Status(peer wire.Key) PeerStatus {
	s := PeerStatus{Reach: e.schedule.Reach(peer)}
	switch listing := e.exchange.Listing(peer); {
	case s.Hops == 1:
		if s.State = Linked; listing == exchange.OneSided {
			s.Err = proto.ErrGuest
		}
	case s.Via != "" && listing == exchange.Mutual:
		s.State = Relayed
	case s.Via != "" && listing == exchange.OneSided, errors.Is(s.Err, proto.ErrNotListed):
		s.State, s.Err = OneSided, proto.ErrNotListed
	case errors.Is(s.Err, proto.ErrRefused):
		s.State = Refused
	case s.Err != nil:
		s.State = Down
	default:
		s.State = Connecting
	}
	return s
}

// Usable reports whether payloads can flow to and from the peer.
func (s PeerStatus) Usable() bool { return s.State == Linked || s.State == Relayed }

// Ready reports whether discovery has ended and every peer is usable. A node that is
// seeking its peers is not ready.
func (e *Engine) Ready() bool {
	if e.discovery.active || e.Seeking() {
		return false
	}
	for _, p := range e.peers {
		if !e.Status(p.Key).Usable() {
			return false
		}
	}
	return true
}

// Plan summarises the schedule.
func (e *Engine) Plan() proto.Plan { return e.schedule.Plan() }

// Counters returns the node's running totals.
func (e *Engine) Counters() proto.Counters { return e.counters }

// Linked reports whether there is a link to the peer.
func (e *Engine) Linked(id string) bool { return e.peerLink(id) != nil }

// Links returns the number of links.
func (e *Engine) Links() int { return e.links.Len() - e.delisted }

// Queued returns the bytes of Exchange frames that wait for a link.
func (e *Engine) Queued(id string) int { return e.exchange.Queued(id) }

// Rounds returns the Exchange rounds kept, and the bytes charged for them.
func (e *Engine) Rounds() (count, bytes int) { return e.exchange.Usage() }

// Strategy returns the node's strategy.
func (e *Engine) Strategy() neighborx.Strategy { return e.cfg.Strategy }

// Refused records that this node turned away a connection in a peer's name.
func (e *Engine) Refused(id string, err error) {
	e.noteRival(id, err)
	e.schedule.Refused(id, err)
}
