// Package graphtest gives tests their graphs: generated, random and real.
package graphtest

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/earshot-go/earshot/internal/lab/graph"
)

// Long skips the test unless EARSHOT_LONG is 1.
func Long(t testing.TB) {
	t.Helper()
	if os.Getenv("EARSHOT_LONG") != "1" {
		t.Skip("set EARSHOT_LONG=1 to run this test")
	}
}

// Load returns the graph of a spec or a file, with seed 1, or fails the test.
func Load(t testing.TB, spec string) *graph.Graph {
	t.Helper()
	g, err := graph.Load(spec, 1)
	if err != nil {
		t.Fatal(err)
	}
	return g
}

// TopologyFile returns the path of a file in the folder that
// EARSHOT_TOPOLOGIES names, and skips the test if that is not set. A name with
// no extension stands for its edge list.
func TopologyFile(t testing.TB, name string) string {
	t.Helper()
	dir := os.Getenv("EARSHOT_TOPOLOGIES")
	if dir == "" {
		t.Skip("set EARSHOT_TOPOLOGIES to the folder of real topologies to run this test")
	}
	if filepath.Ext(name) == "" {
		name += ".edges"
	}
	return filepath.Join(dir, name)
}

// Topology returns a real network, such as "geant2012". See [TopologyFile].
func Topology(t testing.TB, name string) *graph.Graph {
	t.Helper()
	return Load(t, TopologyFile(t, name))
}

// Random returns a connected graph of 2 to maxNodes nodes from one of several
// families, sparse and dense, with its nodes shuffled.
func Random(rng *rand.Rand, maxNodes int) *graph.Graph {
	n := 2 + rng.IntN(max(maxNodes-1, 1))
	side := 1 + rng.IntN(min(n, 6))
	specs := []string{
		fmt.Sprintf("clique:%d", n),
		fmt.Sprintf("barbell:%d", n),
		fmt.Sprintf("cliques:%d:%d", side, n/side),
		fmt.Sprintf("star:%d", n),
		fmt.Sprintf("path:%d", n),
		fmt.Sprintf("grid:%d:%d", side, n/side),
		fmt.Sprintf("gnp:%d:0", n), // joined up below into a random tree
		fmt.Sprintf("gnp:%d:%d", n, min(100, 300/n)),
		fmt.Sprintf("gnp:%d:%d", n, 10+rng.IntN(80)),
		fmt.Sprintf("clique:%d", 1+n/2), // the other nodes hang off it in trees
	}
	base, err := graph.Load(specs[rng.IntN(len(specs))], rng.Uint64())
	if err != nil {
		panic(err) // maxNodes is beyond the limits of package graph
	}

	edges := base.Edges()
	var joined []int
	for _, component := range graph.New(n, edges).Components() {
		if len(joined) > 0 {
			edges = append(edges, [2]int{joined[rng.IntN(len(joined))], component[rng.IntN(len(component))]})
		}
		joined = append(joined, component...)
	}
	shuffled := rng.Perm(n)
	for i, e := range edges {
		edges[i] = [2]int{shuffled[e[0]], shuffled[e[1]]}
	}
	return graph.New(n, edges)
}
