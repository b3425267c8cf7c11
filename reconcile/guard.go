package reconcile

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"time"
)

// maxStuck bounds the calls of one method that have not returned although their context has ended.
const maxStuck = 64

// A guard calls one method of the table, and survives whatever that does.
type guard struct {
	method string
	tasks  *tasks

	mu    sync.Mutex
	stuck int
	rows  map[string]int // of the stuck calls, those for a single row
}

// call runs f in a goroutine of its own, and returns when f does or the context ends. The
// error is a *failure, unless the context has ended for another cause than a hangError. If the call
// is for a single row, row has its key.
func (g *guard) call(ctx context.Context, row []string, f func(context.Context) ([]Row, error)) ([]Row, error) {
	if g.isStuck(row) {
		return nil, &failure{hung, g.method, fmt.Errorf("%s hangs: earlier calls have not returned", g.method)}
	}
	type result struct {
		rows []Row
		err  error
	}
	done := make(chan result, 1)
	var returned, left bool // under mu
	started := ctx.Err() == nil && g.tasks.start(func() {
		r := result{err: &failure{panicked, g.method, fmt.Errorf("%s ended its goroutine", g.method)}}
		defer func() {
			if p := recover(); p != nil {
				r.err = &failure{panicked, g.method, fmt.Errorf("%s panicked%s: %v", g.method, panicSite(), p)}
			}
			g.mu.Lock()
			if returned = true; left {
				g.count(row, -1)
			}
			g.mu.Unlock()
			done <- r
		}()
		rows, err := f(ctx)
		if r = (result{rows, nil}); err != nil {
			r.err = &failure{failed, g.method, fmt.Errorf("%s: %w", g.method, err)}
		}
	})
	if started {
		select {
		case r := <-done:
			if r.err == nil || ctx.Err() == nil {
				return r.rows, r.err
			}
		case <-ctx.Done():
			g.mu.Lock()
			if left = !returned; left {
				g.count(row, 1)
			}
			g.mu.Unlock()
		}
	}
	if wait, ok := errors.AsType[hangError](context.Cause(ctx)); ok {
		return nil, &failure{hung, g.method, fmt.Errorf("%s hangs: %w", g.method, wait)}
	}
	if ctx.Err() == nil {
		return nil, errClosed
	}
	return nil, fmt.Errorf("waiting for %s: %w", g.method, context.Cause(ctx))
}

// A hangError is the cause of a context that has ended because the table took too long.
type hangError time.Duration

func (e hangError) Error() string { return fmt.Sprintf("timed out after %v", time.Duration(e)) }

func (g *guard) isStuck(row []string) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.stuck >= maxStuck || len(row) == 1 && g.rows[row[0]] > 0
}

func (g *guard) count(row []string, change int) {
	if g.stuck += change; len(row) != 1 {
		return
	}
	if g.rows == nil {
		g.rows = make(map[string]int)
	}
	if g.rows[row[0]] += change; g.rows[row[0]] == 0 {
		delete(g.rows, row[0])
	}
}

// panicSite says where the panic that is being recovered began.
func panicSite() string {
	var callers [16]uintptr
	frames := runtime.CallersFrames(callers[:runtime.Callers(3, callers[:])])
	for {
		frame, more := frames.Next()
		if !strings.HasPrefix(frame.Function, "runtime.") && !strings.HasPrefix(frame.Function, "internal/") {
			return fmt.Sprintf(" at %s:%d", frame.File, frame.Line)
		}
		if !more {
			return ""
		}
	}
}

// tasks are the goroutines that Close waits for.
type tasks struct {
	mu      sync.Mutex
	stopped bool
	running int
	idle    chan struct{} // closed once stopped, with none running
}

// start runs f in a goroutine, unless the tasks have been stopped.
func (t *tasks) start(f func()) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.stopped {
		return false
	}
	t.running++
	go func() {
		defer func() {
			t.mu.Lock()
			defer t.mu.Unlock()
			if t.running--; t.stopped && t.running == 0 {
				close(t.idle)
			}
		}()
		f()
	}()
	return true
}

// stop returns a channel that is closed when all have returned.
func (t *tasks) stop() <-chan struct{} {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.stopped {
		if t.stopped, t.idle = true, make(chan struct{}); t.running == 0 {
			close(t.idle)
		}
	}
	return t.idle
}
