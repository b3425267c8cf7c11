package databases

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/earshot-go/earshot/reconcile"
	"github.com/earshot-go/earshot/reconcile/sqltable"
	_ "github.com/jackc/pgx/v5/stdlib"
	_ "modernc.org/sqlite"
)

// The names of the drivers.
const (
	lite = "sqlite"
	pg   = "pgx"
)

const (
	itemsTable  = `CREATE TABLE items (id bigint PRIMARY KEY, version bigint, name text)`
	liteOptions = "_pragma=busy_timeout(20000)&_pragma=journal_mode(wal)&_pragma=synchronous(off)&_pragma=foreign_keys(on)"
)

func items() sqltable.Config {
	return sqltable.Config{Table: "items", Key: []string{"id"}, Version: "version"}
}

// A database is a new SQLite file or a new schema of PostgreSQL.
type database struct {
	*sql.DB
	tb             testing.TB
	driver, source string
}

func create(tb testing.TB, driver string, statements ...string) *database {
	tb.Helper()
	var db *database
	if driver == lite {
		db = createSQLite(tb, liteOptions)
	} else {
		db = createPostgres(tb)
	}
	for _, statement := range statements {
		db.exec(statement)
	}
	return db
}

func createSQLite(tb testing.TB, options string) *database {
	return connect(tb, lite, filepath.Join(tb.TempDir(), "test.db")+"?"+options)
}

func createPostgres(tb testing.TB) *database {
	tb.Helper()
	server := os.Getenv("EARSHOT_POSTGRES")
	if server == "" {
		tb.Skip("EARSHOT_POSTGRES is not set")
	}
	source, err := url.Parse(server)
	check(tb, err)
	schema, query := "earshot_"+strings.ToLower(rand.Text()), source.Query()
	query.Set("search_path", schema)
	query.Set("application_name", schema)
	query.Set("timezone", "Asia/Kathmandu") // nothing may depend on the session's zone
	source.RawQuery = query.Encode()

	db := connect(tb, pg, source.String())
	db.exec("CREATE SCHEMA " + schema)
	tb.Cleanup(func() { db.exec("DROP SCHEMA " + schema + " CASCADE") })
	return db
}

func connect(tb testing.TB, driver, source string) *database {
	tb.Helper()
	db, err := sql.Open(driver, source)
	check(tb, err)
	db.SetMaxIdleConns(8)
	tb.Cleanup(func() { db.Close() })
	return &database{db, tb, driver, source}
}

// pick returns the text for this database.
func (db *database) pick(forSQLite, forPostgres string) string {
	if db.driver == lite {
		return forSQLite
	}
	return forPostgres
}

func (db *database) exec(statement string, args ...any) {
	db.tb.Helper()
	if _, err := db.Exec(statement, args...); err != nil {
		db.tb.Fatalf("%s: %v", statement, err)
	}
}

// fill inserts a row for each i from 1 to n.
func (db *database) fill(table string, n int, values string) {
	db.tb.Helper()
	db.exec(fmt.Sprintf(`WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i < %d)
		INSERT INTO %s SELECT %s FROM n`, n, table, values))
}

// begin runs statements in a transaction, and leaves it open.
func (db *database) begin(statements ...string) *sql.Tx {
	db.tb.Helper()
	tx, err := db.BeginTx(db.tb.Context(), nil)
	check(db.tb, err)
	for _, statement := range statements {
		_, err := tx.Exec(statement)
		check(db.tb, err)
	}
	return tx
}

// query returns a result as text, with spaces between columns and semicolons between rows.
func (db *database) query(statement string, args ...any) string {
	db.tb.Helper()
	rows, err := db.Query(statement, args...)
	check(db.tb, err)
	defer rows.Close()
	columns, err := rows.Columns()
	check(db.tb, err)
	var lines []string
	for rows.Next() {
		cells, dest := make([]sql.NullString, len(columns)), make([]any, len(columns))
		for i := range cells {
			dest[i] = &cells[i]
		}
		check(db.tb, rows.Scan(dest...))
		words := make([]string, len(cells))
		for i, cell := range cells {
			if words[i] = cell.String; !cell.Valid {
				words[i] = "NULL"
			}
		}
		lines = append(lines, strings.Join(words, " "))
	}
	check(db.tb, rows.Err())
	return strings.Join(lines, "; ")
}

