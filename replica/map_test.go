package replica

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
)

// The tests of maps run whole nodes over QUIC, in virtual time.

// forgetful nodes retain broadcasts so briefly that only repair can catch up.
func forgetful() earshottest.Option {
	return earshottest.WithOptions(earshot.WithRetention(1<<20, 200*time.Millisecond))
}

func openMap(tb testing.TB, n *earshot.Node, opts ...Option) *Map {
	tb.Helper()
	m, err := Open(n, "test", opts...)
	must(tb, err)
	tb.Cleanup(func() { must(tb, m.Close()) })
	return m
}

func waitReady(t *testing.T, within time.Duration, all ...*Map) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), within)
	defer cancel()
	for _, m := range all {
		must(t, m.WaitReady(ctx))
	}
}

func expectWithin(t *testing.T, within time.Duration, want map[string]string, all ...*Map) {
	t.Helper()
	deadline := time.Now().Add(within)
	for _, m := range all {
		for !maps.Equal(contents(t, m), want) {
			if time.Now().After(deadline) {
				t.Fatalf("after %v node %s has %.40q, want %.40q", within, m.node.ID(), contents(t, m), want)
			}
			time.Sleep(50 * time.Millisecond)
		}
	}
}

func TestNodesWithoutTheMapDoNotCutIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, ctx := earshottest.New(t, "path:9", forgetful()), t.Context()
		a, b := openMap(t, c.Node("0")), openMap(t, c.Node("8"))
		waitReady(t, 5*time.Second, a, b)
		must(t, a.Set(ctx, "doomed", []byte("v")))
		expectWithin(t, 100*time.Millisecond, map[string]string{"doomed": "v"}, b)

		c.Cut("4", "5")
		must(t, a.Set(ctx, "a", []byte("1")))
		must(t, b.Set(ctx, "b", []byte("2")))
		must(t, b.Delete(ctx, "doomed"))
		time.Sleep(time.Minute)
		c.Heal("4", "5")
		must(t, c.WaitReady(ctx))
		expectWithin(t, 4*time.Second, map[string]string{"a": "1", "b": "2"}, a, b)
	})
}

func TestClustersConvergeAfterFaults(t *testing.T) {
	eachSeed(t, 6, 60, runFaults)
}

// eachSeed runs a test in virtual time, on more seeds in a long run.
func eachSeed(t *testing.T, seeds, longSeeds uint64, run func(*testing.T, uint64)) {
	if long() {
		seeds = longSeeds
	}
	for seed := range seeds {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { run(t, seed) })
		})
	}
}

func runFaults(t *testing.T, seed uint64) {
	rng := rand.New(rand.NewPCG(seed, 0))
	opts := []earshottest.Option{earshottest.WithSeed(seed), earshottest.WithDelay(5*time.Millisecond, time.Millisecond)}
	if seed%2 == 0 {
		opts = append(opts, forgetful())
	}
	c := earshottest.New(t, []string{"path:6", "barbell:8", "grid:3:2"}[seed%3], opts...)
	ids := c.IDs()
	rng.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	all, disks := make([]*Map, 4), make([]Option, 4)
	for i := range all {
		disks[i] = WithStore(NewMemoryStore())
		all[i] = openMap(t, c.Node(ids[i]), disks[i])
	}
	want := make(map[string]string)
	for step := range 80 {
		time.Sleep(time.Millisecond << rng.IntN(12))
		i, key := rng.IntN(len(all)), fmt.Sprint(rng.IntN(12))
		switch roll := rng.IntN(20); {
		case roll < 11:
			want[key] = fmt.Sprint(step)
			must(t, all[i].Set(t.Context(), key, []byte(want[key])))
		case roll < 15:
			delete(want, key)
			must(t, all[i].Delete(t.Context(), key))
		case roll < 17:
			c.Partition(ids[rng.IntN(len(ids))], ids[rng.IntN(len(ids))])
		case roll < 18:
			c.Heal(earshottest.Any, earshottest.Any)
		case roll < 19:
			c.Restart(ids[len(all)+rng.IntN(len(ids)-len(all))])
		default:
			c.Kill(ids[i])
			must(t, all[i].Close())
			all[i] = openMap(t, c.Restart(ids[i]), disks[i])
		}
	}
	c.Heal(earshottest.Any, earshottest.Any)
	time.Sleep(30 * time.Second)
	expectWithin(t, 0, want, all...)
	waitReady(t, 0, all...)
}

