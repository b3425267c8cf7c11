package databases

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

const treeTable = "CREATE TABLE items (id bigint PRIMARY KEY, version bigint, parent bigint REFERENCES items)"

// tree returns rows in a random order of keys, the root last. Each but the root has a parent among those made before it.
func tree(t *testing.T, rows int, parentOf func(i int) int) *database {
	db, ids := create(t, lite, treeTable), rand.New(rand.NewPCG(1, 1)).Perm(rows-1)
	ids = slices.Insert(ids, 0, rows)
	tx := db.begin(fmt.Sprintf("INSERT INTO items VALUES (%d, 1, NULL)", rows))
	for i := 1; i < rows; i++ {
		must(tx.Exec("INSERT INTO items VALUES (?, 1, ?)", ids[i], ids[parentOf(i)]))
	}
	check(t, tx.Commit())
	return db
}

func TestATreeFillsThoughChildrenComeFirst(t *testing.T) {
	const rows = 5000
	for shape, parentOf := range map[string]func(int) int{"binary": func(i int) int { return i / 2 }, "chain": func(i int) int { return i - 1 }} {
		full := tree(t, rows, parentOf)
		for _, pull := range []bool{true, false} {
			t.Run(fmt.Sprint(shape, " pull=", pull), func(t *testing.T) {
				eachDriver(t, func(t *testing.T, driver string) {
					empty := create(t, driver, treeTable)
					s, other := pair(t, empty.table(items()), full.table(items()))
					if !pull {
						s = other
					}
					check(t, syncNow(t, s))
					empty.want(full.query(allItems), allItems)
				})
			})
		}
	}
}

func TestRowsThatReferToEachOther(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		a, b := createSQLite(t, ""), create(t, driver, treeTable, "INSERT INTO items VALUES (1, 1, NULL)")
		a.exec(treeTable) // this one does not enforce its key
		a.exec("INSERT INTO items VALUES (1, 2, 2), (2, 1, 1), (3, 1, 4), (4, 1, 3), (5, 1, 5), (6, 1, 7), (7, 1, 99)")
		table := b.table(items())
		wantError(t, failedRows(t, send(t, a.table(items()), table), "6", "7")["7"], `("parent") refers to (99)`)
		b.want("1 2; 2 1; 3 4; 4 3; 5 5", "SELECT id, parent FROM items ORDER BY id")

		late := create(t, lite, treeTable, "INSERT INTO items VALUES (99, 1, NULL)")
		check(t, send(t, late.table(items()), table))
		b.want("6; 7; 99", "SELECT id FROM items WHERE id > 5 ORDER BY id")
	})
}

func TestRowsThatLackAParentInAnotherTableAreFoundAtOnce(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		const table = "CREATE TABLE items (id bigint PRIMARY KEY, version bigint, shop text, shelf bigint %s)"
		a := create(t, lite, fmt.Sprintf(table, ""))
		b := create(t, driver, `CREATE TABLE "my shelves" (n bigint, shop text, PRIMARY KEY (shop, n))`,
			fmt.Sprintf(table, `, FOREIGN KEY (shop, shelf) REFERENCES "my shelves"`), `INSERT INTO "my shelves" VALUES (1, 'north')`)
		a.fill("items", 3000, "i, 1, 'north', nullif(i % 3, 0)")
		err := send(t, a.table(items()), b.table(items()))
		wantError(t, err, `("shop", "shelf") refers to ("north", 2)`, "my shelves", "999 more rows")
		b.want("2000", "SELECT count(*) FROM items")
		if driver == pg {
			b.want("1", "SELECT count(DISTINCT xmin::text) FROM items") // transactions
		}
		b.exec(`INSERT INTO "my shelves" VALUES (2, 'north')`)
		settle(t, a.table(items()), b.table(items()))
	})
}

