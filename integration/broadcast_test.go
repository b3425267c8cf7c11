package integration

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"golang.org/x/sync/errgroup"
)

const newsTopic = "news"

func subscribeNews(t *testing.T, n *earshot.Node, opts ...earshot.SubscribeOption) *earshot.Subscription {
	t.Helper()
	sub, err := n.Subscribe(newsTopic, opts...)
	if err != nil {
		t.Fatal(err)
	}
	return sub
}

func sendNews(t *testing.T, n *earshot.Node, payloads ...string) {
	t.Helper()
	for _, payload := range payloads {
		if err := n.Broadcast(endsAfter(t, time.Minute), newsTopic, []byte(payload)); err != nil {
			t.Fatal(err)
		}
	}
}

// expectNews reads messages, given as origin/seq/payload, and then silence.
func expectNews(t *testing.T, sub *earshot.Subscription, want ...string) (messages []earshot.Message) {
	t.Helper()
	for _, w := range want {
		m, err := sub.Next(endsAfter(t, 10*time.Second))
		if got := fmt.Sprintf("%s/%d/%s", m.Origin, m.Seq, m.Payload); err != nil || got != w || m.Topic != newsTopic {
			t.Fatalf("got %.60q on %q and %v, want %.60q", got, m.Topic, err, w)
		}
		messages = append(messages, m)
	}
	if m, err := sub.Next(endsAfter(t, 3*time.Second)); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("got message %d of %q and %v, want nothing more", m.Seq, m.Origin, err)
	}
	return messages
}

// readNews reads count messages, which must be in order and have no gap.
func readNews(ctx context.Context, sub *earshot.Subscription, count int) error {
	last := map[string]uint64{}
	for i := range count {
		m, err := sub.Next(ctx)
		if err != nil {
			return fmt.Errorf("after %d of %d messages: %w", i, count, err)
		}
		if last[m.Origin]++; m.Seq != last[m.Origin] {
			return fmt.Errorf("got message %d of %s, want %d", m.Seq, m.Origin, last[m.Origin])
		}
	}
	return nil
}

func TestBroadcastReachesEachSubscriptionOnce(t *testing.T) {
	inBubble(t, "path:3", func(t *testing.T, _ *earshottest.Cluster, nodes []*earshot.Node) {
		subs := []*earshot.Subscription{subscribeNews(t, nodes[0]), subscribeNews(t, nodes[2]), subscribeNews(t, nodes[2])}
		sendNews(t, nodes[0], "same", "same") // before any link is up
		if err := nodes[0].Broadcast(t.Context(), "other", nil); err != nil {
			t.Fatal(err)
		}
		sendNews(t, nodes[0], "")
		for _, sub := range subs {
			expectNews(t, sub, "0/1/same", "0/2/same", "0/4/")
		}
		late, fresh := subscribeNews(t, nodes[1]), subscribeNews(t, nodes[1], earshot.NewOnly())
		sendNews(t, nodes[2], "new")
		expectNews(t, late, "0/1/same", "0/2/same", "0/4/", "2/1/new")
		expectNews(t, fresh, "2/1/new")
		if s := nodes[1].Stats().Broadcast; s.Received != 5 || s.Origins != 2 || s.RetainedMessages != 5 || len(s.Subscriptions) != 2 {
			t.Fatalf("the relay reports %+v", s)
		}
	})
}

func TestBroadcastSharesNoSliceWithCallers(t *testing.T) {
	inBubble(t, "path:3", func(t *testing.T, c *earshottest.Cluster, nodes []*earshot.Node) {
		c.Cut("1", "2")
		payload := []byte("first")
		if err := nodes[0].Broadcast(t.Context(), newsTopic, payload); err != nil {
			t.Fatal(err)
		}
		clear(payload)
		for _, n := range nodes[:2] {
			clear(expectNews(t, subscribeNews(t, n), "0/1/first")[0].Payload)
		}
		c.Heal("1", "2")
		for _, n := range nodes {
			expectNews(t, subscribeNews(t, n), "0/1/first")
		}
	})
}

func TestBroadcastFromARestartedNode(t *testing.T) {
	inBubble(t, "path:3", func(t *testing.T, c *earshottest.Cluster, nodes []*earshot.Node) {
		sub := subscribeNews(t, nodes[2])
		time.Sleep(time.Minute) // the next run's clock starts again at zero
		sendNews(t, nodes[0], "a", "b")
		before := expectNews(t, sub, "0/1/a", "0/2/b")
		sendNews(t, c.Restart("0"), "a")
		after := expectNews(t, sub, "0/1/a")
		if before[0].Incarnation != before[1].Incarnation || before[0].Incarnation == after[0].Incarnation {
			t.Fatalf("got %+v before the restart and %+v after", before, after)
		}
	})
}

