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
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"golang.org/x/sync/errgroup"
)

// gatherAll has every node gather payloadOf its ID, and checks every result. It
// then overwrites all that it passed and got, as a caller may.
func gatherAll(ctx context.Context, nodes []*earshot.Node, round uint64, payloadOf func(id string) []byte) error {
	want := map[string][]byte{}
	for _, n := range nodes {
		want[n.ID()] = payloadOf(n.ID())
	}
	var calls errgroup.Group
	for _, n := range nodes {
		calls.Go(func() error {
			payload := payloadOf(n.ID())
			got, err := n.Gather(ctx, "all", round, payload)
			clear(payload)
			if err == nil && !maps.EqualFunc(got, want, bytes.Equal) {
				err = fmt.Errorf("node %s got a wrong result for round %d", n.ID(), round)
			}
			for _, payload := range got {
				clear(payload)
			}
			return err
		})
	}
	return calls.Wait()
}

func TestGatherOverQUIC(t *testing.T) {
	for _, spec := range []string{"path:1", "grid:3:3", "barbell:16"} {
		t.Run(spec, func(t *testing.T) {
			inBubble(t, spec, func(t *testing.T, _ *earshottest.Cluster, nodes []*earshot.Node) {
				for _, round := range []uint64{0, 1, 1, 0} { // cold, warm, and both again
					if err := gatherAll(endsAfter(t, time.Minute), nodes, round, tagged(fmt.Sprint(round))); err != nil {
						t.Fatal(err)
					}
					time.Sleep(time.Second)
				}
			}, earshot.WithDirectLimit(2)) // so that the barbell has relayed peers
		})
	}
}

func TestGatherStats(t *testing.T) {
	inBubble(t, "path:3", func(t *testing.T, _ *earshottest.Cluster, nodes []*earshot.Node) {
		if err := gatherAll(t.Context(), nodes, 0, func(string) []byte { return make([]byte, 100_000) }); err != nil {
			t.Fatal(err)
		}
		if s := nodes[0].Stats().Gather; s.Received-s.Duplicates != 2 || s.Rounds != 1 || s.RetainedBytes < 300_000 {
			t.Fatalf("after a round: %+v", s)
		}
		time.Sleep(3 * time.Minute)
		if s := nodes[0].Stats().Gather; s.Rounds != 0 || s.RetainedBytes < 100_000 || s.RetainedBytes >= 200_000 {
			t.Fatalf("once idle: %+v, want only its own payload kept", s)
		}
	})
}

func TestGatherPartialResultAndRetry(t *testing.T) {
	inBubble(t, "path:3", func(t *testing.T, c *earshottest.Cluster, nodes []*earshot.Node) {
		c.Kill("2")
		if _, err := nodes[1].Gather(t.Context(), "all", 0, []byte("1"), earshot.From()); err != nil {
			t.Fatal(err)
		}
		for cause, opts := range map[error][]earshot.RoundOption{context.DeadlineExceeded: nil, earshot.ErrPeersDown: {earshot.FailFast()}} {
			got, err := nodes[0].Gather(endsAfter(t, 10*time.Second), "all", 0, []byte("0"), opts...)
			if missing := missingFrom(t, err, cause); !slices.Equal(missing, []string{"2"}) || len(got) != 2 {
				t.Fatalf("got %q, missing %v", got, missing)
			}
		}
		if _, err := nodes[0].Gather(t.Context(), "all", 0, []byte("other")); !errors.Is(err, earshot.ErrPayloadChanged) {
			t.Fatalf("with another payload: %v", err)
		}
		c.Restart("2")
		if err := gatherAll(endsAfter(t, time.Minute), c.Nodes(), 0, tagged("")); err != nil {
			t.Fatal(err)
		}
	})
}

func TestGatherTellsARestartedNodeTheCurrentRound(t *testing.T) {
	inBubble(t, "path:3", func(t *testing.T, c *earshottest.Cluster, nodes []*earshot.Node) {
		ctx := endsAfter(t, time.Minute)
		for round := range uint64(70) {
			if err := gatherAll(ctx, nodes, round, tagged("")); err != nil {
				t.Fatal(err)
			}
		}
		_, err := c.Restart("0").Gather(ctx, "all", 0, nil)
		gone, ok := errors.AsType[*earshot.RoundGoneError](err)
		if !ok || gone.Current != 69 {
			t.Fatalf("got %v, want round 69 named", err)
		}
		if err := gatherAll(ctx, c.Nodes(), gone.Current+1, tagged("")); err != nil {
			t.Fatal(err)
		}
	})
}

func TestGatherNamesAOneSidedListing(t *testing.T) {
	inBubble(t, "path:2", func(t *testing.T, _ *earshottest.Cluster, nodes []*earshot.Node) {
		if err := nodes[1].SetPeers(); err != nil {
			t.Fatal(err)
		}
		_, err := nodes[0].Gather(endsAfter(t, time.Minute), "all", 0, nil, earshot.FailFast())
		if missingFrom(t, err, earshot.ErrPeersDown); !strings.Contains(err.Error(), `"1" (one-sided`) {
			t.Fatal(err)
		}
	})
}

func TestGatherPayloadLimit(t *testing.T) {
	for _, limit := range []int{1 << 20, 64 << 20} {
		t.Run(fmt.Sprint(limit), func(t *testing.T) {
			if limit > 1<<20 {
				graphtest.Long(t)
			}
			inBubble(t, "path:2", func(t *testing.T, _ *earshottest.Cluster, nodes []*earshot.Node) {
				if _, err := nodes[0].Gather(t.Context(), "all", 0, make([]byte, limit+1)); !errors.Is(err, earshot.ErrTooLarge) {
					t.Fatalf("one byte over the limit: %v", err)
				}
				err := gatherAll(endsAfter(t, time.Minute), nodes, 0, func(id string) []byte { return bytes.Repeat([]byte(id), limit) })
				if err != nil {
					t.Fatal(err)
				}
			}, earshot.WithMaxPayload(limit))
		})
	}
}

func TestGatherEndsWithItsNode(t *testing.T) {
	inBubble(t, "path:2", func(t *testing.T, c *earshottest.Cluster, nodes []*earshot.Node) {
		var none context.Context
		if _, err := nodes[0].Gather(none, "all", 0, nil); err == nil || !strings.Contains(err.Error(), "nil context") {
			t.Fatalf("with a nil context: %v", err)
		}
		// An exchange of the same name and round is no answer to it.
		if err := swapAll(t.Context(), nodes, "all", 0, tagged("")); err != nil {
			t.Fatal(err)
		}
		time.AfterFunc(time.Second, func() { c.Kill("0") })
		got, err := nodes[0].Gather(t.Context(), "all", 0, nil)
		if missing := missingFrom(t, err, net.ErrClosed); !slices.Equal(missing, []string{"1"}) || len(got) != 1 {
			t.Fatalf("got %q, missing %v", got, missing)
		}
	})
}
