package sqltable

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/earshot-go/earshot/reconcile"
)

var (
	errExpired = errors.New("the row was deleted here, and its tombstone has expired: the sender was out of touch for longer than Config.TombstoneTTL")
	errNotKept = errors.New("the row was not there after it was written: a trigger dropped it, or the database changed its key")
)

// Merge stores each row that is new or beats the one in the table. Rows that could not be
// stored are named in a [reconcile.RowErrors], and the others are stored all the same.
func (t *Table) Merge(ctx context.Context, rows []reconcile.Row) error {
	if !t.made() {
		return errNotMade
	}
	failed := reconcile.RowErrors{}
	entries := make([]entry, 0, len(rows))
	position := make(map[string]int, len(rows))
	values, width := make(record, len(rows)*len(t.columns)), len(t.columns)
	for i, row := range rows {
		r := values[i*width:][:width]
		err := t.decode(r, row)
		if err == nil {
			err = t.dialect.accepts(t.layout, r)
		}
		if err != nil {
			failed[row.Key] = err
		} else if at, repeated := position[row.Key]; !repeated {
			position[row.Key], entries = len(entries), append(entries, entry{row.Key, r})
		} else if won, _, _ := t.beats(r, entries[at].record); won { // decode has checked both versions
			entries[at].record = r
		}
	}
	err := t.writeAll(ctx, entries, failed, func(tx *sql.Tx, batch []entry) error { return t.merge(ctx, tx, batch) }, nil)
	if err != nil {
		return t.wrap("write", err)
	}
	return orNil(failed)
}

// beats reports whether theirs is to replace ours, and whether their versions are equal.
func (l *layout) beats(theirs, ours record) (won, tie bool, err error) {
	order, err := l.compareVersions(theirs, ours)
	if err != nil {
		return false, false, err
	}
	return order > 0 || order == 0 && l.breakTie(theirs, ours) > 0, order == 0, nil
}

// A change is what a transaction does with one row that it was sent.
type change struct {
	record
	exists, write, tie, checked bool
}

// merge locks the rows that exist, decides, writes, and reads back. A row that the
// application inserts meanwhile makes the INSERT fail, and is found by the next attempt.
func (t *Table) merge(ctx context.Context, tx *sql.Tx, batch []entry) error {
	changes := make([]change, len(batch))
	byKey := make(map[string]*change, len(batch))
	for i, e := range batch {
		changes[i] = change{record: e.record, write: true}
		byKey[e.key] = &changes[i]
	}
	failed, now := reconcile.RowErrors{}, time.Now()
	err := t.dialect.lookup(ctx, tx, t.layout, records(batch), true, func(ours record) {
		key := t.key(ours)
		c := byKey[key]
		if c == nil {
			return
		}
		var err error
		c.exists = true
		if c.write, c.tie, err = t.beats(c.record, ours); err != nil {
			failed[key] = err
		} else if !c.write && t.expired(ours, now) && !t.tombstone(c.record) {
			failed[key] = errExpired
		}
	})
	if err != nil {
		return err
	}
	if len(failed) > 0 {
		return failed
	}

	var inserts, updates []record
	for _, c := range changes {
		if !c.exists {
			inserts = append(inserts, c.record)
		} else if c.write {
			updates = append(updates, c.record)
		}
	}
	// Updates go first, since they may give up a unique value that a new row takes.
	if err := t.dialect.update(ctx, tx, t.layout, updates); err != nil {
		return err
	}
	if err := t.dialect.insert(ctx, tx, t.layout, inserts); err != nil {
		return err
	}
	return t.verify(ctx, tx, append(inserts, updates...), byKey)
}

// verify refuses the rows that the database has not stored as they were sent. Such a row
// would come back to its sender as another state, and might beat the true one.
func (t *Table) verify(ctx context.Context, tx *sql.Tx, written []record, byKey map[string]*change) error {
	failed := reconcile.RowErrors{}
	err := t.dialect.lookup(ctx, tx, t.layout, written, false, func(stored record) {
		key := t.key(stored)
		c := byKey[key]
		if c == nil || !c.write {
			return
		}
		c.checked = true
		// A trigger that raises the version when an UPDATE leaves it alone does no harm: the
		// winner of the tie spreads again under the new version.
		var except *column
		if c.tie {
			if order, err := t.compareVersions(stored, c.record); err == nil && order > 0 {
				except = t.version
			}
		}
		if column := t.firstDifference(c.record, stored, except); column != nil {
			failed[key] = fmt.Errorf("column %q was sent %v and would hold %v: its type cannot hold the value, or a trigger changes it",
				column.name, c.record[column.index], stored[column.index])
		}
	})
	if err != nil {
		return err
	}
	for key, c := range byKey {
		if c.write && !c.checked {
			failed[key] = errNotKept
		}
	}
	return orNil(failed)
}
