package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/cluster"
)

// inspection is what inspect reports, in the shape of its JSON.
type inspection struct {
	Nodes             int              `json:"nodes"`
	Edges             int              `json:"edges"`
	Connected         bool             `json:"connected"`
	Components        [][]string       `json:"components"`
	Diameter          int              `json:"diameter"`
	Degree            degrees          `json:"degree"`
	Density           float64          `json:"density"`
	HereditaryDensity int              `json:"hereditary_density"`
	Bridges           [][2]string      `json:"bridges"`
	CutNodes          []string         `json:"cut_nodes"`
	Clustering        clusteringReport `json:"clustering"`
	Schedule          *scheduleReport  `json:"schedule,omitempty"`
	Delays            *delayReport     `json:"delays,omitempty"`
}

type degrees struct {
	Min  int     `json:"min"`
	Mean float64 `json:"mean"`
	Max  int     `json:"max"`
}

type clusteringReport struct {
	Method      string          `json:"method"`
	Threshold   float64         `json:"threshold"`
	Clusters    []clusterReport `json:"clusters"`
	Bottlenecks [][2]string     `json:"bottlenecks"`
}

type clusterReport struct {
	Nodes             []string `json:"nodes"`
	ConductanceAtMost float64  `json:"conductance_at_most"`
}

type scheduleReport struct {
	LinksPerNode degrees `json:"links_per_node"`
	// Stretch is the most links on a shortest path between two neighbours.
	Stretch int         `json:"stretch"`
	Links   [][2]string `json:"links"`
}

// newInspection measures g. links is the schedule's subgraph, or nil.
func newInspection(g *graph.Graph, clusters cluster.Clustering, links *graph.Graph) inspection {
	bridges, cutNodes := g.Cuts()
	r := inspection{
		Nodes:             g.Len(),
		Edges:             g.EdgeCount(),
		Connected:         g.Connected(),
		Diameter:          g.Diameter(),
		Degree:            degreesOf(g),
		HereditaryDensity: g.HereditaryDensity(),
		Bridges:           edgeNames(g, bridges),
		CutNodes:          nodeNames(g, cutNodes),
		Clustering: clusteringReport{
			Method:      "approximate, by spectral cuts",
			Threshold:   clusters.Threshold,
			Bottlenecks: edgeNames(g, clusters.Bottlenecks),
		},
	}
	r.Density = r.Degree.Mean / float64(max(g.Len()-1, 1))
	for _, component := range g.Components() {
		r.Components = append(r.Components, nodeNames(g, component))
	}
	for _, c := range clusters.Clusters {
		r.Clustering.Clusters = append(r.Clustering.Clusters, clusterReport{nodeNames(g, c.Nodes), c.Conductance})
	}
	if links != nil {
		r.Schedule = &scheduleReport{degreesOf(links), stretchOf(g, links), edgeNames(g, links.Edges())}
	}
	return r
}

func degreesOf(g *graph.Graph) degrees {
	d := degrees{Min: g.Len(), Mean: 2 * float64(g.EdgeCount()) / float64(g.Len())}
	for u := range g.Len() {
		d.Min, d.Max = min(d.Min, g.Degree(u)), max(d.Max, g.Degree(u))
	}
	return d
}

func stretchOf(g, links *graph.Graph) int {
	longest := min(g.EdgeCount(), 1)
	for u := range g.Len() {
		if links.Degree(u) < g.Degree(u) {
			distances := links.Distances(u)
			for _, v := range g.Neighbors(u) {
				longest = max(longest, distances[v])
			}
		}
	}
	return longest
}

func nodeNames(g *graph.Graph, nodes []int) []string {
	names := make([]string, len(nodes))
	for i, u := range nodes {
		names[i] = g.Name(u)
	}
	return names
}

func edgeNames(g *graph.Graph, edges [][2]int) [][2]string {
	names := make([][2]string, len(edges))
	for i, e := range edges {
		names[i] = [2]string{g.Name(e[0]), g.Name(e[1])}
	}
	return names
}

// caption sums the report up in one line.
func (r inspection) caption() string {
	groups := count(len(r.Clustering.Clusters), "cluster")
	if r.Delays != nil {
		groups = count(len(r.Delays.Regions), "region")
	}
	caption := count(r.Nodes, "node") + ", " + count(r.Edges, "edge") + ", " + groups
	if !r.Connected {
		caption += fmt.Sprintf(", disconnected into %d parts", len(r.Components))
	}
	if s := r.Schedule; s != nil {
		caption += fmt.Sprintf(". The schedule keeps %s: %.1f a node, for %.1f neighbours", count(len(s.Links), "link"), s.LinksPerNode.Mean, r.Degree.Mean)
	}
	return caption + "."
}

func (r inspection) text() string {
	var b strings.Builder
	line := func(label, value string) { fmt.Fprintf(&b, "%-20s%s\n", label, value) }

	line("nodes", fmt.Sprint(r.Nodes))
	line("edges", fmt.Sprint(r.Edges))
	if r.Connected {
		line("connected", "yes")
		line("diameter", fmt.Sprint(r.Diameter))
	} else {
		line("connected", fmt.Sprintf("no: disconnected into %d components, and nothing passes between them", len(r.Components)))
		for _, component := range r.Components[:min(len(r.Components), maxListed)] {
			line("", count(len(component), "node")+": "+someOf(component))
		}
		line("diameter", fmt.Sprintf("%d, within a component", r.Diameter))
	}
	line("neighbours a node", r.Degree.String())
	line("density", fmt.Sprintf("%.3g of all pairs", r.Density))
	line("hereditary density", fmt.Sprint(r.HereditaryDensity))
	line("bridges", countAndList(joinEnds(r.Bridges)))
	line("cut nodes", countAndList(r.CutNodes))

	c := r.Clustering
	var sizes []int
	for _, found := range c.Clusters {
		sizes = append(sizes, len(found.Nodes))
	}
	line("clusters", fmt.Sprintf("%d (%s of conductance up to %.3g)", len(c.Clusters), c.Method, c.Threshold))
	line("nodes a cluster", fmt.Sprintf("%d to %d", slices.Min(sizes), slices.Max(sizes)))
	line("bottlenecks", countAndList(joinEnds(c.Bottlenecks)))

	if s := r.Schedule; s != nil {
		line("links", fmt.Sprintf("%d of %s (simulated)", len(s.Links), count(r.Edges, "edge")))
		line("links a node", s.LinksPerNode.String())
		line("hops to a neighbour", fmt.Sprintf("at most %d", s.Stretch))
	}
	if r.Delays != nil {
		r.Delays.print(line)
	}
	return b.String()
}

func (d degrees) String() string {
	return fmt.Sprintf("%.1f on average, from %d to %d", d.Mean, d.Min, d.Max)
}

func joinEnds(edges [][2]string) []string {
	joined := make([]string, len(edges))
	for i, e := range edges {
		joined[i] = e[0] + " -- " + e[1]
	}
	return joined
}

// maxListed is how many of a long list's items are printed.
const maxListed = 6

// someOf lists the first few items.
func someOf(items []string) string {
	if len(items) <= maxListed {
		return strings.Join(items, ", ")
	}
	return fmt.Sprintf("%s and %d more", strings.Join(items[:maxListed], ", "), len(items)-maxListed)
}

func countAndList(items []string) string {
	if len(items) == 0 {
		return "0"
	}
	return fmt.Sprintf("%d: %s", len(items), someOf(items))
}

// count returns, for instance, "1 node" or "2 nodes".
func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}
