package sim

import (
	"errors"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	// linger is how long a goodbye waits for the frames ahead of it.
	linger = 300 * time.Millisecond
	// retransmit is how often something is sent again into a cut.
	retransmit = 200 * time.Millisecond
	// dialTimeout is when a dial gives up on silence.
	dialTimeout = 2 * time.Second
	// restartPatience is how long a link to a node's former address has to
	// answer, before the node's new incarnation replaces it.
	restartPatience = 750 * time.Millisecond
)

var (
	errNoAnswer = errors.New("no answer")
	errReset    = errors.New("link reset")
	errHungUp   = errors.New("the dial was abandoned")
)

// An end is one node's end of a link.
type end struct {
	node   *Node
	other  *end
	dial   *dial // the one that made the link, at the dialler's end
	open   bool  // its engine has been told of it
	closed bool
	lanes  [wire.Lanes]lane
	sender

	sent, received       uint64 // the bytes of packets
	packets, lostPackets uint64
	// lingerTill is when an end that has said goodbye stops sending.
	lingerTill proto.Time
}

func (e *end) path() Path { return e.node.sim.Path(e.node.Index, e.other.node.Index) }

func (e *end) delay() time.Duration { return e.node.sim.delay(e.node, e.other.node) }

type dial struct {
	started proto.Time
	probed  bool // the listener has given its old link time to answer
}

// Cut drops everything that one node sends to another, until Heal.
func (s *Sim) Cut(from, to int) { s.cut[[2]int{from, to}] = true }

// Heal ends a cut in one direction.
func (s *Sim) Heal(from, to int) { delete(s.cut, [2]int{from, to}) }

// HealAll ends every cut.
func (s *Sim) HealAll() { clear(s.cut) }

// Isolate cuts a node off from all its peers, both ways.
func (s *Sim) Isolate(node int) {
	for _, peer := range s.Nodes[node].peers {
		s.Cut(node, peer)
		s.Cut(peer, node)
	}
}

// Reset breaks the link between two nodes, if there is one. What is in flight is
// lost, and each end learns of it in its own time.
func (s *Sim) Reset(a, b int) {
	if e := s.Nodes[a].ends[s.Nodes[b].ID]; e != nil {
		e.other.lost(e.delay(), errReset)
		e.lost(0, errReset)
	}
}

// Stall delays what one node next sends another on one lane by d, as a lost
// packet does. The other lanes overtake it. It returns when the lane will move
// again, which is later if it was stalled already.
func (s *Sim) Stall(from, to int, id wire.Lane, d time.Duration) proto.Time {
	e := s.Nodes[from].ends[s.Nodes[to].ID]
	if e == nil {
		return s.now
	}
	e.lanes[id].busyTill = max(e.lanes[id].busyTill, s.now) + d
	return e.lanes[id].busyTill
}

func (s *Sim) passes(from, to *Node) bool {
	return len(s.cut) == 0 || !s.cut[[2]int{from.Index, to.Index}]
}

func (n *Node) dial(to *Node) {
	d := &dial{started: n.sim.now}
	n.dials[to.ID] = d
	n.sim.report(Dialled, n, to, nil, nil)
	n.attempt(d, to, retransmit)
}

// attempt sends the first packet of a handshake. The listener has the link three
// delays later, and the dialler one after that.
func (n *Node) attempt(d *dial, to *Node, wait time.Duration) {
	s, sent := n.sim, n.sim.now
	finish := func(after time.Duration, err error) {
		s.After(after, func() {
			n.handle(func() {
				if n.dials[to.ID] == d {
					delete(n.dials, to.ID)
					n.Engine.DialEnded(n.Now(), to.ID, err)
				}
			})
		})
	}
	s.After(s.delay(n, to)+s.delay(to, n)+s.delay(n, to), func() {
		switch {
		case n.dials[to.ID] != d:
		case !to.Up() || to.Paused() || n.Paused() || !s.passes(n, to) || !s.passes(to, n):
			if next := max(sent+wait, s.now); next < d.started+dialTimeout {
				s.After(next-s.now, func() { n.attempt(d, to, 2*wait) })
			} else {
				finish(max(0, d.started+dialTimeout-s.now), errNoAnswer)
			}
		case to.admit(n) != nil:
			finish(s.delay(to, n), to.admit(n))
		case n.ends[to.ID] != nil && !n.ends[to.ID].other.closed:
			// The other end's dial got there first.
			finish(s.delay(to, n), nil)
		case n.Moved && to.ends[n.ID] != nil && !d.probed:
			d.probed = true
			s.After(restartPatience, func() { n.attempt(d, to, wait) })
		default:
			s.connect(n, to, d)
		}
	})
}

