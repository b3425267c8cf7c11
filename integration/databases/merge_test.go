package databases

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/receipt"
	"github.com/earshot-go/earshot/reconcile"
)

func TestTheGreaterVersionWins(t *testing.T) {
	for _, c := range []struct {
		lite, pg  string
		ascending []string
	}{
		{"integer", "bigint", []string{"NULL", "-10", "-9", "9", "10", "9007199254740992", "9007199254740993"}},
		{"text COLLATE NOCASE", `text COLLATE "und-x-icu"`, []string{"NULL", "''", "'10'", "'9'", "'B'", "'_'", "'a'", "'a '", "'z'", "'é'"}},
		{"numeric", "numeric", []string{"-10", "-9.5", "0", "0.05", "9.5", "10"}},
		{"timestamp", "timestamptz", []string{
			"'1969-12-31 23:59:59Z'", "'2024-01-02T09:00:00+09:00'", "'2024-01-02 00:00:00.000001Z'", "'2024-01-02 00:00:00.5Z'",
			"'2024-01-01 20:00:00-05:00'",
		}},
	} {
		t.Run(c.lite, func(t *testing.T) {
			eachPair(t, func(t *testing.T, from, to string) {
				a, b := create(t, from), create(t, to)
				// Every two versions meet in both directions. A tie would go to the loser.
				for side, db := range []*database{a, b} {
					db.exec("CREATE TABLE items (id integer PRIMARY KEY, version " + db.pick(c.lite, c.pg) + ", name text)")
					for i := range len(c.ascending) * len(c.ascending) {
						ranks := [2]int{i / len(c.ascending), i % len(c.ascending)}
						name := "greater"
						if ranks[side] < ranks[1-side] {
							name = "lesser"
						}
						db.exec(fmt.Sprintf("INSERT INTO items VALUES (%d, %s, '%s')", i, c.ascending[ranks[side]], name))
					}
				}
				settle(t, a.table(items()), b.table(items()))
				a.want("greater", "SELECT DISTINCT name FROM items")
				b.want("greater", "SELECT DISTINCT name FROM items")
			})
		})
	}
}

func TestEqualVersionsSettleByContent(t *testing.T) {
	eachPair(t, func(t *testing.T, from, to string) {
		const table = "CREATE TABLE items (id integer PRIMARY KEY, version integer, z text, a integer, gone boolean)"
		a := create(t, from, table, "INSERT INTO items VALUES (1, 5, 'a', 10, false), (2, 5, 'B', 1, false), (3, 5, 'a', 0, true)")
		b := create(t, to, table, "INSERT INTO items VALUES (1, 5, 'z', 9, false), (2, 5, 'a', 1, false), (3, 5, 'z', 9, false)")
		config := items()
		config.Deleted = "gone"
		settle(t, a.table(config), b.table(config))
		a.want("1 a 10; 2 a 1; 3 a 0", "SELECT id, z, a FROM items ORDER BY id")
	})
}

func TestTrustVersionsLooksAtVersionsAlone(t *testing.T) {
	eachPair(t, func(t *testing.T, from, to string) {
		a := create(t, from, itemsTable, "INSERT INTO items VALUES (1, 1, 'a')")
		b := create(t, to, itemsTable, "INSERT INTO items VALUES (1, 1, 'b')")
		config := items()
		config.TrustVersions = true
		if !maps.Equal(versions(t, a.table(config)), versions(t, b.table(config))) || a.table(config).Schema() == a.table(items()).Schema() {
			t.Error("TrustVersions has no effect on the scan or on the schema")
		}
		a.exec("UPDATE items SET version = 2")
		settle(t, a.table(config), b.table(config))
		b.want("1 2 a", "SELECT * FROM items")
	})
}

