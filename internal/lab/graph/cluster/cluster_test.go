package cluster_test

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/cluster"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
)

func TestFindsPlantedClusters(t *testing.T) {
	for spec, want := range map[string]struct{ clusters, size, bottlenecks int }{
		"clique:1":      {1, 1, 0},
		"clique:2":      {1, 2, 0},
		"clique:200":    {1, 200, 0},
		"star:50":       {1, 50, 0},
		"gnp:300:10":    {1, 300, 0},
		"gnp:5:0":       {5, 1, 0},
		"barbell:64":    {2, 32, 1},
		"cliques:7:9":   {7, 9, 7},
		"cliques:32:32": {32, 32, 32},
	} {
		c := cluster.Find(graphtest.Load(t, spec))
		if len(c.Clusters) != want.clusters || len(c.Bottlenecks) != want.bottlenecks {
			t.Errorf("%s: %d clusters and %d bottlenecks, want %+v", spec, len(c.Clusters), len(c.Bottlenecks), want)
		}
		for _, found := range c.Clusters {
			if len(found.Nodes) != want.size {
				t.Errorf("%s: a cluster of %d, want %d", spec, len(found.Nodes), want.size)
			}
		}
	}
}

// exactConductance tries every cut of a small set of nodes.
func exactConductance(g *graph.Graph, nodes []int) float64 {
	least := 1.0
	for set := 1; set < 1<<(len(nodes)-1); set++ {
		var volume [2]float64
		crossing := 0.0
		for i, u := range nodes {
			volume[set>>i&1] += float64(g.Degree(u))
			for j, v := range nodes[:i] {
				if set>>i&1 != set>>j&1 && g.HasEdge(u, v) {
					crossing++
				}
			}
		}
		least = min(least, crossing/min(volume[0], volume[1]))
	}
	return least
}

// The paper's corollary: at most half the edges are cut, and each cluster has
// a conductance of at least a third of the threshold.
func TestMeetsThePapersBounds(t *testing.T) {
	checked := 0
	for seed := range uint64(200) {
		g := graphtest.Random(rand.New(rand.NewPCG(seed, 0)), 40)
		c := cluster.Find(g)
		if 2*len(c.Bottlenecks) > g.EdgeCount() {
			t.Errorf("seed %d: cut %d of %d edges", seed, len(c.Bottlenecks), g.EdgeCount())
		}
		covered := 0
		for _, found := range c.Clusters {
			covered += len(found.Nodes)
			if len(found.Nodes) > 11 {
				continue
			}
			checked++
			exact := exactConductance(g, found.Nodes)
			// Cheeger's inequality bounds how far a sweep can be from the best cut.
			if exact < c.Threshold/3 || found.Conductance < exact-1e-9 || found.Conductance > math.Sqrt(4*exact) {
				t.Errorf("seed %d: conductance %g, reported as %g, at threshold %g", seed, exact, found.Conductance, c.Threshold)
			}
		}
		if covered != g.Len() {
			t.Errorf("seed %d: the clusters hold %d of %d nodes", seed, covered, g.Len())
		}
	}
	if checked < 50 {
		t.Errorf("only %d clusters were small enough to check", checked)
	}
}
