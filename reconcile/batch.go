package reconcile

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

// firstCall is the most rows that a call gets until the table has shown itself quick.
const firstCall = 256

// A batcher calls Get or Merge with as many rows as the table handles well within the timeout,
// and finds the rows at fault when a call fails.
type batcher struct {
	guard
	timeout time.Duration
	report  *report
	// lock, if it is not nil, is held for each call.
	lock chan struct{}
	// down says that a search has given up, and no call has succeeded since.
	down   atomic.Bool
	hungAt atomic.Pointer[time.Time] // when a call last timed out

	sizing sync.Mutex
	rows   int           // the most for one call
	took   time.Duration // by the last call that succeeded
}

// ailing reports whether other copies should rather not rely on this one.
func (b *batcher) ailing() bool {
	at := b.hungAt.Load()
	return b.down.Load() || at != nil && time.Since(*at) < lastHold
}

func (b *batcher) size() (rows int, took time.Duration) {
	b.sizing.Lock()
	defer b.sizing.Unlock()
	return b.rows, b.took
}

func (b *batcher) measure(rows int, took time.Duration) {
	b.sizing.Lock()
	defer b.sizing.Unlock()
	switch b.took = took; {
	case took > b.timeout/5:
		b.rows = max(min(b.rows, rows)/2, 1)
	case took < b.timeout/20 && rows >= b.rows/2:
		b.rows = min(2*b.rows, tablewire.MaxRows)
	}
}

// run calls the method for spans of keys until each key has succeeded or failed, and returns
// the failures by key. It gives done what each call returned that did not fail as a whole,
// with the failures so far. Its error is that of the context.
func (b *batcher) run(
	ctx context.Context, keys []string,
	method func(context.Context, span) ([]Row, error), done func(span, []Row, map[string]*failure),
) (map[string]*failure, error) {
	var (
		failures map[string]*failure
		whole    [kinds]*failure // of the calls, the first of each kind
		last     *failure
		plan     = search{todo: []span{{0, len(keys)}}, patience: maxMisses}
	)
	if b.down.Load() {
		plan.patience = downMisses
	}
	blame := func(key string, f *failure) {
		if failures == nil {
			failures = make(map[string]*failure)
		}
		failures[key] = f.ofRow(key)
	}
	for len(plan.todo) > 0 && len(keys) > 0 {
		most, usual := b.size()
		s := plan.next(most)
		if plan.exhausted() {
			for _, key := range keys[s.lo:s.hi] {
				blame(key, last)
			}
			b.down.Store(true)
			continue
		}
		wait := b.timeout
		if whole[hung] != nil { // the search must not take a timeout for each step
			wait = min(max(wait/8, 4*usual), wait)
		}
		rows, err := b.once(ctx, wait, keys[s.lo:s.hi], func(ctx context.Context) ([]Row, error) { return method(ctx, s) })
		f, isFailure := errors.AsType[*failure](err)
		if err != nil && !isFailure {
			return nil, err
		}
		if err == nil || b.blameRows(f, keys[s.lo:s.hi], blame) {
			done(s, rows, failures)
			plan.succeeded()
			b.down.Store(false)
			continue
		}
		if whole[f.kind] == nil && f.kind == hung {
			b.hungAt.Store(new(time.Now()))
			b.report.fail(f) // at once, since the search takes a while
		}
		if last = f; whole[f.kind] == nil {
			whole[f.kind] = f
		}
		if plan.failed(s, f.kind == hung) {
			blame(keys[s.lo], f)
		}
	}
	b.reportEach(keys, failures, whole)
	return failures, nil
}

// reportEach reports each kind of failure once, with the name of a row if one is to blame.
func (b *batcher) reportEach(keys []string, failures map[string]*failure, first [kinds]*failure) {
	for i := len(keys) - 1; i >= 0 && len(failures) > 0; i-- {
		if f := failures[keys[i]]; f != nil {
			first[f.kind] = f
		}
	}
	for _, f := range first {
		if f != nil && f.kind != hung {
			b.report.fail(f)
		}
	}
}

// blameRows reports whether a failure is a RowErrors that names some of the keys.
func (b *batcher) blameRows(f *failure, keys []string, blame func(string, *failure)) (named bool) {
	byKey, _ := errors.AsType[RowErrors](f)
	for _, key := range keys {
		if err := byKey[key]; err != nil {
			blame(key, &failure{failed, b.method, fmt.Errorf("%s: %w", b.method, err)})
			named = true
		}
	}
	return named
}

// once makes one call.
func (b *batcher) once(ctx context.Context, wait time.Duration, keys []string, f func(context.Context) ([]Row, error)) ([]Row, error) {
	if b.lock != nil {
		select {
		case b.lock <- struct{}{}:
			defer func() { <-b.lock }()
		case <-ctx.Done():
			return nil, fmt.Errorf("waiting for %s: %w", b.method, context.Cause(ctx))
		}
	}
	ctx, cancel := context.WithTimeoutCause(ctx, wait, hangError(wait))
	defer cancel()
	began := time.Now()
	rows, err := b.call(ctx, keys, f)
	if err == nil {
		b.measure(len(keys), time.Since(began))
	}
	return rows, err
}