func TestBroadcastAfterACut(t *testing.T) {
	inBubble(t, "grid:3:2", func(t *testing.T, c *earshottest.Cluster, nodes []*earshot.Node) {
		time.Sleep(time.Second)
		c.Cut("4", earshottest.Any)
		for i := range 100 {
			sendNews(t, nodes[i%len(nodes)], "x")
			time.Sleep(100 * time.Millisecond)
		}
		c.Heal("4", earshottest.Any)
		ctx := endsAfter(t, 3*time.Second)
		for _, n := range nodes {
			if err := readNews(ctx, subscribeNews(t, n), 100); err != nil {
				t.Fatalf("node %s: %v", n.ID(), err)
			}
		}
	})
}

func TestBroadcastGapBeyondRetention(t *testing.T) {
	inBubble(t, "path:2", func(t *testing.T, c *earshottest.Cluster, nodes []*earshot.Node) {
		sub := subscribeNews(t, nodes[1])
		sendNews(t, nodes[0], "a")
		first := expectNews(t, sub, "0/1/a")[0]
		c.Cut("0", "1")
		sendNews(t, nodes[0], "b", "c")
		time.Sleep(time.Minute)
		sendNews(t, nodes[0], "d")
		c.Heal("0", "1")
		_, err := sub.Next(endsAfter(t, 20*time.Second))
		want := earshot.GapError{Origin: "0", Topic: newsTopic, From: 2, To: 3, Incarnation: first.Incarnation}
		if gap, ok := errors.AsType[*earshot.GapError](err); !ok || *gap != want {
			t.Fatalf("got %v, want %v", err, &want)
		}
		expectNews(t, sub, "0/4/d")
	}, earshot.WithRetention(1<<20, 30*time.Second))
}

func TestBroadcastWaitsUnderItsContext(t *testing.T) {
	inBubble(t, "path:1", func(t *testing.T, _ *earshottest.Cluster, nodes []*earshot.Node) {
		n, big := nodes[0], strings.Repeat("x", 2000)
		sub := subscribeNews(t, n)
		sendNews(t, n, big)
		if err := n.Broadcast(endsAfter(t, time.Second), newsTopic, []byte("refused")); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("with a full subscription: %v", err)
		}
		began := time.Now()
		var calls errgroup.Group
		for range 20 {
			calls.Go(func() error { return n.Broadcast(endsAfter(t, time.Minute), newsTopic, []byte(big)) })
		}
		if err := errors.Join(readNews(endsAfter(t, time.Minute), sub, 21), calls.Wait()); err != nil || time.Since(began) > 0 {
			t.Fatalf("with a reader, the calls that waited took %v: %v", time.Since(began), err)
		}
		// The reader has kept pace in the present 3 s, and will not in the next. It also
		// gets time for the message that it is working on, so let that be small.
		sendNews(t, n, "small")
		expectNews(t, sub, "0/22/small")
		sendNews(t, n, big, "a", "b")
		if took := time.Since(began); took < 5800*time.Millisecond || took > 6200*time.Millisecond {
			t.Fatalf("a subscription that is not read was waited for %v", took)
		}
		if _, err := sub.Next(t.Context()); err == nil || !strings.Contains(err.Error(), "23 to 23") {
			t.Fatalf("got %v, want a gap", err)
		}
		expectNews(t, sub, "0/24/a", "0/25/b")
	}, earshot.WithRetention(1000, time.Hour))
}

func TestBroadcastPayloadLimit(t *testing.T) {
	for limit, opts := range map[int][]earshot.Option{1 << 20: nil, 64 << 20: {earshot.WithMaxPayload(64 << 20)}} {
		t.Run(fmt.Sprint(limit), func(t *testing.T) {
			if opts != nil {
				graphtest.Long(t)
			}
			inBubble(t, "path:3", func(t *testing.T, _ *earshottest.Cluster, nodes []*earshot.Node) {
				payload := make([]byte, limit+1)
				if _, err := rand.NewChaCha8([32]byte{}).Read(payload); err != nil {
					t.Fatal(err)
				}
				if err := nodes[0].Broadcast(t.Context(), newsTopic, payload); !errors.Is(err, earshot.ErrTooLarge) {
					t.Fatalf("one byte over the limit: %v", err)
				}
				sub := subscribeNews(t, nodes[2])
				if err := nodes[0].Broadcast(t.Context(), newsTopic, payload[:limit]); err != nil {
					t.Fatal(err)
				}
				time.Sleep(15 * time.Millisecond)
				sendNews(t, nodes[1], "small")
				for _, want := range [][]byte{[]byte("small"), payload[:limit]} {
					if m, err := sub.Next(endsAfter(t, time.Minute)); err != nil || m.Seq != 1 || !bytes.Equal(m.Payload, want) {
						t.Fatalf("got message %d of %d bytes and %v, want %d bytes", m.Seq, len(m.Payload), err, len(want))
					}
				}
			}, opts...)
		})
	}
}

