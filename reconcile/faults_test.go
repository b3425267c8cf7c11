package reconcile_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/reconcile"
)

var errDisk = errors.New("the disk is on fire")

// A fault is one way for a method of a table to go wrong.
type fault struct {
	name, text string
	count      func(reconcile.Failures) uint64
	// happen may block until released is closed.
	happen func(ctx context.Context, released <-chan struct{}) error
}

var faults = []fault{
	{"fails", errDisk.Error(), func(f reconcile.Failures) uint64 { return f.Errors },
		func(context.Context, <-chan struct{}) error { return errDisk }},
	{"panics", "panicked at ", func(f reconcile.Failures) uint64 { return f.Panics },
		func(context.Context, <-chan struct{}) error { panic("out of range") }},
	{"exits", "ended its goroutine", func(f reconcile.Failures) uint64 { return f.Panics },
		func(context.Context, <-chan struct{}) error { runtime.Goexit(); return nil }},
	{"waits", "hangs", func(f reconcile.Failures) uint64 { return f.Timeouts },
		func(ctx context.Context, _ <-chan struct{}) error { <-ctx.Done(); return ctx.Err() }},
	{"ignores its context", "hangs", func(f reconcile.Failures) uint64 { return f.Timeouts },
		func(_ context.Context, released <-chan struct{}) error { <-released; return errDisk }},
}

// inflict gives a method the fault whenever it meets a key, or always if that is empty.
func (f fault) inflict(t testing.TB, s site, method, key string) (mend func()) {
	released := make(chan struct{})
	var h hooks
	strike := func(ctx context.Context, keys []string) error {
		if key == "" || slices.Contains(keys, key) {
			return f.happen(ctx, released)
		}
		return nil
	}
	switch method {
	case "Scan":
		h.scan = func(ctx context.Context) error { return f.happen(ctx, released) }
	case "Get":
		h.get = strike
	case "Merge":
		h.merge = func(ctx context.Context, rows []reconcile.Row) error { return strike(ctx, keysOf(rows)) }
	}
	s.hook(h)
	mend = sync.OnceFunc(func() {
		s.hook(hooks{})
		close(released)
	})
	t.Cleanup(mend)
	return mend
}

func keysOf(rows []reconcile.Row) (keys []string) {
	for _, r := range rows {
		keys = append(keys, r.Key)
	}
	return keys
}

func mustMatch(t *testing.T, err, target error, texts ...string) {
	t.Helper()
	if !errors.Is(err, target) || slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(err.Error(), text) }) {
		t.Fatalf("got %v\nwant %q, with %q in it", err, target, texts)
	}
}

func mustLogOnce(t *testing.T, s site, text string) {
	t.Helper()
	if lines := s.log.all(); len(lines) != 1 || !strings.Contains(lines[0], text) {
		t.Errorf("%s should log one line with %q in it:\n%s", s.id, text, lines)
	}
}

// mustIdle waits for the pauses after a failure to grow, and then fails if a copy makes over
// perMinute requests, or calls of Get and Merge, a minute.
func mustIdle(t *testing.T, perMinute int, sites ...site) {
	t.Helper()
	time.Sleep(time.Minute)
	var before []reconcile.Stats
	for _, s := range sites {
		s.takeCounts()
		before = append(before, s.Stats())
	}
	time.Sleep(time.Minute)
	for i, s := range sites {
		c, trips := s.takeCounts(), int(s.Stats().RoundTrips-before[i].RoundTrips)
		if c.gets+c.merges > perMinute || trips > perMinute || c.scans > 7 {
			t.Errorf("in a minute, %s made %d requests, and calls of %+v", s.id, trips, c)
		}
	}
}

// differing returns the keys under which two tables differ.
func differing(a, b site) (keys []string) {
	ours, theirs := a.all(), b.all()
	for key, r := range ours {
		if other, ok := theirs[key]; !ok || !sameRow(r, other) {
			keys = append(keys, key)
		}
		delete(theirs, key)
	}
	for key := range theirs {
		keys = append(keys, key)
	}
	slices.Sort(keys)
	return keys
}

