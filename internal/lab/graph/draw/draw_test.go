package draw

import (
	"bytes"
	"encoding/xml"
	"math"
	"slices"
	"testing"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/cluster"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
)

type document struct {
	Title  string  `xml:"title"`
	Height float64 `xml:"height,attr"`
	Groups []struct {
		Class string     `xml:"class,attr"`
		Lines []struct{} `xml:"path"`
	} `xml:"g>g"`
	Nodes []struct {
		Class string  `xml:"class,attr"`
		X     float64 `xml:"cx,attr"`
		Y     float64 `xml:"cy,attr"`
	} `xml:"g>circle"`
}

func render(t *testing.T, p Picture) document {
	t.Helper()
	p.Clusters = cluster.Find(p.Graph)
	svg := p.SVG()
	if bytes.Contains(svg, []byte("NaN")) || bytes.Contains(svg, []byte("Inf")) || bytes.Contains(svg, []byte("%!")) {
		t.Fatalf("a broken number in %s", svg)
	}
	var doc document
	if err := xml.Unmarshal(svg, &doc); err != nil {
		t.Fatal(err)
	}
	return doc
}

func TestDrawsEachKindOfEdge(t *testing.T) {
	const title = `<script>"&`
	doc := render(t, Picture{Title: title, Graph: graphtest.Load(t, "barbell:16"), Links: graphtest.Load(t, "path:16")})
	if doc.Title != title {
		t.Errorf("the title is %q", doc.Title)
	}
	drawn := map[string]int{}
	for _, group := range doc.Groups {
		drawn[group.Class] = len(group.Lines)
	}
	for class, want := range map[string]int{"link": 15, "idle": 42, "bridge": 1, "bottleneck": 1} {
		if drawn[class] != want {
			t.Errorf("%d lines of class %s, want %d", drawn[class], class, want)
		}
	}
}

func TestNodesAreApartAndOnThePage(t *testing.T) {
	for _, spec := range []string{"clique:1", "clique:2", "path:30", "star:60", "gnp:6:0", "gnp:40:4", "cliques:5:12"} {
		g := graphtest.Load(t, spec)
		doc := render(t, Picture{Graph: g})
		var seen []point
		for _, n := range doc.Nodes {
			if n.Class != "node" {
				continue
			}
			p := complex(n.X, n.Y)
			if n.X < -1 || n.X > width-2*margin+1 || n.Y < -1 || n.Y > doc.Height-top-margin {
				t.Errorf("%s: a node at %v is off the page", spec, p)
			}
			if slices.ContainsFunc(seen, func(q point) bool { return length(p-q) < 14 }) {
				t.Errorf("%s: a node at %v overlaps another", spec, p)
			}
			seen = append(seen, p)
		}
		if len(seen) != g.Len() {
			t.Errorf("%s: %d nodes drawn", spec, len(seen))
		}
	}
}

func TestLayoutFollowsDistance(t *testing.T) {
	at := layout(graph.New(4, [][2]int{{0, 1}, {1, 2}, {2, 3}}), nil)
	if span := math.Abs(real(at[3] - at[0])); math.Abs(span-3) > 0.1 {
		t.Errorf("a path of 3 hops spans %g across the page", span)
	}
}

func TestRegionsAreApartWithTheirLinksMarked(t *testing.T) {
	for _, spec := range []string{"clique:8", "path:8"} {
		regions := &Regions{Names: []string{"a", "b"}, Of: []int{0, 0, 0, 0, 1, 1, 1, 1}, Carrying: graph.New(8, [][2]int{{3, 4}})}
		g := graphtest.Load(t, spec)
		doc := render(t, Picture{Graph: g, Links: g, Regions: regions})
		drawn := map[string]int{}
		for _, group := range doc.Groups {
			drawn[group.Class] = len(group.Lines)
		}
		if drawn["far"] != 1 || drawn["far"]+drawn["spare"]+drawn["link"] != g.EdgeCount() {
			t.Errorf("%s: the lines are %v", spec, drawn)
		}
		for u := range 4 {
			if (doc.Nodes[u].X < width/2-margin) == (doc.Nodes[7-u].X < width/2-margin) {
				t.Errorf("%s: nodes %d and %d are on one side of the page", spec, u, 7-u)
			}
		}
	}
}
