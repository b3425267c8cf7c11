package local_test

import (
	"context"
	"fmt"
	"hash/fnv"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/local"
)

var simulators = []local.Simulator{local.Direct, local.Ball, local.Spanner, local.Additive, local.Best}

// A trace is the state of the scrambler.
type trace struct {
	digest uint64
	last   int // the round in which it halts
}

// scrambler is an algorithm whose output depends on all that can reach it: each
// message, its sender and round, each draw, and each silence. Nodes halt at random
// rounds up to last, and send some neighbours messages of their own.
func scrambler(last int) local.Algorithm[string, trace, []uint64] {
	digest := func(format string, args ...any) uint64 {
		h := fnv.New64a()
		fmt.Fprintf(h, format, args...)
		return h.Sum64()
	}
	return local.Algorithm[string, trace, []uint64]{
		Init: func(v *local.Vertex, input string) trace {
			return trace{digest("%s %s %q", v.ID, input, v.Neighbors), min(last, v.Rand.IntN(3*last+1))}
		},
		Step: func(v *local.Vertex, s trace, in []local.Message[[]uint64]) (trace, local.Outbox[[]uint64]) {
			s.digest = digest("%d %d %v %d", s.digest, v.Round, in, v.Rand.Uint64())
			out := local.Outbox[[]uint64]{To: map[string][]uint64{}, Halt: v.Round == s.last}
			if s.digest%8 != 0 {
				out.All = &[]uint64{s.digest}
			}
			for i, id := range v.Neighbors {
				if v.Rand.IntN(3) == 0 {
					out.To[id] = []uint64{s.digest, uint64(i)}
				}
			}
			return s, out
		},
	}
}

func clusterOf(t *testing.T, g *graph.Graph, opts ...earshottest.Option) *earshottest.Cluster {
	var edges [][2]string
	for v := range g.Len() {
		edges = append(edges, [2]string{g.Name(v), g.Name(v)})
	}
	for _, e := range g.Edges() {
		edges = append(edges, [2]string{g.Name(e[0]), g.Name(e[1])})
	}
	return earshottest.FromEdges(t, edges, opts...)
}

func inputOf(id string) string { return "input of " + id }

// simulated returns the outputs of a plain synchronous run.
func simulated[S, M any](t *testing.T, g *graph.Graph, alg local.Algorithm[string, S, M], opts ...local.Option) map[string]S {
	t.Helper()
	neighbors, inputs := graphtest.Adjacency(g), map[string]string{}
	for id := range neighbors {
		inputs[id] = inputOf(id)
	}
	want, err := local.Simulate(t.Context(), neighbors, alg, inputs, opts...)
	if err != nil {
		t.Fatal(err)
	}
	return want
}

// everywhere calls f for all nodes at once, with a deadline in virtual time.
func everywhere[S any](t *testing.T, ids []string, f func(ctx context.Context, id string) (S, error)) (map[string]S, map[string]error) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	outputs, errs := map[string]S{}, map[string]error{}
	var mu sync.Mutex
	var wg sync.WaitGroup
	for _, id := range ids {
		wg.Go(func() {
			output, err := f(ctx, id)
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				errs[id] = err
			} else {
				outputs[id] = output
			}
		})
	}
	wg.Wait()
	return outputs, errs
}

func runEverywhere[S, M any](t *testing.T, c *earshottest.Cluster, run uint32, alg local.Algorithm[string, S, M], opts ...local.Option) (map[string]S, map[string]error) {
	return everywhere(t, c.IDs(), func(ctx context.Context, id string) (S, error) {
		return local.Run(ctx, c.Node(id), "test", run, alg, inputOf(id), opts...)
	})
}

func requireOutputs[S comparable](t *testing.T, what string, got map[string]S, errs map[string]error, want map[string]S) {
	t.Helper()
	for _, id := range slices.Sorted(maps.Keys(want)) {
		if errs[id] != nil || got[id] != want[id] {
			t.Fatalf("%s: node %s got %v, %v; want %v", what, id, got[id], errs[id], want[id])
		}
	}
}
