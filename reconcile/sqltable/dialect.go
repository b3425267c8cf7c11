package sqltable

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"

	"github.com/earshot-go/earshot/reconcile"
)

// A dialect writes the SQL of one database. It decides nothing about which row wins.
type dialect interface {
	// describe returns nil if there is no such table.
	describe(ctx context.Context, db *sql.DB, schema, table string) (*catalog, error)

	// transact runs f in a transaction, which it commits if f returns nil.
	transact(ctx context.Context, db *sql.DB, l *layout, write bool, f func(*sql.Tx) error) error

	// selects returns the expression that reads a column, and read converts its result.
	selects(c *column) string
	read(c *column, src any) (value, error)

	// query visits these columns of the rows t that a FROM clause gives.
	query(ctx context.Context, tx *sql.Tx, l *layout, columns []*column, from string, args []any, visit func(record)) error

	// cursor returns the key of r as a list that the columns of the key's index can be compared with.
	cursor(l *layout, r record) (list string, args []any, err error)

	// accepts reports why the database cannot be sent these leading columns of a row.
	accepts(l *layout, r record) error

	// lookup visits the rows that have the keys of these records. With lock, nobody else
	// can change them until the transaction ends.
	lookup(ctx context.Context, tx *sql.Tx, l *layout, keys []record, lock bool, visit func(record)) error

	// triggered reports whether anything but the statement has a say in what is stored. If not,
	// exact reports whether a column is sure to keep the meaning of a value, or to refuse it.
	triggered(ctx context.Context, tx *sql.Tx, l *layout) (bool, error)
	exact(c *column, v value) bool

	// foreignKeys and uniqueColumns read the catalog afresh. The columns are those that a unique
	// index depends on, and perhaps a few more.
	foreignKeys(ctx context.Context, tx *sql.Tx, l *layout) ([]foreignKey, error)
	uniqueColumns(ctx context.Context, tx *sql.Tx, l *layout) ([]string, error)

	// orphans visits the place of each row whose columns "from" refer to no row by the key.
	orphans(ctx context.Context, tx *sql.Tx, l *layout, k foreignKey, from []*column, rows []record, visit func(int)) error

	insert(ctx context.Context, tx *sql.Tx, l *layout, rows []record) error
	update(ctx context.Context, tx *sql.Tx, l *layout, rows []record) error
	remove(ctx context.Context, tx *sql.Tx, l *layout, keys []record) error
}

func detect(ctx context.Context, db *sql.DB) (dialect, error) {
	var version string
	first := db.QueryRowContext(ctx, "SELECT version()").Scan(&version)
	if first == nil {
		if !strings.HasPrefix(version, "PostgreSQL") {
			return nil, fmt.Errorf("the database is %q, and only SQLite and PostgreSQL are supported", version)
		}
		return postgres{}, nil
	}
	if err := db.QueryRowContext(ctx, "SELECT sqlite_version()").Scan(&version); err != nil {
		if classify(err) == faultBusy {
			first = err
		}
		return nil, fmt.Errorf("the database answers as neither SQLite nor PostgreSQL: %w", first)
	}
	return newSQLite(), nil
}

func (t *Table) transact(ctx context.Context, write bool, f func(*sql.Tx) error) error {
	return t.dialect.transact(ctx, t.db, t.layout, write, f)
}

// inTransaction runs the statement first, if there is one, and then f.
func inTransaction(ctx context.Context, db *sql.DB, options *sql.TxOptions, first string, f func(*sql.Tx) error) error {
	tx, err := db.BeginTx(ctx, options)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // the error that led here is the one to report
	if first != "" {
		if _, err := tx.ExecContext(ctx, first); err != nil {
			return err
		}
	}
	if err := f(tx); err != nil {
		return err
	}
	return tx.Commit()
}

// eachRow scans every row of a result into dest, and calls visit after each.
func eachRow(rows *sql.Rows, visit func(), dest ...any) error {
	defer rows.Close()
	for rows.Next() {
		if err := rows.Scan(dest...); err != nil {
			return err
		}
		visit()
	}
	return rows.Err()
}

// A cell is where the database puts the value of one column.
type cell struct {
	dialect dialect
	column  *column
	value   *value
}

func (c *cell) Scan(src any) (err error) {
	*c.value, err = c.dialect.read(c.column, src)
	return err
}

