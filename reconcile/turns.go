package reconcile

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

const (
	// turnTime is how long another copy keeps its turn without a request.
	turnTime = 3 * time.Second
	// stallTime is how long a comparison may go without progress while others wait for it.
	stallTime = 5 * time.Second
)

var errPreempted = errors.New("a call of Sync, or a backlog of broadcasts, has taken over")

// turns keeps two comparisons from moving the same rows at once. It saves bytes only: nothing
// goes wrong if they do.
//
// One other copy at a time has the turn with this one. A call of Sync, here or there, ends this
// copy's periodic comparisons, and holds off new ones.
type turns struct {
	sessions chan struct{} // a lock, held by a call of Sync for each comparison

	mu       sync.Mutex
	attempts map[*attempt]bool
	syncs    int

	holder  string
	forSync bool
	serving int // of the holder's requests
	until   time.Time
}

// An attempt is a periodic comparison that is under way. Its fields are under turns.mu.
type attempt struct {
	cancel func(error)
	moved  time.Time
	with   string // the copy that it compares with now
	// comparing says that it has begun to, and fetching that it has found many rows to get.
	comparing, fetching bool
}

func (t *turns) taken() bool { return t.serving > 0 || time.Now().Before(t.until) }

func (t *turns) preempt() {
	for a := range t.attempts {
		a.cancel(errPreempted)
	}
}

// stopFetching has the attempts that fetch many rows begin again later.
func (t *turns) stopFetching() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for a := range t.attempts {
		if a.fetching {
			a.cancel(errPreempted)
		}
	}
}

// beginSync is called by Sync, and for a scan that serves one. The result is called when that ends.
func (t *turns) beginSync() (end func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.syncs++
	t.preempt()
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.syncs--
	}
}

// begin returns nil if it is no time for a periodic comparison. Otherwise end must follow.
// Beside those that have stalled, there is one at a time.
func (t *turns) begin(life context.Context) (context.Context, *attempt) {
	const maxAttempts = 4
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.syncs > 0 || t.forSync && t.taken() || t.own() != 0 || len(t.attempts) >= maxAttempts {
		return nil, nil
	}
	ctx, cancel := context.WithCancelCause(life)
	a := &attempt{cancel: cancel, moved: time.Now()}
	if t.attempts == nil {
		t.attempts = make(map[*attempt]bool)
	}
	t.attempts[a] = true
	return ctx, a
}

func (t *turns) end(a *attempt) {
	t.mu.Lock()
	defer t.mu.Unlock()
	a.cancel(nil)
	delete(t.attempts, a)
}

// engage reports whether an attempt may compare with a copy. It may not while one that has
// stalled does, or a table that hangs would come to occupy them all.
func (t *turns) engage(a *attempt, with string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	for other := range t.attempts {
		if other != a && other.with == with {
			return false
		}
	}
	a.with = with
	return true
}

// move notes the progress of an attempt, if there is one.
func (t *turns) move(a *attempt, fetching bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if a != nil {
		a.moved, a.comparing, a.fetching = time.Now(), true, fetching
	}
}

// own returns the state that the attempts give this copy.
func (t *turns) own() (state tablewire.State) {
	for a := range t.attempts {
		if time.Since(a.moved) >= stallTime {
			continue
		}
		if state |= tablewire.Pending; a.comparing {
			state |= tablewire.Busy
		}
		if a.fetching {
			state |= tablewire.Fetching
		}
	}
	return state
}

func (t *turns) fetching() bool { return t.state()&tablewire.Fetching != 0 }

func (t *turns) state() tablewire.State {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.syncs > 0 {
		return t.own() | tablewire.Busy | tablewire.Pending
	}
	return t.own()
}

// ask gives another copy the turn if it can have it, and reports whether it has.
func (t *turns) ask(from string, forSync bool) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if forSync {
		t.preempt()
	} else if t.syncs > 0 || t.own()&tablewire.Busy != 0 || t.taken() && t.holder != from {
		return false
	}
	t.holder, t.forSync, t.until = from, forSync, time.Now().Add(turnTime)
	return true
}

// keep extends a copy's turn, if it has it, until some time after the result is called.
func (t *turns) keep(from string) (done func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.holder != from {
		return func() {}
	}
	t.serving++
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.serving--; t.holder == from {
			t.until = time.Now().Add(turnTime)
		}
	}
}

func (t *turns) release(from string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.holder == from {
		t.holder, t.until = "", time.Time{}
	}
}
