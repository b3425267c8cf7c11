package replica

import (
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/internal/lab/testlog"
)

const year = 365 * day

// An offset is how far a clock is ahead.
type offset struct{ atomic.Int64 }

func (o *offset) clock() Option {
	return WithClock(func() time.Time { return time.Now().Add(time.Duration(o.Load())) })
}

type logbook struct{ testlog.Buffer }

func (l *logbook) has(text string) bool { return strings.Contains(l.String(), text) }

func TestAWrongClockIsNamedAndDecidesNothingLater(t *testing.T) {
	for _, tc := range []struct {
		when string
		by   time.Duration
	}{
		{"running", year}, {"running", 10 * time.Minute}, {"running", -year}, {"cut off", year},
		{"at Open", year}, {"at Open, writing at once", year}, {"at Open, cut off", year},
	} {
		t.Run(fmt.Sprint(tc), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c, ctx := earshottest.New(t, "clique:3"), t.Context()
				var (
					wrong offset
					log   logbook
				)
				a, b := openMap(t, c.Node("0"), WithLogger(slog.New(slog.NewTextHandler(&log, nil)))), openMap(t, c.Node("1"))
				waitReady(t, 5*time.Second, a, b)
				must(t, a.Delete(ctx, "tombstone"))
				if strings.HasPrefix(tc.when, "at Open") {
					wrong.Store(int64(tc.by))
				}
				if tc.when == "at Open, cut off" {
					c.Partition("2")
				}
				stepped := openMap(t, c.Node("2"), wrong.clock())
				if tc.when != "at Open, writing at once" {
					time.Sleep(5 * time.Second)
				}
				if tc.when == "cut off" {
					c.Partition("2")
				}
				wrong.Store(int64(tc.by))
				must(t, stepped.Set(ctx, "its own", []byte("x")))
				time.Sleep(10 * time.Second)
				if got := stepped.Stats().WrongClockID; got != "2" && tc.when != "at Open, cut off" {
					t.Errorf("its own node names %q", got)
				}
				if got := a.Stats().WrongClockID; tc.by > 0 && !strings.HasSuffix(tc.when, "cut off") && (got != "2" || !log.has("clock=2")) {
					t.Errorf("another names %q", got)
				}
				wrong.Store(0)
				time.Sleep(time.Minute)
				if ahead := time.Until(time.UnixMicro(int64(a.table.summary().Clock))); ahead > time.Minute {
					t.Errorf("another replica's stamps are %v ahead", ahead)
				}

				all, want := []*Map{a, b, stepped}, make(map[string]string)
				c.Cut(earshottest.Any, earshottest.Any)
				for i, key := range []string{"k", "other", "its own"} {
					if tc.when == "at Open, cut off" && key == "its own" {
						want[key] = "x" // nothing could tell it that this stamp was wrong
						continue
					}
					for range 10 {
						must(t, all[(i+2)%3].Set(ctx, key, []byte("earlier")))
					}
					time.Sleep(10 * time.Second)
					must(t, all[(i+1)%3].Set(ctx, key, []byte("later")))
					want[key] = "later"
				}
				c.Heal(earshottest.Any, earshottest.Any)
				expectWithin(t, 20*time.Second, want, all...)
				time.Sleep(blameTime)
				for _, m := range all {
					if s := m.Stats(); s.WrongClocks != 0 || s.Tombstones != 1 {
						t.Errorf("node %s: %+v", m.node.ID(), s)
					}
				}
			})
		})
	}
}

func TestClocksThatStepTogetherAreBelieved(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var all offset
		c := earshottest.New(t, "path:2")
		a, b := openMap(t, c.Node("0"), all.clock()), openMap(t, c.Node("1"), all.clock())
		waitReady(t, 5*time.Second, a, b)
		must(t, a.Delete(t.Context(), "k"))
		all.Store(int64(2 * day))
		time.Sleep(5 * time.Second)
		if a.Stats().Tombstones+b.Stats().Tombstones != 0 {
			t.Errorf("%+v, %+v", a.Stats(), b.Stats())
		}
	})
}

func TestAClockThatWasPushedAheadRunsOnThroughARestart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := WithStore(NewMemoryStore())
		a, b, ahead := newTable(t), newTable(t, store), newTable(t, skewed(year))
		set(t, ahead, "k", "from the future")
		converge(t, ahead, a, b)
		must(t, b.close())
		time.Sleep(time.Hour)
		set(t, a, "k", "earlier")
		time.Sleep(time.Minute)
		b = newTable(t, store)
		set(t, b, "k", "later")
		converge(t, a, b)
		expect(t, map[string]string{"k": "later"}, a, b)
	})
}

func TestAWriteWaitsOnlyBrieflyForTheClockToBeChecked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, store := earshottest.New(t, "path:2"), WithStore(NewMemoryStore())
		writeTakes := func(what string, most, limit time.Duration, opts ...Option) {
			m, began := openMap(t, c.Node("0"), opts...), time.Now()
			for range 3 {
				must(t, m.Set(within(t, limit), "k", nil))
			}
			if took := time.Since(began); took > most {
				t.Errorf("%s: %v, want at most %v", what, took, most)
			}
			must(t, m.Close())
		}
		writeTakes("with a peer that has no replica", 100*time.Millisecond, time.Hour)
		c.Partition("0")
		writeTakes("cut off", clockCheckWait, time.Hour, store)
		writeTakes("on a store that has just been written", 0, time.Hour, store)
		writeTakes("with a deadline", 50*time.Millisecond, 100*time.Millisecond)
	})
}

func TestANodeThatExpectsPeersDoesNotTrustItsClock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var host offset
		n := earshottest.FromEdges(t, [][2]string{{"a", "a"}}).Node("a")
		m, began := openMap(t, n, host.clock()), time.Now()
		n.ExpectPeers(true)
		if must(t, m.Set(t.Context(), "k", nil)); time.Since(began) != clockCheckWait {
			t.Errorf("the first write waited %v for another clock", time.Since(began))
		}
		host.Store(int64(year))
		must(t, m.Set(t.Context(), "k", nil))
		if ahead := time.Until(time.UnixMicro(int64(m.table.read("k").row[0].Stamp))); ahead > time.Minute {
			t.Errorf("the stamp is %v ahead", ahead)
		}
	})
}

func TestStatsCountWrongClocksAndNameOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := openMap(t, earshottest.New(t, "path:2").Node("0"))
		m.table.align("right", newTable(t).summary(), true)
		for _, id := range []string{"c", "a, b"} {
			m.table.align(id, newTable(t, skewed(year)).summary(), true)
		}
		if s := m.Stats(); s.WrongClocks != 2 || s.WrongClockID != "a, b" || s == (Stats{}) { // which has to stay comparable
			t.Errorf("%+v", s)
		}
	})
}

func TestAStepNeedsMoreClocksForItThanAgainst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var host offset
		a := newTable(t, host.clock())
		a.setAlone(func() bool { return false })
		a.align("right", newTable(t).summary(), true)
		a.align("wrong", newTable(t, skewed(year)).summary(), true)
		host.Store(int64(year))
		set(t, a, "k", "v")
		if ahead := time.Until(time.UnixMicro(int64(a.read("k").row[0].Stamp))); ahead > time.Minute {
			t.Errorf("the stamp is %v ahead", ahead)
		}
	})
}