func TestANodeThatOutstaysTheTombstones(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, ctx, ttl := earshottest.New(t, "path:3"), t.Context(), WithTombstoneTTL(10*time.Second)
		a, away := openMap(t, c.Node("0"), ttl, skewed(time.Hour)), openMap(t, c.Node("2"), ttl, skewed(-time.Hour))
		must(t, away.Set(ctx, "old", []byte("v")))
		expectWithin(t, 2*time.Second, map[string]string{"old": "v"}, a)
		c.Partition("2")
		must(t, a.Delete(ctx, "old"))
		must(t, away.Set(ctx, "unshared", []byte("v")))
		time.Sleep(6 * time.Minute)
		if s := a.Stats(); s.Tombstones != 0 {
			t.Fatalf("%+v", s)
		}
		c.Heal(earshottest.Any, earshottest.Any)
		expectWithin(t, 20*time.Second, map[string]string{"unshared": "v"}, a, away)
	})
}

func TestReadiness(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.FromEdges(t, [][2]string{{"a", "b"}, {"b", "c"}, {"c", "cut off"}, {"alone", "alone"}}, forgetful())
		c.Partition("cut off")
		waitReady(t, 0, openMap(t, c.Node("alone")))

		first, cutOff := openMap(t, c.Node("a")), openMap(t, c.Node("cut off"))
		fill(t, first.table, 5000, nthKey)
		waitReady(t, 3*time.Second, first)

		joiner := openMap(t, c.Node("c"))
		if joiner.Stats().Ready {
			t.Error("an empty replica is ready")
		}
		waitReady(t, time.Second, joiner)
		if got := joiner.Stats().Keys; got != 5000 {
			t.Errorf("it was ready with %d keys", got)
		}

		ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
		defer cancel()
		if err := cutOff.WaitReady(ctx); !errors.Is(err, context.DeadlineExceeded) || !strings.Contains(err.Error(), "no peer") {
			t.Errorf("a replica that reaches nobody: %v", err)
		}
		must(t, joiner.WaitReady(ctx))
		c.Heal(earshottest.Any, earshottest.Any)
		waitReady(t, 20*time.Second, cutOff)
		if got := cutOff.Stats().Keys; got != 5000 {
			t.Errorf("it was ready with %d keys", got)
		}
	})
}

func TestAColdStartIsReadyOnlyWithEveryonesData(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "grid:3:3")
		counts := make(chan int)
		for _, n := range c.Nodes() {
			disk := WithStore(NewMemoryStore())
			set(t, newTable(t, disk), n.ID(), "v")
			m := openMap(t, n, disk)
			go func() {
				waitReady(t, 20*time.Second, m)
				counts <- m.Stats().Keys
			}()
		}
		for range 9 {
			if got := <-counts; got != 9 {
				t.Errorf("a replica was ready with %d of 9 keys", got)
			}
		}
	})
}

func TestIdleTrafficDoesNotGrowWithTheReplicas(t *testing.T) {
	for _, spec := range []string{"path:2", "grid:5:5"} {
		synctest.Test(t, func(t *testing.T) {
			c := earshottest.New(t, spec, earshottest.WithDelay(5*time.Millisecond, 0))
			var all []*Map
			for _, n := range c.Nodes() {
				all = append(all, openMap(t, n))
				must(t, all[len(all)-1].Set(t.Context(), n.ID(), nil))
			}
			totals := func() (beacons, requests uint64) {
				for _, m := range all {
					beacons, requests = beacons+m.node.Stats().Broadcast.Sent, requests+m.Stats().RoundTrips
				}
				return beacons, requests
			}
			time.Sleep(15 * time.Second)
			beacons, requests := totals()
			time.Sleep(time.Minute)
			moreBeacons, moreRequests := totals()
			t.Logf("%s: %d beacons and %d requests in a minute", spec, moreBeacons-beacons, moreRequests-requests)
			if moreBeacons-beacons > 45 || moreRequests != requests {
				t.Error("want at most 45 beacons and no request")
			}
		})
	}
}

