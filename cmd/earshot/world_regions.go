package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/earshot-go/earshot/internal/lab/graph"
)

// regionsFound is the nodes' own views, joined.
type regionsFound struct {
	list []regionReport
	of   []int // each node's place in list
}

// A regionReport is one region, in the shape of inspect's JSON.
type regionReport struct {
	// Name lists the matrix's regions that the nodes are in. With no matrix it is a node's.
	Name  string   `json:"name"`
	Nodes []string `json:"nodes"`

	first int
}

// findRegions joins every two neighbours that take each other for near.
func (w *world) findRegions() regionsFound {
	isNear := func(u, v int) bool {
		status := w.sim.Nodes[u].Engine.Status(w.sim.Nodes[v].Key)
		return status.Usable() && !status.Far
	}
	near := slices.DeleteFunc(w.Edges(), func(e [2]int) bool { return !isNear(e[0], e[1]) || !isNear(e[1], e[0]) })
	parts := graph.New(w.Len(), near).Components()
	slices.SortFunc(parts, func(a, b []int) int { return slices.Min(a) - slices.Min(b) })
	found := regionsFound{of: make([]int, w.Len())}
	for i, nodes := range parts {
		slices.Sort(nodes)
		var given []string
		for _, u := range nodes {
			if found.of[u] = i; w.RegionOf != nil && !slices.Contains(given, w.Regions[w.RegionOf[u]]) {
				given = append(given, w.Regions[w.RegionOf[u]])
			}
		}
		name := strings.Join(given, " + ")
		if name == "" {
			name = w.Name(nodes[0])
		}
		found.list = append(found.list, regionReport{name, nodeNames(w.Graph, nodes), nodes[0]})
	}
	return found
}

// maxRegionsListed is how many regions get a line of text.
const maxRegionsListed = 12

// describeRegions returns a line for each of the first regions.
func describeRegions(regions []regionReport) []string {
	var lines []string
	for _, r := range regions[:min(len(regions), maxRegionsListed)] {
		lines = append(lines, fmt.Sprintf("%s, %s: %s", r.Name, count(len(r.Nodes), "node"), someOf(r.Nodes)))
	}
	if more := len(regions) - len(lines); more > 0 {
		lines = append(lines, fmt.Sprintf("and %d more", more))
	}
	return lines
}
