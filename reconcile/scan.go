package reconcile

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/earshot-go/earshot/internal/chans"
	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

const (
	// A periodic scan runs freely for scanBurst, so that of a small table never sleeps. After
	// that it rests scanRest times as long as it works, every scanSlice.
	scanBurst = time.Second
	scanSlice = 50 * time.Millisecond
	scanRest  = 3
	// These give the default rest between scans: see WithScanInterval.
	leastScanInterval = 10 * time.Second
	scanTimePerRow    = time.Second / 20_000
	scanIdleFactor    = 50
	// After this many failures, the first scan counts as done if it has seen any rows.
	firstScanTries = 3
)

var errHurried = errors.New("a scan that does not rest is wanted")

// A scanner reads the keys and versions of the whole table into the index, one scan at a time.
type scanner struct {
	guard
	config
	table  Table
	index  *index
	report *report
	found  func() // is called when a scan has found changes

	loaded chan struct{} // closed when the index can be compared
	wake   chan struct{}

	mu        sync.Mutex
	wanted    *scanResult // of the next scan, if someone waits for it
	early     bool        // the next periodic scan should not wait for its time
	interrupt func(error) // ends a periodic scan that is under way
}

type scanResult struct {
	done    chan struct{}
	err     error
	skipped *failure // a row that the index cannot hold
}

func (sc *scanner) isLoaded() bool {
	select {
	case <-sc.loaded:
		return true
	default:
		return false
	}
}

// hurry returns the result of a scan that begins after the call, and does not rest.
func (sc *scanner) hurry() *scanResult {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	if sc.wanted == nil {
		sc.wanted = &scanResult{done: make(chan struct{})}
	}
	if sc.interrupt != nil {
		sc.interrupt(errHurried)
	}
	chans.Signal(sc.wake)
	return sc.wanted
}

func (r *scanResult) wait(ctx context.Context) error {
	select {
	case <-r.done:
		return r.err
	case <-ctx.Done():
		return fmt.Errorf("waiting for Scan: %w", context.Cause(ctx))
	}
}

// soon brings the next periodic scan forward.
func (sc *scanner) soon() {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	sc.early = true
	chans.Signal(sc.wake)
}

func (sc *scanner) run(life context.Context) {
	var due, earliest time.Time
	for failures := 0; life.Err() == nil; {
		sc.mu.Lock()
		result, at := sc.wanted, due
		if sc.early && earliest.Before(at) {
			at = earliest
		}
		if result == nil && time.Now().Before(at) {
			sc.mu.Unlock()
			waitFor(life, sc.wake, time.Until(at))
			continue
		}
		ctx, cancel := context.WithCancelCause(life)
		paced := result == nil && sc.isLoaded()
		if result == nil {
			result = &scanResult{done: make(chan struct{})}
		}
		// The first scan is left to end, since a stream of callers could keep it from ever doing so.
		if sc.wanted, sc.early, sc.interrupt = nil, false, nil; paced {
			sc.interrupt = cancel
		}
		sc.mu.Unlock()

		worked := sc.scan(ctx, cancel, paced, result)
		cancel(nil)
		rest := sc.scanInterval
		if rest == 0 {
			rest = max(leastScanInterval, time.Duration(sc.index.digest().Count)*scanTimePerRow, scanIdleFactor*worked)
		}
		if f, ok := errors.AsType[*failure](result.err); ok {
			sc.report.fail(f)
			failures++
			rest = min(rest, max(backOff(time.Second, 5*time.Minute, failures), scanRest*worked))
		} else if result.err == nil {
			failures = 0
		}
		if !sc.isLoaded() && (result.err == nil || failures >= firstScanTries && sc.index.digest().Count > 0) {
			close(sc.loaded)
			sc.found()
		}
		close(result.done)
		due, earliest = time.Now().Add(rest), time.Now().Add(max(time.Second, scanRest*worked))
	}
}

// scan makes one scan, and returns how long it worked.
func (sc *scanner) scan(ctx context.Context, cancel func(error), paced bool, result *scanResult) time.Duration {
	var (
		t       = sc.index.ticket()
		pace    = scanPace{began: time.Now(), timeout: sc.timeout, paced: paced}
		changed atomic.Bool
		skipped atomic.Pointer[failure]
	)
	sc.tasks.start(func() { pace.watch(ctx, cancel) })
	_, result.err = sc.call(ctx, nil, func(ctx context.Context) ([]Row, error) {
		return nil, sc.table.Scan(ctx, func(key string, version []byte) error {
			if ctx.Err() != nil {
				return ctx.Err()
			}
			if len(key) > tablewire.MaxKey {
				skipped.CompareAndSwap(nil, checkSize(Row{Key: key}))
			} else if sc.index.put(t, key, rowID(key, version)) {
				changed.Store(true)
			}
			pace.step(ctx)
			return nil
		})
	})
	if result.err == nil && ctx.Err() != nil { // the table has kept visit's error to itself
		result.err = fmt.Errorf("the scan was cut short: %w", context.Cause(ctx))
	}
	if result.err == nil {
		changed.Store(sc.index.sweep(t) || changed.Load())
		sc.report.update(func(s *Stats) { s.Scans, s.LastScan = s.Scans+1, time.Now() })
	}
	if result.skipped = skipped.Load(); result.skipped != nil {
		sc.report.fail(result.skipped)
	}
	if changed.Load() && sc.isLoaded() {
		sc.found()
	}
	return pace.worked()
}

// A scanPace has a scan rest, and notices when it hangs. Its times count from began.
type scanPace struct {
	began   time.Time
	timeout time.Duration
	paced   bool

	mu                    sync.Mutex
	moved, rested, lastUp time.Duration // the last row; all rests together; the end of the last
}

// step follows each row.
func (p *scanPace) step(ctx context.Context) {
	now, rest := time.Since(p.began), time.Duration(0)
	p.mu.Lock()
	if worked := now - max(p.lastUp, scanBurst); p.paced && worked >= scanSlice {
		rest = scanRest * min(worked, time.Second)
		p.rested, p.lastUp = p.rested+rest, now+rest
	}
	p.moved = now + rest
	p.mu.Unlock()
	if rest > 0 {
		waitFor(ctx, nil, rest)
	}
}

// worked returns the time that the scan has taken, but for its rests and any wait since its last row.
func (p *scanPace) worked() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.moved - p.rested
}

func (p *scanPace) watch(ctx context.Context, cancel func(error)) {
	for ctx.Err() == nil {
		p.mu.Lock()
		left := p.moved + p.timeout - time.Since(p.began)
		p.mu.Unlock()
		if left <= 0 {
			cancel(hangError(p.timeout))
		}
		waitFor(ctx, nil, left)
	}
}
