// Package sqltable makes a table in SQLite or PostgreSQL a [reconcile.Table]. It uses
// database/sql and imports no driver.
//
// The row with the greater version wins, atomically, while the application goes on writing
// to the table. Of two rows with the same version a tombstone wins, and otherwise the one
// with the greater value in the first column, by name, in which they differ. A row that the
// database refuses, or would store with another meaning, is reported and left out.
//
// See docs/sql.md for types, triggers and deletes.
package sqltable

import (
	"context"
	"crypto/rand"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/earshot-go/earshot/reconcile"
)

// A Config names a table and the part that its columns play. Names are given without
// quotes, and may hold any character but NUL.
type Config struct {
	// Table is the table's name. A dot in it is part of the name.
	Table string

	// Schema is a schema of PostgreSQL, or an attached database of SQLite. The default is
	// PostgreSQL's search path, and SQLite's main database.
	Schema string

	// Key lists the columns of the primary key, or of a unique index.
	Key []string

	// Version is a column that every write makes greater: usually an integer, a time, or
	// text, which is compared byte by byte. NULL is the least.
	Version string

	// Columns lists the other columns to copy. By default they are all but the generated ones.
	Columns []string

	// Types gives columns another type than they were declared with, such as "uuid" or
	// "timestamp(3)" for a TEXT column of SQLite. Copies have to agree on the types.
	Types map[string]string

	// TimeLayout is how times are written to SQLite, in UTC. By default a time from another
	// SQLite database is kept as it is, and one from PostgreSQL is written as
	// "2006-01-02 15:04:05.999999999-07:00", or in a key as the driver would write it.
	TimeLayout string

	// Deleted is an optional column that marks a row as a tombstone: a boolean that is
	// true, an integer that is not 0, or the time of the deletion.
	Deleted string

	// TombstoneTTL is the age at which a tombstone stops being copied, and [Table.Purge]
	// removes it. The age is taken from Deleted if that is a time, and otherwise from
	// Version. A copy that is out of touch for longer brings deleted rows back. The default
	// is to keep tombstones for good.
	TombstoneTTL time.Duration

	// TrustVersions promises that two states of a row never have the same version. A scan
	// then reads only Key, Version and Deleted, and misses a difference in other columns.
	TrustVersions bool
}

func (c Config) check() error {
	switch {
	case c.Table == "" || len(c.Key) == 0 || c.Version == "":
		return errors.New("Config needs Table, Key and Version")
	case strings.ContainsRune(c.Table+c.Schema, 0):
		return errors.New("a name cannot hold NUL")
	case c.TombstoneTTL < 0:
		return errors.New("Config.TombstoneTTL is negative")
	case c.TimeLayout != "":
		return checkTimeLayout(c.TimeLayout)
	}
	return nil
}

// A Table is a [reconcile.Table] in a database. It is safe for concurrent use. Between
// calls it holds no connection, so there is nothing to close.
type Table struct {
	*layout
	db      *sql.DB
	dialect dialect
	lines   string
	filling atomic.Bool // the last batch was large, and all its rows were new

	waiting    waiting
	duplicates duplicates

	// nullKeyVersion is what a scan gives for a row with NULL in its key. It is random, so
	// that copies differ in that row and Get has the chance to report it.
	nullKeyVersion []byte
}

var _ reconcile.Table = (*Table)(nil)

var errNotMade = errors.New("sqltable: the Table was not made by New")

func (t *Table) made() bool { return t != nil && t.db != nil }

// New checks the configuration against the database, and changes nothing in it. After an
// ALTER TABLE that concerns the copied columns, make a new Table.
func New(ctx context.Context, db *sql.DB, config Config) (*Table, error) {
	if db == nil {
		return nil, errors.New("sqltable: the database is nil")
	}
	if err := config.check(); err != nil {
		return nil, fmt.Errorf("sqltable: %w", err)
	}
	t := &Table{db: db, nullKeyVersion: []byte(rand.Text())}
	if err := retry(ctx, func() error { return t.open(ctx, config) }); err != nil {
		return nil, fmt.Errorf("sqltable: table %q: %w", config.Table, err)
	}
	return t, nil
}

func (t *Table) open(ctx context.Context, config Config) (err error) {
	if t.dialect, err = detect(ctx, t.db); err != nil {
		return err
	}
	cat, err := t.dialect.describe(ctx, t.db, config.Schema, config.Table)
	switch {
	case err != nil:
		return err
	case cat == nil && config.Schema != "":
		return fmt.Errorf("there is no such table in schema %q", config.Schema)
	case cat == nil && strings.Contains(config.Table, "."):
		return errors.New("there is no such table; the name of a schema goes in Config.Schema")
	case cat == nil:
		return errors.New("there is no such table")
	}
	if t.layout, err = newLayout(cat, config); err != nil {
		return err
	}
	t.lines = t.schema(config.TrustVersions)
	return t.transact(ctx, false, func(tx *sql.Tx) error {
		return t.page(ctx, tx, t.columns, start{}, 1, func(record) {})
	})
}

// Schema lists the columns and their types, in terms that both databases share. Copies
// whose lists differ exchange no rows.
func (t *Table) Schema() string {
	if !t.made() {
		return ""
	}
	return t.lines
}

// Key returns the key of a row, for Syncer.Changed. It takes a value for each column of
// Config.Key, in that order, as they would be passed to a query. A time.Time is taken in UTC.
func (t *Table) Key(values ...any) (string, error) {
	if !t.made() {
		return "", errNotMade
	}
	if len(values) != len(t.given) {
		return "", fmt.Errorf("sqltable: got %d values for the key (%s)", len(values), names(t.given))
	}
	r := make(record, len(t.keys))
	for i, c := range t.given {
		converted, err := driver.DefaultParameterConverter.ConvertValue(values[i])
		if err == nil {
			r[c.index], err = fromDriver(converted)
		}
		if err != nil {
			return "", fmt.Errorf("sqltable: key column %q: %w", c.name, err)
		}
		r[c.index] = c.asQueried(r[c.index])
	}
	if slices.ContainsFunc(r, value.null) {
		return "", fmt.Errorf("sqltable: %w", errNullKey)
	}
	return t.key(r), nil
}
