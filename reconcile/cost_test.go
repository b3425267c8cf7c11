package reconcile_test

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/reconcile"
)

// rowSize is that of a key, a version and a value of 100 bytes.
const rowSize = 12 + 8 + 100

// A cost is what two copies spent.
type cost struct {
	bytes, trips int // the bytes are of messages, both ways
	wire         int // UDP payloads
	read, merged int // rows
}

func (w world) costOf(a, b site, do func()) cost {
	both := []site{a, b}
	a.takeCounts()
	b.takeCounts()
	bytes, trips, wire := total(both, bytesSent), total(both, roundTrips), w.Bytes(a.id, b.id)
	do()
	ours, theirs := a.takeCounts(), b.takeCounts()
	return cost{
		total(both, bytesSent) - bytes, total(both, roundTrips) - trips, int(w.Bytes(a.id, b.id) - wire),
		ours.read + theirs.read, ours.merged + theirs.merged,
	}
}

// patient is for large tables on a busy machine.
var patient = append(slices.Clip(onlySync), reconcile.WithTimeout(10*time.Minute))

// equalPair starts two copies that have the same rows.
func (w world) equalPair(rows int) (a, b site) {
	sites := make([]site, 2)
	for i, id := range w.IDs() {
		table := newTable()
		table.fill(0, rows, 1, 100)
		sites[i] = w.startWith(id, table, patient...)
	}
	must(w.t, sites[0].sync())
	return sites[0], sites[1]
}

// diverge gives some rows a new version, spread over the table, and half on each side.
func diverge(a, b site, rows, differences, v int) {
	for i := range differences {
		at := i * (rows / differences)
		[]site{a, b}[i%2].fill(at, at+1, v, 100)
	}
}

func TestRepairCostsWhatDiffers(t *testing.T) {
	const rows = 8000
	run(t, "path:2", func(t *testing.T, w world) {
		a, b := w.equalPair(rows)
		for v, c := range []struct{ differences, bytes, trips int }{
			{0, 250, 1}, {1, 3500, 4}, {100, 40_000, 5}, {1000, 300_000, 20},
			{rows / 2, rows * rowSize, 40}, {rows, rows * rowSize * 3 / 2, 40},
		} {
			time.Sleep(5 * time.Second) // for the beacons that follow a scan
			diverge(a, b, rows, c.differences, v+2)
			got := w.costOf(a, b, func() { must(t, a.sync()) })
			mustBeSame(t, a, b)
			// A row that differs is read on each side, and again after its merge.
			if got.bytes > c.bytes || got.trips > c.trips || got.read > 3*c.differences || got.merged != c.differences {
				t.Errorf("%d differences cost %+v", c.differences, got)
			}
		}
		b.locked(func() { clear(b.rows) })
		got := w.costOf(a, b, func() { must(t, b.sync()) })
		if mustBeSame(t, a, b); got.bytes > rows*rowSize*11/10 || got.read > 2*rows || got.merged != rows {
			t.Errorf("filling an empty copy cost %+v", got)
		}
	})
}

func TestSyncCostsNoMoreWhenOneScanIsSlower(t *testing.T) {
	for slow := range 2 {
		run(t, "path:2", func(t *testing.T, w world) {
			a, b := w.equalPair(1000)
			time.Sleep(5 * time.Second)
			[]site{a, b}[slow].hook(hooks{scan: func(context.Context) error {
				time.Sleep(5 * time.Second)
				return nil
			}})
			diverge(a, b, 1000, 100, 2)
			got := w.costOf(a, b, func() { must(t, a.sync()) })
			if mustBeSame(t, a, b); got.trips > 5 || got.read > 300 || b.Stats().RowsReceived != 50 {
				t.Errorf("with copy %d slow, it cost %+v", slow, got)
			}
		})
	}
}

