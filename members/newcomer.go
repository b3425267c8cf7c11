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

// A quiet is the state of a member that has yet to broadcast.
type quiet struct {
	introduced bool      // a seed has published its link
	until      time.Time // when it broadcasts at the latest
}

// joinQuietly reports whether this member's first broadcast can wait.
func (l *List) joinQuietly(a *alarm, r report) bool {
	if l.finder == nil {
		return false
	}
	wait := len(r.Linked)+len(r.Probed) == 0 // there is nobody to tell yet
	for id, link := range l.links {
		if seed := l.living(id, link.incarnation); seed != nil && link.toSeed {
			l.askIntroduction(a.now, seed, r)
			return true
		}
		wait = wait && !a.due(link.changedAt.Add(l.settling()))
	}
	return wait
}

// askIntroduction gives a seed the record, in place of a broadcast.
func (l *List) askIntroduction(now time.Time, seed *entry, r report) {
	r.Spare = true
	l.self.Seq, l.self.Born, l.self.Report, l.self.Quiet = l.self.Seq+1, l.out.born, r, true
	l.out.publishedAt, l.out.pause, l.out.quiet.until = now, firstPause, now.Add(syncTimeout)
	q := l.greeting()
	q.add(seed)
	l.ask(seed.ID, q, syncTimeout, func(now time.Time, _ answer, err error) {
		if err != nil {
			l.out.quiet.until = now
		}
	})
	l.wake()
}

// staysQuiet reports whether it can wait longer. needed is as for review.
func (l *List) staysQuiet(a *alarm, r report, needed bool) bool {
	q := &l.out.quiet
	if !q.introduced && slices.ContainsFunc(l.self.Report.Linked, l.vouchesForSelf) {
		q.introduced, q.until = true, a.now.Add(l.settling())
		l.wake()
	}
	if q.introduced {
		return !needed && !a.due(q.until)
	}
	return slices.ContainsFunc(l.self.Report.Linked, r.vouchesFor) && !a.due(q.until)
}

func (l *List) vouchesForSelf(other run) bool {
	e := l.byRun[other]
	return e != nil && e.Report.vouchesFor(l.self.Run)
}

// newcomers returns the members of a report that the others may not have heard of.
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

// yetToIntroduce reports whether a member will be news to all in a broadcast that is still to come.
func (l *List) yetToIntroduce(e *entry) bool {
	return (e.Seq == 1 || e.Quiet && !e.introduced) && l.links[e.ID] != nil && !l.self.Report.vouchesFor(e.Run)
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
// A newcomer also waits for its list to fill, or it would link to each of the few that it has.
func (l *List) aheadOfOthers() bool {
	return !l.out.pressing.IsZero() || l.self.Quiet && (!l.out.quiet.introduced || len(l.syncer.asking) > 0)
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

// stillCounted returns the members whose links have just been closed as unused, while one end is
// quiet and has yet to tell of those that have replaced them.
func (l *List) stillCounted(a *alarm) (runs []run) {
	for id, link := range l.shed {
		e := l.living(id, link.incarnation)
		if e != nil && (e.Quiet || l.self.Quiet) && l.self.Report.vouchesFor(e.Run) && !a.due(link.changedAt.Add(l.settling()*3/4)) {
			runs = append(runs, e.Run)
		} else {
			delete(l.shed, id)
		}
	}
	return runs
}