func TestAVersionOfTheWrongTypeIsReported(t *testing.T) {
	a := create(t, lite, itemsTable, "INSERT INTO items VALUES (1, 'new', 'a'), (2, 1, 'a')")
	b := create(t, lite, itemsTable, "INSERT INTO items VALUES (1, 1, 'b')")
	wantError(t, failedRows(t, send(t, a.table(items()), b.table(items())), "1"), `"version" holds "new"`)
	wantError(t, failedRows(t, send(t, b.table(items()), a.table(items())), "1"), `"version" holds "new"`)
	b.want("1 1 b; 2 1 a", "SELECT * FROM items ORDER BY id")
}

func TestRefusedRowsDoNotBlockOthers(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		const table = "CREATE TABLE items (id bigint PRIMARY KEY, version bigint %s, name text %s, parent bigint %s)"
		a, b := create(t, driver, fmt.Sprintf(table, "", "", "")), create(t, driver, "CREATE TABLE parents (id bigint PRIMARY KEY)")
		b.exec(fmt.Sprintf(table, "CHECK (version < 9)", "NOT NULL UNIQUE"+b.pick(" ON CONFLICT REPLACE", ""),
			"REFERENCES parents DEFERRABLE INITIALLY DEFERRED"))
		a.fill("items", 500, "i, CASE i WHEN 100 THEN 9 ELSE 1 END, nullif('n' || i, 'n200'), CASE i WHEN 400 THEN 7 END")
		b.exec("INSERT INTO items VALUES (0, 1, 'n300', NULL), (100, 0, 'old', NULL)")
		wantFailed(t, send(t, a.table(items()), b.table(items())), "100", "200", "300", "400")
		b.want("498", "SELECT count(*) FROM items")

		b.exec("INSERT INTO parents VALUES (7)")
		wantFailed(t, send(t, a.table(items()), b.table(items())), "100", "200", "300")
	})
}

func TestMergeTellsWhatItStored(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		db := create(t, driver, "CREATE TABLE items (id bigint PRIMARY KEY CHECK (id <> 5), version bigint, name text)",
			"INSERT INTO items VALUES (1, 9, 'newer'), (2, 1, 'older'), (3, 5, 'a tie')")
		raiseVersions(db, "NEW.version = OLD.version")
		var stored []bool
		table := db.table(items())
		err := table.Merge(receipt.Ask(t.Context(), table, &stored), rowsAt(t, 5, "5"))
		if wantFailed(t, err, "5"); !slices.Equal(stored, []bool{false, true, false, true, false}) {
			t.Errorf("got %v, want rows 2 and 4", stored)
		}
		stored = nil
		wrapper := struct{ reconcile.Table }{table}
		if check(t, wrapper.Merge(receipt.Ask(t.Context(), wrapper, &stored), rowsAt(t, 1, "10"))); stored != nil {
			t.Error("the table answered for one that wraps it")
		}
	})
}

func TestAFillThatMeetsRowsStillLetsTheGreaterWin(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		db, rows := create(t, driver, itemsTable), rowsAt(t, 1200, "5")
		table := db.table(items())
		check(t, table.Merge(t.Context(), rows[:600]))
		db.exec("INSERT INTO items VALUES (998, 1, 'older'), (999, 9, 'newer')")
		check(t, table.Merge(t.Context(), rows[600:]))
		db.want("1199", countOfMerged)
		db.want("999 9 newer", "SELECT * FROM items WHERE version <> 5")
	})
}

func TestMalformedAndRepeatedRows(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		a, b := create(t, driver, itemsTable, "INSERT INTO items VALUES (1, 1, 'old')"), create(t, driver, itemsTable)
		old, err := rowsOf(t, a.table(items()))
		check(t, err)
		a.exec("UPDATE items SET version = 2, name = 'new'")
		rows, err := rowsOf(t, a.table(items()))
		check(t, err)
		good := rows[0]
		wantFailed(t, b.table(items()).Merge(t.Context(), []reconcile.Row{
			old[0], good, old[0], {}, {Key: "01", Version: good.Version, Value: good.Value},
			{Key: "2", Version: good.Version, Value: good.Value[1:]}, {Key: "3", Version: good.Version, Value: old[0].Value},
		}), "", "01", "2", "3")
		b.want("1 2 new", "SELECT * FROM items")
	})
}

