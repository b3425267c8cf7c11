package sim

import (
	"slices"
	"testing"
	"time"
)

func (w *world) farLinks() [][2]int {
	return slices.DeleteFunc(w.Spanner(), func(e [2]int) bool { return w.region[e[0]] == w.region[e[1]] })
}

// The nodes with no far link take over, and then give way again.
func TestARegionThatLosesAllItsFarLinksMakesNewOnes(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64) {
		w := newWorld(t, seed, nil, false, 24, 12, 12).start(0)
		w.atMost("far links", float64(len(w.farLinks())), 26)
		var lost []*Node
		for _, e := range w.farLinks() {
			for _, end := range e {
				if n := w.Nodes[end]; w.region[end] == 0 && n.Up() {
					n.Kill()
					lost = append(lost, n)
				}
			}
		}
		living := slices.DeleteFunc(slices.Clone(w.Nodes), func(n *Node) bool { return !n.Up() })
		began := w.Now()
		w.Run(6 * time.Second) // until then, the routes that are dead seem to work
		w.RunUntil(time.Minute, func() bool {
			return !slices.ContainsFunc(living, func(n *Node) bool {
				return slices.ContainsFunc(living, func(peer *Node) bool { return n != peer && !n.Engine.Status(peer.Key).Usable() })
			})
		})
		w.atMost("until the living reach each other, in s", (w.Now() - began).Seconds(), 12)
		w.Run(time.Minute)
		for _, n := range living {
			for _, peer := range living {
				direct := time.Duration(roundTrips[w.region[n.Index]][w.region[peer.Index]]) * ms
				if cost := n.Engine.Status(peer.Key).Cost; cost > direct+15*ms {
					t.Fatalf("seed %d: node %s has node %s at %v, where the line takes %v", seed, n.ID, peer.ID, cost, direct)
				}
			}
		}
		for _, n := range lost {
			w.join(n)
		}
		w.Run(time.Minute)
		w.atMost("far links", float64(len(w.farLinks())), 26)
		w.check()
	})
}
