package replica

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

const (
	// maxGroup bounds the updates that share one call of Store.Apply.
	maxGroup = 1024
	// applyGrace is how long a write whose context has ended still waits for a
	// store that is at work on it. That is cheaper than taking it back.
	applyGrace = 20 * time.Millisecond
)

// A committer queues updates for one goroutine, which runs while there are any.
// Those that arrive during one flush to disk share the next. Callers only wait for
// it, so they can give up on a store that hangs.
type committer struct {
	mu      sync.Mutex
	running bool
	waiting []*update
}

// An update is a function to run on a batch. It may run more than once, each time
// on a new batch. If it fails, what it did until then is still stored unless it is to
// be retracted, so each of its steps must be whole.
type update struct {
	keys []string // those that it may change
	run  func(*batch) error
	// retract says that it must not take effect if it fails, or once its caller has given up.
	retract bool

	loaded             map[string]stored
	abandoned, settled bool // guarded by the committer
	err                error
	done               chan struct{}
}

// update runs a function on a batch and stores the batch. After an error from ctx
// that may still happen.
func (t *table) update(ctx context.Context, keys []string, run func(*batch) error) error {
	return t.submit(ctx, &update{keys: keys, run: run})
}

// write stores local writes, and returns what tells others of them. After an error
// nothing is written.
func (t *table) write(ctx context.Context, entries []Entry) ([]mapwire.Write, error) {
	keys, writes := make([]string, len(entries)), make([]mapwire.Write, len(entries))
	for i, e := range entries {
		keys[i] = e.Key
	}
	err := t.submit(ctx, &update{keys: keys, retract: true, run: func(b *batch) (err error) {
		b.edits = slices.Grow(b.edits, len(entries))
		for i, e := range entries {
			writes[i], err = b.write(e.Key, version{Deleted: e.Deleted, Value: e.Value})
			if err != nil && len(entries) > 1 {
				return fmt.Errorf("key %q: %w", e.Key, err)
			}
		}
		return err
	}})
	if err != nil {
		return nil, err
	}
	return writes, nil
}

// save stores what the header lacks, if anything, after all earlier updates.
func (t *table) save(ctx context.Context) error {
	return t.update(ctx, nil, func(*batch) error { return nil })
}

func (t *table) submit(ctx context.Context, u *update) (err error) {
	if err := ctx.Err(); err != nil {
		return err
	}
	if t.memory == nil {
		if u.loaded, err = t.preload(ctx, u.keys); err != nil {
			return err
		}
	}
	u.done = make(chan struct{})
	c, inline := &t.commits, false
	err = t.view(func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if inline = t.memory != nil && !c.running; inline {
			t.calls.Add(1)
		} else if c.waiting = append(c.waiting, u); !c.running {
			t.calls.Go(t.commitAll)
		}
		c.running = true
	})
	if err != nil {
		return err
	}
	if inline {
		return t.commitHere(u)
	}
	select {
	case <-u.done:
		return u.err
	case <-ctx.Done():
		err = ctx.Err()
	case <-t.closing:
		err = errClosed
	}
	if c.withdraw(u) {
		return err
	}
	if u.retract {
		select {
		case <-u.done:
		case <-time.After(applyGrace):
		}
	}
	if c.abandon(u) {
		return err
	}
	<-u.done
	return u.err
}

// withdraw takes an update out of the queue, if it has not begun.
func (c *committer) withdraw(u *update) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	i := slices.Index(c.waiting, u)
	if i >= 0 {
		c.waiting = slices.Delete(c.waiting, i, i+1)
	}
	return i >= 0
}

// abandon gives up on an update that has begun, unless its outcome is settled.
func (c *committer) abandon(u *update) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	u.abandoned = !u.settled
	return u.abandoned
}

// take returns the next group, or none if the goroutine is to end.
func (c *committer) take() []*update {
	c.mu.Lock()
	defer c.mu.Unlock()
	group := slices.Clone(c.waiting[:min(len(c.waiting), maxGroup)])
	c.waiting, c.running = slices.Delete(c.waiting, 0, len(group)), len(group) > 0
	return group
}

// wanted returns a group without the updates that must be retracted. If that is all
// of it and settle is set, none can be abandoned any more.
func (c *committer) wanted(group []*update, settle bool) []*update {
	c.mu.Lock()
	defer c.mu.Unlock()
	rest := slices.DeleteFunc(slices.Clone(group), func(u *update) bool { return u.abandoned && u.retract })
	if settle && len(rest) == len(group) {
		for _, u := range group {
			u.settled = true
		}
	}
	return rest
}

// commitHere commits one update, and leaves those that came meanwhile to a goroutine.
func (t *table) commitHere(u *update) error {
	defer t.calls.Done()
	err := t.commit([]*update{u})
	c := &t.commits
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.running = len(c.waiting) > 0; c.running {
		t.calls.Go(t.commitAll)
	}
	return cmp.Or(u.err, err)
}

func (t *table) commitAll() {
	for group := t.commits.take(); len(group) > 0; group = t.commits.take() {
		err := t.commit(group)
		for _, u := range group {
			if u.err == nil {
				u.err = err
			}
			close(u.done)
		}
	}
}