// admit returns why the node refuses another's dial, or nil.
func (n *Node) admit(from *Node) error {
	switch {
	case n.Engine.IsPeer(from.ID):
		return nil
	case n.TakesGuests:
		return n.Engine.RoomForGuest(from.ID)
	}
	return proto.ErrNotListed
}

func (s *Sim) connect(dialler, listener *Node, d *dial) {
	s.Links++
	near, far := &end{node: dialler, dial: d}, &end{node: listener}
	near.other, far.other = far, near
	for _, e := range []*end{near, far} {
		if old := e.node.ends[e.other.node.ID]; old != nil {
			old.down(proto.ErrReplaced)
		}
		e.node.ends[e.other.node.ID] = e
	}
	incarnations := [2]uint64{dialler.Incarnation, listener.Incarnation}
	far.up(incarnations[0])
	// No frame overtakes the hello.
	for i := range far.lanes {
		far.lanes[i].busyTill = s.now + far.path().Jitter
	}
	s.After(far.delay(), func() { dialler.handle(func() { near.up(incarnations[1]) }) })
	dialler.stir()
	listener.stir()
}

func (e *end) up(incarnation uint64) {
	n, peer := e.node, e.other.node.ID
	switch {
	case e.closed:
	case e.dial != nil && !n.Engine.IsPeer(peer):
		e.close(proto.ErrNotListed)
	case e.dial != nil && n.dials[peer] != e.dial && peer < n.ID:
		// The lesser ID chooses the link, and has done so for a dial that is over.
		e.close(errHungUp)
		e.endDial(errHungUp)
	default:
		e.open = true
		n.sim.report(LinkedUp, n, e.other.node, nil, nil)
		n.Engine.LinkUp(n.Now(), peer, incarnation)
	}
}

// down ends the link at this end, and tells its engine.
func (e *end) down(reason error) {
	if e.closed {
		return
	}
	n, peer := e.node, e.other.node.ID
	e.closed = true
	delete(n.ends, peer)
	if e.open {
		n.sim.report(LinkedDown, n, e.other.node, nil, reason)
		n.Engine.LinkDown(n.Now(), peer, reason)
	} else {
		e.endDial(reason)
	}
}

// endDial fails the dial, if there is one, of a link that never opened.
func (e *end) endDial(reason error) {
	if n, peer := e.node, e.other.node.ID; n.dials[peer] != nil {
		delete(n.dials, peer)
		n.Engine.DialEnded(n.Now(), peer, reason)
	}
}

func (e *end) lost(after time.Duration, reason error) {
	e.node.sim.After(after, func() { e.node.handle(func() { e.down(reason) }) })
}

// close ends the link at this end, and sends the other one word of it. Only a
// goodbye waits for the frames in flight.
func (e *end) close(reason error) {
	s := e.node.sim
	e.closed = true
	delete(e.node.ends, e.other.node.ID)
	if e.open {
		s.report(LinkedDown, e.node, e.other.node, nil, reason)
	}
	after, goodbye := e.delay(), errors.Is(reason, proto.ErrPeerClosed)
	p := e.path()
	if goodbye {
		after += p.Delay + p.Jitter
		e.lingerTill = s.now + linger
	}
	switch {
	case !s.passes(e.node, e.other.node):
	case goodbye && !p.plain():
		s.After(after, func() { e.sayGoodbye(s.now+linger, reason) })
	default:
		e.other.lost(after, reason)
	}
}

// sayGoodbye ends the link at the other end once every lane is empty, or at the
// deadline.
func (e *end) sayGoodbye(deadline proto.Time, reason error) {
	s := e.node.sim
	for i := range e.lanes {
		if e.lanes[i].inFlight > 0 && s.now < deadline {
			s.After(ackDelay, func() { e.sayGoodbye(deadline, reason) })
			return
		}
	}
	e.other.lost(0, reason)
}
