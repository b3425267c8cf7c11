package members

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"
)

// maxSyncs at once keep one member that does not answer from holding up the rest.
const maxSyncs = 2

// firstPage is about what a new link carries in its first round trip.
const firstPage = 32 << 10

// wants are the records that a walk could not do without, nearest first.
type wants struct {
	stale   []*entry // those that are vouched for but perhaps out of date, each after its voucher
	missing []*entry // those that vouch for a run that is not known here
}

// A syncer fetches the records that Broadcast has not brought: those from before this node
// joined, and those lost in a gap.
type syncer struct {
	missingAt time.Time // since when a record is missing; zero if none is
	asking    []string
	retry     backoff
	// page grows while replies come, so that a thin link makes progress and a good one needs
	// few round trips.
	page uint32
}

// sync asks one of the members that should have what is wanted.
func (l *List) sync(a *alarm, w wants) {
	s := &l.syncer
	if len(w.missing) == 0 {
		s.missingAt = time.Time{}
	} else if s.missingAt.IsZero() {
		s.missingAt = a.now
	}
	sources := w.stale
	all := len(w.missing) > 0 && (a.due(latest(s.missingAt, l.grewAt).Add(inFlight)) || a.due(s.missingAt.Add(longestInFlight)))
	if all {
		sources = slices.Concat(sources, w.missing)
	}
	if len(sources) == 0 {
		s.retry.reset()
		return
	}
	sources = slices.DeleteFunc(sources, func(e *entry) bool { return slices.Contains(s.asking, e.ID) })
	if len(sources) == 0 || len(s.asking) == maxSyncs || !a.due(s.retry.at) {
		return
	}
	id := sources[0].ID
	if s.retry.pause != 0 {
		id = sources[rand.IntN(len(sources))].ID
	}
	q := query{All: all || !l.synced, Page: cmp.Or(s.page, firstPage)}
	for _, e := range l.byRun {
		if q.All || e.stale != 0 && !e.ended() {
			q.add(e)
		}
	}
	s.asking = append(s.asking, id)
	s.retry.delay(a.now)
	a.due(s.retry.at)
	l.ask(id, q, syncTimeout, func(now time.Time, got answer, err error) {
		s.asking = slices.DeleteFunc(s.asking, func(other string) bool { return other == id })
		if err != nil {
			s.page = leastPage
			return
		}
		if got.more && now.Sub(a.now) < time.Second {
			s.page = min(4*q.Page, pageBytes)
		}
		if got.news || !l.synced && !got.more {
			s.retry.reset()
		}
		if got.more && q.All {
			s.missingAt = s.missingAt.Add(-longestInFlight)
		}
		l.synced = l.synced || !got.more
	})
}
