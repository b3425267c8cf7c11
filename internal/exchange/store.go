package exchange

import (
	"cmp"
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	// minBudget is the least that own payloads, and again the cache of others',
	// may take. It grows to hold four of the largest payloads.
	minBudget = 128 << 20
	// roundOverhead is charged for each round, which bounds their number, and
	// that of names, at 16,384 in each budget.
	roundOverhead = 8 << 10
	entryOverhead = 192
	// cachedRounds is how many of its own latest rounds a node keeps the others'
	// payloads for. A neighbour that waits for this node is at most one behind.
	cachedRounds = 2
)

type roundID struct {
	name   string
	number uint64
}

// A series is the rounds of one name.
type series struct {
	name   string
	own    []*round // those that this node has started, by number
	others []*round // those that it has only heard of, by number
	// Rounds below goneBelow have lost this node's payload, and rounds below
	// droppedBelow may have lost others'.
	goneBelow, droppedBelow uint64
	resumeAt                uint64 // the current round, as last reported to a caller whose own was gone

	positions map[wire.Key]position // of the origins
	sentAt    uint64                // links that followed before this know where this node is
	servedAt  map[wire.Key]uint64   // so do these, from the answer to a fetch since then
}

type round struct {
	roundID
	series   *series
	own      *entry // nil until this node starts the round
	entries  map[wire.Key]*entry
	calls    []*Call
	cached   int // bytes charged to the cache
	usedAt   uint64
	wanted   int  // entries that are wanted
	place    int  // in store.wanting, while any are
	finished bool // a call has had all that it waited for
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

type budget struct{ used, limit, sweepAt int }

// A store holds rounds within two budgets, so that nothing that other nodes send
// can push out this node's own payloads. A round with a call in progress stays.
type store struct {
	series     map[string]*series
	tombstones proto.Tombstones
	wanting    []*round // those with wanted entries
	own, cache budget
	rounds     int
	positions  int // in all series
}

func newStore(maxPayload int) store {
	limit := max(minBudget, 4*maxPayload)
	b := budget{limit: limit, sweepAt: limit}
	return store{series: map[string]*series{}, own: b, cache: b}
}

func search(rounds []*round, number uint64) (int, bool) {
	return slices.BinarySearchFunc(rounds, number, func(r *round, n uint64) int { return cmp.Compare(r.number, n) })
}

func without(rounds []*round, r *round) []*round {
	return slices.DeleteFunc(rounds, func(other *round) bool { return other == r })
}

func (s *store) find(id roundID) *round {
	if se := s.series[id.name]; se != nil {
		for _, rounds := range [][]*round{se.own, se.others} {
			if i, ok := search(rounds, id.number); ok {
				return rounds[i]
			}
		}
	}
	return nil
}

// latest returns the highest round that this node has started and keeps, or nil.
func (se *series) latest() *round {
	if len(se.own) == 0 {
		return nil
	}
	return se.own[len(se.own)-1]
}

// current returns the round that this node has reached.
func (se *series) current() uint64 {
	if last := se.latest(); last != nil {
		return last.number
	}
	return se.goneBelow
}

func (m *Machine) round(id roundID) *round {
	s := &m.store
	r := s.find(id)
	if r == nil {
		se := s.series[id.name]
		if se == nil {
			se = &series{name: id.name, goneBelow: s.tombstones.Below(id.name)}
			s.series[id.name] = se
		}
		r = &round{roundID: roundID{se.name, id.number}, series: se}
		i, _ := search(se.others, id.number)
		se.others = slices.Insert(se.others, i, r)
		s.rounds++
		s.charge(r, roundOverhead)
	}
	r.usedAt = m.stamp()
	return r
}

func (s *store) charge(r *round, bytes int) {
	r.cached += bytes
	s.cache.used += bytes
}

// adopt makes a round one of this node's own.
func (s *store) adopt(r *round, payload []byte) {
	se := r.series
	se.others = without(se.others, r)
	i, _ := search(se.own, r.number)
	se.own = slices.Insert(se.own, i, r)
	r.own = &entry{payload: payload}
	s.charge(r, -roundOverhead)
	s.own.used += roundOverhead + len(payload)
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
func (s *store) overfull() bool { return s.cache.used >= 2*s.cache.limit }

// trim brings a series, and then the whole store, back within bounds.
func (m *Machine) trim(se *series) {
	s := &m.store
	for len(se.others) > proto.KeptRounds {
		m.evict(se.others[0])
	}
	for _, r := range se.own[:max(0, len(se.own)-cachedRounds)] {
		// An unfinished round keeps what it has, for when it is resumed.
		if len(r.calls) == 0 && r.entries != nil && r.finished {
			m.uncache(r)
		}
	}
	for i := len(se.own) - proto.KeptRounds - 1; i >= 0; i-- {
		if len(se.own[i].calls) == 0 {
			m.evict(se.own[i])
		}
	}
	m.sweep(&s.own, func(r *round) {
		if r.own != nil {
			m.evict(r)
		}
	})
	m.sweep(&s.cache, func(r *round) {
		if r.own == nil {
			m.evict(r)
		} else {
			m.uncache(r)
		}
	})
}

// sweep frees idle rounds, least recently used first, until a quarter of an
// overdrawn budget is free.
func (m *Machine) sweep(b *budget, free func(*round)) {
	if b.used <= b.sweepAt {
		b.sweepAt = max(b.limit, min(b.sweepAt, b.used+b.limit/4))
		return
	}
	var rounds []*round
	for _, se := range m.store.series {
		rounds = append(append(rounds, se.own...), se.others...)
	}
	slices.SortFunc(rounds, func(a, b *round) int { return cmp.Compare(a.usedAt, b.usedAt) })
	for _, r := range rounds {
		if b.used > b.limit-b.limit/4 && len(r.calls) == 0 {
			free(r)
		}
	}
	b.sweepAt = max(b.limit, b.used+b.limit/4)
}

// uncache drops the others' payloads of a round.
func (m *Machine) uncache(r *round) {
	s := &m.store
	m.releaseAll(r)
	if r.wanted > 0 {
		s.stopWanting(r)
	}
	s.charge(r, -r.cached)
	r.entries, r.wanted = nil, 0
	r.series.droppedBelow = max(r.series.droppedBelow, r.number+1)
}

func (m *Machine) evict(r *round) {
	s, se := &m.store, r.series
	m.uncache(r)
	if r.own == nil {
		se.others = without(se.others, r)
	} else {
		se.own = without(se.own, r)
		se.goneBelow = max(se.goneBelow, r.number+1)
		s.own.used -= roundOverhead + len(r.own.payload)
		m.unsent = without(m.unsent, r)
	}
	if s.rounds--; len(se.own)+len(se.others) == 0 {
		delete(s.series, se.name)
		s.positions, se.positions = s.positions-len(se.positions), nil
		if se.goneBelow > 0 {
			s.tombstones.Add(se.name, se.goneBelow)
		}
	}
}
