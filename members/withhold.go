package members

import "time"

// Large metadata is withheld while many join by a seed, whose line would otherwise have to carry
// everyone's to everyone. An address is enough for the members to open links, which then share
// the load. Nobody lists a member until its metadata has come.

// A withholding is the state of that wait.
type withholding struct {
	on        bool
	since     time.Time     // when the others were first told of this member
	roundTrip time.Duration // the longest that a query has taken
}

// shown returns this member's record as the others may have it.
func (l *List) shown() record {
	r := l.self
	if l.out.withheld.on {
		r.Profile = profile{Version: r.Profile.Version - 1, Addr: r.Profile.Addr, Pending: true}
	}
	return r
}

// mayDisclose reports whether metadata that is withheld is now due.
func (l *List) mayDisclose(a *alarm, r report) bool {
	w := &l.out.withheld
	if !w.on || l.out.publishedAt.IsZero() || l.self.Quiet && !l.out.quiet.introduced {
		return false
	}
	if w.since.IsZero() {
		w.since = a.now
	}
	// On a thin line, newcomers that have started together arrive one by one.
	arrived := a.due(l.grewAt.Add(arrivalTrips * w.roundTrip))
	return arrived && (!l.amongNewcomers(r) || a.due(w.since.Add(l.settling()))) || a.due(w.since.Add(longestWithheld))
}

// amongNewcomers reports whether much of the cluster could be reached only by way of a seed.
func (l *List) amongNewcomers(r report) bool {
	unlinked := 0
	for other, e := range l.byRun {
		if e.Quiet && e.vouched == l.walks && !r.vouchesFor(other) {
			unlinked++
		}
	}
	return 4*unlinked > l.count
}
