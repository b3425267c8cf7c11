package integration

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
)

type roundCall func(*earshot.Node, context.Context, string, uint64, []byte, ...earshot.RoundOption) (map[string][]byte, error)

// inBothCalls runs a test of Exchange and of Gather on a cluster that is ready.
func inBothCalls(t *testing.T, spec string, test func(*testing.T, *earshottest.Cluster, roundCall), opts ...earshot.Option) {
	for name, call := range map[string]roundCall{"Exchange": (*earshot.Node).Exchange, "Gather": (*earshot.Node).Gather} {
		t.Run(name+"/"+spec, func(t *testing.T) {
			inBubble(t, spec, func(t *testing.T, c *earshottest.Cluster, _ []*earshot.Node) {
				if err := c.WaitReady(t.Context()); err != nil {
					t.Fatal(err)
				}
				test(t, c, call)
			}, opts...)
		})
	}
}

func onEach(nodes []*earshot.Node, f func(i int, n *earshot.Node)) {
	var wg sync.WaitGroup
	for i, n := range nodes {
		wg.Go(func() { f(i, n) })
	}
	wg.Wait()
}

func (call roundCall) run(t *testing.T, nodes []*earshot.Node, from, to uint64) {
	t.Helper()
	onEach(nodes, func(_ int, n *earshot.Node) {
		for round := from; round <= to; round++ {
			if _, err := call(n, endsAfter(t, time.Minute), "x", round, nil); err != nil {
				t.Error(err)
				return
			}
		}
	})
}

// wantReached makes a call that must time out, and say exactly this of the missing.
func (call roundCall) wantReached(t *testing.T, n *earshot.Node, round uint64, wait time.Duration, want map[string]uint64) {
	t.Helper()
	_, err := call(n, endsAfter(t, wait), "x", round, nil)
	e, ok := errors.AsType[*earshot.IncompleteError](err)
	if !ok || !maps.Equal(e.Reached, want) {
		t.Errorf("%s in round %d got %v; want the missing at %v", n.ID(), round, err, want)
		return
	}
	for _, id := range e.Missing[:min(8, len(e.Missing))] {
		if at, known := want[id]; known != strings.Contains(err.Error(), fmt.Sprintf("%q (at round %d", id, at)) {
			t.Errorf("the text is wrong about %s: %v", id, err)
		}
	}
}

func TestNodesAtDifferentRoundsLearnOfEachOther(t *testing.T) {
	for _, rounds := range [][2]uint64{{10, 11}, {0, 20}, {70, 7}} {
		for _, wait := range []time.Duration{100 * time.Millisecond, 5 * time.Second} {
			inBothCalls(t, "path:2", func(t *testing.T, c *earshottest.Cluster, call roundCall) {
				nodes := []*earshot.Node{c.Restart("0"), c.Restart("1")} // each calls before it has a link
				onEach(nodes, func(i int, n *earshot.Node) {
					call.wantReached(t, n, rounds[i], wait, map[string]uint64{nodes[1-i].ID(): rounds[1-i]})
				})
			})
		}
	}
}

func TestRelayedPeersTellTheirRounds(t *testing.T) {
	inBothCalls(t, "clique:12", func(t *testing.T, c *earshottest.Cluster, call roundCall) {
		others := func(id string) map[string]uint64 {
			at := map[string]uint64{}
			for i, other := range c.IDs() {
				at[other] = uint64(10 + i)
			}
			delete(at, id)
			return at
		}
		onEach(c.Nodes(), func(i int, n *earshot.Node) {
			call.wantReached(t, n, uint64(10+i), 300*time.Millisecond, others(n.ID()))
		})
		// A node that comes later has seen none of those payloads go by.
		n := c.Restart("3")
		if err := c.WaitReady(t.Context()); err != nil {
			t.Fatal(err)
		}
		if links := n.Stats().Schedule.Links; links == 11 {
			t.Fatal("no peer is relayed")
		}
		call.wantReached(t, n, 13, 300*time.Millisecond, others("3"))
	}, earshot.WithDirectLimit(0))
}

func TestRoundOfAFormerRunIsNotReported(t *testing.T) {
	inBothCalls(t, "clique:3", func(t *testing.T, c *earshottest.Cluster, call roundCall) {
		call.run(t, c.Nodes(), 1, 30)
		a, b := c.Restart("0"), c.Restart("1")
		time.Sleep(5 * time.Second)
		call.wantReached(t, c.Node("2"), 31, time.Second, nil)
		call.wantReached(t, a, 10, time.Second, nil)
		call.wantReached(t, b, 20, time.Second, map[string]uint64{"0": 10})
		call.wantReached(t, a, 10, time.Second, map[string]uint64{"1": 20})
		call.wantReached(t, c.Node("2"), 31, time.Second, map[string]uint64{"0": 10, "1": 20})
	})
}

func TestIdlePeerTellsItsHighestRound(t *testing.T) {
	inBothCalls(t, "path:2", func(t *testing.T, c *earshottest.Cluster, call roundCall) {
		call.wantReached(t, c.Node("1"), 20, time.Second, nil)
		for _, round := range []uint64{10, 30} {
			time.Sleep(3 * time.Minute)
			n := c.Restart("0")
			time.Sleep(5 * time.Second)
			_, _ = call(c.Node("1"), t.Context(), "x", round/10, nil, earshot.From()) // out of order
			call.wantReached(t, n, round, 2*time.Second, map[string]uint64{"1": 20})
		}
	})
}

func TestNodesFromStaleCheckpointsConverge(t *testing.T) {
	for _, spec := range []string{"path:5", "clique:10"} {
		inBothCalls(t, spec, func(t *testing.T, c *earshottest.Cluster, call roundCall) {
			const last = 60
			ctx := endsAfter(t, 20*time.Second)
			onEach(c.Nodes(), func(i int, n *earshot.Node) {
				for round := uint64(i * 37 % 50); round <= last; {
					try, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
					_, err := call(n, try, "x", round, nil)
					cancel()
					e, incomplete := errors.AsType[*earshot.IncompleteError](err)
					switch {
					case err == nil:
						round++
					case !incomplete || ctx.Err() != nil:
						t.Errorf("%s is stuck in round %d: %v", n.ID(), round, err)
						return
					default:
						for _, reached := range e.Reached {
							round = max(round, reached)
						}
					}
				}
			})
		}, earshot.WithDirectLimit(2))
	}
}
