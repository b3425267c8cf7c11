package reconcile_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/reconcile"
)

func TestChangedSpreadsAtOnce(t *testing.T) {
	run(t, "path:6", func(t *testing.T, w world) {
		sites := w.startAll([]string{"0", "3", "5"}, onlySync...)
		for _, s := range sites {
			s.takeCounts()
		}
		trips := total(sites, roundTrips)
		sites[0].put("k", 1, "v")
		sites[0].Changed("k", "k")
		converge(t, 20*time.Millisecond, sites...)
		time.Sleep(time.Second)
		if c := sites[2].takeCounts(); c.scans != 0 || c.merged != 1 || total(sites, roundTrips) != trips {
			t.Errorf("%+v, and %d round trips", c, total(sites, roundTrips)-trips)
		}
	})
}

func TestChangedSpreadsWhatNoBroadcastCanCarry(t *testing.T) {
	run(t, "path:3", func(t *testing.T, w world) {
		sites := w.startAll([]string{"0", "2"}, onlySync...)
		sites[0].fill(0, 50, 1, 100)
		sites[0].fill(50, 52, 1, 5000)
		for i := range 52 {
			sites[0].Changed(key(i))
		}
		converge(t, time.Second, sites...)
	}, earshottest.WithOptions(earshot.WithMaxPayload(1000)))
}

func TestChangedWithMoreKeysThanItCanHold(t *testing.T) {
	run(t, "path:2", func(t *testing.T, w world) {
		a, b := w.pair(onlySync...)
		var keys []string
		for i := range 5000 {
			keys = append(keys, fmt.Sprintf("%4000d", i))
		}
		a.put("last", 1, "v")
		a.Changed(append(keys, "last")...)
		converge(t, 3*time.Second, a, b)
	})
}

func TestAScanFindsWritesLossesAndOldBackups(t *testing.T) {
	run(t, "path:5", func(t *testing.T, w world) {
		sites := w.startAll([]string{"0", "2", "4"})
		for _, change := range []func(){
			func() { sites[0].fill(0, 1500, 2, 10) },
			func() { sites[1].remove(key(7)) },
			func() { sites[2].fill(0, 1000, 1, 20) },
			func() { sites[1].locked(func() { clear(sites[1].rows) }) },
			func() { sites[2].put(key(3), 3, "") },
		} {
			change()
			converge(t, 13*time.Second, sites...)
			if n, v := sites[0].size(), sites[0].value(key(7)); n != 1500 || len(v) != 10 {
				t.Fatalf("%d rows, and the value %q", n, v)
			}
		}
	})
}

func TestALateCopyIsFilledOnce(t *testing.T) {
	run(t, "clique:7", func(t *testing.T, w world) {
		var sites []site
		for _, id := range w.IDs()[:6] {
			table := newTable()
			table.fill(0, 3000, 1, 100)
			sites = append(sites, w.startWith(id, table))
		}
		time.Sleep(5 * time.Second)
		sites = append(sites, w.start("6"))
		converge(t, 2*time.Second, sites...)
		if time.Sleep(5 * time.Second); total(sites, rowsReceived) != 3000 {
			t.Errorf("%d rows were received", total(sites, rowsReceived))
		}
	})
}

func TestPartitionsOfAnyLength(t *testing.T) {
	for _, length := range []time.Duration{2 * time.Second, 30 * time.Second, 12 * time.Minute} {
		t.Run(length.String(), func(t *testing.T) {
			run(t, "path:4", func(t *testing.T, w world) {
				sites := w.startAll([]string{"0", "1", "3"})
				w.Cut("1", "2")
				for i, s := range sites {
					s.fill(100*i, 100*i+150, i+1, 10)
					s.Changed(key(100 * i))
				}
				time.Sleep(length)
				w.Heal("1", "2")
				converge(t, 20*time.Second, sites...)
				sites[2].put("after", 1, "v")
				must(t, sites[0].sync())
				mustBeSame(t, sites...)
			})
		})
	}
}

func TestARestartedCopyCatchesUpAndHandsOn(t *testing.T) {
	run(t, "path:3", func(t *testing.T, w world) {
		sites := w.startAll([]string{"0", "2"}, onlySync...)
		w.Kill("2")
		for i, s := range sites {
			s.fill(50*i, 50*i+70, i+1, 10)
			s.Changed(key(0))
		}
		must(t, sites[0].Close())
		sites[0] = w.startWith("0", sites[0].memTable, onlySync...)
		time.Sleep(time.Minute)
		w.Restart("2")
		sites[1] = w.startWith("2", sites[1].memTable, onlySync...)
		converge(t, 5*time.Second, sites...)
	})
}

