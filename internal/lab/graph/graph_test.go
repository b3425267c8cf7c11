package graph_test

import (
	"math/bits"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
)

type measures struct{ nodes, edges, diameter, density, bridges, cutNodes int }

func measure(g *graph.Graph) measures {
	bridges, cutNodes := g.Cuts()
	return measures{g.Len(), g.EdgeCount(), g.Diameter(), g.HereditaryDensity(), len(bridges), len(cutNodes)}
}

func TestGenerators(t *testing.T) {
	for spec, want := range map[string]measures{
		"clique:1":     {1, 0, 0, 0, 0, 0},
		"clique:256":   {256, 32640, 1, 128, 0, 0},
		"barbell:2":    {2, 1, 1, 1, 1, 0},
		"barbell:9":    {9, 17, 3, 2, 1, 2},
		"barbell:64":   {64, 993, 3, 16, 1, 2},
		"cliques:1:4":  {4, 6, 1, 2, 0, 0},
		"cliques:2:4":  {8, 14, 3, 2, 0, 0},
		"cliques:5:1":  {5, 5, 2, 1, 0, 0},
		"cliques:8:8":  {64, 232, 9, 4, 0, 0},
		"star:10":      {10, 9, 2, 1, 9, 1},
		"path:10":      {10, 9, 9, 1, 9, 8},
		"grid:4:3":     {12, 17, 5, 2, 0, 0},
		"gnp:10:0":     {10, 0, 0, 0, 0, 0},
		"gnp:10:100.0": {10, 45, 1, 5, 0, 0},
	} {
		if got := measure(graphtest.Load(t, spec)); got != want {
			t.Errorf("%s: got %+v, want %+v", spec, got, want)
		}
	}
}

func TestGnpFollowsItsSeed(t *testing.T) {
	edges := func(seed uint64) [][2]int {
		g, err := graph.Load("gnp:200:10", seed)
		if err != nil {
			t.Fatal(err)
		}
		return g.Edges()
	}
	if !slices.Equal(edges(1), edges(1)) || slices.Equal(edges(1), edges(2)) {
		t.Error("the seed alone must decide the graph")
	}
	if m := len(edges(1)); m < 1800 || m > 2200 {
		t.Errorf("%d edges, want about 1990", m)
	}
}

func TestBadSpecs(t *testing.T) {
	for spec, want := range map[string]string{
		"clique":                       "none of clique:N",
		"ring:5":                       "none of clique:N",
		"clique:":                      "whole number",
		"clique:0":                     "whole number",
		"clique:-3":                    "whole number",
		"path:2.5":                     "whole number",
		"grid:4":                       "the form is grid:W:H",
		"star:4:4":                     "the form is star:N",
		"barbell:1":                    "at least 2",
		"gnp:10:101":                   "from 0 to 100",
		"gnp:10:NaN":                   "from 0 to 100",
		"clique:60000":                 "limit is 8388608 edges",
		"gnp:60000:50":                 "limit is 8388608 edges",
		"grid:4294967296:4294967296":   "limit is 65536 nodes",
		"path:99999999999999999999999": "limit is 65536 nodes",
	} {
		if _, err := graph.Load(spec, 1); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want an error with %q", spec, err, want)
		}
	}
}

// byDefinition measures a small graph by trying every case.
func byDefinition(g *graph.Graph) measures {
	m := measures{nodes: g.Len(), edges: len(g.Edges())}
	partsWithout := func(drop func([2]int) bool) int {
		return len(graph.New(g.Len(), slices.DeleteFunc(g.Edges(), drop)).Components())
	}
	parts := len(g.Components())
	for u := range g.Len() {
		m.diameter = max(m.diameter, slices.Max(g.Distances(u)))
		if partsWithout(func(e [2]int) bool { return e[0] == u || e[1] == u }) > parts+1 {
			m.cutNodes++
		}
	}
	edges := g.Edges()
	for _, edge := range edges {
		if partsWithout(func(e [2]int) bool { return e == edge }) > parts {
			m.bridges++
		}
	}
	for set := uint(1); set < 1<<g.Len(); set++ {
		spanned, size := 0, bits.OnesCount(set)
		for _, e := range edges {
			spanned += int(set >> e[0] & (set >> e[1]) & 1)
		}
		m.density = max(m.density, (spanned+size-1)/size)
	}
	return m
}

func TestMeasuresMatchTheirDefinitions(t *testing.T) {
	for seed := range uint64(400) {
		rng := rand.New(rand.NewPCG(seed, 0))
		g := graphtest.Random(rng, 11)
		if !g.Connected() || g.Len() < 2 || g.Len() > 11 {
			t.Fatalf("seed %d: Random gave %d nodes in %d components", seed, g.Len(), len(g.Components()))
		}
		if seed%2 == 0 {
			g = graph.New(g.Len(), slices.DeleteFunc(g.Edges(), func([2]int) bool { return rng.IntN(4) == 0 }))
		}
		if got, want := measure(g), byDefinition(g); got != want {
			t.Fatalf("seed %d: got %+v, want %+v", seed, got, want)
		}
	}
}

func TestTopologies(t *testing.T) {
	for name, want := range map[string][3]int{
		"geant2012":         {40, 61, 8},
		"geant2012.graphml": {40, 61, 8},
		"ulaknet":           {82, 82, 4},
		"cogentco":          {197, 243, 28},
		"kdl":               {754, 895, 58},
	} {
		g := graphtest.Topology(t, name)
		if got := [3]int{g.Len(), g.EdgeCount(), g.Diameter()}; got != want {
			t.Errorf("%s: nodes, edges and diameter are %v, want %v", name, got, want)
		}
	}
}