func TestBroadcastBurst(t *testing.T) {
	for spec, count := range map[string]int{"barbell:12": 1000, "grid:8:8": 5000, "barbell:64": 5000} {
		t.Run(spec, func(t *testing.T) {
			if count > 1000 {
				graphtest.Long(t)
			}
			inBubble(t, spec, func(t *testing.T, c *earshottest.Cluster, nodes []*earshot.Node) {
				ctx, random := endsAfter(t, time.Minute), rand.New(rand.NewPCG(1, 2))
				if err := c.WaitReady(ctx); err != nil {
					t.Fatal(err)
				}
				var calls errgroup.Group
				for _, n := range nodes {
					sub := subscribeNews(t, n)
					calls.Go(func() error { return readNews(ctx, sub, count) })
				}
				for range count {
					n := nodes[random.IntN(len(nodes))]
					calls.Go(func() error { return n.Broadcast(ctx, newsTopic, make([]byte, 64)) })
				}
				if err := calls.Wait(); err != nil {
					t.Fatal(err)
				}
			})
		})
	}
}

func TestBroadcastMistakes(t *testing.T) {
	inBubble(t, "path:1", func(t *testing.T, _ *earshottest.Cluster, nodes []*earshot.Node) {
		n, long := nodes[0], strings.Repeat("x", 256)
		sub := subscribeNews(t, n)
		var none context.Context
		over, cancel := context.WithCancel(t.Context())
		cancel()
		_, nextNone := sub.Next(none)
		_, longTopic := n.Subscribe(long)
		_, nilOption := n.Subscribe(newsTopic, nil)
		_, nilSub := (*earshot.Subscription)(nil).Next(t.Context())
		_, zeroSub := new(earshot.Subscription).Next(t.Context())
		for _, tc := range []struct {
			err  error
			want string
		}{
			{n.Broadcast(none, newsTopic, nil), "nil context"},
			{n.Broadcast(over, newsTopic, nil), "canceled"},
			{n.Broadcast(t.Context(), long, nil), "256 bytes, over the limit of 255"},
			{nextNone, "nil context"},
			{longTopic, "256 bytes, over the limit of 255"},
			{nilOption, "option 1 is nil"},
			{nilSub, "subscription is closed"},
			{zeroSub, "subscription is closed"},
		} {
			if tc.err == nil || !strings.Contains(tc.err.Error(), tc.want) {
				t.Errorf("got %v, want %q", tc.err, tc.want)
			}
		}
		sendNews(t, n, "a")
		if _, err := sub.Next(over); !errors.Is(err, context.Canceled) {
			t.Errorf("with a context that is over: %v", err)
		}
		expectNews(t, sub, "0/1/a")
	})
}

func TestClosingEndsEveryReader(t *testing.T) {
	inBubble(t, "path:1", func(t *testing.T, _ *earshottest.Cluster, nodes []*earshot.Node) {
		n := nodes[0]
		first, second := subscribeNews(t, n), subscribeNews(t, n)
		for _, tc := range []struct {
			sub   *earshot.Subscription
			close func() error
		}{{first, first.Close}, {second, n.Close}} {
			errs := make(chan error)
			for range 3 {
				go func() {
					_, err := tc.sub.Next(endsAfter(t, time.Minute))
					errs <- err
				}()
			}
			time.Sleep(time.Second)
			if err := errors.Join(tc.close(), tc.sub.Close()); err != nil {
				t.Fatal(err)
			}
			for range 3 {
				if err := <-errs; !errors.Is(err, net.ErrClosed) {
					t.Errorf("a reader got %v", err)
				}
			}
		}
		_, err := n.Subscribe(newsTopic)
		if sent := n.Broadcast(t.Context(), newsTopic, nil); !errors.Is(err, net.ErrClosed) || !errors.Is(sent, net.ErrClosed) {
			t.Fatalf("on a closed node, Subscribe gave %v and Broadcast %v", err, sent)
		}
	})
}