func TestABrokenTableIsReportedAndHoldsUpNoOther(t *testing.T) {
	for i, f := range faults {
		for j, method := range []string{"Scan", "Get", "Merge"} {
			if (i+j)%scaled(3, 1) != 0 {
				continue
			}
			t.Run(method+" "+f.name, func(t *testing.T) {
				run(t, "path:3", func(t *testing.T, w world) {
					sites := w.startAll(w.IDs())
					a, broken, c := sites[0], sites[1], sites[2]
					mend := f.inflict(t, broken, method, "")
					for i, s := range sites {
						s.fill(20*i, 20*i+30, i+1, 10)
					}
					err := broken.sync()
					if mustMatch(t, err, reconcile.ErrTable, method, f.text); f.name == "fails" && !errors.Is(err, errDisk) {
						t.Errorf("%v does not wrap the table's error", err)
					}
					mustMatch(t, a.sync(), reconcile.ErrTable, `copy "1"`, method, f.text)
					if a.value(key(69)) == "" || c.value(key(0)) == "" {
						t.Error("the sound copies were not reconciled")
					}
					a.put("later", 1, "v")
					converge(t, 30*time.Second, a, c)
					mustIdle(t, 250, sites...)
					if stats := broken.Stats(); f.count(stats.Failures) == 0 || !strings.Contains(stats.LastError, method) {
						t.Errorf("%+v", stats)
					}
					mustLogOnce(t, broken, f.text)
					mend()
					converge(t, 2*time.Minute, sites...)
					must(t, broken.sync())
				})
			})
		}
	}
}

func TestOneRowThatATableCannotHandleHoldsUpNoOther(t *testing.T) {
	for _, f := range faults {
		for i, method := range []string{"Get", "Merge"} {
			for caller := range 2 {
				t.Run(fmt.Sprint(method, " ", f.name, " ", caller), func(t *testing.T) {
					run(t, "path:2", func(t *testing.T, w world) {
						sites, bad := w.startAll(w.IDs(), onlySync...), key(123)
						mend := f.inflict(t, sites[i], method, bad)
						sites[0].fill(0, 600, 1, 10)
						mustMatch(t, sites[caller].sync(), reconcile.ErrTable, method, f.text, bad)
						if keys := differing(sites[0], sites[1]); !slices.Equal(keys, []string{bad}) {
							t.Fatalf("%d rows differ", len(keys))
						}
						if n := sites[caller].Stats().Unsettled; n != 1 {
							t.Errorf("%d rows are unsettled", n)
						}
						mustLogOnce(t, sites[i], f.text)
						mend()
						time.Sleep(time.Millisecond)
						must(t, sites[caller].sync())
						if mustBeSame(t, sites...); sites[caller].Stats().Unsettled != 0 {
							t.Error("a row still counts as unsettled")
						}
					})
				})
			}
		}
	}
}

func TestManyRowsThatMergeRefusesHoldUpNoOther(t *testing.T) {
	const rows = 3000
	for name, c := range map[string]struct {
		refused func(i int) bool
		named   bool
	}{
		"one in ten":         {refused: func(i int) bool { return i%10 == 0 }},
		"a run":              {refused: func(i int) bool { return i >= 100 && i < 300 }},
		"every other, named": {func(i int) bool { return i%2 == 0 }, true},
		"a long run, named":  {func(i int) bool { return i < 2900 }, true},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, "path:2", func(t *testing.T, w world) {
				a, b := w.pair()
				bad := make(map[string]bool)
				for i := range rows {
					if c.refused(i) {
						bad[key(i)] = true
					}
				}
				b.hook(hooks{merge: func(_ context.Context, rows []reconcile.Row) error {
					refused := make(reconcile.RowErrors)
					for _, r := range rows {
						if bad[r.Key] && !c.named {
							return errDisk
						} else if bad[r.Key] {
							refused[r.Key] = errDisk
						}
					}
					if len(refused) == 0 {
						return nil
					}
					return refused
				}})
				a.fill(0, rows, 1, 10)
				mustMatch(t, b.sync(), errDisk)
				if b.size() != rows-len(bad) {
					t.Errorf("%d rows of %d have come", b.size(), rows-len(bad))
				}
				mustLogOnce(t, b, errDisk.Error())
			})
		})
	}
}