func TestAWriteThatCannotBeBroadcastIsRepaired(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "path:3", earshottest.WithOptions(earshot.WithMaxPayload(leastPayload)))
		store := &spyStore{Store: NewMemoryStore()}
		a, b := openMap(t, c.Node("0"), WithStore(store)), openMap(t, c.Node("2"))
		waitReady(t, 5*time.Second, a, b)

		want := map[string]string{strings.Repeat("k", MaxKey): strings.Repeat("v", MaxValue)}
		for key, value := range want {
			must(t, a.Set(t.Context(), key, []byte(value)))
		}
		expectWithin(t, time.Second, want, b)

		ctx, cancel := context.WithCancel(t.Context())
		store.apply = func(changes []Change) error {
			cancel()
			return store.Store.Apply(changes)
		}
		must(t, a.Set(ctx, "stored as the context ended", nil))
		if err := a.Set(ctx, "too late", nil); !errors.Is(err, context.Canceled) {
			t.Errorf("got %v", err)
		}
		want["stored as the context ended"] = ""
		expectWithin(t, time.Second, want, a, b)
	})
}

func TestAStuckSubscriberDelaysWritesOnlyBriefly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "path:2", earshottest.WithOptions(earshot.WithRetention(4096, time.Minute)))
		a, b := openMap(t, c.Node("0")), openMap(t, c.Node("1"))
		waitReady(t, 5*time.Second, a, b)
		_, err := c.Node("0").Subscribe(a.channel)
		must(t, err)
		start, want := time.Now(), make(map[string]string)
		for i := range 200 {
			want[nthKey(i)] = "v"
			must(t, a.Set(t.Context(), nthKey(i), []byte("v")))
		}
		if took := time.Since(start); took != broadcastWait {
			t.Errorf("the writes took %v", took)
		}
		expectWithin(t, 10*time.Second, want, b)
	})
}

func TestRepairGoesOnWhileWritesFlow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "path:3", earshottest.WithDelay(30*time.Millisecond, 0))
		all := []*Map{openMap(t, c.Node("0")), openMap(t, c.Node("1")), openMap(t, c.Node("2"))}
		for step := range 2000 {
			must(t, all[step%3].Set(t.Context(), "hot", fmt.Append(nil, step)))
			if time.Sleep(25 * time.Millisecond); step == 400 {
				waitReady(t, 0, all...)
				set(t, all[0].table, "never broadcast", "v")
			}
		}
		for _, m := range all {
			if _, err := m.Get("never broadcast"); err != nil || m.Stats().Repairs > 15 {
				t.Errorf("node %s: %v, %+v", m.node.ID(), err, m.Stats())
			}
		}
	})
}

func TestMergeAcrossAPartition(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, ctx := earshottest.New(t, "path:3"), t.Context()
		a, b := openMap(t, c.Node("0"), WithMerge(union)), openMap(t, c.Node("1"), WithMerge(union))
		waitReady(t, 5*time.Second, a, b)
		c.Cut("0", "1")
		must(t, errors.Join(a.Set(ctx, "k", []byte("a")), b.Set(ctx, "k", []byte("b"))))
		c.Heal("0", "1")
		expectWithin(t, 5*time.Second, map[string]string{"k": "a b"}, a, b)
		must(t, errors.Join(a.Delete(ctx, "k"), a.Set(ctx, "k", []byte("afresh"))))
		expectWithin(t, time.Second, map[string]string{"k": "afresh"}, a, b)

		odd := openMap(t, c.Node("2"))
		wait, cancel := context.WithTimeout(ctx, 30*time.Second)
		defer cancel()
		if err := odd.WaitReady(wait); err == nil || !strings.Contains(err.Error(), "merge function") {
			t.Errorf("a replica without the function: %v", err)
		}
	})
}

