package replica

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
)

// replicate waits for some nodes, and returns those that are missing and the time taken.
func replicate(t *testing.T, m *Map, within time.Duration, ids ...string) (missing []string, took time.Duration) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), within)
	defer cancel()
	start := time.Now()
	if err := m.WaitReplicated(ctx, ids...); err != nil {
		rest, ok := errors.AsType[*earshot.IncompleteError](err)
		if !ok || !errors.Is(err, context.DeadlineExceeded) || len(rest.Missing) == 0 {
			t.Fatalf("got %v", err)
		}
		missing = rest.Missing
	}
	return missing, time.Since(start)
}

func expectReplicated(t *testing.T, m *Map, within time.Duration, ids ...string) {
	t.Helper()
	if missing, _ := replicate(t, m, within, ids...); missing != nil {
		t.Errorf("after %v, %q are missing", within, missing)
	}
}

// slowDisk returns a store whose Apply takes a while.
func slowDisk(takes time.Duration) *spyStore {
	s := &spyStore{Store: NewMemoryStore()}
	s.apply = func(changes []Change) error {
		time.Sleep(takes)
		return s.Store.Apply(changes)
	}
	return s
}

func TestWaitReplicatedTakesOneRoundTrip(t *testing.T) {
	const delay, disk = 20 * time.Millisecond, 7 * time.Millisecond
	spec, roundTrip := "path:4", 6*delay
	if long() {
		spec, roundTrip = "star:1001", 2*delay
	}
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, spec, earshottest.WithDelay(delay, 0))
		must(t, c.WaitReady(t.Context()))
		var all []*Map
		for _, n := range c.Nodes() {
			all = append(all, openMap(t, n, WithStore(slowDisk(disk))))
		}
		waitReady(t, time.Minute, all...)
		time.Sleep(5 * time.Second)
		a := all[0]
		for _, value := range []string{"1", "2", ""} {
			before, want := a.Stats().RoundTrips, map[string]string{"k": value}
			if value == "" {
				clear(want)
			}
			must(t, a.WriteBatch(t.Context(), []Entry{{Key: "k", Value: []byte(value), Deleted: value == ""}}))
			missing, took := replicate(t, a, time.Minute, append(c.IDs(), c.IDs()...)...)
			asked := a.Stats().RoundTrips - before
			t.Logf("%d IDs: %v and %d requests", len(all), took, asked)
			if missing != nil || took > roundTrip+disk+delay/4 || asked != uint64(len(all)-1) {
				t.Errorf("%q are missing after %v and %d requests", missing, took, asked)
			}
			expectWithin(t, 0, want, all...)
		}
	})
}

func TestWaitReplicatedNamesThoseThatLackTheWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var edges [][2]string
		lacking := []string{"cut", "down", "frozen", "full", "hung", "no map"}
		for _, id := range append([]string{"relay"}, lacking...) {
			edges = append(edges, [2]string{"writer", id})
		}
		c := earshottest.FromEdges(t, append(edges, [2]string{"relay", "fine"}), forgetful())
		var fault sync.Map
		mended, all := make(chan struct{}), make(map[string]*Map)
		for _, id := range []string{"writer", "fine", "cut", "down", "frozen", "full", "hung"} {
			store := &spyStore{Store: NewMemoryStore()}
			store.apply = func(changes []Change) error {
				if _, on := fault.Load(id); on && id == "full" {
					return errInjected
				} else if on {
					<-mended
				}
				return store.Store.Apply(changes)
			}
			all[id] = openMap(t, c.Node(id), WithStore(store))
		}
		a, ids := all["writer"], append([]string{"writer", "fine"}, lacking...)
		time.Sleep(5 * time.Second)
		expectReplicated(t, a, 0, ids...) // nothing is written yet
		must(t, a.Set(t.Context(), "doomed", nil))
		expectReplicated(t, a, time.Second, ids[:len(ids)-1]...)

		c.Partition("cut")
		c.Kill("down")
		c.Freeze("frozen")
		fault.Store("full", true)
		fault.Store("hung", true)
		must(t, a.Delete(t.Context(), "doomed"))
		must(t, a.Set(t.Context(), "k", []byte("v")))
		for _, within := range []time.Duration{100 * time.Millisecond, 20 * time.Second} {
			if missing, _ := replicate(t, a, within, ids...); !slices.Equal(missing, lacking) {
				t.Errorf("within %v: %q are missing, want %q", within, missing, lacking)
			}
		}
		if s := all["full"].Stats(); s.StoreErrors == 0 || s.RepairErrors == 0 {
			t.Errorf("with a full disk: %+v", s)
		}

		done := make(chan error)
		go func() { done <- a.WaitReplicated(t.Context(), ids...) }()
		time.Sleep(5 * time.Second)
		fault.Clear()
		close(mended)
		c.Thaw("frozen")
		c.Heal(earshottest.Any, earshottest.Any)
		all["down"] = openMap(t, c.Restart("down"))
		time.Sleep(30*time.Second + 100*time.Millisecond)
		all["no map"] = openMap(t, c.Node("no map"))
		opened := time.Now()
		must(t, <-done)
		if took := time.Since(opened); took > 100*time.Millisecond {
			t.Errorf("the last node was seen %v after it opened the map", took)
		}
		for _, m := range all {
			expectWithin(t, 0, map[string]string{"k": "v"}, m)
		}
	})
}