func TestARowThatNeedsAnotherToBeThereFirst(t *testing.T) {
	run(t, "path:2", func(t *testing.T, w world) {
		a, b := w.pair(onlySync...)
		b.hook(hooks{merge: func(_ context.Context, rows []reconcile.Row) error {
			if slices.ContainsFunc(rows, func(r reconcile.Row) bool { return r.Key == "child" }) && b.value("parent") == "" {
				return errDisk
			}
			return nil
		}})
		for v := range 8 { // the search for the row at fault goes in a random order
			b.locked(func() { clear(b.rows) })
			a.put("child", v, "c")
			a.put("parent", v, "p")
			must(t, b.sync())
			mustBeSame(t, a, b)
		}
	})
}

func TestARowOverTheLimit(t *testing.T) {
	for field, row := range map[string]reconcile.Row{
		"key":     {Key: "big" + strings.Repeat("k", 4094), Version: version(1)},
		"version": {Key: "big", Version: make([]byte, 4097)},
		"value":   {Key: "big", Version: version(1), Value: make([]byte, 3<<20+1)},
	} {
		t.Run(field, func(t *testing.T) {
			run(t, "path:2", func(t *testing.T, w world) {
				a, b := w.pair()
				a.locked(func() { a.rows[row.Key] = row })
				a.fill(0, 100, 1, 10)
				a.Changed(row.Key)
				for _, s := range []site{b, a} {
					mustMatch(t, s.sync(), earshot.ErrTooLarge, `row "big`, "its "+field, "over the limit")
					if keys := differing(a, b); !slices.Equal(keys, []string{row.Key}) {
						t.Fatalf("%d rows differ", len(keys))
					}
				}
				a.put("later", 1, "v")
				mustIdle(t, 20, a, b)
				if mustLogOnce(t, a, "too large"); a.Stats().Failures.TooLarge == 0 || b.value("later") != "v" {
					t.Errorf("%+v", a.Stats())
				}
				a.remove(row.Key)
				must(t, b.sync())
			})
		})
	}
}

func TestASmallRowReplacesOneOverTheLimit(t *testing.T) {
	for caller := range 2 {
		run(t, "path:2", func(t *testing.T, w world) {
			sites := w.startAll(w.IDs(), onlySync...)
			sites[0].put("k", 1, strings.Repeat("v", 3<<20+1))
			sites[1].put("k", 2, "small")
			must(t, sites[caller].sync())
			mustBeSame(t, sites...)
		})
	}
}

func TestAMergeThatNeverSettles(t *testing.T) {
	for name, unsound := range map[string]func(id int, old, other reconcile.Row) (reconcile.Row, bool){
		"keeps its own": func(_ int, old, _ reconcile.Row) (reconcile.Row, bool) { return old, false },
		"stamps a new version": func(id int, old, other reconcile.Row) (reconcile.Row, bool) {
			latest := max(binary.BigEndian.Uint64(old.Version), binary.BigEndian.Uint64(other.Version))
			other.Version = version(int(latest)/10*10 + 10 + id)
			return other, true
		},
	} {
		for _, tells := range []bool{false, true} {
			t.Run(fmt.Sprint(name, "/calls Changed=", tells), func(t *testing.T) {
				run(t, "clique:3", func(t *testing.T, w world) {
					sites := w.startAll(w.IDs())
					for i, s := range sites {
						s.hook(hooks{resolve: func(old, other reconcile.Row) (reconcile.Row, bool) {
							if tells {
								s.Changed(other.Key)
							}
							if other.Key == "bad" {
								return unsound(i, old, other)
							}
							return greater(old, other)
						}})
						s.put("bad", i+1, s.id)
						s.fill(20*i, 20*i+30, i+1, 10)
					}
					sites[0].Changed("bad")
					time.Sleep(time.Second)
					mustMatch(t, sites[0].sync(), reconcile.ErrUnsettled, `row "bad"`)
					sites[2].put("later", 1, "v")
					mustIdle(t, 120, sites...)
					for _, s := range sites[1:] {
						if keys := differing(sites[0], s); !slices.Equal(keys, []string{"bad"}) {
							t.Errorf("%q differ", keys)
						}
					}
					if stats := sites[0].Stats(); stats.Unsettled != 1 || stats.Failures.Unsettled == 0 {
						t.Errorf("%+v", stats)
					}
					mustLogOnce(t, sites[0], "never settles")
					for _, s := range sites {
						s.hook(hooks{})
					}
					converge(t, 2*time.Minute, sites...)
					if !within(time.Minute, func() bool { return sites[0].Stats().Unsettled == 0 }) {
						t.Error("the row still counts as unsettled")
					}
				})
			})
		}
	}
}

