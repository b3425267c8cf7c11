package reconcile

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/earshot-go/earshot/internal/chans"
	"github.com/earshot-go/earshot/internal/riblt"
	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

const (
	// maxSuspects bounds the copies that wait to be compared with. Any that is dropped will be
	// heard again.
	maxSuspects = 64
	// busyIntervals is how long a copy goes without comparing while broadcasts of rows flow.
	// Some are always in flight then, so a beacon that differs proves nothing.
	busyIntervals = 8
	// After a comparison that fails, the next with that copy waits firstRest, and then twice
	// as long each time.
	firstRest = time.Second
	lastRest  = 30 * time.Second
)

// A suspect is a copy that may differ from this one.
type suspect struct {
	id      string
	summary tablewire.Summary // zero if it is not known
	invited bool              // it has rows for this one

	since, due time.Time
	waits      int
	leader     string // a near copy that has been asked to fetch from it
}

// suspects are the copies to compare with, and the record of past attempts.
type suspects struct {
	wake chan struct{}

	mu       sync.Mutex
	queue    []suspect // oldest first
	rests    map[string]rest
	doubted  bool      // a broadcast may have been missed
	flowed   time.Time // when rows were last broadcast
	compared time.Time

	delegations int // that have left this copy with one digest
	delegatedAt riblt.Symbol
}

// A rest holds off comparisons with a copy.
type rest struct {
	failures int
	until    time.Time
	// If only some rows failed, it ends once either digest has changed.
	whileSame    bool
	ours, theirs riblt.Symbol
}

func (q *suspects) doubt() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.doubted = true
}

func (q *suspects) flowing() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.flowed = time.Now()
}

// beacon takes the sender of one that differs.
func (q *suspects) beacon(s suspect, urgent bool, interval time.Duration) {
	q.mu.Lock()
	due := urgent || q.doubted || time.Since(q.flowed) >= interval || time.Since(q.compared) >= busyIntervals*interval
	q.mu.Unlock()
	if due {
		q.add(s)
	}
}

// add queues a suspect, or renews what is known of one.
func (q *suspects) add(s suspect) {
	q.mu.Lock()
	defer q.mu.Unlock()
	defer chans.Signal(q.wake)
	i := slices.IndexFunc(q.queue, func(known suspect) bool { return known.id == s.id })
	switch {
	case i < 0:
		if s.since.IsZero() {
			s.since = time.Now()
		}
		q.queue = append(q.queue[max(len(q.queue)+1-maxSuspects, 0):], s)
	case s.waits > 0: // it is being put back, and there has been news of it
		s.summary, s.invited = q.queue[i].summary, s.invited || q.queue[i].invited
		q.queue[i] = s
	default:
		q.queue[i].summary, q.queue[i].invited = s.summary, s.invited || q.queue[i].invited
	}
}

// pending reports whether a comparison is about to be made.
func (q *suspects) pending() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.ContainsFunc(q.queue, func(s suspect) bool { return q.rests[s.id].failures == 0 })
}

// wait returns how long it is until take has a suspect. It drops those that are equal.
func (q *suspects) wait(ours tablewire.Summary) time.Duration {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.queue = slices.DeleteFunc(q.queue, func(s suspect) bool { return equal(s.summary, ours) })
	wait := forever
	for _, s := range q.queue {
		wait = min(wait, q.waitOf(s, ours))
	}
	return wait
}

func (q *suspects) waitOf(s suspect, ours tablewire.Summary) time.Duration {
	r, known := q.rests[s.id], s.summary != tablewire.Summary{}
	if r.whileSame && (r.ours != ours.Digest || known && r.theirs != s.summary.Digest) {
		return time.Until(s.due)
	}
	return max(time.Until(s.due), time.Until(r.until))
}

func (q *suspects) take(ours tablewire.Summary) (s suspect, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	i := slices.IndexFunc(q.queue, func(s suspect) bool { return q.waitOf(s, ours) <= 0 })
	if i < 0 {
		return s, false
	}
	s, q.compared, q.doubted = q.queue[i], time.Now(), false
	q.queue = slices.Delete(q.queue, i, i+1)
	return s, true
}

// resting reports whether comparisons with a copy have lately failed.
func (q *suspects) resting(id string) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return time.Now().Before(q.rests[id].until)
}

func (q *suspects) succeeded(id string) {
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.rests, id)
}

// failed begins a rest. An attempt that got somewhere counts as the first.
func (q *suspects) failed(id string, r rest, progress bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	maps.DeleteFunc(q.rests, func(_ string, old rest) bool {
		return time.Since(old.until) > forgetTime || len(q.rests) >= tablewire.MaxCopies
	})
	if r.failures = q.rests[id].failures + 1; progress {
		r.failures = 1
	}
	if r.until = time.Now().Add(backOff(firstRest, lastRest, r.failures)); q.rests == nil {
		q.rests = make(map[string]rest)
	}
	q.rests[id] = r
}

// mayDelegate reports whether a leader is still to be relied on. One that cannot reach a copy,
// or cannot merge a row, must not keep the rest of its region behind for ever.
func (q *suspects) mayDelegate(ours riblt.Symbol) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if ours != q.delegatedAt || q.delegations < maxDelegations {
		return true
	}
	q.delegations = 0
	return false
}

// delegated notes this copy's digest, after it has got what its leader had.
func (q *suspects) delegated(ours riblt.Symbol) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if ours != q.delegatedAt {
		q.delegatedAt, q.delegations = ours, 0
	}
	q.delegations++
}
