package reconcile_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/reconcile"
)

func TestSyncJustAfterStartReachesEveryCopy(t *testing.T) {
	for graph, ids := range map[string][]string{
		"path:2": {"0", "1"}, "clique:4": {"0", "1", "2", "3"}, "path:9": {"0", "4", "8"}, "barbell:10": {"0", "2", "9"}, "star:6": {"1", "2", "5"},
	} {
		for _, caller := range []int{0, len(ids) - 1} {
			t.Run(fmt.Sprint(graph, "/", caller), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					w := world{earshottest.New(t, graph, earshottest.WithDelay(10*time.Millisecond, 0)), t} // no link is up yet
					var sites []site
					for i, id := range ids {
						table := newTable()
						table.fill(10*i, 10*i+30, i+1, 10)
						sites = append(sites, w.startWith(id, table))
					}
					must(t, sites[caller].sync())
					mustBeSame(t, sites...)
				})
			})
		}
	}
}

func TestSyncFindsWritesOnEitherSideThatNobodyWasToldOf(t *testing.T) {
	run(t, "path:5", func(t *testing.T, w world) {
		sites := w.startAll([]string{"0", "2", "4"}, onlySync...)
		for round := range 6 {
			for i, s := range sites {
				s.put("contested", 10*round+(i+round)%3, s.id)
				s.put(fmt.Sprint(round, s.id), 1, "own")
			}
			sites[1].remove("00") // lost
			must(t, sites[round%3].sync())
			mustBeSame(t, sites...)
			if got, want := sites[0].size(), 1+3*(round+1); got != want {
				t.Fatalf("%d rows, want %d", got, want)
			}
		}
	})
}

func TestSyncOfALateCopyFindsThoseThatAreSilent(t *testing.T) {
	run(t, "path:7", func(t *testing.T, w world) {
		sites := w.startAll([]string{"0", "2", "4"}, onlySync...)
		time.Sleep(6 * time.Minute) // no broadcast is retained
		for _, s := range sites {
			s.put(s.id, 1, "x")
		}
		late := w.start("6", onlySync...)
		must(t, late.sync())
		mustBeSame(t, append(sites, late)...)
	})
}

func TestSyncReachesACopyThatNobodyHasHeardOf(t *testing.T) {
	for name, arrive := range map[string]func(w world, id string, table *memTable) site{
		"it has just started": func(w world, id string, table *memTable) site { return w.startWith(id, table, onlySync...) },
		"it started in a partition": func(w world, id string, table *memTable) site {
			w.Partition(id)
			time.Sleep(10 * time.Second)
			s := w.startWith(id, table, onlySync...)
			time.Sleep(10 * time.Second)
			w.Heal(id, earshottest.Any)
			must(w.t, w.WaitReady(w.t.Context()))
			return s
		},
	} {
		for _, graph := range []string{"clique:3", "path:5"} {
			for _, delay := range []time.Duration{time.Millisecond, 100 * time.Millisecond} {
				t.Run(fmt.Sprint(name, "/", graph, "/", delay), func(t *testing.T) {
					run(t, graph, func(t *testing.T, w world) {
						a, b := w.pair(onlySync...)
						a.put("old", 1, "v")
						table := newTable()
						table.put("new", 1, "v")
						late := arrive(w, w.IDs()[len(w.IDs())-1], table)
						must(t, a.sync())
						mustBeSame(t, a, b, late)
					}, earshottest.WithDelay(delay, 0))
				})
			}
		}
	}
}

func TestSyncLooksPastANodeThatHasClosedItsCopy(t *testing.T) {
	run(t, "path:4", func(t *testing.T, w world) {
		sites := w.startAll([]string{"0", "1", "2"}, onlySync...)
		must(t, sites[2].Close())
		w.Delay("2", "3", 100*time.Millisecond, 0)
		for range 2 { // the second time, the nodes have found that it is closed
			late := w.start("3", onlySync...)
			sites[0].put("k", 1, "v")
			must(t, sites[0].sync())
			mustBeSame(t, sites[0], sites[1], late)
			must(t, late.Close())
			must(t, sites[1].sync())
		}
	}, earshottest.WithDelay(20*time.Millisecond, 0))
}

func TestSyncFindsAPeerWhileBroadcastsAreBackedUp(t *testing.T) {
	run(t, "path:2", func(t *testing.T, w world) {
		w.Bandwidth("0", "1", 1e6)
		for _, n := range w.Nodes() {
			for range 30 { // 24 s of them
				must(t, n.Broadcast(t.Context(), "app", make([]byte, 100_000)))
			}
		}
		a, b := w.start("0"), w.start("1")
		a.put("k", 1, "v")
		must(t, a.sync())
		mustBeSame(t, a, b)
	})
}

