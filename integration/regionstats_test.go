package integration

import (
	"fmt"
	"math"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
)

// threeRegions deals a mesh out to regions that are all as far from each other, so that
// delay alone cannot tell two far ones apart. Node i is in region i mod 3.
func threeRegions(t *testing.T, nodes int, zones bool) *earshottest.Cluster {
	opts := []earshottest.Option{earshottest.WithDelay(time.Millisecond/2, 0)}
	zone := map[string]string{}
	for i := range nodes {
		id := fmt.Sprint(i)
		zone[id] = fmt.Sprint("r", i%3)
		opts = append(opts, earshottest.WithRegion(zone[id], id))
	}
	if zones {
		opts = append(opts, earshottest.WithNodeOptions(func(id string) []earshot.Option { return []earshot.Option{earshot.WithZone(zone[id])} }))
	} else {
		for i := range 3 {
			opts = append(opts, earshottest.WithDelayBetween(fmt.Sprint("r", i), fmt.Sprint("r", (i+1)%3), 40*time.Millisecond, 0))
		}
	}
	c := earshottest.New(t, fmt.Sprint("clique:", nodes), opts...)
	time.Sleep(20 * time.Second)
	return c
}

func TestStatsNameTheRegions(t *testing.T) {
	for _, zones := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			c := threeRegions(t, 9, zones)
			for _, id := range c.IDs() {
				stats := c.Node(id).Stats()
				if zones && stats.Zone != c.Region(id) {
					t.Errorf("node %s has the zone %q", id, stats.Zone)
				}
				for _, p := range stats.Peers {
					far := c.Region(p.ID) != c.Region(id)
					if "r"+p.Region != c.Region(p.ID) || p.Far != far || p.Cost == 0 || p.Cost >= 80*time.Millisecond != (far && !zones) {
						t.Errorf("zones %t: node %s has %+v", zones, id, p)
					}
				}
			}
		})
	}
}

func TestNearAndFarBytesMatchTheNetworkAndOutliveLinks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := threeRegions(t, 6, false)
		var nodes []*earshot.Node
		for _, id := range c.IDs() {
			nodes = append(nodes, c.Node(id))
		}
		totals := func() (counted, seen [2]float64) {
			for _, n := range nodes {
				stats := n.Stats()
				counted[0], counted[1] = counted[0]+float64(stats.NearBytesSent), counted[1]+float64(stats.FarBytesSent)
			}
			far := c.BytesBetweenRegions()
			return counted, [2]float64{float64(c.Bytes(earshottest.Any, earshottest.Any) - far), float64(far)}
		}
		countedBefore, seenBefore := totals()
		if err := nodes[0].Broadcast(t.Context(), "t", make([]byte, 200<<10)); err != nil {
			t.Fatal(err)
		}
		time.Sleep(2 * time.Second)
		c.Close()
		counted, seen := totals()
		for i, name := range []string{"near", "far"} {
			if got, want := counted[i]-countedBefore[i], seen[i]-seenBefore[i]; want < 400<<10 || math.Abs(got-want) > want/50 {
				t.Errorf("%.0f %s bytes were counted, and the network carried %.0f", got, name, want)
			}
		}
	})
}
