// Package draw renders a graph as SVG, with its clusters, its bottlenecks and
// the links of a schedule.
package draw

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"math"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/cluster"
)

// MaxNodes bounds a picture, whose layout takes time and memory for every pair of nodes.
const MaxNodes = 4096

const (
	width, maxHeight = 1000, 720 // of the page, and of the graph on it
	margin, top      = 48, 104
	maxLabels        = 100  // more names than this would hide the graph
	maxIdleEdges     = 5000 // more than this are a grey smear, and megabytes

	ink, faint                   = "#334155", "#94a3b8"
	bottleneckColor, bridgeColor = "#f59e0b", "#dc2626"
)

// Picture is what to draw.
type Picture struct {
	Title, Subtitle string
	// Graph has from 1 to MaxNodes nodes.
	Graph    *graph.Graph
	Clusters cluster.Clustering
	// Links are the edges that the schedule keeps open. If nil, all edges are drawn alike.
	Links *graph.Graph
	// Regions, if set, are drawn in place of the clusters. They need Links.
	Regions *Regions
}

// canvas is a picture being drawn.
type canvas struct {
	Picture
	bytes.Buffer
	at     []point
	radius float64
	legend []legendEntry
}

type legendEntry struct{ symbol, label string }

// SVG returns the picture as a document that needs no other file.
func (p Picture) SVG() []byte {
	c := &canvas{Picture: p, at: p.layout()}
	c.radius = min(max(60/math.Sqrt(float64(p.Graph.Len())), 2.2), 7)
	fit(c.at, width-2*margin, maxHeight)
	spread(c.at, 3.2*c.radius)
	height := top + fit(c.at, width-2*margin, maxHeight) + 2*margin
	if p.Regions != nil { // room for their names, above and below
		for u := range c.at {
			c.at[u] += 20i
		}
		height += 32
	}

	c.printf(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%.0f" viewBox="0 0 %[1]d %.0[2]f" role="img" `+
		`font-family="system-ui, Helvetica, Arial, sans-serif" fill="%s" stroke-linecap="round" stroke-linejoin="round">`, width, height, ink)
	c.printf(`<title>%s</title><rect width="100%%" height="100%%" fill="#fff"/>`, escape(p.Title))
	c.printf(`<text x="24" y="36" font-size="20" font-weight="600">%s</text>`, escape(p.Title))
	c.printf(`<text x="24" y="58" font-size="14" fill="#64748b">%s</text>`, escape(p.Subtitle))
	c.printf(`<g transform="translate(%d %d)">`, margin, top)
	bridges, cutNodes := p.Graph.Cuts()
	groupLabel := "cluster (approximate)"
	if p.Regions != nil {
		c.Clusters, groupLabel = p.Regions.groups(p.Links), "region found"
	}
	colors := c.drawClusters(groupLabel)
	c.drawEdges(bridges)
	c.drawNodes(colors, cutNodes)
	if p.Graph.Len() <= maxLabels {
		c.drawLabels()
	}
	if p.Regions != nil {
		c.drawRegionNames(colors)
	}
	c.printf(`</g>`)
	c.drawLegend(height - 26)
	c.printf(`</svg>`)
	return c.Bytes()
}

func (c *canvas) printf(format string, args ...any) { fmt.Fprintf(c, format+"\n", args...) }

func escape(text string) string {
	var escaped strings.Builder
	_ = xml.EscapeText(&escaped, []byte(text)) // a Builder cannot fail
	return escaped.String()
}

func xy(p point) string { return fmt.Sprintf("%.1f %.1f", real(p), imag(p)) }

// drawClusters shades the clusters, and returns their colours.
func (c *canvas) drawClusters(label string) []string {
	colors := clusterColors(c.Clusters)
	for i, found := range c.Clusters.Clusters {
		var points []point
		for _, u := range found.Nodes {
			points = append(points, c.at[u])
		}
		var corners []string
		for _, p := range hull(points) {
			corners = append(corners, xy(p))
		}
		c.printf(`<path class="cluster" d="M%sZ" fill="%s" stroke="%[2]s" stroke-width="%.1f" opacity=".14"/>`,
			strings.Join(corners, "L"), colors[i], 5*c.radius)
	}
	c.legend = append(c.legend, legendEntry{
		fmt.Sprintf(`<rect y="-8" width="24" height="16" rx="8" fill="%s" opacity=".25"/>`, colors[0]), label,
	})
	return colors
}

// clusterColors goes round a palette, skipping the colours of adjacent clusters.
func clusterColors(c cluster.Clustering) []string {
	palette := []string{"#2563eb", "#059669", "#9333ea", "#0891b2", "#db2777", "#65a30d", "#92400e", "#4f46e5"}
	adjacent := make([][]int, len(c.Clusters))
	for _, e := range c.Bottlenecks {
		a, b := c.Of[e[0]], c.Of[e[1]]
		adjacent[max(a, b)] = append(adjacent[max(a, b)], min(a, b))
	}
	colors := make([]string, len(c.Clusters))
	for i := range colors {
		for skip := range palette {
			colors[i] = palette[(i+skip)%len(palette)]
			if !slices.ContainsFunc(adjacent[i], func(j int) bool { return colors[j] == colors[i] }) {
				break
			}
		}
	}
	return colors
}

