package sim

import "github.com/earshot-go/earshot/internal/wire"

// An Act is something that a node does on the network.
type Act string

// What [Config.Watch] is told of. A link comes up and goes down at each end in
// its own time, and a crash ends it unreported.
const (
	Dialled    Act = "dials"
	LinkedUp   Act = "links to"
	LinkedDown Act = "unlinks from"
	Sent       Act = "sends"
)

// An Event is one act of a node towards another.
type Event struct {
	Act        Act
	Node, Peer int
	Frame      wire.Frame // what was sent
	Err        error      // why the link went down
}

func (s *Sim) report(act Act, n, peer *Node, f wire.Frame, err error) {
	if s.Watch != nil {
		s.Watch(Event{act, n.Index, peer.Index, f, err})
	}
}
