package reconcile

import (
	"sync"
	"time"
)

const (
	// lateTime is how long a broadcast has queued when it counts as late.
	lateTime = time.Second
	// Late rows that come at under backlogRate bytes a second are not worth waiting for.
	backlogRate = 4 << 10
	// backlogWait is the longest that one backlog holds off comparisons.
	backlogWait = 2 * time.Minute
)

// A lag is how long the broadcasts of one copy queue on their way. It grows when they arrive
// further apart than they were sent, so the two clocks need not agree.
type lag struct {
	age     time.Duration // of the sender, at its last broadcast
	arrived time.Time
	queued  time.Duration
}

// add takes a broadcast. If it and the one before were late, it returns the time between them.
func (l *lag) add(age time.Duration, now time.Time) (gap time.Duration, late bool) {
	last := *l
	*l = lag{age: age, arrived: now}
	if last.arrived.IsZero() || age < last.age { // the sender has restarted
		return 0, false
	}
	gap = now.Sub(last.arrived)
	l.queued = max(last.queued+gap-gap/1000-(age-last.age), 0) // a thousandth allows for drift
	return gap, min(last.queued, l.queued) >= lateTime
}

// A backlog says whether many broadcast rows are still on their way to this copy, as after a
// bulk write behind a thin link. A comparison would find them missing and send them again.
type backlog struct {
	mu           sync.Mutex
	began, until time.Time
	heavy        bool // its rows have come faster than backlogRate
}

// extend takes some bytes of late rows, and reports whether they begin a backlog.
func (b *backlog) extend(bytes int, gap time.Duration) (began bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := time.Now()
	if !now.Before(b.until) {
		b.began, b.until, b.heavy = now, now, false
	}
	left := b.until.Sub(now)
	earned := left + time.Duration(bytes)*time.Second/backlogRate
	left = max(left, min(earned, lateTime+2*gap))
	b.until = now.Add(left)
	began = !b.heavy && left >= lateTime
	b.heavy = b.heavy || began
	return began
}

func (b *backlog) holds() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.heavy && time.Now().Before(b.until) && time.Since(b.began) < backlogWait
}
