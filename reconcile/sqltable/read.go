package sqltable

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/earshot-go/earshot/reconcile"
)

// A page of a scan is read in one short transaction. Its rows are counted so as to come to
// about pageBytes, going by the page before.
const (
	firstPageRows = 64
	mostPageRows  = 2000
	pageBytes     = 1 << 20
)

// A read of at least leastRun keys tries probeRows of them as a range.
const (
	leastRun  = 256
	probeRows = 16
)

// Scan visits the key and version of every row, but for expired tombstones. It holds no
// connection or lock while visit runs. The version is valid until visit returns.
func (t *Table) Scan(ctx context.Context, visit func(key string, version []byte) error) error {
	if !t.made() {
		return errNotMade
	}
	if visit == nil {
		return errors.New("sqltable: Scan needs a function to call")
	}
	type listed struct {
		key     string
		version []byte
	}
	var versions []byte // of a page
	now := time.Now()
	err := walk(ctx, t, t.scanned, func(r record) (listed, bool) {
		start := len(versions)
		versions = t.appendVersion(versions, r)
		return listed{t.key(r), slices.Clip(versions[start:])}, !t.expired(r, now)
	}, func(page []listed) error {
		for i := range page {
			if err := visit(page[i].key, page[i].version); err != nil {
				return err
			}
		}
		versions = versions[:0]
		return nil
	})
	if err != nil {
		return err
	}
	key, err := t.nullKey(ctx)
	if err != nil || key == "" {
		return t.wrap("scan", err)
	}
	return visit(key, t.nullKeyVersion)
}

// walk reads the table page by page. It calls pick for each row while the page is being
// read, and then use, with what was picked, once the connection is back in the pool.
func walk[T any](ctx context.Context, t *Table, columns []*column, pick func(record) (T, bool), use func([]T) error) error {
	var picked []T
	var after record
	for limit := firstPageRows; ; {
		var rows, bytes int
		last := make(record, len(t.keys))
		err := retry(ctx, func() error {
			picked, rows, bytes = picked[:0], 0, 0
			return t.transact(ctx, false, func(tx *sql.Tx) error {
				return t.page(ctx, tx, columns, start{key: after}, limit, func(r record) {
					rows, bytes = rows+1, bytes+r.size()
					copy(last, r)
					if item, ok := pick(r); ok {
						picked = append(picked, item)
					}
				})
			})
		})
		if err != nil {
			return t.wrap("scan", err)
		}
		if err := use(picked); err != nil || rows < limit {
			return err
		}
		after, limit = last, min(mostPageRows, 1+pageBytes/(bytes/rows))
	}
}

// A start is a place in the key's index: just after a key, or with no key the beginning.
type start struct {
	key      record
	included bool // it is just before the key
}

// page visits rows in the order of the key's index.
func (t *Table) page(ctx context.Context, tx *sql.Tx, columns []*column, from start, limit int, visit func(record)) error {
	condition := join(t.keys, " AND ", func(_ int, c *column) string { return c.ref() + " IS NOT NULL" })
	var args []any
	if from.key != nil {
		cursor, values, err := t.dialect.cursor(t.layout, from.key)
		if err != nil {
			return err
		}
		follows := ">"
		if from.included {
			follows = ">="
		}
		condition, args = "("+t.indexColumns()+") "+follows+" ("+cursor+") AND "+condition, values
	}
	order := join(t.order, ", ", func(_ int, c indexed) string { return c.ref() + c.collate() })
	return t.dialect.query(ctx, tx, t.layout, columns, t.table+" AS t WHERE "+condition+" ORDER BY "+order+" LIMIT "+parameter(len(args)),
		append(args, int64(limit)), visit)
}

// nullKey returns the key of one row that has NULL in its key, or "" if there is none.
func (t *Table) nullKey(ctx context.Context) (key string, err error) {
	nullable := slices.DeleteFunc(slices.Clone(t.keys), func(c *column) bool { return !c.nullable })
	if len(nullable) == 0 {
		return "", nil
	}
	condition := join(nullable, " OR ", func(_ int, c *column) string { return c.ref() + " IS NULL" })
	err = retry(ctx, func() error {
		rows, err := t.db.QueryContext(ctx, "SELECT "+selectList(t.dialect, t.keys)+" FROM "+t.table+" AS t WHERE "+condition+" LIMIT 1")
		if err != nil {
			return err
		}
		return eachRecord(rows, t.dialect, t.layout, t.keys, func(r record) { key = t.key(r) })
	})
	return key, err
}

// Get returns the rows that have these keys, but for expired tombstones. Rows that cannot
// be copied are named in a [reconcile.RowErrors], and the others are returned beside it.
func (t *Table) Get(ctx context.Context, keys []string) ([]reconcile.Row, error) {
	if !t.made() {
		return nil, errNotMade
	}
	failed := reconcile.RowErrors{}
	batch := make([]entry, 0, len(keys))
	values, width := make(record, len(keys)*len(t.keys)), len(t.keys)
	for i, key := range keys {
		r := values[i*width:][:width]
		switch err := t.parseKey(r, key); {
		case errors.Is(err, errNullKey):
			if held, scanErr := t.nullKey(ctx); scanErr != nil {
				return nil, t.wrap("read", scanErr)
			} else if held == key {
				failed[key] = err
			}
		case err == nil && t.dialect.accepts(t.layout, r) == nil: // otherwise no row here can have it
			batch = append(batch, entry{key: key, record: r})
		}
	}

	found, now := make([]reconcile.Row, 0, len(batch)), time.Now()
	visit := func(key string, r record) {
		if t.expired(r, now) {
			return
		}
		if _, err := t.versionOf(r); err != nil {
			failed[key] = err
			return
		}
		found = append(found, t.encode(key, r))
	}
	batch = t.distinct(batch)
	if err := t.get(ctx, newSearch(t.layout, batch, visit), batch); err != nil {
		return nil, t.wrap("read", err)
	}
	return found, orNil(failed)
}

func (t *Table) get(ctx context.Context, s *search, entries []entry) error {
	for batch := range slices.Chunk(entries, batchRows) {
		err := retry(ctx, func() error {
			return t.transact(ctx, false, func(tx *sql.Tx) error {
				if err := t.readRun(ctx, tx, s, batch); err != nil {
					return err
				}
				return t.dialect.lookup(ctx, tx, t.layout, s.missing(batch), false, s.offer)
			})
		})
		if classify(err) == faultValue { // a key that is not of its column's type has no row
			if err = nil; len(batch) > 1 {
				err = errors.Join(t.get(ctx, s, batch[:len(batch)/2]), t.get(ctx, s, batch[len(batch)/2:]))
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// readRun reads rows as one range if their keys seem to be neighbours in the index, as they are
// when a copy is filled. That costs about half as much as a search for each.
func (t *Table) readRun(ctx context.Context, tx *sql.Tx, s *search, batch []entry) error {
	if len(batch) < leastRun {
		return nil
	}
	before := s.found
	err := t.page(ctx, tx, t.columns, start{batch[0].record, true}, probeRows, s.offer)
	if err != nil || s.found-before < probeRows*3/4 {
		return err
	}
	return t.page(ctx, tx, t.columns, start{batch[probeRows].record, true}, len(batch)-probeRows, s.offer)
}

func (t *Table) wrap(verb string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("sqltable: %s %s: %w", verb, t.table, err)
}

func orNil(failed reconcile.RowErrors) error {
	if len(failed) == 0 {
		return nil
	}
	return failed
}
