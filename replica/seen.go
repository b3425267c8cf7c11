package replica

import (
	"cmp"
	"slices"

	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

// Where two replicas have different rows for a key, one of them is usually just old. So
// a pull says which writes it has seen, and rows that have only those are left out of
// the answer. Any part of its history will do for that.

// longestRuns returns the runs of a history that cover the most writes, longest first.
func (h history) longestRuns() []mapwire.History {
	var all []mapwire.History
	for writer, rs := range h {
		for i := range rs {
			all = append(all, mapwire.History{Writer: writer, Runs: rs[i : i+1]})
		}
	}
	length := func(h mapwire.History) uint64 { return h.Runs[0].Last - h.Runs[0].First }
	slices.SortFunc(all, func(a, b mapwire.History) int { return cmp.Compare(length(b), length(a)) })
	return slices.Clone(all[:min(len(all), mapwire.MaxSeen)])
}

func decodeSeen(list []mapwire.History) (history, error) {
	seen := make(history, len(list))
	for _, h := range list {
		if len(h.Runs) != 1 || runs(h.Runs).check() != nil {
			return nil, malformed("a run that is not one")
		}
		seen[h.Writer] = seen[h.Writer].union(h.Runs)
	}
	return seen, nil
}

// omit reports whether a row is left out of an answer, and says so there. The caller holds mu.
func (a *answering) omit(it item, q mapwire.Query, answer *mapwire.Answer) bool {
	if !q.Omit {
		return false
	}
	dots := a.dots(it)
	if dots == nil || slices.ContainsFunc(dots, func(d dot) bool { return !a.theirs.has(d) }) {
		return false
	}
	answer.Omitted = true
	return true
}

// mayBeDropped reports whether it matters what row the peer has for a key, given that
// it has no version that is news here. It does if the peer has seen one of ours.
func (p *pull) mayBeDropped(key string) bool {
	p.table.mu.RLock()
	defer p.table.mu.RUnlock()
	it := p.table.index.get(key)
	dots := p.table.dots(it)
	return it.key != "" && (dots == nil || slices.ContainsFunc(dots, p.history.has))
}