func TestAMergeThatDropsARow(t *testing.T) {
	for caller := range 2 {
		run(t, "path:2", func(t *testing.T, w world) {
			sites := w.startAll(w.IDs())
			sites[1].hook(hooks{resolve: func(_, r reconcile.Row) (reconcile.Row, bool) { return r, r.Key != key(7) }})
			sites[0].fill(0, 20, 1, 10)
			mustMatch(t, sites[caller].sync(), reconcile.ErrUnsettled, key(7), "Get does not find the row")
			if mustIdle(t, 20, sites...); sites[1].size() != 19 {
				t.Errorf("%d rows", sites[1].size())
			}
		})
	}
}

func TestRowsThatMergeReportsAsChangedAreNotSentAgain(t *testing.T) {
	run(t, "clique:4", func(t *testing.T, w world) {
		sites := w.startAll(w.IDs())
		for _, s := range sites {
			s.hook(hooks{resolve: func(old, other reconcile.Row) (reconcile.Row, bool) {
				s.Changed(other.Key)
				return greater(old, other)
			}})
		}
		for i := range 40 {
			sites[i%4].put(key(i%3), i, "v")
			sites[i%4].Changed(key(i % 3))
			converge(t, 20*time.Millisecond, sites...)
		}
		if time.Sleep(5 * time.Second); total(sites, rowsReceived) != 3*40 {
			t.Errorf("%d rows were received", total(sites, rowsReceived))
		}
	})
}

func TestABrokenCopyThatSpeaksOftenSilencesNoOther(t *testing.T) {
	run(t, "path:4", func(t *testing.T, w world) {
		a, c := w.start("0"), w.start("3")
		broken := w.start("1", reconcile.WithInterval(200*time.Millisecond))
		faults[0].inflict(t, broken, "Merge", "")
		time.Sleep(3 * time.Second)
		mend := faults[0].inflict(t, c, "Merge", "")
		a.put("k", 1, "v")
		time.Sleep(20 * time.Second)
		mend()
		converge(t, 90*time.Second, a, c)
	})
}

func TestCopiesWithOtherSchemasRefuseEachOther(t *testing.T) {
	run(t, "clique:3", func(t *testing.T, w world) {
		var sites []site
		for i, schema := range []string{"id int\nname text", "name text\r\nid int\n", "id int\ntitle text"} {
			table := newTable()
			table.schema = schema
			table.put(key(i), 1, "v")
			sites = append(sites, w.startWith(w.IDs()[i], table))
		}
		mustMatch(t, sites[0].sync(), reconcile.ErrSchema, `only "0" has ["name text"]`, `only "2" has ["title text"]`)
		sites[2].Changed(key(2))
		mustIdle(t, 20, sites...)
		if mustBeSame(t, sites[:2]...); sites[0].size() != 2 || sites[2].size() != 1 {
			t.Error("rows have crossed")
		}
		mustLogOnce(t, sites[0], "title text")
		mustLogOnce(t, sites[2], "name text")
	})
}

