package neighborx_test

import (
	"slices"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/neighborx"
)

func TestSuperstepMakesFewCalls(t *testing.T) {
	for _, spec := range []string{"clique:1024", "barbell:1024"} {
		c := newCluster(graphtest.Load(t, spec), neighborx.Superstep, 1).run(t)
		mean, most := c.degrees()
		hops := stretch(c.g, c.links())
		t.Logf("%s: %d calls, %.1f links (most %d), %d hops, %v", spec, c.mostCalls(), mean, most, hops, slices.Max(c.finished))
		if c.mostCalls() > 13 || mean > 15 || hops < 0 || hops > 4 {
			t.Errorf("%s: want at most 13 calls, 15 links and 4 hops", spec)
		}
	}
}

func TestLinksStayFewHoweverNodesStart(t *testing.T) {
	g := graphtest.Load(t, "clique:256")
	for name, arrange := range map[string]func(c *cluster){
		"together":         func(*cluster) {},
		"within 20 delays": func(c *cluster) { c.stagger(20 * delay) },
		"within 80 delays": func(c *cluster) { c.stagger(80 * delay) },
		"one straggler":    func(c *cluster) { c.starts[7] = 200 * delay },
		"slow handshakes": func(c *cluster) {
			c.handshake = func() time.Duration { return time.Second + time.Duration(c.rng.Int64N(int64(time.Second))) }
		},
	} {
		t.Run(name, func(t *testing.T) {
			for seed := range uint64(3) {
				c := newCluster(g, neighborx.Superstep, seed)
				arrange(c)
				mean, most := c.run(t).degrees()
				hops := stretch(g, c.links())
				t.Logf("seed %d: %d calls, %.1f links (most %d), %d hops", seed, c.mostCalls(), mean, most, hops)
				if c.mostCalls() > 13 || mean > 14.5 || most > 32 || hops < 0 || hops > 4 {
					t.Error("want at most 13 calls, 14.5 links (most 32) and 4 hops")
				}
			}
		})
	}
}

func TestMarkersStayNearby(t *testing.T) {
	for _, specs := range [][2]string{{"grid:16:16", "grid:32:32"}, {"cliques:16:12", "cliques:64:12"}, {"star:256", "star:1024"}} {
		perNode := func(spec string) float64 {
			c := newCluster(graphtest.Load(t, spec), neighborx.Superstep, 1).run(t)
			return float64(c.bytes) / float64(c.g.Len())
		}
		small, large := perNode(specs[0]), perNode(specs[1])
		t.Logf("%v: %.0f and %.0f bytes a node", specs, small, large)
		if large > 1.2*small {
			t.Errorf("%v: bytes grew by more than 20%%", specs)
		}
	}
}

func bipartite(side int) *graph.Graph {
	var edges [][2]int
	for u := range side {
		for v := range side {
			edges = append(edges, [2]int{u, side + v})
		}
	}
	return graph.New(2*side, edges)
}

// With no triangles, markers must travel through nodes that do not want them.
func TestLeafAndSpineNeedsFewLinks(t *testing.T) {
	c := newCluster(bipartite(128), neighborx.Superstep, 1).run(t)
	if mean, _ := c.degrees(); mean > 16 || stretch(c.g, c.links()) < 0 {
		t.Errorf("%.1f links a node, stretch %d", mean, stretch(c.g, c.links()))
	}
}

func TestLateJoinerMakesFewCalls(t *testing.T) {
	// The others have settled without the joiner, node 0, which alone can call.
	join := func(g *graph.Graph, s neighborx.Strategy, settled func(v int, cfg *neighborx.Config)) *neighborx.Run {
		c := newCluster(g, s, 1)
		c.starts[0] = time.Minute
		c.configure = func(v int, cfg *neighborx.Config) {
			if v != 0 {
				cfg.Callable = func(k wire.Key) bool { return k != 0 }
				settled(v, cfg)
			}
		}
		return c.run(t).runs[0]
	}
	clique := graphtest.Load(t, "clique:128")
	for _, s := range []neighborx.Strategy{neighborx.Superstep, neighborx.TreeGossip, neighborx.UniformGossip} {
		for name, r := range map[string]*neighborx.Run{
			"from the callee's own run": join(clique, s, func(int, *neighborx.Config) {}),
			"in leaf and spine":         join(bipartite(64), s, func(int, *neighborx.Config) {}),
			"from Reach": join(clique, s, func(v int, cfg *neighborx.Config) {
				cfg.Peers, cfg.Reach = nil, func() []wire.Key { return keysOf(clique.Neighbors(v)[1:]) }
			}),
		} {
			if n := len(r.Called()); n < 1 || n > 2 {
				t.Errorf("%v, %s: the joiner made %d links", s, name, n)
			}
		}
	}
}

func BenchmarkSuperstep(b *testing.B) {
	for _, spec := range []string{"clique:1024", "cliques:200:50"} {
		g := graphtest.Load(b, spec)
		b.Run(spec, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				newCluster(g, neighborx.Superstep, 1).run(b)
			}
		})
	}
}
