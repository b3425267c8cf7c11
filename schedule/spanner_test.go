package schedule_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/lab/spanner"
	"github.com/earshot-go/earshot/internal/step"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/schedule"
)

var spannerConstructions = map[string]spanner.Construction{
	"multiplicative": schedule.NewMultiplicativeSpanner,
	"additive":       schedule.NewAdditiveSpanner,
}

// checkedSpanner builds a spanner, and checks it against true shortest paths.
func checkedSpanner(t *testing.T, g *graph.Graph, name string, maxNodes int, seed uint64) spanner.Spanner {
	t.Helper()
	where := fmt.Sprintf("%s, %d nodes, bound %d, seed %d", name, g.Len(), maxNodes, seed)
	s, err := spanner.Build(t.Context(), g, spannerConstructions[name], maxNodes, seed)
	if err != nil {
		t.Fatalf("%s: %v", where, err)
	}
	for _, e := range s.Graph.Edges() {
		if !g.HasEdge(e[0], e[1]) {
			t.Fatalf("%s: edge %v is not in the graph", where, e)
		}
	}
	worst, err := spanner.Distortion(t.Context(), g, s.Graph, g.Len())
	if err != nil {
		t.Fatalf("%s: %v", where, err)
	}
	alpha, beta := schedule.AdditiveBound(maxNodes)
	for d, hops := range worst {
		if hops > s.Bound*d || name == "additive" && float64(hops) > alpha*float64(d)+beta {
			t.Fatalf("%s: distance %d became %d", where, d, hops)
		}
	}
	return s
}

func TestSpannerStretchHoldsForAnyDrawAndAnyBound(t *testing.T) {
	for seed := range uint64(100) {
		g := graphtest.Random(rand.New(rand.NewPCG(seed, 1)), 90)
		for name := range spannerConstructions {
			for _, maxNodes := range []int{-1, g.Len(), 100_000} {
				checkedSpanner(t, g, name, maxNodes, seed)
			}
		}
	}
}

func TestSpannersOfRealTopologies(t *testing.T) {
	for _, topology := range []string{"geant2012", "ulaknet", "cogentco", "kdl"} {
		g := graphtest.Topology(t, topology)
		for name := range spannerConstructions {
			checkedSpanner(t, g, name, g.Len(), 1)
		}
	}
}

func checkSpannerIsSparse(t *testing.T, name string, seeds uint64, specs ...string) {
	for _, spec := range specs {
		g := graphtest.Load(t, spec)
		mostEdges, mostDensity := 0, 0
		for seed := range seeds {
			s, err := spanner.Build(t.Context(), g, spannerConstructions[name], g.Len(), seed)
			if err != nil {
				t.Fatal(err)
			}
			edges, density := s.Graph.EdgeCount(), s.Graph.HereditaryDensity()
			if edges > 4*g.Len() || density > 8 {
				t.Errorf("%s of %s, seed %d: %d edges, density %d", name, spec, seed, edges, density)
			}
			mostEdges, mostDensity = max(mostEdges, edges), max(mostDensity, density)
		}
		t.Logf("%s of %s, worst of %d seeds: %d edges, density %d", name, spec, seeds, mostEdges, mostDensity)
	}
}

func TestSpannersAreSparse(t *testing.T) {
	checkSpannerIsSparse(t, "multiplicative", 1, "clique:1024", "barbell:1024", "gnp:1024:10")
	for name := range spannerConstructions {
		checkSpannerIsSparse(t, name, 15, "clique:96", "gnp:200:20", "cliques:12:20")
	}
}

// Among many cliques some have no clear winner of the draw, and must still not
// stay cliques.
func TestUnluckyCliquesDoNotSetTheDensity(t *testing.T) {
	g := graphtest.Load(t, "cliques:64:16")
	for seed := range uint64(5) {
		s, err := spanner.Build(t.Context(), g, schedule.NewMultiplicativeSpanner, g.Len(), seed)
		if err != nil {
			t.Fatal(err)
		}
		if density := s.Graph.HereditaryDensity(); density > 3 {
			t.Errorf("seed %d: density %d", seed, density)
		}
	}
}

func TestSpannersAreSparseOverManySeeds(t *testing.T) {
	graphtest.Long(t)
	checkSpannerIsSparse(t, "multiplicative", 20, "clique:1024", "barbell:1024", "gnp:1024:10")
	checkSpannerIsSparse(t, "additive", 1, "clique:1024", "barbell:1024", "gnp:1024:10")
}

// The two ends of a chain of dense places are far apart, which is where a nearly
// additive spanner must be close to exact.
func TestAdditiveSpannerKeepsLongDistances(t *testing.T) {
	for _, spec := range []string{"cliques:60:10", "grid:100:6"} {
		g := graphtest.Load(t, spec)
		for seed := range uint64(3) {
			s := checkedSpanner(t, g, "additive", g.Len(), seed)
			worst, err := spanner.Distortion(t.Context(), g, s.Graph, g.Len())
			if err != nil {
				t.Fatal(err)
			}
			if d := len(worst) - 1; 2*worst[d] > 3*d {
				t.Errorf("%s, seed %d: distance %d became %d", spec, seed, d, worst[d])
			}
		}
	}
}

func TestSpannerSetUpIsPolylogarithmic(t *testing.T) {
	g := graphtest.Load(t, "path:2")
	for bits := 4; bits < 32; bits++ {
		n := 1<<bits - 1
		if s := checkedSpanner(t, g, "multiplicative", n, 1); s.Rounds != int(math.Ceil(math.Log(float64(n))))+3 {
			t.Errorf("multiplicative, bound %d: %d rounds", n, s.Rounds)
		}
		if s := checkedSpanner(t, g, "additive", n, 1); s.Rounds > 4*bits*bits {
			t.Errorf("additive, bound %d: %d rounds", n, s.Rounds)
		}
	}
}

func TestSpannerBuilderHaltsOnNonsense(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for name, construct := range spannerConstructions {
		b := construct("a", 1000, rng)
		for round := 0; ; round++ {
			body := make([]wire.Signal, 20)
			for i := range body {
				body[i] = wire.Signal{Kind: wire.SignalKind(rng.IntN(9)), Level: uint8(rng.IntN(6)), Center: "ab"[rng.IntN(3):], Value: int64(rng.Uint64())}
			}
			out, err := b.Step([]step.Message[[]wire.Signal]{{From: "b", Body: body}})
			if err != nil || round > 50 {
				t.Fatalf("%s, round %d: %v", name, round, err)
			}
			if out.Halt {
				break
			}
		}
	}
}
