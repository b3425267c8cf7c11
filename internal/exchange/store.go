package exchange

import (
	"cmp"
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/rounds"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	// entryOverhead is charged for each entry, beside its payload.
	entryOverhead = 192
	// cachedRounds is how many of its own latest rounds a node keeps the others'
	// payloads for. A neighbour that waits for this node is at most one behind.
	cachedRounds = 2
)

// A series is what this node has heard of one name. It lasts while the name has a round.
type series struct {
	name         string
	others       []*round // the rounds that this node has not started
	droppedBelow uint64   // rounds below this one may have lost other nodes' payloads

	positions map[wire.Key]position // of the origins
	sentAt    uint64                // links that followed before this know where this node is
	servedAt  map[wire.Key]uint64   // so do these, from the answer to a fetch since then
}

type round struct {
	rounds.ID
	series   *series
	own      *rounds.Own[*round] // nil until this node starts the round
	ownEntry entry               // what it has done with its own payload
	entries  map[wire.Key]*entry
	calls    []*Call
	account  rounds.Account // in the cache
	wanted   int            // entries that are wanted
	place    int            // in store.wanting, while any are
	finished bool           // a call has had all that it waited for
	batch
}

// An entry is one origin's payload for a round, or the wish for it.
type entry struct {
	payload     []byte
	incarnation uint64
	current     uint64 // a round that the origin has reached
	heardAt     uint64
	sentAt      uint64 // links that followed before this have been sent it
	askedAt     proto.Time
	askedOf     uint64 // the origin's parentAt when it was last fetched
	held        bool
	wanted      bool
	accepted    bool // it was held at a time when the edge was known to be mutual
}

// A store holds this node's own rounds, and a cache of other nodes' payloads. A round
// with a call in progress stays.
type store struct {
	own       *rounds.Store[*round]
	rounds    map[rounds.ID]*round
	series    map[string]*series
	cache     rounds.Budget[*round]
	sweepAt   int64    // the size at which the cache is next swept
	wanting   []*round // those with wanted entries
	positions int      // in all series
}

func newStore(maxPayload int) store {
	limit := rounds.Limit(maxPayload)
	return store{
		own: rounds.NewStore[*round](maxPayload), rounds: map[rounds.ID]*round{}, series: map[string]*series{},
		cache: rounds.Budget[*round]{Limit: limit}, sweepAt: limit,
	}
}

func without(list []*round, r *round) []*round {
	return slices.DeleteFunc(list, func(other *round) bool { return other == r })
}

// round returns a round, which it adds if it is new, and marks it as used.
func (m *Machine) round(id rounds.ID) *round {
	s := &m.store
	r := s.rounds[id]
	if r == nil {
		se := s.series[id.Name]
		if se == nil {
			se = &series{name: id.Name}
			s.series[id.Name] = se
		}
		r = &round{ID: rounds.At(se.name, id.Number), series: se}
		s.rounds[r.ID], se.others = r, append(se.others, r)
		s.charge(r, rounds.Overhead)
	}
	if s.cache.Touch(&r.account, r); r.own != nil {
		s.own.Touch(r.own)
	}
	return r
}

func (s *store) charge(r *round, bytes int) { s.cache.Charge(&r.account, int64(bytes)) }

// adopt joins a round to the payload with which this node has just started it.
func (s *store) adopt(r *round, own *rounds.Own[*round]) {
	r.own, own.State, r.ownEntry.payload = own, r, own.Payload
	r.series.others = without(r.series.others, r)
	s.charge(r, -rounds.Overhead)
}

func (s *store) entry(r *round, key wire.Key) *entry {
	e := r.entries[key]
	if e == nil {
		if r.entries == nil {
			r.entries = map[wire.Key]*entry{}
		}
		e = new(entry)
		r.entries[key] = e
		s.charge(r, entryOverhead)
	}
	return e
}

func (s *store) setWanted(r *round, e *entry, wanted bool) {
	if e.wanted == wanted {
		return
	}
	e.wanted, e.askedOf = wanted, 0
	if wanted {
		if r.wanted++; r.wanted == 1 {
			r.place, s.wanting = len(s.wanting), append(s.wanting, r)
		}
	} else if r.wanted--; r.wanted == 0 {
		s.stopWanting(r)
	}
}

func (s *store) stopWanting(r *round) {
	last := len(s.wanting) - 1
	s.wanting[last].place = r.place
	s.wanting[r.place], s.wanting[last] = s.wanting[last], nil
	s.wanting = s.wanting[:last]
}

// overfull reports whether rounds with calls, which are never dropped, have taken
// the cache to twice its budget.
func (s *store) overfull() bool { return s.cache.Used >= 2*s.cache.Limit }

// trim brings the series of a round that has just been used, and then the cache, back within bounds.
func (m *Machine) trim(used *round) {
	se := used.series
	for len(se.others) > proto.KeptRounds {
		m.evict(slices.MinFunc(se.others, func(a, b *round) int { return cmp.Compare(a.Number, b.Number) }))
	}
	// Any other old round was dealt with when it became one, or was last used.
	if started := m.store.own.Rounds(se.name); len(started) > cachedRounds {
		newest := started[len(started)-cachedRounds-1].State
		for _, r := range [...]*round{newest, used} {
			// An unfinished round keeps what it has, for when it is resumed.
			if r.Number <= newest.Number && r.finished && len(r.calls) == 0 && r.entries != nil {
				m.uncache(r)
			}
		}
	}
	for _, own := range m.store.own.DropOld(se.name) {
		m.evict(own.State)
	}
	m.sweep()
}

// sweep frees idle rounds, least recently used first, until a quarter of an overdrawn
// cache is free. If rounds with calls keep it full, the others get a quarter on top.
func (m *Machine) sweep() {
	s, quarter := &m.store, m.store.cache.Limit/4
	if s.cache.Used <= s.sweepAt {
		s.sweepAt = max(s.cache.Limit, min(s.sweepAt, s.cache.Used+quarter))
		return
	}
	for r := range s.cache.Over(s.cache.Limit - quarter) {
		switch {
		case len(r.calls) > 0:
		case r.own == nil:
			m.evict(r)
		default:
			m.uncache(r)
		}
	}
	s.sweepAt = max(s.cache.Limit, s.cache.Used+quarter)
}

// uncache drops the others' payloads of a round.
func (m *Machine) uncache(r *round) {
	s := &m.store
	m.releaseAll(r)
	if r.wanted > 0 {
		s.stopWanting(r)
	}
	s.cache.Release(&r.account)
	r.entries, r.wanted = nil, 0
	r.series.droppedBelow = max(r.series.droppedBelow, r.Number+1)
}

// evict drops a round that this node has not started, or whose own payload is dropped.
func (m *Machine) evict(r *round) {
	s, se := &m.store, r.series
	m.uncache(r)
	se.others, m.unsent = without(se.others, r), without(m.unsent, r)
	if delete(s.rounds, r.ID); len(se.others) == 0 && s.own.Latest(se.name) == nil {
		delete(s.series, se.name)
		s.positions, se.positions = s.positions-len(se.positions), nil
	}
}