// eachRecord visits a result of these columns. Every call of visit gets the same record.
func eachRecord(rows *sql.Rows, d dialect, l *layout, columns []*column, visit func(record)) error {
	r, dest := make(record, len(l.columns)), make([]any, len(columns))
	for i, c := range columns {
		dest[i] = &cell{d, c, &r[c.index]}
	}
	return eachRow(rows, func() { visit(r) }, dest...)
}

func queryRecords(ctx context.Context, tx *sql.Tx, d dialect, l *layout, columns []*column, from string, args []any, visit func(record)) error {
	rows, err := tx.QueryContext(ctx, "SELECT "+selectList(d, columns)+" FROM "+from, args...)
	if err != nil {
		return err
	}
	return eachRecord(rows, d, l, columns, visit)
}

// parameter returns a placeholder that both databases take, if they come in order.
func parameter(index int) string { return "$" + strconv.Itoa(index+1) }

func selectList(d dialect, columns []*column) string {
	return join(columns, ", ", func(_ int, c *column) string { return d.selects(c) })
}

// A fault says what can be done about an error.
type fault int

const (
	faultOther     fault = iota // of the table or the connection
	faultBusy                   // SQLite is locked: wait
	faultLocked                 // another transaction has some of the rows: do the others, and wait
	faultDuplicate              // a unique index refused a row, perhaps because someone has just inserted it
	faultReference              // a foreign key refused a row
	faultValue                  // a value is not of its column's type
	faultRow                    // a constraint, a trigger or a limit refused a row
)

// classify reads the codes of drivers' errors without importing the drivers.
func classify(err error) fault {
	if _, ofRows := errors.AsType[reconcile.RowErrors](err); ofRows || err == nil {
		return faultOther
	}
	var pg interface{ SQLState() string }
	if errors.As(err, &pg) {
		state := pg.SQLState()
		switch state {
		case "40001", "40P01", "55P03":
			return faultLocked
		case "23505":
			return faultDuplicate
		case "23503":
			return faultReference
		}
		switch state[:min(2, len(state))] {
		case "22":
			return faultValue
		case "23", "27", "54", "P0":
			return faultRow
		}
		return faultOther
	}
	var lite interface{ Code() int }
	if errors.As(err, &lite) {
		switch lite.Code() {
		case 1555, 2067: // SQLITE_CONSTRAINT_PRIMARYKEY, SQLITE_CONSTRAINT_UNIQUE
			return faultDuplicate
		case 787: // SQLITE_CONSTRAINT_FOREIGNKEY
			return faultReference
		}
		switch lite.Code() & 0xff {
		case 5, 6: // SQLITE_BUSY, SQLITE_LOCKED
			return faultBusy
		case 18, 19, 20: // SQLITE_TOOBIG, SQLITE_CONSTRAINT, SQLITE_MISMATCH
			return faultRow
		}
		return faultOther
	}
	// Some drivers for SQLite have no method for the code, but all pass its messages on.
	switch message := err.Error(); {
	case strings.Contains(message, "database is locked"):
		return faultBusy
	case strings.Contains(message, "UNIQUE constraint failed"):
		return faultDuplicate
	case strings.Contains(message, "FOREIGN KEY constraint failed"):
		return faultReference
	case strings.Contains(message, "constraint failed"):
		return faultRow
	}
	return faultOther
}

// patience is how long one call goes on trying after it first meets a lock.
const patience = 5 * time.Second

// A backoff spaces the attempts of one call.
type backoff struct {
	deadline time.Time
	pause    time.Duration
}

// wait pauses, and reports whether there is time for another attempt.
func (b *backoff) wait(ctx context.Context) bool {
	if b.deadline.IsZero() {
		b.deadline, b.pause = time.Now().Add(patience), time.Millisecond
	}
	b.pause = min(2*b.pause, 20*time.Millisecond)
	return time.Now().Before(b.deadline) && sleep(ctx, b.pause/2+rand.N(b.pause)) == nil
}

func sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// retry calls f again for as long as it fails on a lock, within patience.
func retry(ctx context.Context, f func() error) error {
	var b backoff
	for {
		err := f()
		if fault := classify(err); fault != faultBusy && fault != faultLocked {
			return err
		}
		if !b.wait(ctx) {
			return errors.Join(err, ctx.Err())
		}
	}
}
