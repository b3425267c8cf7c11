package main

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/sim"
	"github.com/earshot-go/earshot/internal/wire"
)

// scaleFree has each node pick that many earlier ones, in proportion to their edges.
func scaleFree(nodes, picks int) (edges [][2]int) {
	random, ends := rand.New(rand.NewPCG(1, 0)), []int{0}
	for u := 1; u < nodes; u++ {
		for picked, earlier := map[int]bool{}, len(ends); len(picked) < min(u, picks); {
			if v := ends[random.IntN(earlier)]; !picked[v] {
				picked[v], ends, edges = true, append(ends, u, v), append(edges, [2]int{u, v})
			}
		}
	}
	return edges
}

// band joins each node to that many before it, so that it peels from both ends, a little in each phase.
func band(nodes, width int) (edges [][2]int) {
	for u := range nodes {
		for v := max(0, u-width); v < u; v++ {
			edges = append(edges, [2]int{u, v})
		}
	}
	return edges
}

func TestPeelingAheadEndsAsTheScheduleDoes(t *testing.T) {
	for name, c := range map[string]struct {
		g       *graph.Graph
		hasCore bool
	}{
		"all are peeled":     {graph.New(60, scaleFree(60, 10)), false},
		"a core is left":     {graph.New(60, append(scaleFree(60, 10), band(24, 24)...)), true},
		"the phases run out": {graph.New(60, band(60, 16)), true},
	} {
		run := func(tune func(int, *engine.Config)) (peeled []bool, links, routes int) {
			s := sim.Start(sim.Config{Graph: c.g, Seed: 1, Tune: tune, Tap: func(_, _ int, f wire.Frame, _ int) wire.Frame {
				if r, ok := f.(*wire.Routes); ok {
					routes += len(r.Nodes)
				}
				return f
			}})
			if !s.Settle() {
				t.Fatalf("%s: seed 1 did not settle", name)
			}
			for _, n := range s.Nodes {
				peeled = append(peeled, n.Engine.Plan().Peeled)
			}
			return peeled, len(s.Spanner()), routes
		}
		want, wantLinks, plainRoutes := run(nil)
		got, links, routes := run(peelAhead(c.g))
		t.Log(name, links, wantLinks, routes, plainRoutes)
		if !slices.Equal(got, want) || slices.Contains(want, false) != c.hasCore {
			t.Errorf("%s: peeled are %v, want %v", name, got, want)
		}
		// A core draws its links at random.
		if !c.hasCore && links != wantLinks || 20*max(links-wantLinks, wantLinks-links) > wantLinks {
			t.Errorf("%s: seed 1 left %d links, want %d", name, links, wantLinks)
		}
		if !c.hasCore && routes > 0 || routes >= plainRoutes {
			t.Errorf("%s: %d routes were sent, against %d", name, routes, plainRoutes)
		}
	}
}
