package integration

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
)

func mustHandle(t *testing.T, n *earshot.Node, service string, handler earshot.Handler) {
	t.Helper()
	if _, err := n.Handle(service, handler); err != nil {
		t.Fatal(err)
	}
}

func slowEcho(takes time.Duration) earshot.Handler {
	return func(ctx context.Context, _ string, payload []byte) ([]byte, error) {
		select {
		case <-time.After(takes):
		case <-ctx.Done():
		}
		return payload, ctx.Err()
	}
}

func TestShutdownFailsNoRequestBetweenOthers(t *testing.T) {
	inBubble(t, "clique:20", func(t *testing.T, c *earshottest.Cluster, nodes []*earshot.Node) {
		ctx := endsAfter(t, time.Minute)
		c.Delay(earshottest.Any, earshottest.Any, 20*time.Millisecond, 0)
		if err := c.WaitReady(ctx); err != nil {
			t.Fatal(err)
		}
		leavers, stayers := nodes[:6], nodes[6:]
		for _, n := range stayers {
			mustHandle(t, n, "echo", slowEcho(300*time.Millisecond))
		}
		var calls sync.WaitGroup
		for _, n := range leavers {
			calls.Go(func() {
				time.Sleep(time.Second)
				if err := n.Shutdown(endsAfter(t, 5*time.Second)); err != nil {
					t.Errorf("%s: %v", n.ID(), err)
				}
			})
		}
		const seed = 1
		rng := rand.New(rand.NewPCG(seed, 0))
		for i := range 400 {
			from, to := stayers[rng.IntN(len(stayers))], stayers[rng.IntN(len(stayers))]
			payload := bytes.Repeat([]byte{byte(i)}, 1+i%40/39<<17)
			calls.Go(func() {
				if got, err := from.Request(ctx, to.ID(), "echo", payload); err != nil || !bytes.Equal(got, payload) {
					t.Errorf("seed %d, from %s: %d bytes, %v", seed, from.ID(), len(got), err)
				}
			})
			time.Sleep(8 * time.Millisecond)
		}
		calls.Wait()
	})
}

func TestShutdownFinishesOwnRequests(t *testing.T) {
	inBubble(t, "path:3", func(t *testing.T, c *earshottest.Cluster, nodes []*earshot.Node) {
		ctx, leaver := endsAfter(t, time.Minute), nodes[1]
		if err := c.WaitReady(ctx); err != nil {
			t.Fatal(err)
		}
		mustHandle(t, nodes[2], "echo", slowEcho(2*time.Second))
		mustHandle(t, leaver, "proxy", func(ctx context.Context, _ string, payload []byte) ([]byte, error) {
			time.Sleep(3 * time.Second)
			return leaver.Request(ctx, "2", "echo", payload)
		})
		var calls sync.WaitGroup
		for from, to := range map[*earshot.Node][2]string{nodes[0]: {"1", "proxy"}, leaver: {"2", "echo"}} {
			calls.Go(func() {
				if got, err := from.Request(ctx, to[0], to[1], []byte("x")); err != nil || string(got) != "x" {
					t.Errorf("%s got %q, %v", from.ID(), got, err)
				}
			})
		}
		calls.Go(func() {
			time.Sleep(2 * time.Second)
			if _, err := leaver.Request(ctx, "2", "echo", nil); !errors.Is(err, net.ErrClosed) {
				t.Errorf("a new request from the node: %v", err)
			}
			if _, err := nodes[0].Request(ctx, "1", "proxy", nil); !errors.Is(err, earshot.ErrUnreachable) || !strings.Contains(err.Error(), "shutting down") {
				t.Errorf("a new request to the node: %v", err)
			}
		})
		time.Sleep(time.Second)
		if err := leaver.Shutdown(endsAfter(t, 5*time.Second)); err != nil {
			t.Error(err)
		}
		calls.Wait()
	})
}

func TestShutdownLeavesAHandlerThatNeverReturns(t *testing.T) {
	inBubble(t, "path:2", func(t *testing.T, c *earshottest.Cluster, nodes []*earshot.Node) {
		ctx := endsAfter(t, time.Minute)
		if err := c.WaitReady(ctx); err != nil {
			t.Fatal(err)
		}
		running, answer := make(chan struct{}), make(chan error)
		mustHandle(t, nodes[1], "stuck", func(context.Context, string, []byte) ([]byte, error) {
			close(running)
			<-t.Context().Done()
			return nil, nil
		})
		go func() {
			_, err := nodes[0].Request(ctx, "1", "stuck", nil)
			answer <- err
		}()
		<-running
		if err := nodes[1].Shutdown(endsAfter(t, 10*time.Second)); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("Shutdown: %v", err)
		}
		if err := <-answer; !errors.Is(err, earshot.ErrUnreachable) {
			t.Errorf("the caller got %v", err)
		}
	})
}

func TestAHandlerMayShutItsNodeDown(t *testing.T) {
	for name, waits := range map[string]bool{"itself": true, "in the background": false} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, "path:2", func(t *testing.T, c *earshottest.Cluster, nodes []*earshot.Node) {
				ctx, stopped := endsAfter(t, 5*time.Second), make(chan error, 1)
				if err := c.WaitReady(ctx); err != nil {
					t.Fatal(err)
				}
				mustHandle(t, nodes[1], "echo", slowEcho(2*time.Second))
				mustHandle(t, nodes[1], "stop", func(own context.Context, _ string, _ []byte) ([]byte, error) {
					if waits {
						stopped <- nodes[1].Shutdown(own)
					} else {
						go func() { stopped <- nodes[1].Shutdown(ctx) }()
						time.Sleep(time.Second)
					}
					return nil, nil
				})
				var other sync.WaitGroup
				other.Go(func() {
					if _, err := nodes[0].Request(ctx, "1", "echo", nil); err != nil {
						t.Errorf("another handler's request: %v", err)
					}
				})
				time.Sleep(100 * time.Millisecond)
				_, err := nodes[0].Request(ctx, "1", "stop", nil)
				if _, failed := errors.AsType[*earshot.HandlerError](err); failed != waits || !waits && err != nil {
					t.Errorf("the caller got %v", err)
				}
				if err := <-stopped; err != nil {
					t.Errorf("Shutdown: %v", err)
				}
				other.Wait()
			})
		})
	}
}
