// Package rounds has what Exchange and Gather share: the store of a node's own payloads
// by name and round, the budgets of bytes, and the digests of peer lists.
//
// A node's own payloads are the only state that matters. What it has of other nodes' is a
// cache with a budget of its own, so nothing that they send can push the former out.
package rounds

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
)

// maxTombstones is as many names as can have a round kept.
const maxTombstones = minLimit / Overhead

// An ID names a round.
type ID struct {
	Name   string
	Number uint64
}

// At returns the ID of a round.
func At(name string, number uint64) ID { return ID{name, number} }

// An Own is a round that this node has started. It is not dropped while it has a call.
type Own[T any] struct {
	ID
	Payload []byte
	State   T // the machine's

	calls   int
	account Account
}

// A series is the own rounds of one name. One that has none left stays for a while as a
// tombstone, so that they are still known to be gone.
type series[T any] struct {
	rounds    []*Own[T] // by number
	goneBelow uint64    // rounds below this one that are not kept have been dropped
	resumeAt  uint64    // the current round, as last reported to a caller whose own was gone
	listed    bool      // in the store's tombstones
}

// A Store holds a node's own rounds: the latest [proto.KeptRounds] of each name, within
// a budget.
type Store[T any] struct {
	series     map[string]*series[T]
	budget     Budget[*Own[T]]
	tombstones []string // the names that have been left with no round, oldest first
}

// NewStore returns an empty store for payloads of up to maxPayload bytes.
func NewStore[T any](maxPayload int) *Store[T] {
	return &Store[T]{series: map[string]*series[T]{}, budget: Budget[*Own[T]]{Limit: Limit(maxPayload)}}
}

// Begin starts or resumes a round for one call, which End must end. It returns nil, and
// no error, if the round is gone.
func (s *Store[T]) Begin(id ID, payload []byte) (*Own[T], error) {
	se := s.of(id.Name)
	i, started := se.search(id.Number)
	switch {
	case started && !bytes.Equal(se.rounds[i].Payload, payload):
		return nil, proto.ErrPayloadChanged
	case started:
	case id.Number < se.goneBelow:
		return nil, nil
	default:
		own := &Own[T]{ID: id, Payload: payload}
		s.series[id.Name], se.rounds = se, slices.Insert(se.rounds, i, own)
		s.Touch(own)
		s.budget.Charge(&own.account, Overhead+int64(len(payload)))
	}
	se.rounds[i].calls++
	return se.rounds[i], nil
}

// End ends a call. If its outcome tells the caller to carry on from a later round, the
// rounds before that one count as skipped.
func (s *Store[T]) End(own *Own[T], out proto.Outcome) {
	own.calls--
	se := s.series[own.Name]
	se.resumeAt = max(se.resumeAt, out.Current)
}

// Touch makes a round the last that DropExcess drops.
func (s *Store[T]) Touch(own *Own[T]) { s.budget.Touch(&own.account, own) }

// Bytes returns what the rounds are charged.
func (s *Store[T]) Bytes() int64 { return s.budget.Used }

// Find returns a round, or nil if this node has not started it or has dropped it.
func (s *Store[T]) Find(id ID) *Own[T] {
	se := s.of(id.Name)
	if i, ok := se.search(id.Number); ok {
		return se.rounds[i]
	}
	return nil
}

// Rounds returns the rounds of a name, by number. The caller must not change the slice.
func (s *Store[T]) Rounds(name string) []*Own[T] { return s.of(name).rounds }

// Latest returns the highest round of a name that is kept, or nil.
func (s *Store[T]) Latest(name string) *Own[T] {
	if all := s.Rounds(name); len(all) > 0 {
		return all[len(all)-1]
	}
	return nil
}

// Current returns the round of a name that this node has reached.
func (s *Store[T]) Current(name string) uint64 {
	if latest := s.Latest(name); latest != nil {
		return latest.Number
	}
	return s.of(name).goneBelow
}

// Gone reports whether this node will never give a payload for a round that it does not
// hold. Either it has dropped the round, or it has skipped it: the round is far behind, or
// below the one from which the node was told to carry on. Rounds may start out of order,
// so one counts as skipped only if the asker has waited.
func (s *Store[T]) Gone(id ID, waited bool) bool {
	se, current := s.of(id.Name), s.Current(id.Name)
	skipped := id.Number < current && (current-id.Number >= proto.KeptRounds || id.Number < se.resumeAt)
	return id.Number < se.goneBelow || waited && skipped
}

// DropOld drops the rounds of a name that are not among its latest, and returns them.
func (s *Store[T]) DropOld(name string) (dropped []*Own[T]) {
	all := s.Rounds(name)
	for _, own := range slices.Clone(all[:max(0, len(all)-proto.KeptRounds)]) {
		dropped = s.drop(dropped, own)
	}
	return dropped
}

// DropExcess drops the oldest rounds until the rest are within the budget, and returns them.
func (s *Store[T]) DropExcess() (dropped []*Own[T]) {
	for own := range s.budget.Over(s.budget.Limit) {
		dropped = s.drop(dropped, own)
	}
	return dropped
}

// drop drops a round and appends it to the list, unless it has a call.
func (s *Store[T]) drop(dropped []*Own[T], own *Own[T]) []*Own[T] {
	if own.calls > 0 {
		return dropped
	}
	s.budget.Release(&own.account)
	se := s.series[own.Name]
	i, _ := se.search(own.Number)
	se.rounds, se.goneBelow = slices.Delete(se.rounds, i, i+1), max(se.goneBelow, own.Number+1)
	if len(se.rounds) == 0 && !se.listed {
		se.rounds, se.listed, s.tombstones = nil, true, append(s.tombstones, own.Name)
	}
	if len(s.tombstones) > maxTombstones {
		oldest := s.series[s.tombstones[0]]
		if oldest.listed = false; len(oldest.rounds) == 0 {
			delete(s.series, s.tombstones[0])
		}
		s.tombstones = s.tombstones[1:]
	}
	return append(dropped, own)
}

// of returns the series of a name, or else an empty one that is not stored.
func (s *Store[T]) of(name string) *series[T] {
	if se := s.series[name]; se != nil {
		return se
	}
	return new(series[T])
}

func (se *series[T]) search(number uint64) (int, bool) {
	return slices.BinarySearchFunc(se.rounds, number, func(r *Own[T], n uint64) int { return cmp.Compare(r.Number, n) })
}
