package integration

import (
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"golang.org/x/sync/errgroup"
)

func TestThinLinksLoseNoBroadcast(t *testing.T) {
	for _, tc := range []struct {
		spec, thin  string
		bits        int64
		delay       time.Duration
		size, count int
		senders     []string
	}{
		{"path:2", "1", 2e6, time.Millisecond, 1 << 20, 4, []string{"0"}},
		{"path:3", "2", 128e3, 150 * time.Millisecond, 600 << 10, 4, []string{"0"}},
		{"clique:4", "3", 256e3, 20 * time.Millisecond, 200 << 10, 3, []string{"0", "1", "2"}},
		{"grid:2:2", "3", 256e3, 5 * time.Millisecond, 500, 600, []string{"0", "3"}},
	} {
		t.Run(fmt.Sprint(tc.spec, "/", tc.bits), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := earshottest.New(t, tc.spec, earshottest.WithDelay(tc.delay, 0),
					earshottest.WithOptions(earshot.WithRetention(128<<10, time.Minute)))
				total := len(tc.senders) * tc.count
				onWire := time.Duration(float64(total*tc.size) * 8 / float64(tc.bits) * float64(time.Second))
				ctx := endsAfter(t, 3*onWire)
				if err := c.WaitReady(ctx); err != nil {
					t.Fatal(err)
				}
				c.Bandwidth(tc.thin, earshottest.Any, tc.bits)
				began := time.Now()
				var all errgroup.Group
				for _, n := range c.Nodes() {
					sub := subscribeNews(t, n)
					all.Go(func() error {
						for i := range total {
							if _, err := sub.Next(ctx); err != nil {
								return fmt.Errorf("node %s, after %d of %d: %w", n.ID(), i, total, err)
							}
						}
						return nil
					})
				}
				for _, id := range tc.senders {
					all.Go(func() (err error) {
						for i := 0; i < tc.count && err == nil; i++ {
							err = c.Node(id).Broadcast(ctx, newsTopic, make([]byte, tc.size))
						}
						return err
					})
				}
				if err := all.Wait(); err != nil {
					t.Fatal(err)
				}
				t.Logf("took %v, of which the bytes take %v", time.Since(began), onWire)
			})
		})
	}
}

func TestShutdownsWaitForAThinLinkOrSayWhoIsLeftOut(t *testing.T) {
	for _, frozen := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			c, ctx := earshottest.New(t, "path:3"), endsAfter(t, time.Minute)
			if err := c.WaitReady(ctx); err != nil {
				t.Fatal(err)
			}
			sub := subscribeNews(t, c.Node("2"))
			if c.Bandwidth("1", "2", 5e5); frozen {
				c.Freeze("2")
			}
			if err := c.Node("0").Broadcast(ctx, newsTopic, make([]byte, 512<<10)); err != nil {
				t.Fatal(err)
			}
			err := errors.Join(c.Node("0").Shutdown(ctx), c.Node("1").Shutdown(ctx))
			if _, missed := sub.Next(endsAfter(t, time.Second)); (err != nil) != frozen || (missed != nil) != frozen || ctx.Err() != nil {
				t.Fatalf("frozen %t: the shutdowns gave %v, and the last node's Next %v", frozen, err, missed)
			}
		})
	}
}

func TestAMessageOfAnOldRunIsMarkedIfItComesLate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.FromEdges(t, [][2]string{{"sender", "relay"}, {"sender", "reader"}})
		sub, ctx := subscribeNews(t, c.Node("reader")), endsAfter(t, time.Minute)
		for _, step := range [][2]string{{"reader", "old"}, {"relay", "new"}} {
			c.Heal(earshottest.Any, earshottest.Any)
			c.Cut(step[0], earshottest.Any)
			if err := c.Restart("sender").Broadcast(ctx, newsTopic, []byte(step[1])); err != nil {
				t.Fatal(err)
			}
			time.Sleep(5 * time.Second)
		}
		c.Heal(earshottest.Any, earshottest.Any)
		for _, want := range []string{"new", "old"} {
			if m, err := sub.Next(ctx); err != nil || string(m.Payload) != want || m.Superseded != (want == "old") {
				t.Fatalf("got %+v and %v, want %q", m, err, want)
			}
		}
	})
}
