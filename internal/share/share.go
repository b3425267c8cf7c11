// Package share limits how much of a node's time one link can take.
package share

import (
	"sync"
	"time"
)

// burst is how far a link may run ahead of its share. Work that comes in bursts
// shorter than this is never slowed.
const burst = 100 * time.Millisecond

// An Account tracks one link's use of a resource. It is safe for concurrent use,
// and the zero value is ready.
type Account struct {
	mu sync.Mutex
	// paidAt is when the link's share will have paid for all its work so far.
	paidAt time.Time
}

// Charge records work that has just ended, and returns how long the link must
// pause to stay within one part in parts of the time.
//
// The work counts as least, or as took if that is more. The clock also runs while
// the process does not, so took alone cannot make a link pause that was well
// within its share, nor add more than longest to any pause.
func (a *Account) Charge(now time.Time, least, took time.Duration, parts int, longest time.Duration) time.Duration {
	a.mu.Lock()
	defer a.mu.Unlock()
	owed := max(a.paidAt.Sub(now), -took)
	ceiling := max(owed, burst) + longest
	if owed+took < burst/2 {
		ceiling = burst
	}
	owed = max(owed+least*time.Duration(parts), min(owed+took*time.Duration(parts), ceiling))
	a.paidAt = now.Add(owed)
	return max(owed-burst, 0)
}

// Waive lets the link off the pause that Charge has just returned.
func (a *Account) Waive(now time.Time) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if limit := now.Add(burst); a.paidAt.After(limit) {
		a.paidAt = limit
	}
}

// Light reports whether the link is well within its share.
func (a *Account) Light(now time.Time) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.paidAt.Sub(now) < burst/2
}

// LongestPause is short enough that a link never looks dead, even if each of its
// lanes adds as much.
func LongestPause(linkTimeout time.Duration) time.Duration {
	return min(max(linkTimeout/16, 5*time.Millisecond), 250*time.Millisecond)
}

// Pause waits for the time that Charge returned, or until stop is closed.
func Pause(d time.Duration, stop <-chan struct{}) {
	if d <= 0 {
		return
	}
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-stop:
	}
}
