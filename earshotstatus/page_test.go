package earshotstatus

import (
	"fmt"
	"html"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
)

var tags = regexp.MustCompile(`<[^>]*>`)

// headlineOf returns the words of the page's headline.
func headlineOf(body string) string {
	_, box, _ := strings.Cut(body, `<section class="headline`)
	box, _, _ = strings.Cut("<"+box, "</section>")
	return textOf(box)
}

func pageOf(stats earshot.Stats) string { return get(stats, "GET", "/", "").Body.String() }

// fullPage has the peers' names in every place that shows text.
func fullPage(stats earshot.Stats) string {
	return serve(newHandler(func() snapshot { return withParts(everywhere(stats)) }), "GET", "/", "").Body.String()
}

func TestHeadline(t *testing.T) {
	const waits = "The node is not ready until every peer is linked or relayed."
	short := namings["short"]
	choosing := sample(short, 2, 0, 0)
	choosing.Schedule.Ready = false
	refusing := func(ago time.Duration) earshot.Stats {
		s := sample(short, 1, 0, 0)
		s.Refusals = []earshot.Refusal{{Addr: "old"}, {Addr: "10.0.0.9:1", Last: time.Now().Add(-ago)}}
		return s
	}
	for _, c := range []struct {
		stats earshot.Stats
		want  string
	}{
		{sample(short, 0, 0, 0), "This node lists no peers"},
		{earshot.Stats{}, "This node lists no peers The node is not ready: it has yet to find a peer."},
		{refusing(time.Hour), "The one peer is fine 1 linked"},
		{refusing(time.Minute), "The one peer is fine 1 linked A connection from 10.0.0.9:1 was turned away 1m*"},
		{sample(short, 5, 18, 0), "All 23 peers are fine 5 linked 18 relayed"},
		{choosing, "All 2 peers are fine 2 linked The node is not ready: it is still choosing its links."},
		{sample(short, 5, 16, 2), "21 of 23 peers are fine 1 refused 1 down 5 linked 16 relayed " + waits +
			" 1 refused: the other end says: wrong secret peer-22 1 down: no answer peer-21"},
		{sample(short, 0, 0, 10), "All 10 peers are out of reach 3 refused 7 down " + waits +
			" 3 refused: the other end says: wrong secret peer-1 peer-5 peer-9" +
			" 7 down: no answer peer-0 peer-2 peer-3 peer-4 peer-6 peer-7 and 1 more"},
		{earshot.Stats{Peers: []earshot.PeerStats{{ID: "a", State: earshot.PeerConnecting}}},
			"The one peer is out of reach 1 connecting " + waits + " 1 connecting: it has no address, and has not dialled this node a"},
	} {
		got := headlineOf(pageOf(c.stats))
		if prefix, open := strings.CutSuffix(c.want, "*"); got != c.want && (!open || !strings.HasPrefix(got, prefix)) {
			t.Errorf("got  %s\nwant %s", got, c.want)
		}
	}
}

func TestHeadlineIsBoundedAndHidesNoState(t *testing.T) {
	stats := sample(namings["short"], 0, 0, 100)
	for i, p := range stats.Peers {
		if p.State == earshot.PeerRefused {
			stats.Peers[i].Reason = "another node, " + p.ID
		}
	}
	got := headlineOf(pageOf(stats))
	if strings.Count(got, "another node") != 5 || !strings.Contains(got, "75 down: no answer") || !strings.HasSuffix(got, "20 more peers, for other reasons") {
		t.Errorf("25 reasons for a refusal give: %s", got)
	}
}

