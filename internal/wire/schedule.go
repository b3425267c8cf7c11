package wire

import "errors"

const (
	kindHeartbeat = kindsSchedule + iota
	kindRestarted
	kindStatus
	kindRoutes
	kindDrain
	kindDrained
	kindSuspect
)

func newScheduleFrame(k Kind) Frame {
	switch k {
	case kindHeartbeat:
		return new(Heartbeat)
	case kindRestarted:
		return new(Restarted)
	case kindStatus:
		return new(Status)
	case kindRoutes:
		return new(Routes)
	case kindDrain:
		return new(Drain)
	case kindDrained:
		return new(Drained)
	case kindSuspect:
		return new(Suspect)
	}
	return nil
}

// A Heartbeat shows that the sender is alive.
type Heartbeat struct {
	Echo bool // asks for a heartbeat back at once
}

// Kind implements [Frame].
func (*Heartbeat) Kind() Kind { return kindHeartbeat }

func (f *Heartbeat) fields(c *coder) {
	// A restarted peer answers with a stateless reset only to a packet of
	// more than 42 bytes.
	const padding = 28
	pad := make([]byte, padding)
	c.bool(&f.Echo)
	c.bytes(&pad, MaxName)
}

// Restarted tells nearby nodes that a node has a new incarnation, so that those
// still linked to its old one need not wait for that link to time out.
type Restarted struct {
	Node        Key
	Incarnation uint64
	Hops        uint8 // how much further it may travel
}

// Kind implements [Frame].
func (*Restarted) Kind() Kind { return kindRestarted }

func (f *Restarted) fields(c *coder) {
	number(c, &f.Node)
	number(c, &f.Incarnation)
	number(c, &f.Hops)
}

// Suspect tells nearby nodes that a node has not answered in time, so that those with a
// link to it try theirs.
type Suspect struct {
	Node Key
	Hops uint8 // how much further it may travel
}

// Kind implements [Frame].
func (*Suspect) Kind() Kind { return kindSuspect }

func (f *Suspect) fields(c *coder) {
	number(c, &f.Node)
	number(c, &f.Hops)
}

// Status is the sender's view of one link. It is sent when the link comes up
// and whenever it changes.
type Status struct {
	Keep  bool  // the sender wants the link to stay
	Level uint8 // the phase in which the sender peels, or 0 if it is in the dense core
	Quiet bool  // the sender is still discovering, and its routes will follow
	// Drains says that the sender knows Drain, Drained, Seek and Found.
	Drains bool
	// Beat is the most time, in milliseconds, that the sender wants between two signs of
	// life. A sender that gives it takes the acknowledgement of a heartbeat for every other one.
	Beat uint32
	// Relayed says that the sender takes the receiver's own payloads by another link.
	Relayed bool
	Terms
}

// Terms are what one end knows of a link's cost.
type Terms struct {
	Delay uint16 // the round trip in milliseconds if the link is far, or else 0
	Scale uint16 // the least round trip near the sender, in milliseconds; 0 if unknown
	Zone  string
}

// Kind implements [Frame].
func (*Status) Kind() Kind { return kindStatus }

func (f *Status) fields(c *coder) {
	c.bool(&f.Keep)
	number(c, &f.Level)
	c.bool(&f.Quiet)
	c.bool(&f.Drains)
	number(c, &f.Beat)
	c.bool(&f.Relayed)
	number(c, &f.Delay)
	number(c, &f.Scale)
	c.string(&f.Zone, MaxName)
}

// Routes says how many hops the sender is from some nodes. A count beyond the
// receiver's horizon withdraws the route.
type Routes struct {
	Nodes []Key
	Hops  []byte // one for each node
	Reset bool   // forget the sender's earlier routes first
	// Moving has those of the nodes whose routes change because a link drains.
	// If one has no route for a moment, that does not mean that it is down.
	Moving []Key
	// Priced says that the sender knows the prices of routes. Prices then has one for
	// each node, or is empty if no route has anything but hops.
	Priced bool
	Prices []uint64
}

// Kind implements [Frame].
func (*Routes) Kind() Kind { return kindRoutes }

func (f *Routes) fields(c *coder) {
	packed(c, &f.Nodes)
	c.bytes(&f.Hops, MaxKeys)
	c.bool(&f.Reset)
	packed(c, &f.Moving)
	c.bool(&f.Priced)
	packed(c, &f.Prices)
	if len(f.Hops) != len(f.Nodes) || len(f.Prices) != 0 && len(f.Prices) != len(f.Nodes) {
		c.fail(errors.New("nodes, hops and prices differ in number"))
	}
}

// A Stage is how far one end has got in draining a link. One from a later
// release counts as StageSealed.
type Stage uint8

// The stages of a drain.
const (
	StageOpen   Stage = iota // the link stays
	StageGoing               // routes and trees are to move off it
	StageSealed              // the receiver is to start nothing on it
)

// Drain says how far the sender has got in draining the link. It is sent on the
// control lane at each change, and then on every other lane to mark its end.
type Drain struct {
	Serial  uint64 // grows with each change, since lanes overtake each other
	Stage   Stage
	Leaving bool // the sender is shutting down
	Ask     Lane // the lane that this frame ends, or 0. It asks for a Drained.
}

// Kind implements [Frame].
func (*Drain) Kind() Kind { return kindDrain }

func (f *Drain) fields(c *coder) {
	number(c, &f.Serial)
	number(c, &f.Stage)
	c.bool(&f.Leaving)
	number(c, &f.Ask)
}

// Drained says that the sender has read a lane up to the Drain that ends it, and
// has nothing open on that lane.
type Drained struct {
	Serial uint64 // that of the Drain
	Lane   Lane
}

// Kind implements [Frame].
func (*Drained) Kind() Kind { return kindDrained }

func (f *Drained) fields(c *coder) {
	number(c, &f.Serial)
	number(c, &f.Lane)
}
