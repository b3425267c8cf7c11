package integration

import (
	"context"
	"errors"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"golang.org/x/sync/errgroup"
)

func TestShutdownHandsOnBroadcasts(t *testing.T) {
	inBubble(t, "path:3", func(t *testing.T, c *earshottest.Cluster, nodes []*earshot.Node) {
		c.Delay(earshottest.Any, earshottest.Any, 50*time.Millisecond, 0) // Close alone would be too soon
		c.Loss("0", "1", 0.05)
		for range 50 {
			sendNews(t, nodes[0], strings.Repeat("x", 4000))
		}
		if err := nodes[0].Shutdown(endsAfter(t, time.Minute)); err != nil {
			t.Fatal(err)
		}
		if held := nodes[1].Stats().Broadcast.RetainedMessages; held != 50 {
			t.Fatalf("its peer holds %d of 50 messages", held)
		}
		if err := readNews(endsAfter(t, time.Minute), subscribeNews(t, nodes[2]), 50); err != nil {
			t.Fatal(err)
		}
	})
}

func TestShutdownWithNoLivePeer(t *testing.T) {
	inBubble(t, "star:3", func(t *testing.T, c *earshottest.Cluster, nodes []*earshot.Node) {
		sendNews(t, nodes[1], "a")
		time.Sleep(5 * time.Second)
		c.Kill("0")
		var meanwhile errgroup.Group
		meanwhile.Go(func() error {
			time.Sleep(time.Second)
			return nodes[1].Broadcast(t.Context(), newsTopic, nil)
		})
		if err := nodes[1].Shutdown(endsAfter(t, 20*time.Second)); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("with a broadcast to hand on: %v", err)
		}
		if err := meanwhile.Wait(); !errors.Is(err, net.ErrClosed) || !strings.Contains(err.Error(), "shutting down") {
			t.Fatalf("a broadcast during Shutdown: %v", err)
		}
		if err := nodes[1].Shutdown(t.Context()); !errors.Is(err, net.ErrClosed) {
			t.Fatalf("a second Shutdown: %v", err)
		}
		if err := nodes[2].Shutdown(endsAfter(t, time.Second)); err != nil {
			t.Fatalf("with nothing to hand on: %v", err)
		}
	})
}

func TestShutdownEndsBroadcastsThatWait(t *testing.T) {
	inBubble(t, "path:1", func(t *testing.T, _ *earshottest.Cluster, nodes []*earshot.Node) {
		n := nodes[0]
		subscribeNews(t, n)
		sendNews(t, n, strings.Repeat("x", 2000))
		errs := make(chan error)
		for range 3 {
			go func() { errs <- n.Broadcast(t.Context(), newsTopic, nil) }()
		}
		time.Sleep(time.Second)
		if err := n.Shutdown(t.Context()); err == nil || !strings.Contains(err.Error(), "no peers") {
			t.Errorf("Shutdown with no peers: %v", err)
		}
		for range 3 {
			if err := <-errs; !errors.Is(err, net.ErrClosed) {
				t.Errorf("a broadcast that waited got %v", err)
			}
		}
	}, earshot.WithRetention(1000, time.Hour))
}

func TestShutdownStraightAfterGather(t *testing.T) {
	inBubble(t, "path:4", func(t *testing.T, c *earshottest.Cluster, nodes []*earshot.Node) {
		c.Delay("2", "3", 200*time.Millisecond, 0) // Close alone would be too soon
		ctx := endsAfter(t, time.Minute)
		if err := gatherAll(ctx, nodes, 0, tagged("")); err != nil {
			t.Fatal(err)
		}
		var calls errgroup.Group
		for _, n := range nodes {
			calls.Go(func() error {
				size := 200 << 10
				if n == nodes[3] {
					size = 1
				}
				_, err := n.Gather(ctx, "last", 1, make([]byte, size))
				return errors.Join(err, n.Shutdown(ctx))
			})
		}
		if err := calls.Wait(); err != nil {
			t.Fatal(err)
		}
	})
}

func TestShutdownStraightAfterExchange(t *testing.T) {
	inBubble(t, "path:2", func(t *testing.T, c *earshottest.Cluster, nodes []*earshot.Node) {
		c.Delay("0", "1", 100*time.Millisecond, 0) // a large payload takes many round trips
		ctx := endsAfter(t, time.Minute)
		var calls errgroup.Group
		for i, n := range nodes {
			calls.Go(func() error {
				time.Sleep(time.Duration(i) * 5 * time.Second)
				_, err := n.Exchange(ctx, "last", 0, make([]byte, 1<<20))
				return errors.Join(err, n.Shutdown(ctx), n.Shutdown(ctx))
			})
		}
		if err := calls.Wait(); err != nil {
			t.Fatal(err)
		}
	})
}
