package reconcile

import (
	"math/rand/v2"
	"slices"
)

const (
	// A search gives up after maxMisses failures in a row, or eight times as many once a call has
	// succeeded. A timeout counts for more, so that a search meets at most maxMisses/2 in a row.
	maxMisses = 28
	// downMisses replaces maxMisses while a table seems to fail for every row.
	downMisses = 8
)

// A span is the rows of a batch from lo up to hi.
type span struct{ lo, hi int }

// A search picks the rows for each call of a method, so that those that fail hold up no others.
//
// It halves a span that fails. Once a quarter of its patience is gone it tries single rows at
// random, which tells a run of bad rows from a table that is down.
type search struct {
	todo             []span // the last is next
	misses, patience int
}

func (s *search) exhausted() bool { return s.misses >= s.patience }

// next returns up to most rows, or all that are left of a span once the search is exhausted.
func (s *search) next(most int) span {
	if s.misses >= s.patience/4 && !s.exhausted() {
		return s.pick()
	}
	next := s.todo[len(s.todo)-1]
	if s.todo = s.todo[:len(s.todo)-1]; next.hi-next.lo > most && !s.exhausted() {
		s.todo, next.hi = append(s.todo, span{next.lo + most, next.hi}), next.lo+most
	}
	return next
}

// pick takes out one row at random.
func (s *search) pick() span {
	left := 0
	for _, rows := range s.todo {
		left += rows.hi - rows.lo
	}
	i, n := 0, rand.N(left)
	for ; n >= s.todo[i].hi-s.todo[i].lo; i++ {
		n -= s.todo[i].hi - s.todo[i].lo
	}
	row := s.todo[i].lo + n
	around := []span{{row + 1, s.todo[i].hi}, {s.todo[i].lo, row}}
	s.todo = slices.Replace(s.todo, i, i+1, slices.DeleteFunc(around, func(rows span) bool { return rows.lo == rows.hi })...)
	return span{row, row + 1}
}

func (s *search) succeeded() { s.misses, s.patience = 0, 8*maxMisses }

// failed reports whether a span is a single row, and otherwise has its halves tried.
func (s *search) failed(rows span, timedOut bool) (single bool) {
	if s.misses++; timedOut {
		s.misses += max(2*s.patience/maxMisses-1, 1)
	}
	mid := (rows.lo + rows.hi) / 2
	if mid > rows.lo {
		s.todo = append(s.todo, span{mid, rows.hi}, span{rows.lo, mid})
	}
	return mid == rows.lo
}
