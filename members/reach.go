package members

import (
	"slices"
	"strings"
	"time"
)

// A walk follows the members' reports outward from this node. Whom it reaches is alive.
type walk struct {
	*List
	now   time.Time
	queue []*entry
	wants wants
	spare bool // a member that was reached has ways that its report does not show
}

// walk finds the members that are reachable. It reports whether some are so only by what
// this node has yet to publish.
func (l *List) walk(now time.Time, own report) (w *walk, unpublished bool) {
	l.walks++
	w = &walk{List: l, now: now, spare: own.Spare}
	for e := range l.all {
		e.accusers = 0
	}
	w.accuse(own.Lost)
	vouched := slices.Concat(own.Linked, own.Probed)
	for _, r := range vouched {
		if l.self.Report.vouchesFor(r) {
			w.visit(r, nil)
		}
	}
	w.spread()
	for _, r := range vouched {
		unpublished = unpublished || l.byRun[r].vouched != l.walks
		w.visit(r, nil)
	}
	w.spread()
	return w, unpublished
}

func (r *report) vouchesFor(other run) bool {
	_, linked := slices.BinarySearch(r.Linked, other)
	return linked || slices.Contains(r.Probed, other)
}

func (w *walk) spread() {
	for ; len(w.queue) > 0; w.queue = w.queue[1:] {
		e := w.queue[0]
		for _, r := range e.Report.Linked {
			w.visit(r, e)
		}
		for _, r := range e.Report.Probed {
			w.visit(r, e)
		}
		if w.now.Sub(e.heardAt) < recent {
			w.accuse(e.Report.Lost)
		}
		w.spare = w.spare || e.Report.Spare
	}
}

// visit follows one member's word for another. This node's own has no entry.
func (w *walk) visit(r run, by *entry) {
	e := w.byRun[r]
	switch {
	case r == w.self.Run:
	case by != nil && by.stale != 0 && (e == nil || !e.listed):
	case e == nil:
		w.wants.missing = append(w.wants.missing, by)
	case e.vouched == w.walks, e.ended():
	default:
		e.vouched = w.walks
		if e.stale != 0 || !w.synced {
			if !w.replaced(e) {
				// The member that vouches for it can answer for all its neighbours at once.
				if by != nil && by.stale == 0 {
					w.wants.stale = append(w.wants.stale, by)
				}
				w.wants.stale = append(w.wants.stale, e)
			}
			if !e.listed {
				return
			}
		}
		e.reached = w.walks
		w.queue = append(w.queue, e)
	}
}

func (w *walk) accuse(lost []run) {
	for _, r := range lost {
		if e := w.byRun[r]; e != nil {
			e.accusers++
		}
	}
}

func (l *List) reachable(e *entry) bool { return e.reached == l.walks }

// replaced reports whether a later run of the same ID is listed.
func (l *List) replaced(e *entry) bool {
	listed := l.listed[e.ID]
	return listed != nil && listed.after(e)
}

// judge brings the list into line with the walk, and forgets those that are long gone.
func (w *walk) judge(a *alarm) {
	var failed, found []*entry
	doubting := w.doubtsItself()
	if w.doubted && len(w.links) > 0 {
		w.excuse(w.now) // the reports at hand are from before the links were lost
	}
	w.doubted = doubting
	for e := range w.all {
		if w.reachable(e) {
			switch e.outOfIt = (time.Time{}); {
			case e.listed:
			case !e.Profile.Pending:
				found = append(found, e)
			case w.finder != nil:
				w.finder.expect(w.now, e)
			}
			continue
		}
		if e.outOfIt.IsZero() {
			e.outOfIt = w.now
			e.search.restart(w.now)
		}
		switch {
		case e.listed:
			if e.stale == 0 && a.due(e.outOfIt.Add(shortGrace)) {
				w.markStale(e)
			}
			if e.gone || a.due(e.outOfIt.Add(w.grace(e, doubting))) {
				failed = append(failed, e)
			}
		case e.vouched != w.walks && a.due(latest(e.outOfIt, e.heardAt).Add(forgetAfter)):
			w.remove(e)
		}
	}
	for _, e := range sortedByID(failed) {
		w.unlist(e, Failed)
	}
	for _, e := range sortedByID(found) {
		switch earlier := w.listed[e.ID]; {
		case earlier == nil:
			w.list(e)
		case e.after(earlier):
			w.unlist(earlier, Failed)
			w.list(e)
		default:
			w.markStale(e) // it has to show that it lives, if the later run ever ends
		}
	}
}

// grace returns how long a listed member may be unreachable.
func (w *walk) grace(e *entry, doubting bool) time.Duration {
	switch {
	case doubting:
		return w.selfDoubt()
	case e.accusers > 1:
		return shortGrace
	case e.accusers == 1 && (len(w.links) == 0 || !w.spare && !e.Report.Spare):
		return shortGrace // there is no other way to it that could yet be found
	}
	return longGrace
}

// doubtsItself reports whether this node has no link left, and has lost several to members
// that were alive for all it knew.
func (l *List) doubtsItself() bool {
	if len(l.links) > 0 {
		return false
	}
	count := 0
	for _, lost := range l.lost {
		if lost.member == nil || lost.member.listed {
			count++
		}
	}
	return count > 1
}

// excuse gives every member its grace afresh, after this process has been stopped or cut off.
func (l *List) excuse(now time.Time) {
	for _, e := range l.listed {
		if !e.outOfIt.IsZero() {
			e.outOfIt = now
		}
	}
	for _, p := range l.probes {
		p.heardAt = now
	}
}

// sortedByID puts the latest run of an ID first.
func sortedByID(entries []*entry) []*entry {
	slices.SortFunc(entries, func(a, b *entry) int {
		if order := strings.Compare(a.ID, b.ID); order != 0 {
			return order
		} else if a.after(b) {
			return -1
		}
		return 1
	})
	return entries
}

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
