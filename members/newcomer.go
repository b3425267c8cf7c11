package members

import (
	"slices"
	"time"
)

// A node's first broadcast builds a tree over every link of the cluster. A newcomer's only link
// is to its seed, and that is soon closed, so the tree would have to be built twice. When many
// join at once, every tree would move again with each link that the seed sheds.
//
// So a newcomer is quiet until its links have settled. It gives its record to the seed, which
// broadcasts it along with its own, and the two vouch for each other meanwhile. The newcomer
// speaks sooner if it has news that changes somebody's list.

// joinQuietly reports whether this member's first broadcast can wait.
func (l *List) joinQuietly(a *alarm, r report) bool {
	if l.finder == nil || len(l.self.Profile.Meta) > smallMeta {
		return false
	}
	wait := len(r.Linked)+len(r.Probed) == 0 // there is nobody to tell yet
	for id, link := range l.links {
		until := link.upAt.Add(l.settling())
		if a.due(until) {
			wait = false
		} else if link.toSeed && l.living(id, link.incarnation) != nil {
			l.askIntroduction(a.now, id, r, until)
			return true
		}
	}
	return wait
}

// askIntroduction gives a seed the record, in place of a broadcast.
func (l *List) askIntroduction(now time.Time, seed string, r report, until time.Time) {
	r.Spare = true
	l.self.Seq, l.self.Born, l.self.Report, l.self.Quiet = l.self.Seq+1, l.out.born, r, true
	l.out.publishedAt, l.out.quietUntil = now, until
	q := l.greeting()
	q.add(l.living(seed, l.links[seed].incarnation))
	l.ask(seed, q, probeTimeout, func(now time.Time, _ answer, err error) {
		if err != nil {
			l.out.quietUntil = now
		}
	})
}

// newcomers yields the members of a report that the others may not have heard of.
func (l *List) newcomers(r report) (found []*entry) {
	for _, other := range r.Linked {
		if e := l.byRun[other]; e != nil && e.Quiet && !e.introduced {
			found = append(found, e)
		}
	}
	return found
}

// owesIntroduction reports whether a newcomer counts on this member's next broadcast.
func (l *List) owesIntroduction(r report) bool {
	return slices.ContainsFunc(l.newcomers(r), func(e *entry) bool { return e.Report.vouchesFor(l.self.Run) })
}

// introduce adds the newcomers of a report to the next broadcast.
func (l *List) introduce(r report) {
	for _, e := range l.newcomers(r) {
		if e.introduced = true; len(l.out.newcomers) < maxRecords {
			l.out.newcomers = append(l.out.newcomers, e.record)
		}
	}
}

// aheadOfOthers reports whether this node lists members that are about to be introduced, or is one
// itself. Its peers wait for that, so that all nodes change theirs together, and to the same.
func (l *List) aheadOfOthers() bool {
	if !l.self.Quiet {
		return !l.out.pressing.IsZero()
	}
	return !slices.ContainsFunc(l.self.Report.Linked, func(other run) bool {
		e := l.byRun[other]
		return e != nil && e.Report.vouchesFor(l.self.Run)
	})
}

// takeBulletin applies a broadcast.
func (l *List) takeBulletin(now time.Time, b bulletin) {
	for _, r := range b.Newcomers {
		if l.take(now, r); l.byRun[r.Run] != nil {
			l.byRun[r.Run].introduced = true
		}
	}
	l.take(now, b.Self)
}

// stillCounted returns the members whose links were published, and closed before they had settled.
// A quiet member has yet to tell of those that have replaced them.
func (l *List) stillCounted(a *alarm) (runs []run) {
	for id, link := range l.shed {
		e := l.living(id, link.incarnation)
		if e != nil && (e.Quiet || l.self.Quiet) && l.self.Report.vouchesFor(e.Run) && !a.due(link.upAt.Add(l.settling())) {
			runs = append(runs, e.Run)
		} else {
			delete(l.shed, id)
		}
	}
	return runs
}
