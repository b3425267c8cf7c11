//go:build unix

package reconcile_test

import (
	"bytes"
	"context"
	"fmt"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/reconcile"
	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

var benchSizes = []int{100_000, 1_000_000}

// cpuTime returns what the process has used. Unlike the clock, it holds up on a busy machine.
func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// A stopwatch sums the time that calls take.
type stopwatch struct{ clock, cpu time.Duration }

func (s *stopwatch) time(b *testing.B, f func()) {
	began, used := time.Now(), cpuTime(b)
	f()
	s.clock, s.cpu = s.clock+time.Since(began), s.cpu+cpuTime(b)-used
}

// benchWorld returns two nodes in real time, with no delay between them.
func benchWorld(b *testing.B) world {
	w := world{earshottest.New(b, "path:2", earshottest.WithDelay(0, 0)), b}
	must(b, w.WaitReady(b.Context()))
	return w
}

// BenchmarkSync times a call of Sync, which includes a scan of each table.
func BenchmarkSync(b *testing.B) {
	for _, rows := range benchSizes {
		b.Run(fmt.Sprint("rows=", rows), func(b *testing.B) {
			w, v := benchWorld(b), 1
			ours, theirs := w.equalPair(rows)
			for _, differences := range []int{0, 1, 100, 10_000, rows / 2, rows} {
				b.Run(fmt.Sprint("differ=", differences), func(b *testing.B) {
					var (
						sum   cost
						watch stopwatch
					)
					for b.Loop() {
						b.StopTimer()
						v++
						diverge(ours, theirs, rows, differences, v)
						runtime.GC()
						b.StartTimer()
						c := w.costOf(ours, theirs, func() { watch.time(b, func() { must(b, ours.sync()) }) })
						sum = cost{sum.bytes + c.bytes, sum.trips + c.trips, sum.wire + c.wire, sum.read + c.read, sum.merged + c.merged}
					}
					mustBeSame(b, ours, theirs)
					b.ReportMetric(watch.cpu.Seconds()/float64(b.N), "CPU-s")
					for unit, n := range map[string]int{"message-B": sum.bytes, "UDP-B": sum.wire, "requests": sum.trips, "rows-read": sum.read} {
						b.ReportMetric(float64(n)/float64(b.N), unit)
					}
				})
			}
		})
	}
}

// BenchmarkGrowth reports how many times the CPU a call of Sync takes for ten times the rows. The
// tables are in bbolt, since a Go map that outgrows the processor's cache itself gets slower.
func BenchmarkGrowth(b *testing.B) {
	measure := func(rows int) (equal, half stopwatch) {
		w, tables := benchWorld(b), []reconcile.Table{openBolt(b), openBolt(b)}
		defer w.Close()
		var syncer *reconcile.Syncer
		for i, id := range w.IDs() {
			insert(b, new(stopwatch), tables[i], rows)
			var err error
			syncer, err = reconcile.Start(w.Node(id), "t", tables[i], patient...)
			must(b, err)
			defer syncer.Close()
		}
		sync := func() { must(b, syncer.Sync(b.Context())) }
		sync()
		for v := range 3 {
			runtime.GC()
			equal.time(b, sync)
			var newer [2][]reconcile.Row
			for i := range rows / 2 {
				newer[i%2] = append(newer[i%2], reconcile.Row{Key: key(2 * i), Version: version(v + 2), Value: make([]byte, 100)})
			}
			for i, t := range tables {
				must(b, t.Merge(b.Context(), newer[i]))
			}
			runtime.GC()
			half.time(b, sync)
		}
		return equal, half
	}
	for b.Loop() {
		smallEqual, smallHalf := measure(benchSizes[0])
		equal, half := measure(benchSizes[1])
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(equal.cpu.Seconds()/3, "equal-CPU-s")
		b.ReportMetric(half.cpu.Seconds()/3, "half-CPU-s")
		b.ReportMetric(equal.cpu.Seconds()/smallEqual.cpu.Seconds(), "equal-ratio")
		b.ReportMetric(half.cpu.Seconds()/smallHalf.cpu.Seconds(), "half-ratio")
	}
}

func BenchmarkMemory(b *testing.B) {
	for _, rows := range benchSizes {
		b.Run(fmt.Sprint("rows=", rows), func(b *testing.B) {
			w := world{earshottest.FromEdges(b, [][2]string{{"0", "0"}}), b}
			for b.Loop() {
				b.ReportMetric(w.memoryPerRow(rows), "B/row")
			}
		})
	}
}

// BenchmarkFill fills an empty copy from another, and reports its speed as a share of that of
// merging the same rows locally, in batches as large as those of the fill.
func BenchmarkFill(b *testing.B) {
	for _, store := range []struct {
		name string
		open func(*testing.B) reconcile.Table
	}{{"map", func(*testing.B) reconcile.Table { return newTable() }}, {"bbolt", openBolt}} {
		for _, rows := range benchSizes {
			b.Run(fmt.Sprint(store.name, "/rows=", rows), func(b *testing.B) {
				var local, fill stopwatch
				for b.Loop() {
					source := store.open(b)
					insert(b, &local, source, rows)
					fillFrom(b, &fill, source, store.open(b), rows)
				}
				for unit, d := range map[string]time.Duration{
					"local-s": local.clock, "local-CPU-s": local.cpu, "fill-s": fill.clock, "fill-CPU-s": fill.cpu,
				} {
					b.ReportMetric(d.Seconds()/float64(b.N), unit)
				}
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(local.clock.Seconds()/fill.clock.Seconds(), "of-local")
			})
		}
	}
}

func insert(b *testing.B, watch *stopwatch, t reconcile.Table, rows int) {
	for lo := 0; lo < rows; lo += tablewire.MaxRows {
		batch := make([]reconcile.Row, min(tablewire.MaxRows, rows-lo))
		for i := range batch {
			batch[i] = reconcile.Row{Key: key(lo + i), Version: version(1), Value: make([]byte, 100)}
		}
		watch.time(b, func() { must(b, t.Merge(b.Context(), batch)) })
	}
}

// fillFrom times an empty copy from its start until it has every row.
func fillFrom(b *testing.B, watch *stopwatch, source, empty reconcile.Table, rows int) {
	w := benchWorld(b)
	defer w.Close()
	start := func(id string, t reconcile.Table) {
		s, err := reconcile.Start(w.Node(id), "t", t, patient...)
		must(b, err)
		for limit := time.Now().Add(10 * time.Minute); s.Stats().Rows < rows; time.Sleep(5 * time.Millisecond) {
			if time.Now().After(limit) {
				b.Fatalf("%+v", s.Stats())
			}
		}
	}
	start("0", source)
	watch.time(b, func() { start("1", empty) })
}

// A boltTable keeps a row's version of 8 bytes in front of its value.
type boltTable struct{ db *bbolt.DB }

var bucket = []byte("rows")

func openBolt(b *testing.B) reconcile.Table {
	db, err := bbolt.Open(filepath.Join(b.TempDir(), "db"), 0o600, &bbolt.Options{InitialMmapSize: 1 << 30})
	must(b, err)
	b.Cleanup(func() { db.Close() })
	must(b, db.Update(func(tx *bbolt.Tx) error {
		_, err := tx.CreateBucket(bucket)
		return err
	}))
	return boltTable{db}
}

func (t boltTable) Scan(_ context.Context, visit func(string, []byte) error) error {
	return t.db.View(func(tx *bbolt.Tx) error {
		return tx.Bucket(bucket).ForEach(func(key, record []byte) error { return visit(string(key), record[:8]) })
	})
}

func (t boltTable) Get(_ context.Context, keys []string) ([]reconcile.Row, error) {
	rows := make([]reconcile.Row, 0, len(keys))
	err := t.db.View(func(tx *bbolt.Tx) error {
		all := tx.Bucket(bucket)
		for _, key := range keys {
			if record := bytes.Clone(all.Get([]byte(key))); record != nil {
				rows = append(rows, reconcile.Row{Key: key, Version: record[:8], Value: record[8:]})
			}
		}
		return nil
	})
	return rows, err
}

func (t boltTable) Merge(_ context.Context, rows []reconcile.Row) error {
	return t.db.Update(func(tx *bbolt.Tx) error {
		all := tx.Bucket(bucket)
		for _, r := range rows {
			if old := all.Get([]byte(r.Key)); old != nil && bytes.Compare(old[:8], r.Version) >= 0 {
				continue
			}
			if err := all.Put([]byte(r.Key), slices.Concat(r.Version, r.Value)); err != nil {
				return err
			}
		}
		return nil
	})
}
