package databases

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/reconcile"
)

func start(tb testing.TB, node *earshot.Node, table reconcile.Table, opts ...reconcile.Option) *reconcile.Syncer {
	tb.Helper()
	s, err := reconcile.Start(node, "items", table, opts...)
	check(tb, err)
	tb.Cleanup(func() { s.Close() })
	return s
}

// pair starts two linked nodes with these tables.
func pair(t *testing.T, a, b reconcile.Table, opts ...reconcile.Option) (*reconcile.Syncer, *reconcile.Syncer) {
	t.Helper()
	c := earshottest.New(t, "path:2")
	check(t, c.WaitReady(t.Context()))
	return start(t, c.Node("0"), a, opts...), start(t, c.Node("1"), b, opts...)
}

func syncNow(tb testing.TB, s *reconcile.Syncer) error {
	ctx, cancel := context.WithTimeout(tb.Context(), 2*time.Minute)
	defer cancel()
	return s.Sync(ctx)
}

const allItems = "SELECT * FROM items ORDER BY id"

func TestSyncOverOneConnection(t *testing.T) {
	eachPair(t, func(t *testing.T, from, to string) {
		a, b := create(t, from, itemsTable), create(t, to, itemsTable)
		a.SetMaxOpenConns(1)
		b.SetMaxOpenConns(1)
		a.fill("items", 3000, "i, i % 3, 'a'")
		b.fill("items", 2000, "2 * i, 1, 'b'")
		table := a.table(items())
		s, _ := pair(t, table, b.table(items()))
		check(t, syncNow(t, s))
		a.want("1 1 a; 2 2 a; 4 1 b; 6 1 b; 4000 1 b", "SELECT * FROM items WHERE id IN (1, 2, 4, 6, 4000) ORDER BY id")
		b.want(a.query(allItems), allItems)

		a.exec("UPDATE items SET version = 7 WHERE id = 6")
		key, err := table.Key(6)
		check(t, err)
		s.Changed(key)
		b.await("7", "SELECT version FROM items WHERE id = 6")
	})
}

func TestOnlyTheWinnerIsSent(t *testing.T) {
	a, b := create(t, lite, itemsTable), create(t, lite, itemsTable)
	a.fill("items", 1000, "i, CASE WHEN i % 20 = 0 THEN i + 16 ELSE i END, 'same'")
	b.fill("items", 1000, "i, i, 'same'")
	s, behind := pair(t, a.table(items()), b.table(items()))
	check(t, syncNow(t, s))
	b.want(a.query(allItems), allItems)
	if sent := behind.Stats().RowsSent; sent != 0 {
		t.Errorf("the copy that was behind sent %d rows", sent)
	}
}

func TestCopiesWhoseColumnsDisagreeRefuseEachOther(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		a := create(t, lite, "CREATE TABLE items (id integer PRIMARY KEY, version integer, name text, at text, same text)")
		b := create(t, driver, "CREATE TABLE items (same text, id bigint PRIMARY KEY, version integer, title text, at timestamp(3))")
		a.exec("INSERT INTO items (id) VALUES (1)")
		s, _ := pair(t, a.table(items()), b.table(items()))
		err := syncNow(t, s)
		if !errors.Is(err, reconcile.ErrSchema) {
			t.Errorf("got %v, want ErrSchema", err)
		}
		wantError(t, err, `"name" text`, `"title" text`, `"at" text`, `"at" timestamp(3)`)
		b.want("", allItems)
	})
}

func TestSyncReportsARefusedRowAndCopiesTheRest(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		a := create(t, lite, itemsTable)
		b := create(t, driver, "CREATE TABLE items (id bigint PRIMARY KEY, version bigint, name text NOT NULL)")
		a.fill("items", 1000, "i, 1, nullif('n' || i, 'n777')")
		s, _ := pair(t, a.table(items()), b.table(items()))
		wantError(t, syncNow(t, s), "777", "name")
		b.want("999", "SELECT count(*) FROM items")

		a.exec("UPDATE items SET name = 'mended', version = 2 WHERE id = 777")
		check(t, syncNow(t, s))
		b.want(a.query(allItems), allItems)
	})
}

func TestSyncReportsNullInAKey(t *testing.T) {
	const table = "CREATE TABLE items (id text PRIMARY KEY, version integer)"
	a, b := create(t, lite, table, "INSERT INTO items VALUES (NULL, 1), ('', 1)"), create(t, lite, table)
	s, _ := pair(t, a.table(items()), b.table(items()))
	wantError(t, syncNow(t, s), "NULL in its key")
	b.want(" 1", allItems)

	a.exec("DELETE FROM items WHERE id IS NULL")
	check(t, syncNow(t, s))
}

func TestPurgingAtDifferentTimesLeavesNoTombstone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const table = "CREATE TABLE items (id bigint PRIMARY KEY, version timestamp, gone boolean)"
		a, b, config := create(t, lite, table), create(t, lite, table), items()
		config.Deleted, config.TombstoneTTL = "gone", time.Minute
		ta, tb := a.table(config), b.table(config)
		b.exec("INSERT INTO items VALUES (1, $1, false), (2, $1, false)", time.Now().Add(-time.Hour))
		a.exec("INSERT INTO items VALUES (1, $1, true)", time.Now())
		s, _ := pair(t, ta, tb, reconcile.WithScanInterval(10*time.Second))
		time.Sleep(30 * time.Second)
		b.want("1 1; 2 0", "SELECT id, gone FROM items ORDER BY id")

		time.Sleep(31 * time.Second)
		for _, purge := range []func(context.Context) (int, error){ta.Purge, tb.Purge} {
			if purged, err := purge(t.Context()); purged != 1 || err != nil {
				t.Errorf("purged %d rows, %v", purged, err)
			}
			check(t, syncNow(t, s))
			time.Sleep(30 * time.Second)
		}
		a.want("2", "SELECT id FROM items")
		b.want("2", "SELECT id FROM items")
	})
}