func (c *canvas) drawEdges(bridges [][2]int) {
	var links, idle [][2]int
	for _, e := range c.Graph.Edges() {
		switch {
		case c.Regions != nil && c.Regions.Of[e[0]] != c.Regions.Of[e[1]]: // drawFarLinks has those
		case c.Links == nil || c.Links.HasEdge(e[0], e[1]):
			links = append(links, e)
		default:
			idle = append(idle, e)
		}
	}
	linkLabel := "link"
	if c.Links == nil {
		linkLabel = "edge"
	}
	if len(idle) > maxIdleEdges {
		linkLabel = fmt.Sprintf("link (%d relayed edges not drawn)", len(idle))
		idle = nil
	}
	// The more ink the lines take, the lighter each one is.
	weight := func(edges [][2]int) float64 {
		total := 0.0
		for _, e := range edges {
			total += length(c.at[e[0]] - c.at[e[1]])
		}
		return min(max(math.Pow(20000/total, 0.6), 0.05), 1)
	}
	thick := max(c.radius/2.4, 1.6)
	if c.Regions != nil {
		c.drawFarLinks(thick, weight)
	} else {
		c.drawLines("bottleneck", "bottleneck between clusters", c.Clusters.Bottlenecks, bottleneckColor, 3*thick, 0.8)
	}
	c.drawLines("idle", "relayed edge", idle, faint, 0.6, 0.8*weight(idle))
	c.drawLines("link", linkLabel, links, ink, 0.5+0.7*weight(links), 0.85*weight(links))
	c.drawLines("bridge", "bridge", bridges, bridgeColor, 0.7*thick, 1)
}

func (c *canvas) drawLines(class, label string, edges [][2]int, color string, thickness, opacity float64) {
	if len(edges) == 0 {
		return
	}
	c.printf(`<g class="%s" stroke="%s" stroke-width="%.2f" stroke-opacity="%.2f">`, class, color, thickness, opacity)
	for _, e := range edges {
		c.printf(`<path d="M%sL%s"/>`, xy(c.at[e[0]]), xy(c.at[e[1]]))
	}
	c.printf(`</g>`)
	c.legend = append(c.legend, legendEntry{
		fmt.Sprintf(`<path d="M2 0H22" stroke="%s" stroke-width="%.2f"/>`, color, max(thickness, 1)), label,
	})
}

func (c *canvas) drawNodes(colors []string, cutNodes []int) {
	for u, p := range c.at {
		outline := "#fff"
		if _, cut := slices.BinarySearch(cutNodes, u); cut {
			outline = bridgeColor
		}
		c.printf(`<circle class="node" cx="%.1f" cy="%.1f" r="%.1f" fill="%s" stroke="%s" stroke-width="%.1f"><title>%s</title></circle>`,
			real(p), imag(p), c.radius, colors[c.Clusters.Of[u]], outline, c.radius/3, escape(c.Graph.Name(u)))
	}
	if len(cutNodes) > 0 {
		c.legend = append(c.legend, legendEntry{
			fmt.Sprintf(`<circle cx="16" r="6" fill="#fff" stroke="%s" stroke-width="2.2"/>`, bridgeColor), "cut node",
		})
	}
}

// drawLabels puts each name on the side of its node that faces away from its neighbours.
func (c *canvas) drawLabels() {
	const size, maxRunes = 11, 14
	c.printf(`<g font-size="%d" text-anchor="middle" stroke="#fff" stroke-width="2.5" paint-order="stroke">`, size)
	for u, p := range c.at {
		away := point(-0.01i)
		for _, v := range c.Graph.Neighbors(u) {
			away += scale(p-c.at[v], 1/max(length(p-c.at[v]), 1))
		}
		away = scale(away, 1/length(away))
		name := shorten(c.Graph.Name(u), maxRunes)
		half := 0.3 * size * float64(len(name))
		x := real(p) + real(away)*(c.radius+4+half)
		y := imag(p) + imag(away)*(c.radius+3+size/2) + 0.35*size
		c.printf(`<text x="%.1f" y="%.1f">%s</text>`, min(max(x, half-margin), width-margin-half), y, escape(string(name)))
	}
	c.printf(`</g>`)
}

func shorten(name string, most int) []rune {
	runes := []rune(name)
	if len(runes) > most {
		return append(runes[:most-1], '…')
	}
	return runes
}

func (c *canvas) drawLegend(y float64) {
	x := 24.0
	for _, entry := range c.legend {
		c.printf(`<g transform="translate(%.0f %.0f)">%s<text x="30" y="4.5" font-size="13">%s</text></g>`, x, y, entry.symbol, entry.label)
		x += 52 + 6.7*float64(utf8.RuneCountInString(entry.label))
	}
}
