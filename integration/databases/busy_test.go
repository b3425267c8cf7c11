package databases

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot/reconcile/sqltable"
)

// These databases have no busy timeout and a rollback journal, so SQLite fails at once on
// any lock, and all waiting is the table's own, in virtual time.

// lockFor locks a database against readers and writers.
func lockFor(db *database, d time.Duration) {
	conn, err := db.Conn(context.Background())
	check(db.tb, err)
	_, err = conn.ExecContext(context.Background(), "BEGIN EXCLUSIVE")
	check(db.tb, err)
	time.AfterFunc(d, func() {
		_, err := conn.ExecContext(context.Background(), "COMMIT")
		if err := errors.Join(err, conn.Close()); err != nil {
			db.tb.Error(err)
		}
	})
}

func TestSQLiteWaitsOutALock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db, rows := createSQLite(t, ""), rowsAt(t, 3, "1")
		db.exec(itemsTable)
		lockFor(db, 2*time.Second)
		table, err := sqltable.New(t.Context(), db.DB, items())
		check(t, err)
		lockFor(db, 2*time.Second)
		check(t, table.Merge(t.Context(), rows))
		lockFor(db, 2*time.Second)
		scanned := versions(t, table)
		lockFor(db, 2*time.Second)
		if got, err := table.Get(t.Context(), []string{"1", "2"}); err != nil || len(got) != 2 || len(scanned) != 3 {
			t.Errorf("Scan gave %d rows, and Get %d and %v", len(scanned), len(got), err)
		}
	})
}

func TestSQLiteThatStaysLocked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db, rows := createSQLite(t, ""), rowsAt(t, 2, "1")
		db.exec(itemsTable)
		table := db.table(items())
		lockFor(db, 10*time.Second)
		wantError(t, failedRows(t, table.Merge(t.Context(), rows), "1", "2"), "locked")

		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := table.Merge(ctx, rows); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v, want the context's error", err)
		}
		check(t, table.Merge(t.Context(), rows))
		db.want("2", countOfMerged)
	})
}

func TestSQLiteIsLeftFreeForOtherWriters(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db, rows := createSQLite(t, ""), rowsAt(t, 1, "1")
		db.exec(itemsTable)
		table, rests := db.table(items()), 0
		for range 100 { // five seconds of merges with no gap that a waiting writer is sure to find
			time.Sleep(50 * time.Millisecond)
			start := time.Now()
			if check(t, table.Merge(t.Context(), rows)); time.Since(start) > 50*time.Millisecond {
				rests++
			}
		}
		if rests != 4 {
			t.Errorf("the table rested %d times, want once a second", rests)
		}
	})
}