func TestACutTransferKeepsWhatItHasMerged(t *testing.T) {
	const rows = 6000
	for name, cut := range map[string]func(w world, cancel func()){
		"by the network": func(w world, _ func()) { w.Cut("0", "1") },
		"by its context": func(_ world, cancel func()) { cancel() },
	} {
		for caller := range 2 {
			t.Run(fmt.Sprint(name, caller), func(t *testing.T) {
				run(t, "path:2", func(t *testing.T, w world) {
					sites := w.startAll(w.IDs(), onlySync...)
					w.Bandwidth("0", "1", 1e6)
					sites[0].fill(0, rows, 1, 100)
					ctx, cancel := context.WithCancel(t.Context())
					defer cancel()
					go func() {
						within(time.Minute, func() bool { return sites[1].size() > rows/3 })
						cut(w, cancel)
					}()
					err := sites[caller].Sync(ctx)
					if kept := sites[1].size(); err == nil || kept < rows/3 || kept == rows {
						t.Fatalf("%d rows, and %v", kept, err)
					}
					w.Heal("0", "1")
					if !within(time.Minute, func() bool { return sites[caller].sync() == nil }) {
						t.Fatal("Sync goes on failing")
					}
					if mustBeSame(t, sites...); sites[1].takeCounts().merged > rows+rows/10 {
						t.Errorf("%d rows were received", sites[1].Stats().RowsReceived)
					}
				})
			})
		}
	}
}

func TestATransferLeavesRoomForTheApplication(t *testing.T) {
	run(t, "path:2", func(t *testing.T, w world) {
		const rows, size, bitsPerSecond = 600, 1000, 256e3
		_, err := w.Node("0").Handle("app", func(context.Context, string, []byte) ([]byte, error) { return nil, nil })
		must(t, err)
		w.Bandwidth("0", "1", bitsPerSecond)
		table := newTable()
		table.fill(0, rows, 1, size)
		a, b := w.startWith("0", table), w.start("1")
		began, slowest := time.Now(), time.Duration(0)
		within(time.Minute, func() bool {
			asked := time.Now()
			_, err := w.Node("1").Request(t.Context(), "0", "app", nil)
			must(t, err)
			slowest = max(slowest, time.Since(asked))
			return b.size() == rows
		})
		if mustBeSame(t, a, b); slowest > 3*time.Second || time.Since(began).Seconds() > 1.4*rows*size*8/bitsPerSecond {
			t.Errorf("it took %v, and a request %v", time.Since(began), slowest)
		}
	}, earshottest.WithDelay(20*time.Millisecond, 0))
}

func TestCloseEndsWhatIsUnderWay(t *testing.T) {
	for _, f := range faults[3:] {
		for _, method := range []string{"Scan", "Get", "Merge"} {
			for caller := range 2 {
				t.Run(fmt.Sprint(method, " ", f.name, " ", caller), func(t *testing.T) {
					run(t, "path:2", func(t *testing.T, w world) {
						sites := w.startAll(w.IDs(), onlySync...)
						a := sites[0]
						mend := f.inflict(t, a, method, "")
						sites[1].put("k", 1, "v")
						result := make(chan error)
						go func() { result <- sites[caller].sync() }()
						time.Sleep(time.Second)
						began, err := time.Now(), a.Close()
						if f.name == "waits" {
							must(t, err)
						} else {
							mustMatch(t, err, reconcile.ErrTable, "has not returned")
						}
						if err := <-result; err == nil || caller == 0 && !errors.Is(err, net.ErrClosed) || time.Since(began) > 3*time.Second {
							t.Errorf("Sync returned %v after %v", err, time.Since(began))
						}
						mend()
						a.takeCounts()
						time.Sleep(10 * time.Second)
						if must(t, a.Close()); a.takeCounts() != (counts{}) || len(a.log.all()) > 0 {
							t.Errorf("the table was used after Close, or this was logged: %q", a.log.all())
						}
					})
				})
			}
		}
	}
}
