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
