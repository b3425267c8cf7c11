package sqltable

import (
	"context"
	"database/sql"
	"errors"
	"slices"
	"time"

	"github.com/earshot-go/earshot/reconcile"
)

// Purge deletes the tombstones that are older than Config.TombstoneTTL, and returns how
// many it deleted. Each copy may purge when it likes, since none sends such a tombstone.
// Those that a foreign key holds in place are named in a [reconcile.RowErrors].
func (t *Table) Purge(ctx context.Context) (int, error) {
	if !t.made() {
		return 0, errNotMade
	}
	if t.ttl == 0 {
		return 0, errors.New("sqltable: Purge needs Config.TombstoneTTL")
	}
	var purged int
	var doomed []record
	failed, now := reconcile.RowErrors{}, time.Now()
	remove := func(tx *sql.Tx, batch []entry) error {
		// The application may have brought a row back since the page was read.
		doomed = doomed[:0]
		err := t.dialect.lookup(ctx, tx, t.layout, records(batch), true, func(r record) {
			if t.expired(r, now) {
				doomed = append(doomed, slices.Clone(r[:len(t.keys)]))
			}
		})
		if err != nil {
			return err
		}
		return t.dialect.remove(ctx, tx, t.layout, doomed)
	}
	err := walk(ctx, t, t.brief, func(r record) (entry, bool) {
		if !t.expired(r, now) {
			return entry{}, false
		}
		return entry{key: t.key(r), record: slices.Clone(r[:len(t.keys)])}, true
	}, func(page []entry) error {
		return t.wrap("purge", writeAll(ctx, page, failed, func(batch []entry) error {
			return t.transact(ctx, true, func(tx *sql.Tx) error { return remove(tx, batch) })
		}, func([]entry) { purged += len(doomed) }))
	})
	if err != nil {
		return purged, err
	}
	return purged, orNil(failed)
}
