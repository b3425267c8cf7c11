package proto

import "errors"

// ErrPayloadChanged reports a second call for a round with another payload.
var ErrPayloadChanged = errors.New("the round was already started with a different payload")

// KeptRounds is how many of its latest rounds of each name a node can still
// give to a slower one, in Exchange and Gather alike.
const KeptRounds = 64

// An Outcome is where a call of Exchange or Gather stands.
type Outcome struct {
	// Payloads are the ones at hand, by ID. The map is the caller's; the
	// bytes are shared, and never change.
	Payloads map[string][]byte
	// Missing names the nodes still waited for, sorted.
	Missing []string
	// Gone says that some of them no longer keep the round, and Current is
	// the lowest round that any of those has reached.
	Gone    bool
	Current uint64
	// Reached has the highest round that each of them is known to have started.
	Reached map[string]uint64
}

// NoteReached records that a missing node has started a round.
func (o *Outcome) NoteReached(id string, round uint64) {
	if o.Reached == nil {
		o.Reached = map[string]uint64{}
	}
	o.Reached[id] = max(o.Reached[id], round)
}

// A Request starts or resumes a round.
type Request struct {
	Name    string
	Round   uint64
	Payload []byte // the machine keeps it
	// From limits the nodes waited for. If it is nil, all are.
	From map[string]bool
	// FailFast ends the call once all who are missing are known to be down.
	FailFast bool
	// Notify is called once, when Done becomes true after Start has returned.
	Notify func()
}

// A Call is one caller's wait for a round.
type Call interface {
	// Done reports whether there is nothing more to wait for.
	Done() bool
	// End ends the call, which every call must be, and returns where it stood.
	End() Outcome
}

// Skipped reports whether a node that has reached the current round will never
// call a lower one that it has not called yet: that one is far behind, or below
// the round from which the node was told to carry on. Rounds may start out of
// order, so this counts only once the asker has waited.
func Skipped(round, current, toldToResume uint64) bool {
	return round < current && (current-round >= KeptRounds || round < toldToResume)
}

// maxTombstones is as many names as can have a round kept.
const maxTombstones = 16384

// Tombstones remembers the latest names whose rounds have all been dropped, so that
// those are still known to be gone. The zero value is empty.
type Tombstones struct {
	below map[string]uint64
	names []string // oldest first
}

// Add notes that a name's rounds below a number are gone.
func (b *Tombstones) Add(name string, below uint64) {
	if b.below == nil {
		b.below = map[string]uint64{}
	}
	if _, known := b.below[name]; !known {
		if len(b.names) == maxTombstones {
			delete(b.below, b.names[0])
			b.names = b.names[1:]
		}
		b.names = append(b.names, name)
	}
	b.below[name] = below
}

// Below returns the number below which a name's rounds were gone, or 0.
func (b *Tombstones) Below(name string) uint64 { return b.below[name] }
