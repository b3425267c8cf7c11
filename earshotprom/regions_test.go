package earshotprom

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/earshot-go/earshot"
)

func TestCostsAndRegions(t *testing.T) {
	c := fixed(earshot.Stats{ID: "a", Zone: "z", Peers: []earshot.PeerStats{
		{ID: "b", State: earshot.PeerLinked, Region: "a", Cost: time.Millisecond},
		{ID: "c", State: earshot.PeerRelayed, Region: "c", Far: true, Cost: 93 * time.Millisecond},
		{ID: "d", State: earshot.PeerLinked, Region: "c", Far: true, Cost: 91 * time.Millisecond},
		{ID: "e", State: earshot.PeerDown},
	}})
	const want = `
# HELP earshot_peer_cost_seconds Expected round trip to each peer, by its link or route. A node with many peers gives it for the linked ones.
# TYPE earshot_peer_cost_seconds gauge
earshot_peer_cost_seconds{node="a",peer="b"} 0.001
earshot_peer_cost_seconds{node="a",peer="c"} 0.093
earshot_peer_cost_seconds{node="a",peer="d"} 0.091
# HELP earshot_region_cost_seconds Longest expected round trip to a peer in each region.
# TYPE earshot_region_cost_seconds gauge
earshot_region_cost_seconds{far="false",node="a",region="a"} 0.001
earshot_region_cost_seconds{far="true",node="a",region="c"} 0.093
# HELP earshot_region_peers Peers within reach in each region that was found.
# TYPE earshot_region_peers gauge
earshot_region_peers{far="false",node="a",region="a"} 1
earshot_region_peers{far="true",node="a",region="c"} 2
# HELP earshot_zone_info 1, with the node's zone if it has one.
# TYPE earshot_zone_info gauge
earshot_zone_info{node="a",zone="z"} 1
`
	names := []string{"earshot_peer_cost_seconds", "earshot_region_cost_seconds", "earshot_region_peers", "earshot_zone_info"}
	if err := testutil.CollectAndCompare(c, strings.NewReader(want), names...); err != nil {
		t.Error(err)
	}
	if problems, err := testutil.CollectAndLint(c); err != nil || len(problems) > 0 {
		t.Errorf("lint: %v, %v", problems, err)
	}
}

func TestRelayedPeersAddBoundedSeries(t *testing.T) {
	for peers, want := range map[int]int{64: 64 + 2*32, 65: 2 * 32, 1000: 2 * 32} {
		var stats earshot.Stats
		for i := range peers {
			id := fmt.Sprint(i)
			stats.Peers = append(stats.Peers, earshot.PeerStats{ID: id, State: earshot.PeerRelayed, Far: true, Region: id})
		}
		if got := testutil.CollectAndCount(fixed(stats)) - testutil.CollectAndCount(fixed(earshot.Stats{})); got != want {
			t.Errorf("%d relayed peers add %d series, want %d", peers, got, want)
		}
	}
}