func TestJunkOnTheTopicIsIgnored(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, ctx := earshottest.New(t, "path:2"), t.Context()
		a, b := openMap(t, c.Node("0")), openMap(t, c.Node("1"))
		waitReady(t, 5*time.Second, a, b)
		for _, junk := range []string{"", "text", "\xdd\xff\xff\xff\xff", strings.Repeat("\x91", 1<<16), "\x92\xc2\x91\x90", "\x90"} {
			must(t, c.Node("0").Broadcast(ctx, a.channel, []byte(junk)))
			_, _ = c.Node("0").Request(ctx, "1", a.channel, []byte(junk))
		}
		must(t, a.Set(ctx, "k", []byte("v")))
		expectWithin(t, 100*time.Millisecond, map[string]string{"k": "v"}, a, b)
	})
}

func TestCallersMistakes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, ctx := earshottest.New(t, "path:2").Node("0"), t.Context()
		m := openMap(t, n)
		open := func(n *earshot.Node, name string, opts ...Option) error {
			_, err := Open(n, name, opts...)
			return err
		}
		var none context.Context
		_, zeroErr := new(Map).Get("k")
		for i, tc := range []struct {
			err  error
			want string
		}{
			{open(nil, "x"), "needs a node"},
			{open(new(earshot.Node), "x"), "needs a node"},
			{open(n, ""), "name"},
			{open(n, strings.Repeat("x", maxName+1)), "name"},
			{open(n, "test"), "already open"},
			{open(n, "x", nil), "nil option"},
			{open(n, "x", WithStore(nil)), "WithStore"},
			{open(n, "x", WithMerge(nil)), "WithMerge"},
			{open(n, "x", WithClock(nil)), "WithClock"},
			{open(n, "x", WithTombstoneTTL(0)), "WithTombstoneTTL"},
			{open(n, "x", WithSyncInterval(-1)), "WithSyncInterval"},
			{open(n, "x", WithStore(m.table.store)), `belongs to map "test"`},
			{open(n, "x", WithStore(m.table.store)), `belongs to map "test"`}, // the failure left nothing claimed
			{m.Set(ctx, "", nil), "empty"},
			{m.Set(ctx, strings.Repeat("k", MaxKey+1), nil), "too large"},
			{m.Set(ctx, "k", make([]byte, MaxValue+1)), "too large"},
			{m.Delete(none, "k"), "nil context"},
			{m.WaitReady(none), "nil context"},
			{zeroErr, "not made by Open"},
		} {
			if tc.err == nil || !strings.Contains(tc.err.Error(), tc.want) {
				t.Errorf("case %d: got %v, want %q", i, tc.err, tc.want)
			}
		}

		value := []byte("v")
		must(t, m.Set(ctx, "k", value))
		value[0] = 'x'
		got, _ := m.Get("k")
		got[0] = 'y'
		if got, err := m.Get("k"); err != nil || !bytes.Equal(got, []byte("v")) {
			t.Errorf("a caller's buffer is shared: %q, %v", got, err)
		}
	})
}

func TestClosing(t *testing.T) {
	for _, nodeFirst := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			n, ctx := earshottest.New(t, "path:2").Node("0"), t.Context()
			m, ended := openMap(t, n), make(chan error)
			go func() { ended <- m.WaitReady(ctx) }()
			go func() {
				for _, err := range m.Watch(ctx, "") {
					ended <- err
				}
			}()
			synctest.Wait()
			if nodeFirst {
				must(t, n.Close())
				if _, err := m.Get("k"); !errors.Is(err, ErrNotFound) {
					t.Errorf("a read after the node closed: %v", err)
				}
			} else {
				must(t, m.Close())
				openMap(t, n)
			}
			errs := []error{<-ended, <-ended, m.Set(ctx, "k", nil)}
			must(t, m.Close())
			_, err := m.Get("k")
			for i, err := range append(errs, err) {
				if !errors.Is(err, net.ErrClosed) {
					t.Errorf("call %d: %v", i, err)
				}
			}
		})
	}
}