func TestSyncSaysWhenNoCopyIsInReach(t *testing.T) {
	run(t, "path:3", func(t *testing.T, w world) {
		a := w.start("0")
		a.put("k", 1, "v")
		alone := func(when string) {
			t.Helper()
			began := time.Now()
			if err := a.sync(); !errors.Is(err, reconcile.ErrNoCopy) || time.Since(began) > 15*time.Second {
				t.Fatalf("%s: %v after %v", when, err, time.Since(began))
			}
			t.Log(when, time.Since(began))
		}
		alone("with no other")
		b := w.start("2")
		must(t, a.sync())
		w.Cut("1", "2")
		alone("just after a cut")
		alone("in a partition")
		if n := a.Stats().Copies; n != 0 {
			t.Errorf("%d copies in reach", n)
		}
		a.put("k", 2, "w")
		w.Heal("1", "2")
		must(t, a.sync())
		mustBeSame(t, a, b)
		must(t, b.Close())
		alone("after the other has closed")

		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := a.Sync(ctx); !errors.Is(err, reconcile.ErrNoCopy) || !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("with a short deadline: %v", err)
		}
	})
}

func TestSyncReachesACopyThatIsAGuest(t *testing.T) {
	run(t, "path:2", func(t *testing.T, w world) {
		must(t, w.Node("0").SetPeers())
		time.Sleep(10 * time.Second)
		if guests := w.Node("0").Stats().Guests; len(guests) != 1 {
			t.Fatalf("the guests are %v", guests)
		}
		host, guest := w.start("0"), w.start("1")
		host.put("host", 1, "v")
		guest.put("guest", 1, "v")
		must(t, host.sync())
		mustBeSame(t, host, guest)
	}, earshottest.WithOptions(earshot.WithGuests(func(string) bool { return true })))
}

func TestSyncPassesOverADeadCopy(t *testing.T) {
	for _, graph := range []string{"clique:3", "path:3"} {
		run(t, graph, func(t *testing.T, w world) {
			sites := w.startAll(w.IDs(), onlySync...)
			w.Kill("2")
			for i, limit := range []time.Duration{15 * time.Second, 15 * time.Second, 1500 * time.Millisecond} {
				sites[0].put("k", i, "v")
				began := time.Now()
				must(t, sites[0].sync())
				t.Log(graph, time.Since(began))
				if mustBeSame(t, sites[:2]...); time.Since(began) > limit {
					t.Errorf("%s: call %d took %v", graph, i, time.Since(began))
				}
			}
		})
	}
}

func TestSyncGoesRoundALinkThatBreaks(t *testing.T) {
	for _, graph := range []string{"clique:3", "grid:2:3"} {
		for _, before := range []time.Duration{0, 2 * time.Second, 4 * time.Second} {
			t.Run(fmt.Sprint(graph, "/", before), func(t *testing.T) {
				run(t, graph, func(t *testing.T, w world) {
					sites := w.startAll(w.IDs(), onlySync...)
					w.CutOneWay("0", "1")
					time.Sleep(before)
					sites[0].put("k", 1, "v")
					must(t, sites[0].sync())
					mustBeSame(t, sites...)
				}, earshottest.WithDelay(50*time.Millisecond, 0))
			})
		}
	}
}

func TestConcurrentCallsOfSync(t *testing.T) {
	run(t, "clique:3", func(t *testing.T, w world) {
		sites := w.startAll(w.IDs())
		var calls sync.WaitGroup
		for i, s := range sites {
			s.fill(500*i, 500*i+800, i+1, 20)
		}
		for _, s := range append(sites, sites...) {
			calls.Go(func() {
				if err := s.sync(); err != nil || !same(sites...) {
					t.Errorf("Sync on %s returned %v, and the tables are the same: %v", s.id, err, same(sites...))
				}
			})
		}
		calls.Wait()
	})
}

func TestTheApplicationDecidesWhatWins(t *testing.T) {
	for name, c := range map[string]struct {
		resolve func(old, other reconcile.Row) (reconcile.Row, bool)
		want    string
	}{
		"the lesser version": {func(old, other reconcile.Row) (reconcile.Row, bool) {
			return other, old.Key == "" || bytes.Compare(other.Version, old.Version) < 0
		}, "a"},
		"a union of both": {func(old, other reconcile.Row) (reconcile.Row, bool) {
			other.Version = version(int(old.Version[7] | other.Version[7]))
			other.Value = []byte("ab")
			return other, true
		}, "ab"},
	} {
		for caller := range 2 {
			t.Run(fmt.Sprint(name, caller), func(t *testing.T) {
				run(t, "path:2", func(t *testing.T, w world) {
					sites := w.startAll(w.IDs(), onlySync...)
					for i, s := range sites {
						s.hook(hooks{resolve: c.resolve})
						s.put("k", 1<<i, "ab"[i:i+1])
					}
					must(t, sites[caller].sync())
					if mustBeSame(t, sites...); sites[0].value("k") != c.want {
						t.Errorf("%q won", sites[0].value("k"))
					}
				})
			})
		}
	}
}

