package members_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/members"
)

// The application's own broadcasts wait for a slow reader, and the list must not wait with them.
func TestTheListGoesOnWhileBroadcastsWait(t *testing.T) {
	for _, graph := range []string{"clique:5", "grid:4:2"} {
		t.Run(graph, func(t *testing.T) {
			settled(t, graph, func(c *cluster) {
				ctx, stop := context.WithCancel(c.t.Context())
				defer stop()
				sub, err := c.Node("2").Subscribe("app")
				if err != nil {
					c.t.Fatal(err)
				}
				go func() {
					for tick := time.Tick(200 * time.Millisecond); ctx.Err() == nil; <-tick {
						_, _ = sub.Next(ctx) // only its pace matters
					}
				}()
				for _, n := range c.Nodes() {
					go func() {
						for n.Broadcast(ctx, "app", make([]byte, 8<<10)) == nil {
							time.Sleep(20 * time.Millisecond)
						}
					}()
				}
				time.Sleep(5 * time.Second)
				short, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
				defer cancel()
				if c.Node("0").Broadcast(short, "app", make([]byte, 8<<10)) == nil {
					c.t.Fatal("broadcasts do not wait")
				}

				c.kill("3")
				c.t.Log("the crash is known after", c.agree(6*time.Second))
				c.setMeta("0", "changed")
				c.agree(time.Second)
				c.leave("4")
				c.agree(100 * time.Millisecond)
				c.join("4")
				c.agree(3 * time.Second)
				c.onlyFailed("3")
				stop()
				time.Sleep(time.Second)
			}, earshottest.WithOptions(earshot.WithRetention(128<<10, time.Minute)))
		})
	}
}

// The sender's neighbours have its broadcasts at once, and they queue at a thin link further on.
func TestNewsOvertakesABacklogFarFromItsSender(t *testing.T) {
	settled(t, "path:6", func(c *cluster) {
		c.Bandwidth("3", "4", 4e6)
		for range 128 {
			if err := c.Node("1").Broadcast(c.t.Context(), "app", make([]byte, 64<<10)); err != nil {
				c.t.Fatal(err)
			}
		}
		c.kill("0")
		c.t.Log("the crash is known after", c.agree(6*time.Second))
		c.setMeta("1", "changed")
		c.agree(2 * time.Second)
		c.leave("1")
		c.agree(time.Second)
		c.expect("1", "joined updated left")
	})
}

func TestProbesFollowTheLinkTimeout(t *testing.T) {
	run(t, "path:3", func(c *cluster) {
		c.join("0", "2")
		c.agree(5 * time.Second)
		time.Sleep(10 * time.Second)
		c.Cut("1", "2")
		time.Sleep(20 * time.Second)
		c.Heal("1", "2")
		time.Sleep(time.Minute)
		c.onlyFailed()
		c.kill("2")
		c.agree(70 * time.Second)
	}, earshottest.WithOptions(earshot.WithLinkTimeout(time.Minute)))
}

// A bubble panics if a goroutine is left in it.
func TestAListStopsWithItsNode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := earshottest.New(t, "path:2").Node("0")
		l, err := members.Join(n, nil)
		if err != nil {
			t.Fatal(err)
		}
		synctest.Wait()
		n.Close()
		synctest.Wait()
		if l.SetMeta(t.Context(), []byte("late")) == nil {
			t.Fatal("the list still runs")
		}
	})
}
