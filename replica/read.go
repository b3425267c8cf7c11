package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// readWait is how long the store may take over a row before that counts as unreadable.
	readWait = 10 * time.Second
	// readTime is how long a run of reads goes on before it returns what it has.
	readTime = time.Second
	// parallelReads bounds the reads of one run, and of all that serve other
	// replicas together. maxLocalReads bounds the rest, but for those of Get.
	parallelReads = 4
	maxLocalReads = 64
)

var errStuck = fmt.Errorf("the store has not returned it after %v", readWait)

// A stored row is a key as it stood at one moment. It has no versions if the key
// is not in the index.
type stored struct {
	item   item
	row    row
	record []byte
	err    error // why it could not be read
}

// readers are the reads that are in the store. A commit hands each the record that
// it is about to replace, so a read needs no lock to see the table as it began.
type readers struct {
	serving, local chan struct{} // semaphores

	mu    sync.Mutex // is taken after the table's
	byKey map[string][]*reading
}

func newReaders() readers {
	return readers{
		serving: make(chan struct{}, parallelReads), local: make(chan struct{}, maxLocalReads),
		byKey: make(map[string][]*reading),
	}
}

// A reading is one read, between begin and finish.
type reading struct {
	stored
	key     string // in the store, or "" if the store need not be asked
	began   time.Time
	handed  bool // its record comes from a commit
	damaged bool // as far as was known
}

// lookUp does as much of a read as needs no waiting, and reports whether that is all.
// The caller holds mu.
func (t *table) lookUp(key string) (r reading, done bool) {
	r = reading{stored: stored{item: t.index.get(key)}, damaged: t.damaged[key] != nil}
	if r.item.key == "" {
		return r, true
	}
	if r.record, r.handed = t.undo[rowPrefix+key]; !r.handed && t.memory != nil {
		r.record, r.err = t.memory.Get(rowPrefix + key)
	}
	return r, r.handed || t.memory != nil
}

// begin starts to read a key. The caller holds mu, and calls finish without it.
func (t *table) begin(key string) *reading {
	r, done := t.lookUp(key)
	if !done {
		t.enlist(&r, rowPrefix+key)
	}
	return &r
}

// enlist has finish ask the store, unless that is stuck on the key.
func (t *table) enlist(r *reading, storeKey string) {
	t.reads.mu.Lock()
	defer t.reads.mu.Unlock()
	r.began = time.Now()
	others := t.reads.byKey[storeKey]
	if slices.ContainsFunc(others, func(o *reading) bool { return !o.handed && r.began.Sub(o.began) >= readWait }) {
		r.err = errStuck
		return
	}
	r.key, t.reads.byKey[storeKey] = storeKey, append(others, r)
	t.calls.Add(1)
}

// hand gives the reads in progress what their keys were before a batch.
func (rs *readers) hand(undo map[string][]byte) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	for key, list := range rs.byKey {
		if record, ok := undo[key]; ok {
			for _, r := range list {
				if !r.handed {
					r.record, r.handed = record, true
				}
			}
		}
	}
}

// finish ends a read. It returns only a row that is as it was written.
func (t *table) finish(r *reading) stored {
	if r.key != "" {
		record, err := t.storeGet(r.key)
		t.reads.mu.Lock()
		if list := slices.DeleteFunc(t.reads.byKey[r.key], func(o *reading) bool { return o == r }); len(list) > 0 {
			t.reads.byKey[r.key] = list
		} else {
			delete(t.reads.byKey, r.key)
		}
		if !r.handed {
			r.record, r.err = record, err
		}
		t.reads.mu.Unlock()
		t.calls.Done()
	}
	return t.checked(*r)
}

func (t *table) checked(r reading) stored {
	if r.item.key == "" {
		return r.stored
	}
	r.row, r.err = t.decode(r.stored)
	if !r.handed && r.damaged != (r.err != nil) {
		t.noteDamage(r.item, r.err)
	}
	return r.stored
}

