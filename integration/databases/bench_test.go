package databases

import (
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"iter"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/reconcile"
)

var benchRows = flag.Int("rows", 1_000_000, "the size of a table in the benchmarks")

const (
	benchBatch = 2000 // rows in a transaction, about as many as a Syncer merges at once
	benchChunk = 100  // rows in a statement
)

// insertLocally fills a table as a careful program would, from values that it has at hand.
func insertLocally(db *database, batches iter.Seq[[]any]) {
	tuples := make([]string, benchChunk)
	for i := range tuples {
		tuples[i] = db.pick("(?, ?, ?)", fmt.Sprintf("($%d, $%d, $%d)", 3*i+1, 3*i+2, 3*i+3))
	}
	stmt, err := db.Prepare("INSERT INTO items VALUES " + strings.Join(tuples, ", "))
	check(db.tb, err)
	defer stmt.Close()
	for batch := range batches {
		tx := db.begin()
		insert := tx.Stmt(stmt)
		for chunk := range slices.Chunk(batch, 3*benchChunk) {
			_, err := insert.Exec(chunk...)
			check(db.tb, err)
		}
		check(db.tb, tx.Commit())
	}
}

func timed(f func()) time.Duration {
	start := time.Now()
	f()
	return time.Since(start)
}

// benchmarkFill reports the speed at which fill copies a table into an empty one, as a
// share of the speed of local inserts. Fill returns the time that counts.
func benchmarkFill(b *testing.B, fill func(b *testing.B, full, empty *database) time.Duration) {
	var values []any
	for id := range *benchRows {
		values = append(values, int64(id), int64(1), strings.Repeat(rand.Text(), 4)[:100])
	}
	for _, kind := range []struct {
		name string
		open func(testing.TB) *database
	}{
		{"sqlite", func(tb testing.TB) *database {
			return createSQLite(tb, "_pragma=busy_timeout(5000)&_pragma=journal_mode(wal)")
		}},
		{"sqlite-nosync", func(tb testing.TB) *database { return createSQLite(tb, liteOptions) }},
		{"postgres", createPostgres},
	} {
		b.Run(kind.name, func(b *testing.B) {
			var local, copied time.Duration
			for b.Loop() {
				full, empty := kind.open(b), kind.open(b)
				full.exec(itemsTable)
				empty.exec(itemsTable)
				local += timed(func() { insertLocally(full, slices.Chunk(values, 3*benchBatch)) })
				copied += fill(b, full, empty)
				empty.want(fmt.Sprint(*benchRows), "SELECT count(*) FROM items")
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(b.N*len(values))/local.Seconds(), "local-rows/s")
			b.ReportMetric(float64(b.N*len(values))/copied.Seconds(), "copied-rows/s")
			b.ReportMetric(local.Seconds()/copied.Seconds(), "share")
		})
	}
}

// benchmarkCopy times all from the start of the empty copy until wait returns. Both nodes are in
// this process, on loopback.
func benchmarkCopy(b *testing.B, wait func(*testing.B, *reconcile.Syncer)) {
	benchmarkFill(b, func(b *testing.B, full, empty *database) time.Duration {
		secret, listen := earshot.WithSecret([]byte(rand.Text()+rand.Text())), earshot.WithListenAddr("127.0.0.1:0")
		from := must(earshot.New("full", secret, listen, earshot.WithPeers(earshot.Peer{ID: "empty"})))
		defer from.Close()
		to := must(earshot.New("empty", secret, listen, earshot.WithPeers(earshot.Peer{ID: "full", Addr: from.Addr().String()})))
		defer to.Close()
		check(b, to.WaitReady(b.Context()))

		source := must(reconcile.Start(from, "items", full.table(items())))
		defer source.Close()
		_ = syncNow(b, source) // it scans, and then finds no other copy
		var s *reconcile.Syncer
		defer func() { s.Close() }()
		return timed(func() {
			s = must(reconcile.Start(to, "items", empty.table(items())))
			wait(b, s)
		})
	})
}

// BenchmarkFill lets the empty copy fill by itself.
func BenchmarkFill(b *testing.B) {
	benchmarkCopy(b, func(b *testing.B, s *reconcile.Syncer) {
		eventually(b, "every row", func() bool { return s.Stats().Rows == *benchRows })
	})
}

// BenchmarkFillBySync also waits for the full copy to scan its table again.
func BenchmarkFillBySync(b *testing.B) {
	benchmarkCopy(b, func(b *testing.B, s *reconcile.Syncer) { check(b, syncNow(b, s)) })
}

// BenchmarkPlainCopy shows what database/sql allows. One goroutine reads the full table with a
// single SELECT while another inserts, with no network, no hashes and no regard for other writers.
func BenchmarkPlainCopy(b *testing.B) {
	benchmarkFill(b, func(b *testing.B, full, empty *database) time.Duration {
		return timed(func() {
			rows, err := full.Query("SELECT id, version, name FROM items ORDER BY id")
			check(b, err)
			defer rows.Close()
			batches := make(chan []any, 8)
			go func() {
				defer close(batches)
				for err == nil {
					batch := make([]any, 0, 3*benchBatch)
					for n := 0; err == nil && n < cap(batch) && rows.Next(); n += 3 {
						batch = batch[:n+3]
						err = rows.Scan(&batch[n], &batch[n+1], &batch[n+2])
					}
					if len(batch) == 0 {
						return
					}
					batches <- batch
				}
			}()
			insertLocally(empty, func(yield func([]any) bool) {
				for batch := range batches {
					if !yield(batch) {
						return
					}
				}
			})
			check(b, errors.Join(err, rows.Err()))
		})
	})
}

// BenchmarkMerge times Merge alone.
func BenchmarkMerge(b *testing.B) {
	benchmarkFill(b, func(b *testing.B, full, empty *database) time.Duration {
		rows, err := rowsOf(b, full.table(items()))
		check(b, err)
		table := empty.table(items())
		return timed(func() {
			for batch := range slices.Chunk(rows, benchBatch) {
				check(b, table.Merge(b.Context(), batch))
			}
		})
	})
}

// BenchmarkScan shows that a page costs the same however far into the table it is.
func BenchmarkScan(b *testing.B) {
	for _, driver := range []string{lite, pg} {
		for _, rows := range []int{*benchRows / 10, *benchRows} {
			b.Run(fmt.Sprint(driver, "/", rows), func(b *testing.B) {
				db := create(b, driver, "CREATE TABLE items (tenant text, id text, version bigint, name text, PRIMARY KEY (tenant, id))")
				db.fill("items", rows, "'one', 'item ' || i, 1, '"+strings.Repeat("x", 100)+"'")
				config := items()
				config.Key = []string{"tenant", "id"}
				table := db.table(config)
				for b.Loop() {
					check(b, table.Scan(b.Context(), func(string, []byte) error { return nil }))
				}
				b.ReportMetric(float64(b.N*rows)/b.Elapsed().Seconds(), "rows/s")
			})
		}
	}
}