func TestRowsThatTradeUniqueValues(t *testing.T) {
	for _, c := range []struct{ column, index, value string }{
		{"x smallint NOT NULL CHECK (x >= 0)", "list, x", "%s"},
		{"x bigint NOT NULL", "x", "%s"},
		{"x numeric NOT NULL", "x", "%s + 0.5"},
		{"x varchar(18) NOT NULL CHECK (x LIKE '%@%')", "lower(x)", "'u' || (%s) || '@example.org'"},
		{"x uuid NOT NULL", "x", "'a0eebc99-9c0b-4ef8-bb6d-6bb9bd38' || (1000 + %s)"},
		{"x date NOT NULL", "x", "(2000 + %s) || '-01-01'"},
		{"x timestamp NOT NULL", "x", "(2000 + %s) || '-01-01 00:00:00'"},
		{"x bigint REFERENCES items", "x", "1 + %s"},
	} {
		t.Run(c.column, func(t *testing.T) {
			eachDriver(t, func(t *testing.T, driver string) {
				const rows = 100
				table := "CREATE TABLE items (id bigint PRIMARY KEY, version bigint, list text, " + c.column + ")"
				before, after := create(t, lite, table), create(t, lite, table)
				before.fill("items", rows, "i, 1, 'one', "+fmt.Sprintf(c.value, "i - 1"))
				after.fill("items", rows, "i, 2, 'one', "+fmt.Sprintf(c.value, fmt.Sprint("i % ", rows)))
				db := create(t, driver, table, "CREATE UNIQUE INDEX once ON items ("+c.index+")")
				check(t, send(t, before.table(items()), db.table(items())))
				settle(t, after.table(items()), db.table(items()))
				db.want("2", "SELECT DISTINCT version FROM items")
			})
		})
	}
}

const uniqueNames = "CREATE TABLE items (id bigint PRIMARY KEY, version bigint, name text UNIQUE)"

func TestATradeSettlesBesideATrueConflict(t *testing.T) {
	eachPair(t, func(t *testing.T, from, to string) {
		a := create(t, from, uniqueNames, "INSERT INTO items VALUES (1, 2, 'e'), (2, 2, 'taken'), (3, 2, 'b'), (5, 2, 'a')")
		b := create(t, to, uniqueNames, "INSERT INTO items VALUES (1, 1, 'a'), (2, 1, 'b'), (3, 1, 'c'), (4, 1, 'taken'), (5, 1, 'e')")
		wantFailed(t, send(t, a.table(items()), b.table(items())), "2", "3")
		b.want("1 2 e; 2 1 b; 3 1 c; 4 1 taken; 5 2 a", allItems)
	})
}

func TestSyncCarriesATrade(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		a, b := create(t, lite, uniqueNames), create(t, driver, uniqueNames)
		a.fill("items", 600, "i, 2, 'n' || (i % 600)") // more than one call of Merge gets
		b.fill("items", 600, "i, 1, 'n' || (i - 1)")
		s, _ := pair(t, a.table(items()), b.table(items()))
		check(t, syncNow(t, s))
		b.want(a.query(allItems), allItems)
	})
}

func TestNoTriggerOrChildSeesAMadeUpValue(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		a := create(t, lite, uniqueNames, "INSERT INTO items VALUES (1, 2, 'b'), (2, 2, 'a')").table(items())
		const old = "INSERT INTO items VALUES (1, 1, 'a'), (2, 1, 'b')"
		referred := create(t, driver, uniqueNames, old, "CREATE TABLE children (name text REFERENCES items (name) ON UPDATE CASCADE)",
			"INSERT INTO children VALUES ('a')")
		wantFailed(t, send(t, a, referred.table(items())), "1", "2")
		referred.want("a", "SELECT * FROM children")

		triggered := create(t, driver, uniqueNames, old)
		raiseVersions(triggered, "NEW.version = OLD.version")
		wantFailed(t, send(t, a, triggered.table(items())), "1", "2")
		triggered.want("1 1 a; 2 1 b", allItems)
	})
}