func TestARepairIsNotPutOffForEverByOtherWrites(t *testing.T) {
	run(t, "clique:3", func(t *testing.T, w world) {
		sites := w.startAll(w.IDs(), reconcile.WithScanInterval(time.Hour))
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		sites[2].hook(hooks{resolve: func(_, r reconcile.Row) (reconcile.Row, bool) { return r, r.Key != "dropped" }})
		sites[0].put("dropped", 1, "v")
		sites[0].Changed("dropped")
		go func() {
			for n := 0; ctx.Err() == nil; n++ {
				sites[1].put("hot", n, "")
				sites[1].Changed("hot")
				time.Sleep(200 * time.Millisecond)
			}
		}()
		time.Sleep(500 * time.Millisecond)
		sites[2].hook(hooks{})
		if !within(25*time.Second, func() bool { return sites[2].value("dropped") == "v" }) {
			t.Error("the row is still missing")
		}
		stop()
		time.Sleep(time.Second)
	})
}

func TestIdleCostDoesNotGrowWithTheCopies(t *testing.T) {
	for _, n := range []int{2, 12} {
		run(t, fmt.Sprint("star:", n), func(t *testing.T, w world) {
			sites := w.startAll(w.IDs(), reconcile.WithScanInterval(time.Hour))
			sites[0].fill(0, 100, 1, 10)
			must(t, sites[0].sync())
			time.Sleep(5 * time.Second)
			sites[1].takeCounts()
			bytes, trips := total(sites, bytesSent), total(sites, roundTrips)
			time.Sleep(40 * time.Second)
			bytes, trips = total(sites, bytesSent)-bytes, total(sites, roundTrips)-trips
			t.Logf("%d copies sent %d bytes in 20 intervals", n, bytes)
			if c := sites[1].takeCounts(); bytes > 20*70 || trips > 0 || c != (counts{}) {
				t.Errorf("%d round trips, and calls of %+v", trips, c)
			}
			if stats := sites[1].Stats(); stats.Copies != n-1 || stats.Rows != 100 || time.Since(stats.LastAgreed) > 35*time.Second {
				t.Errorf("%+v", stats)
			}
		})
	}
}

func TestScansArePaced(t *testing.T) {
	run(t, "path:2", func(t *testing.T, w world) {
		const rows, perRow = 500, 10 * time.Millisecond
		table, visited := newTable(), make(chan time.Time, 10*rows)
		table.fill(0, rows, 1, 0)
		table.hook(hooks{scanned: func(string) {
			time.Sleep(perRow)
			visited <- time.Now()
		}})
		scan := func() (first, last time.Time) {
			for first = <-visited; len(visited) < rows-1; {
				time.Sleep(100 * time.Millisecond)
			}
			for range rows - 1 {
				last = <-visited
			}
			return first, last
		}
		a := w.startWith("0", table)
		w.start("1")
		first, end := scan()
		if took := end.Sub(first); took > rows*perRow {
			t.Errorf("the first scan took %v", took)
		}
		first, last := scan()
		if rest, took := first.Sub(end), last.Sub(first); rest < 49*rows*perRow || took < 3*rows*perRow {
			t.Errorf("after a rest of %v, a scan took %v", rest, took)
		}
		<-visited // Sync does not wait for the scan that is under way
		began := time.Now()
		if must(t, a.sync()); time.Since(began) > rows*perRow+time.Second {
			t.Errorf("Sync took %v", time.Since(began))
		}
	})
}

func TestASlowScanDoesNotUndoANewerWrite(t *testing.T) {
	run(t, "path:2", func(t *testing.T, w world) {
		a, b := w.pair(reconcile.WithScanInterval(time.Minute))
		a.put("k", 1, "old")
		must(t, a.sync())
		scanning := make(chan struct{}, 1)
		a.hook(hooks{scanned: func(string) {
			scanning <- struct{}{}
			time.Sleep(time.Second)
		}})
		<-scanning
		a.put("k", 2, "new")
		a.put("added", 1, "new")
		a.Changed("k", "added")
		before := a.Stats().Comparisons + b.Stats().Comparisons
		time.Sleep(20 * time.Second)
		if mustBeSame(t, a, b); a.Stats().Comparisons+b.Stats().Comparisons != before {
			t.Error("the copies came to differ")
		}
	})
}

func TestManyCopiesThatAllHaveRowsOfTheirOwn(t *testing.T) {
	graphs := []string{"grid:3:3", "clique:24", "path:16", "cliques:4:6"}
	for _, graph := range graphs[:scaled(1, len(graphs))] {
		for _, rows := range []int{2, 300} {
			t.Run(fmt.Sprint(graph, "/", rows), func(t *testing.T) {
				run(t, graph, func(t *testing.T, w world) {
					var sites []site
					for i, id := range w.IDs() {
						table := newTable()
						table.fill(i*rows, (i+1)*rows, 1, 100)
						sites = append(sites, w.startWith(id, table))
					}
					converge(t, 20*time.Second, sites...)
					if got, lacked := total(sites, rowsReceived), len(sites)*(len(sites)-1)*rows; got > lacked*5/4 {
						t.Errorf("%d rows were received, where %d were lacking", got, lacked)
					}
				}, earshottest.WithDelay(5*time.Millisecond, 0))
			})
		}
	}
}
