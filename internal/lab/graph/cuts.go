package graph

import "slices"

// Cuts returns the bridges and the cut nodes: the edges and the nodes whose
// loss alone would split their component. Both are in ascending order.
func (g *Graph) Cuts() (bridges [][2]int, cutNodes []int) {
	// Hopcroft and Tarjan's depth-first search. low is the least depth that a
	// node's subtree reaches by any edge but the one to the node's parent.
	depth := g.unvisited()
	var visit func(u, parent int) (low int)
	visit = func(u, parent int) int {
		low, parts := depth[u], 0
		if parent >= 0 {
			parts++
		}
		for _, v := range g.neighbors[u] {
			if depth[v] >= 0 {
				if v != parent {
					low = min(low, depth[v])
				}
				continue
			}
			depth[v] = depth[u] + 1
			reach := visit(v, u)
			low = min(low, reach)
			if reach >= depth[u] {
				parts++
			}
			if reach > depth[u] {
				bridges = append(bridges, [2]int{min(u, v), max(u, v)})
			}
		}
		if parts > 1 {
			cutNodes = append(cutNodes, u)
		}
		return low
	}
	for root := range g.Len() {
		if depth[root] < 0 {
			depth[root] = 0
			visit(root, -1)
		}
	}
	slices.SortFunc(bridges, func(a, b [2]int) int { return slices.Compare(a[:], b[:]) })
	slices.Sort(cutNodes)
	return bridges, cutNodes
}
