package replica

import (
	"context"
	"fmt"
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot/earshottest"
)

// fillWith writes values that do not compress.
func fillWith(t *testing.T, m *Map, keys, size int) {
	random, value := rand.NewChaCha8([32]byte{}), make([]byte, size)
	for i := range keys {
		_, _ = random.Read(value)
		set(t, m.table, nthKey(i), string(value))
	}
}

// slowestCall calls every 200 ms until a replica is ready, and returns the longest that a call took.
func slowestCall(t *testing.T, m *Map, limit time.Duration, call func() error) (slowest time.Duration) {
	t.Helper()
	for end := time.Now().Add(limit); !m.Stats().Ready; time.Sleep(200 * time.Millisecond) {
		began := time.Now()
		if began.After(end) {
			t.Fatalf("%d keys after %v: %v", m.Stats().Keys, limit, m.WaitReady(within(t, 0)))
		}
		must(t, call())
		slowest = max(slowest, time.Since(began))
	}
	return slowest
}

func TestACopyFitsItsLinkAndLeavesRoomForRequests(t *testing.T) {
	for _, tc := range []struct {
		bits       int64
		delay      time.Duration
		keys, size int
	}{
		{128e3, 5 * time.Millisecond, 500, 1000},
		{128e3, 300 * time.Millisecond, 500, 1000},
		{128e3, 50 * time.Millisecond, 4000, 20},
		{128e3, 100 * time.Millisecond, 2000, 100},
		{128e3, 5 * time.Millisecond, 8000, 10},
		{1e6, 150 * time.Millisecond, 2000, 1000},
		{32e3, 20 * time.Millisecond, 20, 6000},
		{256e3, 20 * time.Millisecond, 1, MaxValue},
		{8e6, 40 * time.Millisecond, 150, 50000},
	} {
		t.Run(fmt.Sprint(tc), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := earshottest.New(t, "path:2", earshottest.WithDelay(tc.delay, 0))
				fillWith(t, openFirst(t, c, "0", 0), tc.keys, tc.size)
				_, err := c.Node("0").Handle("app", func(context.Context, string, []byte) ([]byte, error) { return nil, nil })
				must(t, err)
				time.Sleep(10 * time.Second)
				c.Bandwidth("0", "1", tc.bits)
				wire := time.Duration(tc.keys*(len(nthKey(0))+tc.size)*8) * time.Second / time.Duration(tc.bits)
				b, began := openMap(t, c.Node("1")), time.Now()
				slowest := slowestCall(t, b, 3*wire, func() error {
					_, err := c.Node("1").Request(t.Context(), "0", "app", nil)
					return err
				})
				t.Logf("%.2f times the wire's %v; the slowest request took %v", time.Since(began).Seconds()/wire.Seconds(), wire, slowest)
				if readyWith(t, 0, tc.keys, b); slowest > time.Second+12*tc.delay+(20<<10)*8*time.Second/time.Duration(tc.bits) {
					t.Error("the copy starved the application")
				}
			})
		})
	}
}

func TestACopyOverALinkThatKeepsFailingSendsLittleTwice(t *testing.T) {
	for _, keys := range []int{1, 1000} {
		synctest.Test(t, func(t *testing.T) {
			c := earshottest.New(t, "path:2", earshottest.WithDelay(10*time.Millisecond, 0))
			fillWith(t, openFirst(t, c, "0", 0, WithSyncInterval(time.Hour)), keys, MaxValue/keys)
			c.Bandwidth("0", "1", 512e3)
			b, cuts := openMap(t, c.Node("1"), WithSyncInterval(time.Hour)), 0
			for ; b.WaitReady(within(t, 7*time.Second)) != nil && cuts < 20; cuts++ {
				c.Cut("0", "1")
				time.Sleep(6 * time.Second)
				c.Heal("0", "1")
			}
			if readyWith(t, 0, keys, b); cuts < 2 || b.Stats().BytesReceived > MaxValue*12/10 {
				t.Errorf("%d keys took %d bytes, through %d cuts", keys, b.Stats().BytesReceived, cuts)
			}
		})
	}
}

func TestASlowStoreServesACopyAndItsOwnNode(t *testing.T) {
	for _, read := range []time.Duration{8 * time.Millisecond, 200 * time.Millisecond} {
		synctest.Test(t, func(t *testing.T) {
			c, d, keys := earshottest.New(t, "path:2"), newDisk(), int(40*time.Second/read)
			defer d.heal()
			a := openFirst(t, c, "0", keys, WithStore(d))
			d.readTime.Store(int64(read))
			b := openMap(t, c.Node("1"))
			slowest := slowestCall(t, b, 20*time.Second, func() error {
				if _, err := a.Get(nthKey(0)); err != nil {
					return err
				}
				return a.Set(t.Context(), nthKey(1), nil)
			})
			if readyWith(t, 0, keys, b); slowest > 3*read {
				t.Errorf("at %v a read, Get and Set took %v", read, slowest)
			}
		})
	}
}

func TestASlowStoreTakesARepairAndItsOwnWrites(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const read = 8 * time.Millisecond
		c, d := earshottest.New(t, "path:2", forgetful()), newDisk()
		defer d.heal()
		a, b := openFirst(t, c, "0", 3000), openMap(t, c.Node("1"), WithStore(d))
		waitReady(t, 10*time.Second, b)
		must(t, b.Close())
		fill(t, a.table, 3000, nthKey)
		d.readTime.Store(int64(read))
		b = openMap(t, c.Node("1"), WithStore(d))
		if slowest := slowestCall(t, b, 20*time.Second, func() error { return b.Set(t.Context(), "k", nil) }); slowest > 4*read {
			t.Errorf("Set took %v", slowest)
		}
	})
}