func (t *table) decode(s stored) (row, error) {
	key := s.item.key
	switch {
	case errors.Is(s.err, ErrNotFound):
		return nil, fmt.Errorf("%w: it has lost key %q", ErrDamaged, key)
	case s.err != nil:
		return nil, fmt.Errorf("reading key %q: %w", key, s.err)
	}
	if err := verify(rowPrefix+key, s.record, t.sealed); err != nil {
		return nil, damagedRow(key, err)
	}
	r, err := decodeRow(s.record)
	if err != nil {
		return nil, damagedRow(key, err)
	}
	if !s.item.describes(r) {
		return nil, damagedRow(key, errors.New("it is not the version that was written last"))
	}
	return r, nil
}

// recovered turns a panic of the store into an error. The map calls the store from
// goroutines of its own, where nobody else could.
func recovered(err *error) {
	if p := recover(); p != nil {
		*err = fmt.Errorf("the store panicked: %v", p)
	}
}

func (t *table) storeGet(key string) (record []byte, err error) {
	defer func() {
		if err != nil && !errors.Is(err, ErrNotFound) {
			t.storeErrors.Add(1)
		}
	}()
	defer recovered(&err)
	return t.store.Get(key)
}

// read returns a key's row, however long the store takes.
func (t *table) read(key string) stored {
	if t.memory != nil {
		var r reading
		if err := t.view(func() { r, _ = t.lookUp(key) }); err != nil {
			return stored{err: err}
		}
		return t.checked(r)
	}
	var r *reading
	if err := t.view(func() { r = t.begin(key) }); err != nil {
		return stored{err: err}
	}
	return t.finish(r)
}

// readSome reads the first so many of some keys, and at least one: all that the
// store gives within readTime. It fails with errStuck if that one takes readWait.
func (t *table) readSome(ctx context.Context, slots chan struct{}, keys []string) ([]stored, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var (
		rows       = make([]stored, len(keys))
		done       = make([]atomic.Bool, len(keys))
		next, left atomic.Int64
		first, all = make(chan struct{}), make(chan struct{})
	)
	left.Store(int64(len(keys)))
	for range min(len(keys), parallelReads) {
		go func() {
			for ctx.Err() == nil && acquire(ctx, slots) {
				i := int(next.Add(1)) - 1
				if i >= len(keys) {
					<-slots
					return
				}
				rows[i] = t.read(keys[i])
				<-slots
				if done[i].Store(true); i == 0 {
					close(first)
				}
				if left.Add(-1) == 0 {
					close(all)
				}
			}
		}()
	}
	timer := time.NewTimer(readTime)
	defer timer.Stop()
	for enough := all; ; enough = first {
		select {
		case <-enough:
			n := 0
			for n < len(keys) && done[n].Load() {
				n++
			}
			return rows[:n], nil
		case <-timer.C:
			if enough == first {
				return nil, fmt.Errorf("reading key %q: %w", keys[0], errStuck)
			}
			timer.Reset(readWait)
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-t.closing:
			return nil, errClosed
		}
	}
}

func acquire(ctx context.Context, slots chan<- struct{}) bool {
	select {
	case slots <- struct{}{}:
		return true
	default:
	}
	select {
	case slots <- struct{}{}:
		return true
	case <-ctx.Done():
		return false
	}
}

// preload reads the rows that an update will change, so that the writers behind it
// need not wait while it does.
func (t *table) preload(ctx context.Context, keys []string) (map[string]stored, error) {
	var held []string
	err := t.view(func() {
		for _, key := range keys {
			if t.index.get(key).key != "" {
				held = append(held, key)
			}
		}
	})
	if err != nil || len(held) == 0 {
		return nil, err
	}
	slices.Sort(held)
	held = slices.Compact(held)
	loaded := make(map[string]stored, len(held))
	for len(held) > 0 {
		rows, err := t.readSome(ctx, t.reads.local, held)
		if err != nil && !errors.Is(err, errStuck) {
			return nil, err
		}
		for i, s := range rows {
			loaded[held[i]] = s
		}
		held = held[max(len(rows), 1):]
	}
	return loaded, nil
}
