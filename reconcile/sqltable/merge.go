package sqltable

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/receipt"
	"github.com/earshot-go/earshot/reconcile"
)

var (
	errExpired = errors.New("the row was deleted here, and its tombstone has expired: the sender was out of touch for longer than Config.TombstoneTTL")
	errNotKept = errors.New("the row was not there after it was written: a trigger dropped it, or the database changed its key")
)

// fillRows is the size from which a batch of new rows suggests that the table is being filled.
const fillRows = 256

// Merge stores each row that is new or beats the one in the table. Rows that could not be
// stored are named in a [reconcile.RowErrors], and the others are stored all the same.
func (t *Table) Merge(ctx context.Context, rows []reconcile.Row) error {
	stored, err := t.mergeRows(ctx, rows)
	receipt.Give(ctx, t, stored)
	return err
}

// mergeRows also reports which rows were stored just as they were given.
func (t *Table) mergeRows(ctx context.Context, rows []reconcile.Row) (stored []bool, err error) {
	if !t.made() {
		return nil, errNotMade
	}
	failed := reconcile.RowErrors{}
	entries := make([]entry, 0, len(rows))
	values, width := make(record, len(rows)*len(t.columns)), len(t.columns)
	for i, row := range rows {
		r := values[i*width:][:width]
		if err = t.decode(r, row); err == nil {
			err = t.dialect.accepts(t.layout, r)
		}
		if err != nil {
			failed[row.Key] = err
			continue
		}
		entries = append(entries, entry{key: row.Key, record: r, row: i})
	}

	stored, now := make([]bool, len(rows)), time.Now()
	entries = t.sortAndCompact(entries)
	m := &merger{Table: t}
	write := func(batch []entry) error { return m.write(ctx, batch) }
	err = writeAll(ctx, entries, failed, write, func(batch []entry) {
		for _, e := range batch {
			stored[e.row] = e.write && !e.raised && !t.expired(e.record, now)
		}
		t.arrived(batch)
	})
	if err != nil {
		return stored, t.wrap("write", err)
	}
	refused := slices.DeleteFunc(entries, func(e entry) bool { return classify(failed[e.key]) != faultDuplicate })
	settled := t.retryDuplicates(ctx, refused)
	for _, e := range settled {
		if classify(failed[e.key]) == faultDuplicate { // in this call, so it is the row that was given
			delete(failed, e.key)
		}
	}
	t.arrived(settled)

	// Rows that were waiting have been reported as failed, and will be sent again if they still fail.
	for began := time.Now(); time.Since(began) < releaseTime; {
		batch := t.waiting.release()
		if len(batch) == 0 || writeAll(ctx, batch, reconcile.RowErrors{}, write, t.arrived) != nil {
			break
		}
	}
	return stored, orNil(failed)
}

// arrived takes note of rows that are in the table, or have lost to the ones that are.
func (t *Table) arrived(batch []entry) {
	t.waiting.arrived(batch)
	t.duplicates.arrived(batch)
}

// A merger is the state of one call of Merge.
type merger struct {
	*Table
	parkings int
}

// write merges a batch. If a constraint refuses it, it looks for a way in which the rows fit
// together, or else for the ones that do not.
func (m *merger) write(ctx context.Context, batch []entry) error {
	err := m.transact(ctx, true, func(tx *sql.Tx) error { return m.merge(ctx, tx, batch, false) })
	if classify(err) == faultReference {
		// If the parent's table may not be read, halving the batch still finds the rows.
		if orphans, findErr := m.findOrphans(ctx, batch); len(orphans) > 0 {
			for _, e := range batch {
				if orphan, ok := errors.AsType[*orphanError](orphans[e.key]); ok && orphan.early() {
					m.waiting.add(e, orphan)
				}
			}
			return orphans
		} else if findErr == nil && len(batch) > 1 {
			err = m.transact(ctx, true, func(tx *sql.Tx) error { return m.merge(ctx, tx, batch, true) })
		}
	}
	if classify(err) == faultDuplicate && len(batch) > 1 && m.parkings < mostParkings {
		m.parkings++
		if parkedErr := m.transact(ctx, true, func(tx *sql.Tx) error { return m.mergeParked(ctx, tx, batch) }); !errors.Is(parkedErr, errNotParked) {
			return parkedErr
		}
	}
	return err
}

// sortAndCompact puts rows in about the order of the key's index, which is the quickest
// to write and keeps merges from deadlocking each other. Of a repeated key it keeps the winner.
func (l *layout) sortAndCompact(entries []entry) []entry {
	slices.SortFunc(entries, func(a, b entry) int {
		if order := l.compareKeys(a.record, b.record); order != 0 {
			return order
		}
		order, _ := l.compareVersions(b.record, a.record) // decode has checked both
		return cmp.Or(order, l.breakTie(b.record, a.record))
	})
	return slices.CompactFunc(entries, func(a, b entry) bool { return a.key == b.key })
}

func (l *layout) compareKeys(a, b record) int {
	for _, c := range l.order {
		if order := a[c.index].compare(b[c.index]); order != 0 {
			return order
		}
	}
	return 0
}

