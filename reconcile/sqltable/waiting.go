package sqltable

import (
	"slices"
	"sync"
	"time"
)

const (
	// waitingBytes bounds the rows that wait for their parents. Any beyond it are sent again.
	waitingBytes = 64 << 20
	// waitingTime is how long rows wait. It makes room when their parents never come.
	waitingTime = 10 * time.Minute
	// releaseTime is how long one Merge goes on writing rows that had been waiting.
	releaseTime = time.Second
)

// waiting holds the rows that have come ahead of their parents in the same table. They have
// been reported as failed, so they would be sent again, but a tree would then take a transfer
// for each level.
type waiting struct {
	mu sync.Mutex
	waitingRows
}

type waitingRows struct {
	rows     map[string]record
	children map[rowName][]string
	referred [][]*column // the sets of columns by which parents are named
	ready    []string    // rows whose parents are there, or are ahead of them in this queue
	bytes    int
	since    time.Time
}

// expire forgets everything if no row is left, or if they have waited too long.
func (w *waiting) expire() {
	if len(w.rows) == 0 || time.Since(w.since) > waitingTime {
		w.waitingRows = waitingRows{}
	}
}

// waitingSize is about the memory that a waiting row takes.
func waitingSize(key string, r record) int { return 160 + len(key) + 21*len(r) + r.size() }

func (w *waiting) add(e entry, orphan *orphanError) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.expire(); w.rows == nil {
		w.rows, w.children, w.since = map[string]record{}, map[rowName][]string{}, time.Now()
	}
	size := waitingSize(e.key, e.record)
	if slices.Equal(w.rows[e.key], e.record) || w.bytes+size > waitingBytes {
		return
	}
	w.remove(e.key)
	w.rows[e.key], w.bytes = slices.Clone(e.record), w.bytes+size
	w.children[orphan.parent] = append(w.children[orphan.parent], e.key)
	if !slices.ContainsFunc(w.referred, func(columns []*column) bool { return slices.Equal(columns, orphan.referred) }) {
		w.referred = append(w.referred, orphan.referred)
	}
}

func (w *waiting) remove(key string) record {
	r := w.rows[key]
	if r != nil {
		delete(w.rows, key)
		w.bytes -= waitingSize(key, r)
	}
	return r
}

// wake makes the children of a row ready.
func (w *waiting) wake(parent record) {
	for _, columns := range w.referred {
		name := nameBy(parent, columns, columns)
		w.ready = append(w.ready, w.children[name]...)
		delete(w.children, name)
	}
}

// arrived takes note of rows that are in the table.
func (w *waiting) arrived(batch []entry) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for i := 0; i < len(batch) && len(w.rows) > 0; i++ {
		w.remove(batch[i].key)
		w.wake(batch[i].record)
	}
}

// release returns a batch of rows that have no more to wait for, parents first.
func (w *waiting) release() (batch []entry) {
	w.mu.Lock()
	defer w.mu.Unlock()
	defer w.expire()
	for w.expire(); len(w.ready) > 0 && len(batch) < batchRows; w.ready = w.ready[1:] {
		if r := w.remove(w.ready[0]); r != nil {
			batch = append(batch, entry{key: w.ready[0], record: r})
			w.wake(r)
		}
	}
	return batch
}
