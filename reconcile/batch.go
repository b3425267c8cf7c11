package reconcile

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

const (
	// firstCall is the most rows that a call gets until the table has shown itself quick.
	firstCall = 256
	// A search for the rows at fault ends after maxMisses failures in a row, or eight times as
	// many once a call has succeeded. A timeout counts double. That is just enough to find one
	// row among tablewire.MaxRows that hangs.
	maxMisses = 28
)

// A batcher calls Get or Merge with as many rows as the table handles well within the timeout,
// and finds the rows at fault when a call fails.
type batcher struct {
	guard
	timeout time.Duration
	report  *report
	// lock, if it is not nil, is held for each call.
	lock chan struct{}

	sizing sync.Mutex
	rows   int           // the most for one call
	took   time.Duration // by the last call that succeeded
}

// A span is the rows of a batch from lo up to hi.
type span struct{ lo, hi int }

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
		misses   int
		patience = maxMisses
	)
	blame := func(key string, f *failure) {
		if failures == nil {
			failures = make(map[string]*failure)
		}
		failures[key] = f.ofRow(key)
	}
	for todo := []span{{0, len(keys)}}; len(todo) > 0 && len(keys) > 0; {
		s := todo[len(todo)-1]
		todo = todo[:len(todo)-1]
		if misses >= patience {
			for _, key := range keys[s.lo:s.hi] {
				blame(key, last)
			}
			continue
		}
		most, usual := b.size()
		if s.hi-s.lo > most {
			todo, s.hi = append(todo, span{s.lo + most, s.hi}), s.lo+most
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
			misses, patience = 0, 8*maxMisses
			continue
		}
		if whole[f.kind] == nil && f.kind == hung {
			b.report.fail(f) // at once, since the search takes a while
		}
		if last, misses = f, misses+1; f.kind == hung {
			misses += patience/maxMisses*2 - 1
		}
		if whole[f.kind] == nil {
			whole[f.kind] = f
		}
		// The halves are tried in either order, so that a search that gives up does not always
		// leave out the same rows.
		if mid := (s.lo + s.hi) / 2; mid == s.lo {
			blame(keys[mid], f)
		} else if rand.N(2) == 0 {
			todo = append(todo, span{s.lo, mid}, span{mid, s.hi})
		} else {
			todo = append(todo, span{mid, s.hi}, span{s.lo, mid})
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