// A change is what a transaction does with a row that it was sent.
type change struct {
	exists bool // the table has the key
	write  bool // the row is new, or wins
	tie    bool // it has the version of the row in the table
	raised bool // a trigger gave it a greater version
}

// merge locks the rows that exist, decides, and writes. A row that the application inserts
// meanwhile makes the INSERT fail, and is found by the next attempt.
func (t *Table) merge(ctx context.Context, tx *sql.Tx, batch []entry, insertFirst bool) error {
	// While the table is being filled, looking for the rows would be a waste. The first
	// INSERT that fails ends that.
	large := len(batch) >= fillRows
	if large && t.filling.Load() {
		takeForNew(batch)
	} else if err := t.decide(ctx, tx, batch, func(*entry, record) {}); err != nil {
		return err
	}
	err := t.store(ctx, tx, batch, insertFirst)
	t.filling.Store(large && err == nil && !slices.ContainsFunc(batch, func(e entry) bool { return e.exists }))
	if err != nil || !slices.ContainsFunc(batch, func(e entry) bool { return e.write }) {
		return err
	}
	return t.verify(ctx, tx, batch)
}

func takeForNew(batch []entry) {
	for i := range batch {
		batch[i].change = change{write: true}
	}
}

// store writes the rows that have won. Updates usually go first, since they may give up a
// unique value that a new row takes. But they may also refer to a new row.
func (t *Table) store(ctx context.Context, tx *sql.Tx, batch []entry, insertFirst bool) error {
	var updates []record
	inserts := make([]record, 0, len(batch))
	for _, e := range batch {
		if !e.exists {
			inserts = append(inserts, e.record)
		} else if e.write {
			updates = append(updates, e.record)
		}
	}
	if insertFirst {
		if err := t.dialect.insert(ctx, tx, t.layout, inserts); err != nil {
			return err
		}
	}
	if err := t.dialect.update(ctx, tx, t.layout, updates); err != nil || insertFirst {
		return err
	}
	return t.dialect.insert(ctx, tx, t.layout, inserts)
}

// compare visits each of the entries that has a row in the table, with that row.
func (t *Table) compare(ctx context.Context, tx *sql.Tx, entries []*entry, lock bool, visit func(e *entry, ours record)) error {
	keys, byKey := make([]record, len(entries)), make(map[string]*entry, len(entries))
	for i, e := range entries {
		keys[i], byKey[e.key] = e.record, e
	}
	return t.dialect.lookup(ctx, tx, t.layout, keys, lock, func(ours record) {
		if e := byKey[t.key(ours)]; e != nil { // a collation may find a row under another key
			visit(e, ours)
		}
	})
}

// decide locks the rows that the table has, and works out which of them lose. It visits those.
func (t *Table) decide(ctx context.Context, tx *sql.Tx, batch []entry, loser func(e *entry, ours record)) error {
	takeForNew(batch)
	all := make([]*entry, len(batch))
	for i := range batch {
		all[i] = &batch[i]
	}
	failed, now := reconcile.RowErrors{}, time.Now()
	err := t.compare(ctx, tx, all, true, func(e *entry, ours record) {
		order, err := t.compareVersions(e.record, ours)
		e.exists, e.tie = true, order == 0
		e.write = order > 0 || e.tie && t.breakTie(e.record, ours) > 0
		switch {
		case err != nil:
			failed[e.key] = err
		case e.write:
			loser(e, ours)
		case t.expired(ours, now) && !t.tombstone(e.record):
			failed[e.key] = errExpired
		}
	})
	if err != nil {
		return err
	}
	return orNil(failed)
}

// verify refuses the rows that the database has not stored as they were sent. Such a row
// would come back to its sender as another state, and might beat the true one. It reads
// back only the rows that a trigger or a column's type may have changed.
func (t *Table) verify(ctx context.Context, tx *sql.Tx, batch []entry) error {
	triggered, err := t.dialect.triggered(ctx, tx, t.layout)
	if err != nil {
		return err
	}
	var doubtful []*entry
	failed := reconcile.RowErrors{}
	for i := range batch {
		e := &batch[i]
		if e.write && (triggered || slices.ContainsFunc(t.columns, func(c *column) bool { return !t.dialect.exact(c, e.record[c.index]) })) {
			doubtful, failed[e.key] = append(doubtful, e), errNotKept
		}
	}
	err = t.compare(ctx, tx, doubtful, false, func(e *entry, stored record) {
		delete(failed, e.key)
		// A trigger that raises the version when an UPDATE leaves it alone does no harm: the
		// winner of the tie spreads again under the new version.
		var except *column
		if e.tie {
			if order, err := t.compareVersions(stored, e.record); err == nil && order > 0 {
				except, e.raised = t.version, true
			}
		}
		if c := t.firstDifference(e.record, stored, except); c != nil {
			failed[e.key] = fmt.Errorf("column %q was sent %v and would hold %v: its type cannot hold the value, or a trigger changes it",
				c.name, e.record[c.index], stored[c.index])
		}
	})
	if err != nil {
		return err
	}
	return orNil(failed)
}