// raiseVersions adds a trigger that raises the version on the updates that meet a condition.
func raiseVersions(db *database, when string) {
	if db.driver == lite {
		db.exec("CREATE TRIGGER bump AFTER UPDATE ON items WHEN " + when + " BEGIN UPDATE items SET version = version + 1 WHERE id = NEW.id; END")
		return
	}
	db.exec("CREATE FUNCTION bump() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.version := NEW.version + 1; RETURN NEW; END'")
	db.exec("CREATE TRIGGER bump BEFORE UPDATE ON items FOR EACH ROW WHEN (" + when + ") EXECUTE FUNCTION bump()")
}

func TestTriggersThatRaiseTheVersion(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		open := func(when, rows string) *database {
			db := create(t, driver, itemsTable, "INSERT INTO items VALUES "+rows)
			raiseVersions(db, when)
			return db
		}
		const unchanged = "NEW.version = OLD.version"
		a := open(unchanged, "(1, 5, 'newer'), (2, 1, 'wins the tie')")
		b := open(unchanged, "(1, 1, 'older'), (2, 1, 'loses the tie')")
		settle(t, a.table(items()), b.table(items()))
		a.want("1 5 newer; 2 2 wins the tie", "SELECT * FROM items ORDER BY id")

		always := open("true", "(1, 1, 'older')")
		wantError(t, failedRows(t, send(t, a.table(items()), always.table(items())), "1"), `"version"`, "trigger")
		always.want("1 1 older; 2 2 wins the tie", "SELECT * FROM items ORDER BY id")
	})
}

func TestATriggerThatDropsARowIsReported(t *testing.T) {
	a := create(t, lite, itemsTable, "INSERT INTO items VALUES (1, 1, 'a'), (2, 1, 'b')")
	b := create(t, lite, itemsTable, "CREATE TRIGGER no BEFORE INSERT ON items WHEN NEW.id = 1 BEGIN SELECT RAISE(IGNORE); END")
	wantError(t, failedRows(t, send(t, a.table(items()), b.table(items())), "1"), "trigger")
	b.want("2", "SELECT id FROM items")
}

func TestTombstonesExpireAndArePurged(t *testing.T) {
	eachPair(t, func(t *testing.T, from, to string) {
		const table = "CREATE TABLE items (id bigint PRIMARY KEY, version bigint, deleted_at timestamptz)"
		config := items()
		config.Deleted, config.TombstoneTTL = "deleted_at", time.Hour
		a, b := create(t, from, table), create(t, to, table, "INSERT INTO items VALUES (2, 1, NULL)")
		now := time.Now()
		a.exec("INSERT INTO items VALUES (1, 1, NULL), (2, 2, $1), (3, 1, $2)", now.Add(-time.Minute), time.Time{})
		for _, db := range []*database{a, b} {
			db.exec("INSERT INTO items VALUES (4, 2, $1), (5, 2, $1)", now.Add(-2*time.Hour))
		}
		ta, tb := a.table(config), b.table(config)
		if purged, err := ta.Purge(t.Context()); purged != 2 || err != nil {
			t.Errorf("purged %d rows, %v", purged, err)
		}
		settle(t, ta, tb) // the copy that has not purged does not hand the tombstones back
		a.want("1 1; 2 2; 3 1", "SELECT id, version FROM items ORDER BY id")
		b.want("1 1; 2 2; 3 1; 4 2; 5 2", "SELECT id, version FROM items ORDER BY id")

		stale := create(t, from, table, "INSERT INTO items VALUES (4, 1, NULL)").table(config)
		wantError(t, failedRows(t, send(t, stale, tb), "4"), "expired")

		b.exec("CREATE TABLE children (parent bigint REFERENCES items)")
		b.exec("INSERT INTO children VALUES (5)")
		purged, err := tb.Purge(t.Context())
		if wantFailed(t, err, "5"); purged != 1 {
			t.Errorf("purged %d rows, want 1", purged)
		}
	})
}