func TestEveryPeerIsDrawnOnceBehindItsLink(t *testing.T) {
	for _, size := range [][3]int{{1, 0, 0}, {1, 1, 1}, {0, 0, 3}, {11, 185, 4}, {1000, 0, 0}, {20, 975, 5}} {
		stats := sample(namings["pods"], size[0], size[1], size[2])
		p := newPage(snapshot{Stats: stats}, false)
		var drawn []string
		for i, b := range p.Branches {
			via := ""
			if b.Link != nil {
				via, drawn = b.Link.ID, append(drawn, b.Link.ID)
			}
			for _, leaf := range b.Leaves {
				if drawn = append(drawn, leaf.ID); leaf.Via != via {
					t.Errorf("%v: %+v is drawn behind %q", size, leaf, via)
				}
			}
			if i > 0 && fine(p.Branches[i-1].State) && !fine(b.State) {
				t.Errorf("%v: trouble is not drawn first", size)
			}
			if want := len(stats.Peers) == 1000 && fine(b.State); b.Dots != want {
				t.Errorf("%v: %d %s peers have Dots = %v", size, len(b.Leaves), b.State, b.Dots)
			}
		}
		slices.Sort(drawn)
		if !slices.EqualFunc(drawn, stats.Peers, func(id string, p earshot.PeerStats) bool { return id == p.ID }) {
			t.Errorf("%v: %d peers are drawn", size, len(drawn))
		}
		if fine(p.Peers[0].State) != (size[2] == 0) {
			t.Errorf("%v: the table starts with %+v", size, p.Peers[0])
		}
	}
}

// Names cannot overprint as long as the browser places them, and may break them anywhere.
func TestNamesAreLeftToTheBrowser(t *testing.T) {
	stats := sample(namings["pods"], 11, 185, 4)
	body := fullPage(stats)
	if strings.Contains(body, "<text") || strings.Contains(body, "style=") || !strings.Contains(body, "bdi { overflow-wrap: anywhere") {
		t.Error("the page places text itself, or does not let names wrap")
	}
	if rest := regexp.MustCompile(`<bdi>[^<]*|<title>[^<]*|title="[^"]*`).ReplaceAllString(body, ""); strings.Contains(rest, "payments") {
		t.Error("a name is outside a bdi element")
	}
	for i, p := range stats.Peers {
		if !strings.Contains(body, fmt.Sprintf(`href="#peer-%d" title=%q`, i, p.ID)) || !strings.Contains(body, fmt.Sprintf(`id="peer-%d"><td><bdi>%s<`, i, p.ID)) {
			t.Errorf("the drawing does not lead to the row of %s", p.ID)
		}
	}
}

// skeleton returns a page's tags, in sorted order and without the titles.
func skeleton(body string) []string {
	body = regexp.MustCompile(` title="[^"<>]*"`).ReplaceAllString(body, "")
	return slices.Sorted(slices.Values(tags.FindAllString(body, -1)))
}

func TestWhatPeersChooseStaysText(t *testing.T) {
	named := func(format string) string {
		return fullPage(sample(func(i int) string { return fmt.Sprintf(format, i) }, 3, 4, 2))
	}
	plain := named("%d")
	for _, format := range []string{`%d"><b id='x'>&amp;`, `%d</title><script>`, `%d<!--`, "%d\u2069\u202e\x00\xff"} {
		body := named(format)
		if !slices.Equal(skeleton(body), skeleton(plain)) {
			t.Errorf("%q changes the page's markup", format)
		}
		if name := visible(fmt.Sprintf(format, 1)); !strings.Contains(html.UnescapeString(body), "<bdi>"+name+"</bdi>") {
			t.Errorf("the page does not show %s", name)
		}
		if strings.ContainsAny(body, "\u2069\u202e\x00\ufffd") {
			t.Errorf("%q reaches the page unescaped", format)
		}
	}
}

func TestRequestsAreListed(t *testing.T) {
	body := pageOf(everywhere(sample(namings["short"], 3, 0, 0)))
	if !strings.Contains(body, "2 busy, 1 timed out") || !strings.Contains(body, "125.00 ms") {
		t.Errorf("8 requests that took 1 s give %s", body)
	}
}