func TestOddRowsSurviveTheTrip(t *testing.T) {
	run(t, "path:2", func(t *testing.T, w world) {
		a, b := w.pair(onlySync...)
		a.put("", 1, "an empty key")
		a.put("\x00\xff", 1, "")
		a.put(strings.Repeat("k", 4096), 1, strings.Repeat("v", 3<<20))
		a.locked(func() { a.rows["no version"] = reconcile.Row{Key: "no version", Value: []byte("v")} })
		a.locked(func() { a.rows["nil"] = reconcile.Row{Key: "nil", Version: version(1)} })
		must(t, b.sync())
		mustBeSame(t, a, b)
		b.put("", 2, strings.Repeat("v", 2<<20))
		b.put("\x00\xff", 2, strings.Repeat("w", 2<<20))
		b.remove("no version")
		must(t, b.sync())
		mustBeSame(t, a, b)
	})
}

func TestSyncEndsWhileBothSidesKeepWriting(t *testing.T) {
	run(t, "path:2", func(t *testing.T, w world) {
		a, b := w.pair()
		ctx, stop := context.WithCancel(t.Context())
		var writers sync.WaitGroup
		for i, s := range []site{a, b} {
			s.fill(1000*i, 1000*i+2000, i+1, 10)
			writers.Go(func() {
				for n := 10; ctx.Err() == nil; n++ {
					s.put("hot", 2*n+i, s.id)
					s.put(fmt.Sprint("new", s.id, n), 1, "")
					time.Sleep(5 * time.Millisecond)
				}
			})
		}
		for range 3 {
			must(t, a.sync())
		}
		stop()
		writers.Wait()
		for i := range 3000 {
			if !sameRow(a.rows[key(i)], b.rows[key(i)]) {
				t.Fatalf("%s differs", key(i))
			}
		}
		must(t, b.sync())
		mustBeSame(t, a, b)
	}, earshottest.WithDelay(40*time.Millisecond, 0))
}

func TestCallersMistakes(t *testing.T) {
	run(t, "path:2", func(t *testing.T, w world) {
		n := w.Node("0")
		a := w.start("0")
		refused := func(_ *reconcile.Syncer, err error) string { return fmt.Sprint(err) }
		for want, got := range map[string]string{
			"needs a node":      refused(reconcile.Start(nil, "x", newTable())),
			"from earshot.New":  refused(reconcile.Start(new(earshot.Node), "x", newTable())),
			"nil table":         refused(reconcile.Start(n, "x", nil)),
			"Schema panicked":   refused(reconcile.Start(n, "x", (*memTable)(nil))),
			"bytes, not 0":      refused(reconcile.Start(n, "", newTable())),
			"bytes, not 201":    refused(reconcile.Start(n, strings.Repeat("x", 201), newTable())),
			"nil option":        refused(reconcile.Start(n, "x", newTable(), nil)),
			"WithInterval":      refused(reconcile.Start(n, "x", newTable(), reconcile.WithInterval(0))),
			"WithScanInterval":  refused(reconcile.Start(n, "x", newTable(), reconcile.WithScanInterval(-1))),
			"WithTimeout":       refused(reconcile.Start(n, "x", newTable(), reconcile.WithTimeout(2*time.Hour))),
			"the schema has":    refused(reconcile.Start(n, "x", &memTable{schema: strings.Repeat("x", 1<<17)})),
			"already":           refused(reconcile.Start(n, "t", newTable())),
			"nil context":       fmt.Sprint(a.Sync(nil)), //nolint:staticcheck // that is the mistake
			"not made by Start": fmt.Sprint(new(reconcile.Syncer).Sync(t.Context())),
		} {
			if !strings.Contains(got, want) {
				t.Errorf("got %q, want %q in it", got, want)
			}
		}
		for _, s := range []*reconcile.Syncer{nil, {}} {
			if s.Changed("k"); s.Close() == nil || s.Stats() != (reconcile.Stats{}) {
				t.Error("a syncer that was never started seems to work")
			}
		}

		must(t, errors.Join(a.Close(), a.Close()))
		a.takeCounts()
		a.Changed("k")
		if err := a.sync(); !errors.Is(err, net.ErrClosed) {
			t.Errorf("after Close: %v", err)
		}
		again := w.start("0")
		if time.Sleep(time.Minute); a.takeCounts() != (counts{}) {
			t.Error("a table was used after Close")
		}
		must(t, n.Close())
		if err := again.sync(); !errors.Is(err, net.ErrClosed) {
			t.Errorf("after the node has closed: %v", err)
		}
		if _, err := reconcile.Start(n, "x", newTable()); !errors.Is(err, net.ErrClosed) {
			t.Errorf("on a closed node: %v", err)
		}
	})
}
