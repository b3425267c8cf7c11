package sqltable

import (
	"context"
	"database/sql"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/earshot-go/earshot/reconcile"
)

// duplicateBytes bounds the rows that are kept after a unique index has refused them. They are
// also at most batchRows, and are kept for at most waitingTime.
const duplicateBytes = 16 << 20

// duplicates holds those rows, since the ones that they trade values with may come in another call.
type duplicates struct {
	mu    sync.Mutex
	rows  map[string]entry
	bytes int
	since time.Time
}

// add keeps rows, and returns all that are kept.
func (d *duplicates) add(refused []entry) []entry {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.rows) == 0 || time.Since(d.since) > waitingTime {
		d.rows, d.bytes, d.since = map[string]entry{}, 0, time.Now()
	}
	for _, e := range refused {
		d.remove(e.key)
		if size := waitingSize(e.key, e.record); len(d.rows) < batchRows && d.bytes+size <= duplicateBytes {
			d.rows[e.key], d.bytes = entry{key: e.key, record: slices.Clone(e.record)}, d.bytes+size
		}
	}
	return slices.Collect(maps.Values(d.rows))
}

func (d *duplicates) remove(key string) {
	if e, ok := d.rows[key]; ok {
		delete(d.rows, key)
		d.bytes -= waitingSize(key, e.record)
	}
}

// arrived takes note of rows that are in the table.
func (d *duplicates) arrived(batch []entry) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for i := 0; i < len(batch) && len(d.rows) > 0; i++ {
		d.remove(batch[i].key)
	}
}

// retryDuplicates writes the rows that a unique index has just refused together with those of
// earlier calls, and returns the ones that are now in the table.
func (t *Table) retryDuplicates(ctx context.Context, refused []entry) []entry {
	if len(refused) == 0 {
		return nil
	}
	batch := t.sortAndCompact(t.duplicates.add(refused))
	for try, began := 0, time.Now(); try < mostParkings && len(batch) > 1 && time.Since(began) < releaseTime; try++ {
		err := t.transact(ctx, true, func(tx *sql.Tx) error { return t.mergeParked(ctx, tx, batch) })
		if err == nil {
			return batch
		}
		some, ok := errors.AsType[reconcile.RowErrors](err)
		if !ok { // the rows have an error already
			break
		}
		batch = slices.DeleteFunc(batch, func(e entry) bool { return some[e.key] != nil })
	}
	return nil
}
