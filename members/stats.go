package members

import "slices"

// Stats is a snapshot of a list. Its counts are totals since [Join].
type Stats struct {
	// ID is this node's.
	ID string `json:"id"`
	// Members is the length of [List.All].
	Members int `json:"members"`
	// Suspects are the listed members that are out of reach, sorted. Each will soon be back or fail.
	Suspects []string `json:"suspects"`
	// Missing are the members that have failed in the last five minutes and are not back, sorted.
	Missing []string `json:"missing"`
	// Records are those held of other members, living or lately gone.
	Records int `json:"records"`
	// Probed counts the members that this one watches by requests, for want of a link.
	Probed int `json:"probed"`

	// The events, without this node's own Joined.
	Joined  uint64 `json:"joined"`
	Updated uint64 `json:"updated"`
	Left    uint64 `json:"left"`
	Failed  uint64 `json:"failed"`
	// Malformed counts the broadcasts on the package's topic that could not be read.
	Malformed uint64 `json:"malformed"`
}

// Stats returns a snapshot of the list. It works after Close too.
func (l *List) Stats() Stats {
	s := Stats{Suspects: []string{}, Missing: []string{}}
	if !l.made() {
		return s
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	s.ID, s.Members, s.Records, s.Probed = l.self.ID, len(l.listed), l.count, len(l.probes)
	if l.self.State != left {
		s.Members++
	}
	s.Joined, s.Updated, s.Left, s.Failed = l.events[Joined], l.events[Updated], l.events[Left], l.events[Failed]
	s.Malformed = l.malformed
	for id, runs := range l.byID {
		last := runs[0]
		for _, e := range runs {
			if e.after(last) {
				last = e
			}
		}
		if e := l.listed[id]; e != nil && !l.reachable(e) {
			s.Suspects = append(s.Suspects, id)
		} else if e == nil && last.wasListed && last.State != left {
			s.Missing = append(s.Missing, id)
		}
	}
	slices.Sort(s.Suspects)
	slices.Sort(s.Missing)
	return s
}
