package sqltable

import (
	"context"
	"database/sql"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/earshot-go/earshot/reconcile"
)

// Rows that have traded values of a unique column, such as their places in a list, cannot be
// updated in any order. So they are first parked on made-up values, in the same transaction.

// mostParkings is how often one call tries that. Each try may find more rows that wait on one
// that is refused, or draw a value that is taken.
const mostParkings = 8

var errNotParked = errors.New("no row can be parked")

// parkable returns the columns that can be given a made-up value with no effect elsewhere.
func (t *Table) parkable(ctx context.Context, tx *sql.Tx) ([]*column, error) {
	if triggered, err := t.dialect.triggered(ctx, tx, t.layout); triggered || err != nil {
		return nil, err
	}
	keys, err := t.dialect.foreignKeys(ctx, tx, t.layout)
	if err != nil {
		return nil, err
	}
	unique, err := t.dialect.uniqueColumns(ctx, tx, t.layout)
	return slices.DeleteFunc(slices.Clone(t.columns[len(t.keys):]), func(c *column) bool {
		among := func(names []string) bool {
			return slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(name, c.name) })
		}
		return !among(unique) || slices.ContainsFunc(keys, func(k foreignKey) bool {
			return k.incoming && among(k.to) || k.outgoing && among(k.from) && !c.nullable
		})
	}), err
}

func queryNames(ctx context.Context, tx *sql.Tx, query string, args ...any) (names []string, err error) {
	rows, err := tx.QueryContext(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	var name string
	err = eachRow(rows, func() { names = append(names, name) }, &name)
	return names, err
}

// madeUp returns a value that no row is likely to have, and that the column's checks are
// likely to pass. It differs for each n.
func (c *column) madeUp(old value, n int64) value {
	if c.nullable {
		return value{}
	}
	switch c.typ.kind {
	case kindInteger, kindFloat, kindFloat4, kindNumeric:
		if c.cast != "smallint" && c.typ.kind == kindInteger {
			n += 1 << 30
		}
		return integerValue(1<<14 + n)
	case kindTime, kindDate:
		return timeValue(time.Date(5000, 1, int(n), 0, 0, 0, 0, time.UTC))
	}
	if old.class == classBlob {
		b := []byte(old.s)
		for i := range b {
			b[i] = byte(rand.N(256))
		}
		return blobValue(string(b))
	}
	letters := int32(26)
	if c.typ.kind == kindUUID {
		letters = 6
	}
	return textValue(strings.Map(func(r rune) rune {
		switch {
		case unicode.IsDigit(r):
			return '0' + rand.Int32N(10)
		case 'A' <= r && r <= 'Z':
			return 'A' + rand.Int32N(letters)
		case unicode.IsLetter(r):
			return 'a' + rand.Int32N(letters)
		}
		return r
	}, old.text()))
}

// mergeParked is merge for a batch that a unique index has refused.
func (t *Table) mergeParked(ctx context.Context, tx *sql.Tx, batch []entry) error {
	columns, err := t.parkable(ctx, tx)
	if err != nil {
		return err
	}
	if len(columns) == 0 {
		return errNotParked
	}
	var parked []record
	n := rand.Int64N(batchRows)
	err = t.decide(ctx, tx, batch, func(e *entry, ours record) {
		r := slices.Clone(ours)
		n++
		for _, c := range columns {
			if old := ours[c.index]; !old.null() && !c.same(old, e.record[c.index]) {
				r[c.index] = c.madeUp(old, n)
			}
		}
		if !slices.Equal(r, ours) {
			parked = append(parked, r)
		}
	})
	if err != nil {
		return err
	}
	if len(parked) == 0 || t.dialect.update(ctx, tx, t.layout, parked) != nil {
		return errNotParked
	}
	// A row that is refused must not stay parked, so naming any undoes the transaction.
	refused := reconcile.RowErrors{}
	if err := t.storeByHalves(ctx, tx, batch, refused); err != nil {
		return err
	}
	if len(refused) > 0 {
		return refused
	}
	return t.verify(ctx, tx, batch)
}

// storeByHalves writes all the rows that no unique index refuses, and names the others.
func (t *Table) storeByHalves(ctx context.Context, tx *sql.Tx, batch []entry, refused reconcile.RowErrors) error {
	if _, err := tx.ExecContext(ctx, "SAVEPOINT half"); err != nil {
		return err
	}
	cause := t.store(ctx, tx, batch, false)
	if cause != nil {
		if classify(cause) != faultDuplicate {
			return cause
		}
		if _, err := tx.ExecContext(ctx, "ROLLBACK TO half"); err != nil {
			return err
		}
	}
	if _, err := tx.ExecContext(ctx, "RELEASE half"); err != nil || cause == nil {
		return err
	}
	if len(batch) == 1 {
		refused[batch[0].key] = cause
		return nil
	}
	if err := t.storeByHalves(ctx, tx, batch[:len(batch)/2], refused); err != nil {
		return err
	}
	return t.storeByHalves(ctx, tx, batch[len(batch)/2:], refused)
}
