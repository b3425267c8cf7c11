package proto

import (
	"time"

	"github.com/earshot-go/earshot/internal/wire"
)

// A Peer is a node that this one lists.
type Peer struct {
	ID   string
	Key  wire.Key
	Addr string // empty if it can only dial us
}

// Reach is what the schedule knows of the way to one peer.
type Reach struct {
	Via  string // the link that leads to it, or empty if none does
	Hops int
	// Err says why the last link or dial to it ended. It is nil while the peer
	// is linked.
	Err error
	// Down says that it has no link and no route, and that trying has failed.
	Down bool
	// Cost is what a round trip is expected to take, and Far says that it leaves this
	// node's region or zone.
	Cost time.Duration
	Far  bool
	// Moving says that a link on the way drains, or has just done so.
	Moving bool
	// Unused says that the link to it is being pruned, and that still neither end
	// wants it.
	Unused bool
}

// Links is how the schedule acts on the world. No call may re-enter it.
type Links interface {
	Dial(p Peer)
	CancelDial(id string)
	// Close drains a link. LinkDown follows, unless it is wanted again meanwhile.
	Close(id string, reason error)
	// Rerouted says that the way to a node may have changed.
	Rerouted(node wire.Key)
}

// Plan summarises a node's schedule.
type Plan struct {
	Discovering bool
	Peeled      bool // every edge of this node is direct
	Routes      int  // nodes that it has a route to
}