func TestWaitReplicatedDoesNotWaitForABeacon(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, ctx, rare, disk := earshottest.New(t, "path:3", forgetful()), t.Context(), WithSyncInterval(time.Hour), WithStore(NewMemoryStore())
		a, b := openMap(t, c.Node("0"), rare, disk), openMap(t, c.Node("2"), rare)
		waitReady(t, 5*time.Second, a, b)
		want := map[string]string{"large": strings.Repeat("v", MaxValue)}
		must(t, a.Set(ctx, "large", []byte(want["large"])))
		expectReplicated(t, a, 200*time.Millisecond, "2")
		expectWithin(t, 0, want, b)

		// A later write does not vouch for one that was missed.
		set(t, a.table, "missed", "v")
		must(t, a.Set(ctx, "later", []byte("v")))
		expectReplicated(t, a, time.Second, "2")
		want["missed"], want["later"] = "v", "v"
		expectWithin(t, 0, want, b)

		// The other replica's delete supersedes a write that it has never had.
		set(t, a.table, "beaten", "v")
		time.Sleep(time.Second)
		del(t, b.table, "beaten")
		expectReplicated(t, a, time.Second, "2")

		set(t, a.table, "before a restart", "v")
		must(t, a.Close())
		expectReplicated(t, openMap(t, c.Node("0"), rare, disk), 5*time.Second, "2")
		want["before a restart"] = "v"
		expectWithin(t, 0, want, b)
	})
}

func TestManyWaitsLeaveRoomForPulls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "path:2", earshottest.WithOptions(earshot.WithMaxPayload(leastPayload)))
		a, b := openMap(t, c.Node("0")), openMap(t, c.Node("1"), WithStore(slowDisk(10*time.Millisecond)))
		waitReady(t, 5*time.Second, a, b)
		var all sync.WaitGroup
		for i := range 200 {
			all.Go(func() {
				must(t, a.Set(t.Context(), nthKey(i), make([]byte, 100)))
				expectReplicated(t, a, 500*time.Millisecond, "1")
				if _, err := b.Get(nthKey(i)); err != nil {
					t.Error(err)
				}
			})
		}
		all.Wait()
		if len(a.arrivals.byID) > 0 {
			t.Errorf("the waits left %v", a.arrivals.byID)
		}
	})
}

func TestAThousandAbsentNodesHideNoLivingOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "path:4")
		a, b := openMap(t, c.Node("0")), openMap(t, c.Node("3"))
		waitReady(t, 5*time.Second, a, b)
		var absent []string
		for i := range 1000 {
			absent = append(absent, fmt.Sprintf("+%04d", i))
		}
		must(t, a.Set(t.Context(), "k", nil))
		if missing, _ := replicate(t, a, 2*time.Second, append(absent, "3")...); !slices.Equal(missing, absent) {
			t.Errorf("%d are missing, the last of them %q", len(missing), missing[max(len(missing)-1, 0):])
		}
	})
}

func TestWaitReplicatedAtTheEdges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, ctx := openMap(t, earshottest.New(t, "path:2").Node("0")), t.Context()
		must(t, m.Set(ctx, "k", nil))
		expectReplicated(t, m, 0)
		expectReplicated(t, m, 0, "0", "0")
		if missing, _ := replicate(t, m, 0, "1", "0", "1"); !slices.Equal(missing, []string{"1"}) {
			t.Errorf("with no time: %q", missing)
		}
		var none context.Context
		for want, err := range map[string]error{
			"not 0": m.WaitReplicated(ctx, "1", ""), "not 999": m.WaitReplicated(ctx, strings.Repeat("x", 999)),
			"nil context": m.WaitReplicated(none), "not made by Open": new(Map).WaitReplicated(ctx),
		} {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
		time.AfterFunc(time.Second, func() { _ = m.Close() })
		err := m.WaitReplicated(ctx, "1")
		if _, ok := errors.AsType[*earshot.IncompleteError](err); !ok || !errors.Is(err, net.ErrClosed) || !strings.Contains(err.Error(), "not opened the map") {
			t.Errorf("as the map closes: %v", err)
		}
	})
}

func TestEveryReplicaKnowsWhenItLastAgreed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "path:2")
		a := openMap(t, c.Node("0"), WithSyncInterval(time.Second))
		if time.Sleep(5 * time.Second); !a.Stats().LastAgreed.IsZero() {
			t.Errorf("alone: %+v", a.Stats())
		}
		b := openMap(t, c.Node("1"), WithSyncInterval(time.Hour))
		for range 20 {
			if time.Sleep(10 * time.Second); time.Since(a.Stats().LastAgreed) > time.Minute || time.Since(b.Stats().LastAgreed) > 2*time.Second {
				t.Fatalf("at %v: %+v and %+v", time.Now(), a.Stats(), b.Stats())
			}
		}
	})
}
