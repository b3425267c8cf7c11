package sim

import (
	"math"
	"runtime"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

func TestFirstRoundOnDenseGraphs(t *testing.T) {
	for _, spec := range []string{"clique:128", "barbell:128", "clique:1024", "barbell:1024"} {
		t.Run(spec, func(t *testing.T) {
			g := graphtest.Load(t, spec)
			if g.Len() > 256 {
				graphtest.Long(t)
			}
			s := Start(Config{Graph: g, Seed: 1, Jitter: time.Millisecond})
			c, calls := measure(t, s, 0), uint64(0)
			for _, n := range s.Nodes {
				calls = max(calls, n.Engine.Counters().Calls)
			}
			t.Logf("at most %d calls a node; %+v", calls, c)
			if calls > 25 || c.copies > 2 {
				t.Errorf("seed 1: want at most 25 calls and 2 copies")
			}
		})
	}
}

func TestBytesDoNotGrowWithAGrid(t *testing.T) {
	for _, noCache := range []bool{false, true} {
		bytes := func(spec string) float64 {
			tune := func(_ int, c *engine.Config) { c.NoCache = noCache }
			return measure(t, Start(Config{Graph: graphtest.Load(t, spec), Seed: 1, Tune: tune}), 0).bytes
		}
		small, large := bytes("grid:16:16"), bytes("grid:32:32")
		t.Logf("cache off %t: %.0f and %.0f bytes a node", noCache, small, large)
		if math.Abs(large/small-1) > 0.2 {
			t.Errorf("seed 1, cache off %t: the sizes differ by more than 20%%", noCache)
		}
	}
}

// cached returns the cost of a round on a settled schedule, without heartbeats,
// and fails if any other frame carries anything but payloads.
func cached(t *testing.T, s *Sim) cost {
	t.Helper()
	settle(t, s)
	measure(t, s, 100)
	s.Run(time.Second)
	frames := 0
	s.Tap = func(_, _ int, f wire.Frame, _ int) wire.Frame {
		switch f.(type) {
		case *wire.Payloads:
			frames++
		case *wire.Heartbeat:
		default:
			t.Fatalf("seed %d: a cached round sent a %T", s.Seed, f)
		}
		return f
	}
	dials := s.Totals(func(c proto.Counters) uint64 { return c.Dials })
	c := measure(t, s, 101)
	s.Run(5 * time.Second)
	s.Tap = nil
	if s.Totals(func(c proto.Counters) uint64 { return c.Dials }) != dials {
		t.Errorf("seed %d: a cached round dialled", s.Seed)
	}
	c.frames = float64(frames) / float64(len(s.Nodes))
	return c
}

func TestSparseRoundTakesOneFrameAnEdge(t *testing.T) {
	check := func(t *testing.T, g *graph.Graph) {
		c := cached(t, Start(Config{Graph: g, Seed: 1}))
		if want := 2 * float64(g.EdgeCount()) / float64(g.Len()); c.frames != want || math.Round(c.delays) != 1 {
			t.Errorf("seed 1: got %+v, want %v frames and one delay", c, want)
		}
	}
	for _, spec := range []string{"path:2", "grid:8:8", "star:300", "clique:17", "barbell:16", "cliques:4:16"} {
		t.Run(spec, func(t *testing.T) { check(t, graphtest.Load(t, spec)) })
	}
	for _, name := range []string{"geant2012", "ulaknet", "cogentco", "kdl"} {
		t.Run(name, func(t *testing.T) { check(t, graphtest.Topology(t, name)) })
	}
}

func TestRaisedDirectLimitGivesOneHop(t *testing.T) {
	s := Start(Config{Graph: graphtest.Load(t, "clique:40"), Seed: 1, Tune: func(_ int, c *engine.Config) { c.DirectLimit = 39 }})
	if c := cached(t, s); c.frames != 39 || math.Round(c.delays) != 1 {
		t.Errorf("seed 1: got %+v, want 39 frames and one delay", c)
	}
}

func checkSettledClique(t *testing.T, s *Sim) {
	t.Helper()
	c := cached(t, s)
	mean, most := linksPerNode(s)
	t.Logf("%.1f links a node, at most %d, %d ever made; %+v", mean, most, s.Links, c)
	if mean > 20 || most > 64 {
		t.Errorf("seed %d: want at most 20 links on average, and 64 at most", s.Seed)
	}
	if c.frames > 50 || c.copies > 1.05 || c.delays > 5 {
		t.Errorf("seed %d: want at most 50 frames, 1.05 copies and 5 delays", s.Seed)
	}
}

func TestCliqueSettlesOnFewLinks(t *testing.T) {
	t.Run("64", func(t *testing.T) { testClique(t, graphtest.Load(t, "clique:64")) })
	t.Run("256", func(t *testing.T) {
		graphtest.Long(t)
		testClique(t, graphtest.Load(t, "clique:256"))
	})
}

func testClique(t *testing.T, g *graph.Graph) {
	t.Run("together", func(t *testing.T) {
		s := Start(Config{Graph: g, Seed: 1})
		checkSettledClique(t, s)

		before := s.Links
		s.Nodes[7].Kill()
		s.Run(30 * time.Second)
		t.Logf("%d new links after a kill", s.Links-before)
		if s.Links-before > 60 {
			t.Errorf("seed 1: want at most 60 new links")
		}
	})
	t.Run("one at a time", func(t *testing.T) {
		s := New(Config{Graph: g, Seed: 2})
		for _, n := range s.Nodes {
			n.Start()
			s.Run(100 * time.Millisecond)
		}
		checkSettledClique(t, s)
	})
	t.Run("listed as they join", func(t *testing.T) {
		s := New(Config{Graph: g, Seed: 3})
		for i, n := range s.Nodes {
			for _, member := range s.Nodes[:i+1] {
				member.SetPeers(others(i+1, member.Index))
			}
			n.Start()
			s.Run(100 * time.Millisecond)
		}
		checkSettledClique(t, s)
	})
	t.Run("restarted in turn", func(t *testing.T) {
		s := Start(Config{Graph: g, Seed: 4})
		settle(t, s)
		for i := range g.Len() {
			if i%2 == 0 {
				s.Nodes[i].Close()
			}
			s.Nodes[i].Start()
			s.Run(500 * time.Millisecond)
		}
		checkSettledClique(t, s)
	})
}

// Relays need not be neighbours of the origin, so a graph with no triangles is
// thinned out too.
func TestBipartiteGraphSettlesOnFewLinks(t *testing.T) {
	const side = 64
	var edges [][2]int
	for u := range side {
		for v := range side {
			edges = append(edges, [2]int{u, side + v})
		}
	}
	s := Start(Config{Graph: graph.New(2*side, edges), Seed: 1})
	c := cached(t, s)
	if mean, _ := linksPerNode(s); mean > 20 || c.delays > 4 {
		t.Errorf("seed 1: %.1f links a node and %+v; want at most 20 links and 4 delays", mean, c)
	}
}

// BenchmarkTenThousandNodes is to take under 60 s and 4 GiB.
func BenchmarkTenThousandNodes(b *testing.B) {
	for b.Loop() {
		measure(b, start(b, "cliques:200:50", 1), 0)
	}
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	b.ReportMetric(float64(m.Sys)/(1<<30), "GiB")
}
