package draw

import (
	"math"
	"math/cmplx"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/cluster"
)

// maxNamedRegions is as many names as fit on the page.
const maxNamedRegions = 24

// Regions divides a graph's nodes.
type Regions struct {
	Names []string // "" for a region that needs none
	Of    []int    // each node's place in Names
	// Carrying has the links between regions that carried payloads.
	Carrying *graph.Graph
}

// groups returns the regions as clusters, whose bottlenecks are the links between them.
func (r *Regions) groups(links *graph.Graph) cluster.Clustering {
	c := cluster.Clustering{Of: r.Of, Clusters: make([]cluster.Cluster, len(r.Names))}
	for u, region := range r.Of {
		c.Clusters[region].Nodes = append(c.Clusters[region].Nodes, u)
	}
	for _, e := range links.Edges() {
		if r.Of[e[0]] != r.Of[e[1]] {
			c.Bottlenecks = append(c.Bottlenecks, e)
		}
	}
	return c
}

// layout places the nodes. In a mesh every node is one hop from every other, so the graph
// has no shape to follow, and its regions become discs on an ellipse.
func (p Picture) layout() []point {
	if p.Regions == nil {
		return layout(p.Graph, nil)
	}
	groups := p.Regions.groups(p.Links).Clusters
	if len(groups) < 2 || p.Graph.Diameter() > 2 {
		return layout(p.Graph, p.Regions.Of)
	}
	const goldenAngle = 2.399963 // which fills a disc evenly
	largest := 0
	for _, group := range groups {
		largest = max(largest, len(group.Nodes))
	}
	step := 2 * math.Pi / float64(len(groups))
	ring := 1.5 * math.Sqrt(float64(largest)) / math.Sin(step/2)
	at := make([]point, p.Graph.Len())
	for i, group := range groups {
		centre := cmplx.Rect(ring, math.Pi/2+step*(float64(i)+0.5))
		for j, u := range group.Nodes {
			at[u] = complex(1.4*real(centre), imag(centre)) + cmplx.Rect(math.Sqrt(float64(j)+0.5), goldenAngle*float64(j))
		}
	}
	return at
}

func (c *canvas) drawFarLinks(thick float64, weight func([][2]int) float64) {
	var carrying, spare [][2]int
	for _, e := range c.Clusters.Bottlenecks {
		if c.Regions.Carrying.HasEdge(e[0], e[1]) {
			carrying = append(carrying, e)
		} else {
			spare = append(spare, e)
		}
	}
	c.drawLines("spare", "spare far link", spare, bottleneckColor, 0.7, 0.55*weight(spare))
	c.drawLines("far", "far link that carries payloads", carrying, bottleneckColor, 0.9*thick, weight(carrying))
}

// drawRegionNames puts each name above its region, or below one that is low on the page.
func (c *canvas) drawRegionNames(colors []string) {
	const size, maxRunes = 16, 32
	if len(c.Regions.Names) > maxNamedRegions {
		return
	}
	bottom := 0.0
	for _, p := range c.at {
		bottom = max(bottom, imag(p))
	}
	for i, group := range c.Clusters.Clusters {
		x, high, low := 0.0, bottom, 0.0
		for _, u := range group.Nodes {
			x, high, low = x+real(c.at[u])/float64(len(group.Nodes)), min(high, imag(c.at[u])), max(low, imag(c.at[u]))
		}
		y := high - 2.5*c.radius - 8
		if high > bottom/2 {
			y = low + 2.5*c.radius + size + 4
		}
		name := shorten(c.Regions.Names[i], maxRunes)
		half := 0.3 * size * float64(len(name))
		c.printf(`<text class="region" x="%.1f" y="%.1f" font-size="%d" font-weight="600" text-anchor="middle" fill="%s">%s</text>`,
			min(max(x, half-margin), width-margin-half), y, size, colors[i], escape(string(name)))
	}
}
