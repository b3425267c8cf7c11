package sim

import (
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
)

// routeShape returns the longest route, and the most peers that a node reaches by one relay.
func routeShape(s *Sim) (hops, load int) {
	for _, n := range s.Nodes {
		by := map[string]int{}
		for _, peer := range n.Peers() {
			if status := n.Engine.Status(s.Nodes[peer].Key); status.Hops > 1 {
				by[status.Via]++
				hops, load = max(hops, status.Hops), max(load, by[status.Via])
			}
		}
	}
	return hops, load
}

func TestSlowLinksGetShortRoutesThatShareTheRelays(t *testing.T) {
	for _, tc := range []struct {
		graph      string
		hops, load int
		links      float64
	}{
		{"clique:32", 2, 5, 11},
		{"clique:64", 3, 14, 8.7},
	} {
		eachSeed(t, func(t *testing.T, seed uint64) {
			s := Start(Config{Graph: graphtest.Load(t, tc.graph), Seed: seed, Delay: 25 * ms})
			s.Run(10 * time.Second)
			made := s.Links
			s.Run(10 * time.Second)
			hops, load := routeShape(s)
			if links, _ := linksPerNode(s); hops > tc.hops || load > tc.load || links > tc.links || s.Links != made {
				t.Errorf("seed %d, %s: %d hops, %d peers by one relay, %.1f links a node, and %d opened late",
					seed, tc.graph, hops, load, links, s.Links-made)
			}
		})
	}
}
