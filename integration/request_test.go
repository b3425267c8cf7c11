package integration

import (
	"bytes"
	"context"
	"errors"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/internal/wire"
)

func requestCluster(t *testing.T, spec string, opts ...earshottest.Option) *earshottest.Cluster {
	t.Helper()
	c := earshottest.New(t, spec, opts...)
	if err := c.WaitReady(t.Context()); err != nil {
		t.Fatal(err)
	}
	return c
}

func offerService(t *testing.T, n *earshot.Node, service string, h earshot.Handler) (remove func()) {
	t.Helper()
	remove, err := n.Handle(service, h)
	if err != nil {
		t.Fatal(err)
	}
	return remove
}

func echoService(_ context.Context, _ string, payload []byte) ([]byte, error) { return payload, nil }

func TestRequestReachesEveryPeerOfADenseGraph(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := requestCluster(t, "clique:14", earshottest.WithOptions(earshot.WithDirectLimit(2)))
		time.Sleep(30 * time.Second)
		for _, n := range c.Nodes() {
			offerService(t, n, "who", func(_ context.Context, from string, _ []byte) ([]byte, error) {
				return []byte(from + ">" + n.ID()), nil
			})
		}
		relayed := 0
		for _, n := range c.Nodes() {
			relayed += len(n.Peers()) - n.Stats().Schedule.Links
			for _, to := range c.IDs() {
				if got, err := n.Request(t.Context(), to, "who", nil); err != nil || string(got) != n.ID()+">"+to {
					t.Fatalf("%s asked %s: %q, %v", n.ID(), to, got, err)
				}
			}
		}
		if relayed == 0 {
			t.Error("no request was relayed")
		}
	})
}

func TestRequestFindsANodeThatHasRestartedAndNeverBroadcast(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := requestCluster(t, "path:6")
		for range 2 {
			offerService(t, c.Node("5"), "echo", echoService)
			if got, err := c.Node("0").Request(t.Context(), "5", "echo", []byte("x")); err != nil || string(got) != "x" {
				t.Fatalf("got %q, %v", got, err)
			}
			c.Restart("3")
			c.Restart("5")
			if err := c.WaitReady(t.Context()); err != nil {
				t.Fatal(err)
			}
		}
	})
}

func TestRequestErrors(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := requestCluster(t, "path:2")
		a, b, ctx := c.Node("0"), c.Node("1"), t.Context()
		remove := offerService(t, b, "echo", echoService)
		offerService(t, b, "bad", func(_ context.Context, _ string, how []byte) ([]byte, error) {
			switch string(how) {
			case "panic":
				panic("boom")
			case "large":
				return make([]byte, earshot.MaxRequest+1), nil
			}
			return nil, errors.New(strings.Repeat("é", 5000))
		})
		for how, want := range map[string]string{"panic": "boom", "large": "limit", "long": "éé"} {
			_, err := a.Request(ctx, "1", "bad", []byte(how))
			if e, ok := errors.AsType[*earshot.HandlerError](err); !ok || e.Node != "1" || !strings.Contains(e.Message, want) {
				t.Errorf("%s: %.200v", how, err)
			}
		}

		largest := bytes.Repeat([]byte{7}, wire.MaxRequest)
		if got, err := a.Request(ctx, "1", "echo", largest); err != nil || !bytes.Equal(got, largest) {
			t.Errorf("the largest payload: %d bytes, %v", len(got), err)
		}
		if _, err := a.Request(ctx, "1", "echo", append(largest, 0)); !errors.Is(err, earshot.ErrTooLarge) {
			t.Errorf("one byte more: %v", err)
		}
		if _, err := a.Request(ctx, "nobody", "echo", nil); !errors.Is(err, earshot.ErrUnreachable) {
			t.Errorf("an unknown node: %v", err)
		}
		if _, err := b.Handle("echo", echoService); err == nil {
			t.Error("a second handler was accepted")
		}
		if _, err := b.Handle("nil", nil); err == nil {
			t.Error("a nil handler was accepted")
		}
		var none context.Context
		if _, err := a.Request(none, "1", "echo", nil); err == nil {
			t.Error("a nil context was accepted")
		}

		remove()
		if _, err := a.Request(ctx, "1", "echo", nil); !errors.Is(err, earshot.ErrNoHandler) {
			t.Errorf("a removed handler: %v", err)
		}
		offerService(t, b, "echo", echoService)
		remove()
		if _, err := a.Request(ctx, "1", "echo", nil); err != nil {
			t.Errorf("removing twice took the next handler away: %v", err)
		}
	})
}

func TestRequestInterrupted(t *testing.T) {
	for _, tc := range []struct {
		name      string
		interrupt func(c *earshottest.Cluster, cancel, remove func())
		want      error
	}{
		{"caller gives up", func(_ *earshottest.Cluster, cancel, _ func()) { cancel() }, context.Canceled},
		{"handler removed", func(_ *earshottest.Cluster, _, remove func()) { remove() }, earshot.ErrNoHandler},
		{"link cut", func(c *earshottest.Cluster, _, _ func()) { c.Cut("0", "1") }, earshot.ErrUnreachable},
		{"server killed", func(c *earshottest.Cluster, _, _ func()) { c.Kill("1") }, earshot.ErrUnreachable},
		{"caller closed", func(c *earshottest.Cluster, _, _ func()) { _ = c.Node("0").Close() }, net.ErrClosed},
	} {
		t.Run(tc.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := requestCluster(t, "path:2")
				ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
				defer cancel()
				started, stopped, result := make(chan struct{}), make(chan struct{}), make(chan error)
				remove := offerService(t, c.Node("1"), "wait", func(ctx context.Context, _ string, _ []byte) ([]byte, error) {
					close(started)
					<-ctx.Done()
					close(stopped)
					return nil, ctx.Err()
				})
				go func() {
					_, err := c.Node("0").Request(ctx, "1", "wait", nil)
					result <- err
				}()
				<-started
				tc.interrupt(c, cancel, remove)
				if err := <-result; !errors.Is(err, tc.want) {
					t.Errorf("got %v, want %v", err, tc.want)
				}
				select {
				case <-stopped:
				case <-time.After(time.Minute):
					t.Error("the handler's context did not end")
				}
			})
		})
	}
}