func (db *database) want(want, statement string, args ...any) {
	db.tb.Helper()
	if got := db.query(statement, args...); got != want {
		db.tb.Errorf("%s: %s\n got %.300q\nwant %.300q", db.driver, statement, got, want)
	}
}

func (db *database) table(config sqltable.Config) *sqltable.Table {
	db.tb.Helper()
	table, err := sqltable.New(db.tb.Context(), db.DB, config)
	check(db.tb, err)
	return table
}

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func wantError(tb testing.TB, err error, words ...string) {
	tb.Helper()
	for _, word := range words {
		if err == nil || !strings.Contains(err.Error(), word) {
			tb.Errorf("got error %v, want one with %q", err, word)
		}
	}
}

// wantFailed checks that exactly these rows failed.
func wantFailed(tb testing.TB, err error, keys ...string) {
	tb.Helper()
	_ = failedRows(tb, err, keys...)
}

// failedRows is wantFailed, and returns the causes.
func failedRows(tb testing.TB, err error, keys ...string) reconcile.RowErrors {
	tb.Helper()
	var failed reconcile.RowErrors
	if !errors.As(err, &failed) || !slices.Equal(slices.Sorted(maps.Keys(failed)), keys) {
		tb.Fatalf("got error %v, want the rows %q to fail", err, keys)
	}
	return failed
}

func eachDriver(t *testing.T, f func(t *testing.T, driver string)) {
	for _, driver := range []string{lite, pg} {
		t.Run(driver, func(t *testing.T) { f(t, driver) })
	}
}

func eachPair(t *testing.T, f func(t *testing.T, from, to string)) {
	eachDriver(t, func(t *testing.T, from string) {
		eachDriver(t, func(t *testing.T, to string) { f(t, from, to) })
	})
}

func versions(tb testing.TB, table *sqltable.Table) map[string]string {
	tb.Helper()
	all := map[string]string{}
	check(tb, table.Scan(tb.Context(), func(key string, version []byte) error {
		if _, seen := all[key]; seen {
			return fmt.Errorf("the scan gave %q twice", key)
		}
		all[key] = string(version)
		return nil
	}))
	return all
}

// rowsOf returns every row that can be read, and checks that Scan and Get agree.
func rowsOf(tb testing.TB, table *sqltable.Table) ([]reconcile.Row, error) {
	tb.Helper()
	scanned := versions(tb, table)
	rows, err := table.Get(context.Background(), slices.Sorted(maps.Keys(scanned)))
	if err == nil && len(rows) != len(scanned) {
		tb.Fatalf("Scan gave %d rows, and Get %d", len(scanned), len(rows))
	}
	for _, row := range rows {
		if string(row.Version) != scanned[row.Key] {
			tb.Fatalf("Scan and Get give row %q different versions", row.Key)
		}
	}
	return rows, err
}

// send merges all of one table into another, without a Syncer.
func send(tb testing.TB, from, to *sqltable.Table) error {
	tb.Helper()
	if from.Schema() != to.Schema() {
		tb.Fatalf("the schemas differ:\n%s\n\n%s", from.Schema(), to.Schema())
	}
	rows, err := rowsOf(tb, from)
	return errors.Join(err, to.Merge(tb.Context(), rows))
}

// settle sends each table to the other, after which they must be equal.
func settle(tb testing.TB, a, b *sqltable.Table) {
	tb.Helper()
	check(tb, send(tb, a, b))
	check(tb, send(tb, b, a))
	if x, y := versions(tb, a), versions(tb, b); !maps.Equal(x, y) {
		tb.Fatalf("the tables have not settled: %d and %d rows", len(x), len(y))
	}
}
