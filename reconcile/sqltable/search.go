package sqltable

import "slices"

// A search picks the rows that were asked for from those that the database returns. There may
// be others: neighbours in a range, and rows that a collation finds under another key.
type search struct {
	*layout
	wanted []entry
	visit  func(key string, r record)

	places map[string]int // in wanted; it is made when a row first comes out of turn
	next   int            // the place after that of the last row
	seen   []bool
	found  int
}

// distinct drops repeated keys, and numbers the rest. It keeps their order.
func (l *layout) distinct(entries []entry) []entry {
	ascending := true
	for i := 1; ascending && i < len(entries); i++ {
		ascending = l.compareKeys(entries[i-1].record, entries[i].record) < 0
	}
	if !ascending {
		had := make(map[string]bool, len(entries))
		entries = slices.DeleteFunc(entries, func(e entry) (repeated bool) {
			repeated, had[e.key] = had[e.key], true
			return repeated
		})
	}
	for i := range entries {
		entries[i].row = i
	}
	return entries
}

func newSearch(l *layout, wanted []entry, visit func(string, record)) *search {
	return &search{layout: l, wanted: wanted, visit: visit, seen: make([]bool, len(wanted))}
}

// offer visits a row if it is wanted, and has not been visited.
func (s *search) offer(r record) {
	if i, ok := s.place(r); ok && !s.seen[i] {
		s.seen[i], s.next, s.found = true, i+1, s.found+1
		s.visit(s.wanted[i].key, r)
	}
}

func (s *search) place(r record) (i int, ok bool) {
	if s.next < len(s.wanted) && slices.Equal(r[:len(s.keys)], s.wanted[s.next].record) {
		return s.next, true
	}
	if s.places == nil {
		s.places = make(map[string]int, len(s.wanted))
		for i, e := range s.wanted {
			s.places[e.key] = i
		}
	}
	i, ok = s.places[s.key(r)]
	return i, ok
}

// missing returns the keys of those entries whose rows have not been seen.
func (s *search) missing(entries []entry) (keys []record) {
	for _, e := range entries {
		if !s.seen[e.row] {
			keys = append(keys, e.record)
		}
	}
	return keys
}
