package databases

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/earshot-go/earshot/reconcile/sqltable"
)

func TestCompositeKeys(t *testing.T) {
	eachPair(t, func(t *testing.T, from, to string) {
		a := create(t, from, "CREATE TABLE items (x text, y text, version integer, PRIMARY KEY (x, y))")
		b := create(t, to, "CREATE TABLE items (version integer, y text, x text, PRIMARY KEY (y, x))")
		parts := []string{"", ",", `\`, `\,`, `,\`, "a", "a,", ",a", `\N`, `\sa`, "NULL", `"`, "A"}
		for _, x := range parts {
			for _, y := range parts {
				a.exec("INSERT INTO items VALUES ($1, $2, 1)", x, y)
			}
		}
		ta := a.table(sqltable.Config{Table: "items", Key: []string{"x", "y"}, Version: "version"})
		tb := b.table(sqltable.Config{Table: "items", Key: []string{"y", "x"}, Version: "version"})
		settle(t, ta, tb)
		b.want(fmt.Sprint(len(parts)*len(parts)), "SELECT count(*) FROM items")
		key, err := tb.Key("y", "x,")
		if err != nil || key != `x\,,y` {
			t.Errorf("Key gave %q, %v", key, err)
		}
	})
}

func TestKeysOfEveryType(t *testing.T) {
	eachPair(t, func(t *testing.T, from, to string) {
		config := sqltable.Config{Table: "items", Key: strings.Fields("i s b u at day n f yes"), Version: "version"}
		open := func(driver string) *database {
			db := create(t, driver)
			db.exec(`CREATE TABLE items (i smallint, s text, b bytea, u uuid, at timestamptz, day date, n numeric(6,2), f double precision,
				yes boolean, version integer, PRIMARY KEY (at, n, u, b, day, f, yes, s, i))`)
			return db
		}
		a, b := open(from), open(to)
		var key []any
		for i := range 100 { // more than a page
			at := time.Unix(1700000000, int64(i/10)*1000).UTC()
			key = []any{-i, "s", []byte{0, ',', byte(i)}, "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", at, "2024-02-29", float64(i%5) / 2, 0.1, true}
			a.exec("INSERT INTO items VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, 1)", key...)
		}
		ta, tb := a.table(config), b.table(config)
		settle(t, ta, tb)
		b.want("100", "SELECT count(*) FROM items")
		b.want("10", "SELECT count(*) FROM items WHERE at = $1", key[4])

		key[4] = time.Unix(1700000000, 9000).In(kolkata)
		got, err := tb.Key(key...)
		if check(t, err); versions(t, tb)[got] == "" {
			t.Errorf("Key gave %q, which the table lacks", got)
		}
	})
}

func TestKeysThatSQLiteSpellsInItsOwnWay(t *testing.T) {
	const table = "CREATE TABLE items (id timestamptz PRIMARY KEY, version integer)"
	a := create(t, lite, table, "INSERT INTO items VALUES ('2024-01-02T03:04:05Z', 1), ('2024-01-02T04:04:05+01:00', 1)")
	twin := create(t, lite, table)
	settle(t, a.table(items()), twin.table(items()))
	twin.want("2024-01-02T03:04:05Z; 2024-01-02T04:04:05+01:00", "SELECT id FROM items ORDER BY id")

	b, config := create(t, pg, table), items()
	config.TimeLayout = time.RFC3339Nano
	wantError(t, failedRows(t, send(t, a.table(config), b.table(items())), `\s2024-01-02T04:04:05+01:00`), `"id"`, "spells")
	b.want("1", "SELECT count(*) FROM items")
}

func TestNullInAKeyIsReported(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		const table = "CREATE TABLE items (id text UNIQUE, version integer)"
		a, b := create(t, driver, table, "INSERT INTO items VALUES (NULL, 1), ('', 1), (NULL, 2)"), create(t, driver, table)
		wantError(t, failedRows(t, send(t, a.table(items()), b.table(items())), `\N`), "NULL")
		b.want(" 1", "SELECT * FROM items")
	})
}

func TestKeysThatACollationTakesForOne(t *testing.T) {
	const table = "CREATE TABLE items (id text COLLATE NOCASE PRIMARY KEY, version integer)"
	a := create(t, lite, table, "INSERT INTO items VALUES ('ann', 2), ('bob', 1)")
	b := create(t, lite, table, "INSERT INTO items VALUES ('Ann', 1)")
	wantError(t, failedRows(t, send(t, a.table(items()), b.table(items())), "ann"), "UNIQUE")
	if rows, err := b.table(items()).Get(t.Context(), []string{"ann", "bob", "bob"}); err != nil || len(rows) != 1 {
		t.Errorf("got %v, %v; want bob alone", rows, err)
	}
}

func TestScanFollowsTheCollationOfTheIndex(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		db := create(t, driver)
		db.exec("CREATE TABLE items (id text COLLATE " + db.pick("NOCASE", `"und-x-icu"`) + ", version integer)")
		db.exec("CREATE UNIQUE INDEX by_id ON items (id COLLATE " + db.pick("BINARY", `"C"`) + " DESC)")
		db.fill("items", 1500, "substr('abABaBxx', 1 + 2 * (i % 3), 2) || (i / 3), 1")
		if rows, err := rowsOf(t, db.table(items())); err != nil || len(rows) != 1500 {
			t.Errorf("got %d rows, %v", len(rows), err)
		}
	})
}

func TestScanHoldsNothingWhileItVisits(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		db := create(t, driver, itemsTable)
		db.fill("items", 3000, "i, 1, 'x'")
		db.SetMaxOpenConns(1)
		table := db.table(items())
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		seen, stop := 0, errors.New("enough")
		err := table.Scan(ctx, func(key string, _ []byte) error {
			if seen++; seen == 2900 {
				return stop
			} else if seen%100 != 0 {
				return nil
			}
			rows, err := table.Get(ctx, []string{key})
			_, deleteErr := db.ExecContext(ctx, "DELETE FROM items WHERE id <= $1", seen) // the cursor's own row too
			return errors.Join(err, deleteErr, table.Merge(ctx, rows))
		})
		if !errors.Is(err, stop) {
			t.Errorf("after %d rows: %v", seen, err)
		}
	})
}

func TestMoreValuesThanAStatementTakes(t *testing.T) {
	for _, size := range []struct{ rows, columns int }{{9000, 8}, {60, 1200}} {
		eachDriver(t, func(t *testing.T, driver string) {
			var columns strings.Builder
			for i := range size.columns {
				fmt.Fprintf(&columns, ", c%d integer", i)
			}
			table := "CREATE TABLE items (id integer PRIMARY KEY, version integer" + columns.String() + ")"
			a, b := create(t, driver, table), create(t, driver, table)
			a.fill("items", size.rows, "i, 1"+strings.Repeat(", i", size.columns))
			b.fill("items", size.rows/2, "i, 0"+strings.Repeat(", 0", size.columns))
			check(t, send(t, a.table(items()), b.table(items())))
			b.want(fmt.Sprint(size.rows), "SELECT count(*) FROM items WHERE c7 = id")
		})
	}
}
