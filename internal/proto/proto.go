// Package proto is the contract between the engine and the protocol machines.
//
// A machine has no sockets, goroutines, locks or clock. Events and the time go
// in, and frames are pulled out when a link has room for them. A machine thus
// needs no send queue beyond its own state, and whatever piles up while a link
// is busy leaves as one batch. Given the same events and random source it does
// the same things: it never lets the order of a map decide.
package proto

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/earshot-go/earshot/internal/wire"
)

// Time is the monotonic time since the node started.
type Time = time.Duration

// Never is the deadline of a machine that waits for nothing.
const Never Time = math.MaxInt64

// Env is what every machine of one node shares.
type Env struct {
	ID string
	// Incarnation tells this run of the node from others under the same ID.
	// It is random, so incarnations have no order.
	Incarnation uint64
	Rand        *rand.Rand
	// Wake says that Next has something for the linked peer on the lane. It is
	// cheap to repeat, and never calls back into a machine.
	Wake     func(peer string, lane wire.Lane)
	Counters *Counters
	// Overlay is what the node knows of the network. If it is nil, the machine runs alone.
	Overlay Overlay
	// Slowness is how many times longer than usual a node waits before it has a
	// link to measure. Under 1 counts as 1.
	Slowness float64
}

// An Overlay is an *overlay.Overlay, which this package cannot name.
type Overlay interface{ Linked(peer string) bool }

// Stretch lengthens a wait whose end makes more work, such as more dials.
func (e Env) Stretch(wait time.Duration) time.Duration {
	return time.Duration(float64(wait) * max(e.Slowness, 1))
}

// A Machine is one protocol, as the engine drives it.
type Machine interface {
	// LinkUp and LinkDown alternate for a peer. In between, each lane delivers
	// in order and without loss. Frames in flight at LinkDown may be lost, and
	// the two ends may learn of it at different times.
	LinkUp(now Time, peer string)
	LinkDown(now Time, peer string)
	// Receive handles a frame from a linked peer, and ignores one that is not
	// the machine's own. An error says that the peer broke the protocol or a
	// limit, and ends the link.
	Receive(now Time, peer string, f wire.Frame) error
	// Next returns the next frame for the lane, or nil. After nil it is not
	// called again until Wake.
	Next(now Time, peer string, lane wire.Lane) wire.Frame
	// Tick is called at or after Deadline, and may be called at any time.
	Tick(now Time)
	// Deadline is read after every event, so it must be cheap.
	Deadline() Time
}

// Counters are a node's running totals.
type Counters struct {
	Calls       uint64 // calls made by the strategy, and links dialled to repair the schedule
	Dials       uint64 // connection attempts
	LinksOpened uint64

	FramesSent     uint64
	FramesReceived uint64

	CacheHits   uint64 // Exchange rounds that began with the schedule ready
	CacheMisses uint64

	ExchangeCopies     uint64 // Exchange payloads received, for this node or to relay
	ExchangeDuplicates uint64 // of those, the ones already held

	Broadcasts          uint64 // messages accepted from this node's callers
	BroadcastCopies     uint64 // Broadcast payloads received from links
	BroadcastDuplicates uint64 // of those, the ones already held
	Gaps                uint64 // gaps reported to subscribers
}