// The clock is virtual, so only the table and the network take time, as between two machines.
func TestFillingKeepsTheEmptyTableBusy(t *testing.T) {
	const rows, perCall, perRow = 20_000, 5 * time.Millisecond, 20 * time.Microsecond
	run(t, "path:2", func(t *testing.T, w world) {
		slow := hooks{
			get: func(_ context.Context, keys []string) error {
				time.Sleep(time.Duration(len(keys)) * perRow / 2)
				return nil
			},
			merge: func(_ context.Context, rows []reconcile.Row) error {
				time.Sleep(perCall + time.Duration(len(rows))*perRow)
				return nil
			},
		}
		full, empty := newTable(), newTable()
		full.hooks, empty.hooks = slow, slow
		full.fill(0, rows, 1, 100)
		a := w.startWith("0", full)
		time.Sleep(time.Second)
		began, b := time.Now(), w.startWith("1", empty)
		for b.size() < rows && time.Since(began) < time.Minute {
			time.Sleep(5 * time.Millisecond)
		}
		local := rows/1000*perCall + rows*perRow
		if mustBeSame(t, a, b); time.Since(began) > local*3/2 {
			t.Errorf("it took %v, and local inserts %v", time.Since(began), local)
		}
	})
}

func TestADifferenceThatNeedsSeveralSketches(t *testing.T) {
	onlyLong(t)
	const rows, differences = 200_000, 20_000
	run(t, "path:2", func(t *testing.T, w world) {
		a, b := w.equalPair(rows)
		diverge(a, b, rows, differences, 2)
		got := w.costOf(a, b, func() { must(t, a.sync()) })
		if mustBeSame(t, a, b); got.bytes > 300*differences || got.merged != differences {
			t.Errorf("it cost %+v", got)
		}
	})
}

// A countingTable has that many rows, and keeps none in memory.
type countingTable struct {
	reconcile.Table
	rows int
}

func (c countingTable) Scan(_ context.Context, visit func(string, []byte) error) error {
	for i := range c.rows {
		if err := visit(key(i), version(1)); err != nil {
			return err
		}
	}
	return nil
}

func heapInUse() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

// memoryPerRow returns what a syncer keeps for each row beside its key, given a node with no peers.
func (w world) memoryPerRow(rows int) float64 {
	before := heapInUse()
	s, err := reconcile.Start(w.Node("0"), fmt.Sprint(rows), countingTable{rows: rows})
	must(w.t, err)
	defer s.Close()
	if _ = s.Sync(w.t.Context()); s.Stats().Rows != rows { // it scans, and then finds no other copy
		w.t.Fatalf("%+v", s.Stats())
	}
	return float64(heapInUse()-before)/float64(rows) - float64(len(key(0)))
}

func TestMemoryIsTheKeysAnd64BytesARow(t *testing.T) {
	run(t, "path:2", func(t *testing.T, w world) {
		// The hash table has just doubled, so this is the worst size.
		if n := w.memoryPerRow(50_000); n > 64 || n < 16 {
			t.Errorf("%.1f bytes a row", n)
		}
	})
}

func TestRowsDoNotPileUpBehindAMergeThatHangs(t *testing.T) {
	onlyLong(t)
	run(t, "path:2", func(t *testing.T, w world) {
		const rows, size = 400, 100_000
		a, b := w.pair(reconcile.WithTimeout(time.Hour))
		mend := faults[3].inflict(t, b, "Merge", "")
		a.fill(0, rows, 1, size)
		before := heapInUse()
		for i := range rows {
			a.Changed(key(i))
		}
		time.Sleep(6 * time.Minute) // until the nodes retain no broadcast
		if grown := heapInUse() - before; grown > 28<<20 || b.Stats().RowsReceived < rows {
			t.Errorf("the heap has grown by %d MiB, with %d rows received", grown>>20, b.Stats().RowsReceived)
		}
		mend()
		must(t, b.Close())
	})
}

func TestChangedRowsThatQueueOnAThinLinkTravelOnce(t *testing.T) {
	const rows, size = 3000, 1000
	for name, had := range map[string]int{"new rows": 0, "new versions": rows} {
		t.Run(name, func(t *testing.T) {
			run(t, "path:3", func(t *testing.T, w world) {
				a, b := w.start("0"), w.start("2")
				a.fill(0, had, 1, 1)
				must(t, a.sync())
				time.Sleep(20 * time.Second)
				w.Bandwidth("1", "2", 1e6)
				before := w.Bytes("1", "2")
				a.fill(0, rows, 2, size)
				for i := range rows {
					a.Changed(key(i))
				}
				time.Sleep(90 * time.Second)
				mustBeSame(t, a, b)
				times := float64(w.Bytes("1", "2")-before) / (rows * size)
				if t.Logf("the rows crossed %.2f times", times); times > 1.75 {
					t.Error("want at most 1.75")
				}
			}, earshottest.WithDelay(20*time.Millisecond, 0))
		})
	}
}
