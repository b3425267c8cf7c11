// Package overlay is what a node knows of the network: its links, their health and
// cost, and the way to every other node.
//
// The schedule decides which links to hold, and the other machines decide what to
// send. They all ask here where to send it. Three kinds of route share one
// [Metric], so a change to how a way is priced is a change to metric.go alone:
//
//   - a table of distance vectors, to the nodes that ask for relays;
//   - a [Tree] towards each sender of broadcasts, and one [Spanning] tree for Gather;
//   - trails, which requests leave behind them.
//
// Like the machines, it has no sockets, goroutines or clock.
package overlay

import (
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// An Overlay is one node's view. It is not safe for concurrent use.
type Overlay struct {
	Routes   Routes
	Trails   Trails
	Partners Partners

	// Inland says that there are other regions, and that the node leaves the links to them
	// to others in its own. The schedule keeps it.
	Inland bool

	// Repriced is told of each link whose cost or health has changed.
	Repriced func(now proto.Time, l *Link)

	self   wire.Key
	zone   string
	meters Meters
	byID   map[string]*Link
	slots  []*Link // nil where free
	trees  map[string]*Tree

	// These are as of the last Check.
	lag       time.Duration   // the mean of the links'
	noise     time.Duration   // what overload has lately added to most round trips
	excess    []time.Duration // space to work that out in
	nearRTT   time.Duration   // the mean of the near links'
	scale     uint16
	toldScale uint16 // follows it in large steps, since each costs a frame a link
	farLinks  int
	confirmed bool       // both ends agree on one of them
	uneven    bool       // there are any, or the node is inland
	unevenAt  proto.Time // since when
	lossy     bool       // the node itself loses packets

	sent                                   Sent
	answerAt, awakeAt, checkedAt, lossesAt proto.Time
}

// A Link is a connection to a peer.
type Link struct {
	ID  string
	Key wire.Key
	// Slot is a small number that no other open link has.
	Slot int
	// State says how far the link has drained. The engine keeps it.
	State proto.LinkState
	// Guest says that this node does not list the other end. The engine keeps it.
	Guest bool

	self wire.Key
	health
	suspicion
	roundTrip
	losses
	theirs       wire.Terms
	crossesZones bool
	users        int
	counted      uint64 // of its bytes, those that are in Overlay.sent
}

// New returns the overlay of a node with no links.
func New(id, zone string, meters Meters) *Overlay {
	o := &Overlay{
		Repriced: func(proto.Time, *Link) {}, self: wire.KeyOf(id), zone: zone, meters: meters,
		byID: map[string]*Link{}, trees: map[string]*Tree{}, answerAt: proto.Never, awakeAt: proto.Never,
	}
	o.Routes = Routes{
		Changed: func(wire.Key) {}, byKey: map[wire.Key]*Route{},
		self: &Route{key: o.self, metric: none}, links: NewLinks[cursor](o),
	}
	return o
}

// Of returns the overlay that the machines of a node share. A machine that runs
// with no engine gets one of its own.
func Of(env proto.Env) *Overlay {
	if o, ok := env.Overlay.(*Overlay); ok {
		return o
	}
	return New(env.ID, "", still{})
}

// Linked implements [proto.Overlay].
func (o *Overlay) Linked(peer string) bool { return o.byID[peer] != nil }

// links yields the open links, by slot.
func (o *Overlay) links(yield func(*Link) bool) {
	for _, l := range o.slots {
		if l != nil && !yield(l) {
			return
		}
	}
}

// join returns the link to a peer, which it opens for its first user.
func (o *Overlay) join(peer string) *Link {
	l := o.byID[peer]
	if l == nil {
		l = &Link{ID: peer, Key: wire.KeyOf(peer), Slot: slices.Index(o.slots, nil), self: o.self, crossesZones: o.zone != ""}
		if l.Slot < 0 {
			l.Slot, o.slots = len(o.slots), append(o.slots, nil)
		}
		o.byID[peer], o.slots[l.Slot] = l, l
	}
	l.users++
	return l
}

// leave closes a link that has lost its last user.
func (o *Overlay) leave(l *Link) {
	if l.users--; l.users == 0 {
		delete(o.byID, l.ID)
		o.slots[l.Slot] = nil
	}
}
