package members

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/wire"
)

// An entry is what this node knows of one run of another member. Its Seq is 0 until it
// has a whole record. Its Run is 0 too if there is only a gap in the node's broadcasts.
type entry struct {
	record
	position wire.Key  // on the ring of probes
	heardAt  time.Time // when the record came
	handed   uint64    // the number of the last that came by the bypass

	// introduced says that a quiet record of the run has been broadcast.
	introduced bool

	// stale is the moment, by table.moments, from which broadcasts of the run may have been
	// missed. It is 0 if none was. A stale record can keep members listed, but adds none.
	stale uint64
	// gone says that the node has answered, and has no list.
	gone bool

	listed, wasListed bool
	outOfIt           time.Time // since when it is not reachable; zero while it is
	// The latest walks that found the run vouched for, and that went through it.
	vouched, reached uint64
	accusers         int // the reachable members that have just lost their links to it

	search search
}

func (e *entry) ended() bool { return e.State != alive || e.gone }

// after reports whether the run began after another.
func (e *entry) after(other *entry) bool {
	return cmp.Or(cmp.Compare(e.Born, other.Born), cmp.Compare(e.Run, other.Run)) > 0
}

// A table holds the records of the other members, living or lately dead.
type table struct {
	byRun  map[run]*entry
	byID   map[string][]*entry
	listed map[string]*entry
	count  int
	// moments orders the times at which records became stale, and at which queries began.
	moments uint64
	grewAt  time.Time // when a run was last added
}

func newTable() table {
	return table{byRun: map[run]*entry{}, byID: map[string][]*entry{}, listed: map[string]*entry{}}
}

func (t *table) all(yield func(*entry) bool) {
	for _, runs := range t.byID {
		for _, e := range runs {
			if !yield(e) {
				return
			}
		}
	}
}

func (t *table) markStale(e *entry) {
	t.moments++
	e.stale = t.moments
}

// living returns the latest run on one incarnation of a node that is not known to have ended.
func (t *table) living(id string, incarnation uint64) (latest *entry) {
	for _, e := range t.byID[id] {
		if e.Run != 0 && e.Incarnation == incarnation && !e.ended() && (latest == nil || e.after(latest)) {
			latest = e
		}
	}
	return latest
}

// add makes an entry with no record. It returns nil if the table is full of living members.
func (t *table) add(now time.Time, id string, incarnation uint64, r run) *entry {
	for _, e := range t.byID[id] {
		if e.Run == 0 && e.Incarnation == incarnation {
			t.remove(e)
			break
		}
	}
	if t.count >= maxRecords && !t.makeRoom() {
		return nil
	}
	e := &entry{record: record{Run: r, ID: id, Incarnation: incarnation}, position: wire.KeyOf(id), outOfIt: now}
	e.search.restart(now)
	if r != 0 {
		t.byRun[r] = e
	}
	t.byID[id] = append(t.byID[id], e)
	t.count++
	t.grewAt = now
	return e
}

func (t *table) remove(e *entry) {
	delete(t.byRun, e.Run)
	// The copy lets a loop over the old slice go on.
	runs := slices.DeleteFunc(slices.Clone(t.byID[e.ID]), func(other *entry) bool { return other == e })
	if t.byID[e.ID] = runs; len(runs) == 0 {
		delete(t.byID, e.ID)
	}
	t.count--
}

// makeRoom forgets the older half of the runs that are not listed.
func (t *table) makeRoom() bool {
	if len(t.listed) == t.count {
		return false
	}
	var dead []*entry
	for e := range t.all {
		if !e.listed {
			dead = append(dead, e)
		}
	}
	slices.SortFunc(dead, func(a, b *entry) int { return a.outOfIt.Compare(b.outOfIt) })
	for _, e := range dead[:(len(dead)+1)/2] {
		t.remove(e)
	}
	return true
}

// take applies another member's record, and reports whether it was news.
func (l *List) take(now time.Time, r record) bool {
	if r.Run == l.self.Run {
		return false
	}
	e := l.byRun[r.Run]
	if e == nil {
		if e = l.add(now, r.ID, r.Incarnation, r.Run); e == nil {
			return false
		}
	}
	if r.Seq <= e.Seq || r.ID != e.ID || e.State != alive {
		return false
	}
	l.wake()
	e.search.restart(now)
	if r.Omits&omitsProfile != 0 && r.Profile.Version == e.Profile.Version || r.State != alive {
		r.Profile, r.Omits = e.Profile, r.Omits&^omitsProfile
	} else {
		r.Profile.Meta = bytes.Clone(r.Profile.Meta) // it would keep a whole reply in memory
	}
	if r.Omits != 0 && r.State == alive {
		l.markStale(e)
		return false
	}
	changed := !bytes.Equal(r.Profile.Meta, e.Profile.Meta)
	r.ID = e.ID
	e.record, e.heardAt, e.gone = r, now, false
	switch {
	case r.ID == l.self.ID:
		e.gone = true
		l.succeed(now, r.Born)
	case r.State != alive:
		l.end(now, e)
	case changed && e.listed:
		l.announce(Updated, &e.record)
	}
	return true
}

// end handles the last record of a run.
func (l *List) end(now time.Time, e *entry) {
	if e.listed && e.State == left {
		l.unlist(e, Left)
	} else if e.listed {
		l.unlist(e, Failed)
	}
	if l.finder != nil && e.State == left {
		l.finder.forget(e.Profile.Addr)
	}
	e.Profile, e.Report, e.outOfIt = profile{}, report{}, now
	close(l.ends)
	l.ends = make(chan struct{})
}

// missed notes that broadcasts of a node were lost, or of any node if id is empty.
func (l *List) missed(now time.Time, id string, incarnation uint64) {
	l.wake()
	switch e := l.living(id, incarnation); {
	case id == "":
		for e := range l.all {
			l.markStale(e)
		}
	case e != nil:
		l.markStale(e)
		e.search.restart(now)
	case id != l.self.ID:
		l.add(now, id, incarnation, 0)
	}
}

func (l *List) list(e *entry) {
	e.listed, e.wasListed, l.listed[e.ID] = true, true, e
	l.announce(Joined, &e.record)
	if l.finder != nil {
		l.finder.joined(e)
	}
}

func (l *List) unlist(e *entry, why Kind) {
	e.listed = false
	delete(l.listed, e.ID)
	l.markStale(e)
	l.announce(why, &e.record)
	if l.finder != nil {
		l.finder.lost(e)
	}
}
