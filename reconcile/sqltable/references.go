package sqltable

import (
	"context"
	"database/sql"
	"fmt"
	"slices"

	"github.com/earshot-go/earshot/reconcile"
	"github.com/earshot-go/earshot/reconcile/internal/rowerr"
)

// A foreignKey leads from the table, to it, or both.
type foreignKey struct {
	parent   string // quoted
	from, to []string
	outgoing bool
	incoming bool
}

// readForeignKeys takes a row for each column of each key: whether it is the key's first,
// the parent's schema and name, the column and the parent's, and the two directions.
func readForeignKeys(ctx context.Context, tx *sql.Tx, query string, args ...any) ([]foreignKey, error) {
	rows, err := tx.QueryContext(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	var keys []foreignKey
	var first, outgoing, incoming bool
	var schema, parent, from, to string
	err = eachRow(rows, func() {
		if first || len(keys) == 0 {
			keys = append(keys, foreignKey{parent: quote(schema) + "." + quote(parent), outgoing: outgoing, incoming: incoming})
		}
		k := &keys[len(keys)-1]
		k.from, k.to = append(k.from, from), append(k.to, to)
	}, &first, &schema, &parent, &from, &to, &outgoing, &incoming)
	return keys, err
}

// named returns the copied columns that have these names, or nil if any is not copied.
func (l *layout) named(names []string) []*column {
	found, _ := (&catalog{columns: l.columns}).find(names...)
	return found
}

// A rowName is the values of a row in some columns, by which other rows refer to it.
type rowName string

// nameBy returns the name of the row whose columns "to" hold what r has in "from".
func nameBy(r record, from, to []*column) rowName {
	var b []byte
	for i, c := range from {
		v, _ := to[i].typ.canonical(r[c.index])
		b = appendValue(appendValue(b, integerValue(int64(to[i].index))), v)
	}
	return rowName(b)
}

// An orphanError says that a row refers to one that is not there.
type orphanError struct {
	parentTable string
	columns     []*column
	row         record

	// These are set if the parent belongs in the same table.
	parent   rowName
	referred []*column
}

func (e *orphanError) Error() string {
	values := join(e.columns, ", ", func(_ int, c *column) string { return e.row[c.index].String() })
	return fmt.Sprintf("the foreign key (%s) refers to (%s), which is not in %s", names(e.columns), values, e.parentTable)
}

// early reports whether the parent may be among the rows still to come.
func (e *orphanError) early() bool { return e.referred != nil }

// Is tells a Syncer to go on if so.
func (e *orphanError) Is(target error) bool { return target == rowerr.ErrEarly && e.early() }

// findOrphans returns the rows of a batch whose parents are neither in the database nor able
// to be written with them. A database names only the first, and halving the batch for each
// of thousands would take minutes. It also moves parents ahead of their children.
func (t *Table) findOrphans(ctx context.Context, batch []entry) (reconcile.RowErrors, error) {
	needs := make([][]*orphanError, len(batch))
	places := map[rowName]int{}
	err := t.transact(ctx, false, func(tx *sql.Tx) error {
		keys, err := t.dialect.foreignKeys(ctx, tx, t.layout)
		for _, k := range keys {
			if err == nil && k.outgoing {
				err = t.findNeeds(ctx, tx, k, batch, needs, places)
			}
		}
		return err
	})
	if err != nil {
		return nil, err
	}

	orphans, seen := reconcile.RowErrors{}, make([]bool, len(batch))
	ordered := make([]entry, 0, len(batch))
	var visit func(i int)
	visit = func(i int) {
		if seen[i] {
			return
		}
		seen[i] = true
		for _, need := range needs[i] {
			parent, inBatch := places[need.parent]
			if inBatch {
				visit(parent)
			}
			if !inBatch || orphans[batch[parent].key] != nil {
				orphans[batch[i].key] = need
			}
		}
		ordered = append(ordered, batch[i])
	}
	for i := range batch {
		visit(i)
	}
	copy(batch, ordered)
	return orphans, nil
}

// findNeeds notes the parents that the database lacks by one foreign key, and the places of
// the rows in the batch that could be parents.
func (t *Table) findNeeds(ctx context.Context, tx *sql.Tx, k foreignKey, batch []entry, needs [][]*orphanError, places map[rowName]int) error {
	from := t.named(k.from)
	if from == nil {
		return nil
	}
	var to []*column
	if k.incoming {
		to = t.named(k.to)
	}
	var children []record
	var childPlaces []int
	for i, e := range batch {
		if e.write && to != nil {
			places[nameBy(e.record, to, to)] = i
		}
		if e.write && !slices.ContainsFunc(from, func(c *column) bool { return e.record[c.index].null() }) {
			children, childPlaces = append(children, e.record), append(childPlaces, i)
		}
	}
	return t.dialect.orphans(ctx, tx, t.layout, k, from, children, func(child int) {
		need := &orphanError{parentTable: k.parent, columns: from, row: children[child], referred: to}
		if to != nil {
			need.parent = nameBy(need.row, from, to)
		}
		needs[childPlaces[child]] = append(needs[childPlaces[child]], need)
	})
}
