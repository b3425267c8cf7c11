package earshotstatus

import (
	"fmt"
	"html"
	"strings"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
)

func TestRegionsAreDrawnNearestFirst(t *testing.T) {
	const markup = `<b id='x'>&amp;`
	stats := earshot.Stats{ID: "self", Zone: markup, Peers: []earshot.PeerStats{
		{ID: markup, State: earshot.PeerLinked, Hops: 1, Far: true, Region: markup, Cost: 164 * time.Millisecond},
		{ID: "b", State: earshot.PeerRelayed, Hops: 2, Far: true, Region: markup, Cost: 166 * time.Millisecond},
		{ID: "c", State: earshot.PeerLinked, Hops: 1, Far: true, Region: "c", Cost: 91 * time.Millisecond},
		{ID: "d", State: earshot.PeerLinked, Hops: 1, Region: "d", Cost: time.Millisecond},
		{ID: "e", State: earshot.PeerDown},
	}}
	var got []string
	for _, a := range drawRegions(stats).Areas {
		got = append(got, fmt.Sprintf("%s: %s, %s, %d dots", a.Name, a.Size, a.Cost, len(a.Dots)))
	}
	want := "d: this node and 1 peer, 1.0 ms, 2 dots\nc: 1 peer, 91 ms, 1 dots\n" + markup + ": 2 peers, 164 to 166 ms, 2 dots"
	if strings.Join(got, "\n") != want {
		t.Errorf("got %q, want %q", got, want)
	}
	body := get(stats, "GET", "/", "").Body.String()
	if strings.Contains(body, "<b id") || strings.Count(body, `class="region"`) != 3 || !strings.Contains(body, "166.00 ms") ||
		!strings.Contains(html.UnescapeString(body), "zone <bdi>"+markup) {
		t.Errorf("the page is %s", body)
	}
}

func TestRegionsAreBoundedAndNeedAFarPeer(t *testing.T) {
	stats := sample(namings["short"], 30, 0, 0)
	if m := drawRegions(stats); m != nil {
		t.Errorf("a LAN is drawn as %+v", m)
	}
	for i, p := range stats.Peers {
		stats.Peers[i].Far, stats.Peers[i].Region = true, p.ID
	}
	if m := drawRegions(stats); len(m.Areas) != 9 || m.Omitted != 22 || m.Areas[0].Name != stats.ID {
		t.Errorf("30 regions of one node are drawn as %+v", m)
	}
}
