package integration

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/neighborx"
	"golang.org/x/sync/errgroup"
)

// inBubble runs a test on a cluster in virtual time.
func inBubble(t *testing.T, spec string, test func(*testing.T, *earshottest.Cluster, []*earshot.Node), opts ...earshot.Option) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, spec, earshottest.WithOptions(opts...))
		test(t, c, c.Nodes())
	})
}

func endsAfter(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

// swapAll has every node exchange payloadOf its ID, and checks every result.
func swapAll(ctx context.Context, nodes []*earshot.Node, name string, round uint64, payloadOf func(id string) []byte) error {
	var calls errgroup.Group
	for _, n := range nodes {
		calls.Go(func() error {
			got, err := n.Exchange(ctx, name, round, payloadOf(n.ID()))
			if err != nil {
				return err
			}
			want := map[string][]byte{}
			for _, p := range n.Peers() {
				want[p.ID] = payloadOf(p.ID)
			}
			if !maps.EqualFunc(got, want, bytes.Equal) {
				return fmt.Errorf("node %s got a wrong result for round %d of %q", n.ID(), round, name)
			}
			return nil
		})
	}
	return calls.Wait()
}

func tagged(tag string) func(string) []byte {
	return func(id string) []byte { return []byte(tag + id) }
}

func missingFrom(t *testing.T, err, cause error) []string {
	t.Helper()
	incomplete, ok := errors.AsType[*earshot.IncompleteError](err)
	if !ok || !errors.Is(err, cause) {
		t.Fatalf("got %v, want an IncompleteError that wraps %v", err, cause)
	}
	return incomplete.Missing
}

func TestExchangeWithEveryStrategy(t *testing.T) {
	for _, s := range []neighborx.Strategy{
		neighborx.Superstep, neighborx.DirectExchange, neighborx.RoundRobin, neighborx.UniformGossip, neighborx.TreeGossip,
	} {
		for name, cache := range map[string]earshot.Option{"cached": earshot.WithDirectLimit(2), "uncached": earshot.WithoutCache()} {
			t.Run(s.String()+"/"+name, func(t *testing.T) {
				inBubble(t, "barbell:12", func(t *testing.T, _ *earshottest.Cluster, nodes []*earshot.Node) {
					for round := range uint64(3) {
						if err := swapAll(endsAfter(t, time.Minute), nodes, "x", round, tagged(fmt.Sprint(round))); err != nil {
							t.Fatal(err)
						}
					}
				}, earshot.WithStrategy(s), cache)
			})
		}
	}
}

func TestExchangeRunsNamesAndRoundsAtOnce(t *testing.T) {
	inBubble(t, "clique:8", func(t *testing.T, _ *earshottest.Cluster, nodes []*earshot.Node) {
		ctx := endsAfter(t, time.Minute)
		var calls errgroup.Group
		for i := range 40 {
			calls.Go(func() error { return swapAll(ctx, nodes, fmt.Sprint("name", i%4), uint64(i/4), tagged(fmt.Sprint(i))) })
		}
		if err := calls.Wait(); err != nil {
			t.Fatal(err)
		}
	}, earshot.WithDirectLimit(2))
}

func TestExchangePayloadSizes(t *testing.T) {
	inBubble(t, "path:3", func(t *testing.T, _ *earshottest.Cluster, nodes []*earshot.Node) {
		ctx := endsAfter(t, time.Minute)
		for round, size := range []int{0, 1, 1 << 20} {
			if err := swapAll(ctx, nodes, "x", uint64(round), func(id string) []byte { return bytes.Repeat([]byte(id[:1]), size) }); err != nil {
				t.Fatal(err)
			}
		}
		if _, err := nodes[0].Exchange(ctx, "x", 9, make([]byte, 1<<20+1)); !errors.Is(err, earshot.ErrTooLarge) {
			t.Errorf("one byte over the limit gave %v", err)
		}
	})
}

func TestExchangeResumes(t *testing.T) {
	inBubble(t, "path:3", func(t *testing.T, _ *earshottest.Cluster, nodes []*earshot.Node) {
		first, middle, last := nodes[0], nodes[1], nodes[2]
		if _, err := first.Exchange(t.Context(), "x", 1, []byte(first.ID()), earshot.From()); err != nil {
			t.Fatal(err)
		}
		got, err := middle.Exchange(endsAfter(t, time.Second), "x", 1, []byte(middle.ID()))
		if missing := missingFrom(t, err, context.DeadlineExceeded); !slices.Equal(missing, []string{last.ID()}) {
			t.Errorf("missing %v", missing)
		}
		if len(got) != 1 || string(got[first.ID()]) != first.ID() {
			t.Errorf("the partial result is %q", got)
		}
		if _, err := middle.Exchange(t.Context(), "x", 1, []byte("other")); !errors.Is(err, earshot.ErrPayloadChanged) {
			t.Errorf("another payload gave %v", err)
		}
		time.Sleep(5 * time.Minute)
		if err := swapAll(endsAfter(t, time.Second), nodes, "x", 1, tagged("")); err != nil {
			t.Error(err)
		}
	})
}

func TestExchangeTellsARestartedNodeTheCurrentRound(t *testing.T) {
	inBubble(t, "path:3", func(t *testing.T, c *earshottest.Cluster, nodes []*earshot.Node) {
		for round := range uint64(100) {
			if err := swapAll(t.Context(), nodes, "x", round, tagged("")); err != nil {
				t.Fatal(err)
			}
		}
		_, err := c.Restart(nodes[1].ID()).Exchange(endsAfter(t, 2*time.Second), "x", 0, nil)
		gone, ok := errors.AsType[*earshot.RoundGoneError](err)
		if !ok || gone.Current != 99 || errors.Is(err, context.DeadlineExceeded) || !strings.Contains(err.Error(), "99") {
			t.Fatalf("got %v", err)
		}
		if _, err := nodes[0].Exchange(t.Context(), "x", 0, nil); !errors.As(err, &gone) || gone.Current != 99 {
			t.Errorf("a round that the caller itself has dropped gave %v", err)
		}
		if err := swapAll(endsAfter(t, time.Second), c.Nodes(), "x", gone.Current, tagged("")); err != nil {
			t.Error(err)
		}
	})
}

func TestRemovingAPeerReleasesTheWaitAndIsReported(t *testing.T) {
	inBubble(t, "path:2", func(t *testing.T, _ *earshottest.Cluster, nodes []*earshot.Node) {
		a, b := nodes[0], nodes[1]
		time.AfterFunc(time.Second, func() { _ = a.SetPeers() })
		if got, err := a.Exchange(endsAfter(t, 2*time.Second), "x", 0, nil); err != nil || got == nil || len(got) != 0 {
			t.Errorf("got %v, %v; want an empty map", got, err)
		}
		_, err := b.Exchange(endsAfter(t, time.Second), "y", 0, nil)
		if !slices.Equal(missingFrom(t, err, context.DeadlineExceeded), []string{a.ID()}) || !strings.Contains(err.Error(), "does not list") {
			t.Errorf("the end that still lists the other got %v", err)
		}
		if p := b.Stats().Peers[0]; p.State != earshot.PeerOneSided {
			t.Errorf("its peer is %+v", p)
		}
	})
}

func TestFailFast(t *testing.T) {
	inBubble(t, "path:2", func(t *testing.T, c *earshottest.Cluster, nodes []*earshot.Node) {
		if err := c.WaitReady(t.Context()); err != nil {
			t.Fatal(err)
		}
		c.Kill(nodes[1].ID())
		_, err := nodes[0].Exchange(endsAfter(t, 10*time.Second), "x", 0, nil, earshot.FailFast())
		if missing := missingFrom(t, err, earshot.ErrPeersDown); !slices.Equal(missing, []string{nodes[1].ID()}) {
			t.Errorf("missing %v", missing)
		}
	})
}

func TestExchangeEndsWithTheCauseOfItsContextOrClose(t *testing.T) {
	inBubble(t, "path:2", func(t *testing.T, _ *earshottest.Cluster, nodes []*earshot.Node) {
		cause := errors.New("cause")
		ctx, cancel := context.WithCancelCause(t.Context())
		cancel(cause)
		_, err := nodes[0].Exchange(ctx, "x", 0, nil)
		missingFrom(t, err, cause)
		missingFrom(t, err, context.Canceled)

		time.AfterFunc(time.Second, func() { _ = nodes[0].Close() })
		_, err = nodes[0].Exchange(t.Context(), "x", 0, nil)
		missingFrom(t, err, net.ErrClosed)
	})
}

func TestPeerEventsAndWaitReadyFollowAPeer(t *testing.T) {
	inBubble(t, "path:2", func(t *testing.T, c *earshottest.Cluster, nodes []*earshot.Node) {
		a, id := nodes[0], nodes[1].ID()
		if err := a.WaitReady(endsAfter(t, time.Second)); err != nil {
			t.Fatal(err)
		}
		var states []earshot.PeerState
		for p := range a.PeerEvents(endsAfter(t, time.Minute)) {
			if states = slices.Compact(append(states, p.State)); p.State == earshot.PeerRemoved {
				_ = a.Close()
			}
			switch {
			case len(states) == 1:
				c.Kill(id)
			case p.State == earshot.PeerDown:
				if missing := missingFrom(t, a.WaitReady(endsAfter(t, time.Second)), context.DeadlineExceeded); len(missing) != 1 || p.Reason == "" {
					t.Errorf("missing %v, with the reason %q", missing, p.Reason)
				}
				_ = a.SetPeers()
			}
		}
		if want := []earshot.PeerState{earshot.PeerLinked, earshot.PeerDown, earshot.PeerRemoved}; !slices.Equal(states, want) {
			t.Errorf("got %v, want %v", states, want)
		}
	})
}

func TestStatsShowRelaysAndCacheHits(t *testing.T) {
	inBubble(t, "clique:20", func(t *testing.T, _ *earshottest.Cluster, nodes []*earshot.Node) {
		time.Sleep(10 * time.Second)
		if err := swapAll(endsAfter(t, time.Second), nodes, "x", 0, tagged("")); err != nil {
			t.Fatal(err)
		}
		s := nodes[0].Stats()
		states, linked := map[earshot.PeerState]int{}, map[string]bool{}
		for _, p := range s.Peers {
			states[p.State]++
			linked[p.ID] = p.State == earshot.PeerLinked
		}
		for _, p := range s.Peers {
			if p.State == earshot.PeerRelayed && (!linked[p.Via] || p.Hops < 2) {
				t.Errorf("a relayed peer is %+v", p)
			}
		}
		if states[earshot.PeerLinked] != s.Schedule.Links || s.Schedule.Links == 19 || s.Schedule.Links+states[earshot.PeerRelayed] != 19 {
			t.Errorf("the peers are %v, with %d links", states, s.Schedule.Links)
		}
		if !s.Schedule.Ready || s.Schedule.CacheHits != 1 || s.Exchange.Received < 19 || s.BytesSent == 0 {
			t.Errorf("got %+v", s)
		}
	})
}

func TestConcurrentClosesWaitForASilentPeerInVirtualTime(t *testing.T) {
	inBubble(t, "path:2", func(t *testing.T, c *earshottest.Cluster, nodes []*earshot.Node) {
		if err := c.WaitReady(t.Context()); err != nil {
			t.Fatal(err)
		}
		c.Cut("0", "1")
		began := time.Now()
		var closes errgroup.Group
		for range 2 {
			closes.Go(func() error {
				if err := nodes[0].Close(); err != nil || time.Since(began) != 300*time.Millisecond {
					return errors.Join(fmt.Errorf("Close took %v", time.Since(began)), err)
				}
				return nil
			})
		}
		if err := closes.Wait(); err != nil {
			t.Error(err)
		}
	})
}
