package graph

import (
	"cmp"
	"errors"
	"fmt"
	"html"
	"regexp"
	"slices"
	"strings"
)

// namedEdge is an edge as a file gives it.
type namedEdge struct {
	line int
	ends [2]string
}

// fromNames builds the graph of the edges' ends and of any further nodes.
func fromNames(edges []namedEdge, nodes []string) (*Graph, error) {
	var names []string
	index := map[string]int{}
	place := func(name string) int {
		i, known := index[name]
		if !known {
			i, names = len(names), append(names, name)
			index[name] = i
		}
		return i
	}
	for _, name := range nodes {
		place(name)
	}
	numbered := make([][2]int, len(edges))
	for i, e := range edges {
		numbered[i] = [2]int{place(e.ends[0]), place(e.ends[1])}
	}
	return inOrder(names, numbered)
}

// inOrder builds a graph, and renumbers its nodes and the edges by the names, which all differ.
func inOrder(names []string, edges [][2]int) (*Graph, error) {
	switch {
	case len(names) == 0:
		return nil, errors.New("the file has no nodes or edges")
	case len(names) > MaxNodes:
		return nil, ErrTooManyNodes
	case len(edges) > MaxEdges:
		return nil, ErrTooManyEdges
	}
	// Shorter names come first, which puts numbers in their order.
	order := func(a, b string) int { return cmp.Or(cmp.Compare(len(a), len(b)), cmp.Compare(a, b)) }
	sorted, place := slices.SortedFunc(slices.Values(names), order), make([]int, len(names))
	for i, name := range names {
		place[i], _ = slices.BinarySearchFunc(sorted, name, order)
	}
	for i, e := range edges {
		edges[i] = [2]int{place[e[0]], place[e[1]]}
	}
	g := New(len(names), edges)
	g.names = sorted
	return g, nil
}

// A declaredNode has an ID, by which the file's edges know it, and maybe a label for people.
type declaredNode struct {
	line      int
	id, label string
}

// maxLabel is the longest label, in bytes, that serves as a name. A name has to fit a node's ID.
const maxLabel = 200

// fromDeclared names each node by its label, or else its ID. Nodes that share a label
// stay apart, as "label (ID)". The edges' ends are places among the nodes.
func fromDeclared(nodes []declaredNode, edges [][2]int) (*Graph, error) {
	names, bearers := make([]string, len(nodes)), map[string]int{}
	for i, n := range nodes {
		label, err := cleanName(n.label)
		if (label == "" || len(label) > maxLabel) && err == nil {
			label, err = cleanName(n.id)
		}
		if label == "" && err == nil {
			err = errors.New("a node's name is empty")
		}
		if err != nil {
			return nil, lineErrorf(n.line, "%w", err)
		}
		names[i] = label
		bearers[label]++
	}
	for i, n := range nodes {
		if bearers[names[i]] == 1 {
			continue
		}
		id, err := cleanName(n.id)
		if err != nil {
			return nil, lineErrorf(n.line, "%w", err)
		}
		if names[i] = fmt.Sprintf("%s (%s)", names[i], id); bearers[names[i]] > 0 {
			return nil, lineErrorf(n.line, "two nodes would both be named %q: give them names that differ more", names[i])
		}
		bearers[names[i]] = 1
	}
	return inOrder(names, edges)
}

// A roster collects the nodes that a file declares.
type roster struct {
	nodes []declaredNode
	place map[string]int // by ID
}

func (r *roster) declare(n declaredNode) error {
	if earlier, repeated := r.place[n.id]; repeated {
		return lineErrorf(n.line, "node %q was already declared on line %d", n.id, r.nodes[earlier].line)
	}
	if len(r.nodes) == MaxNodes {
		return ErrTooManyNodes
	}
	if r.place == nil {
		r.place = map[string]int{}
	}
	r.place[n.id], r.nodes = len(r.nodes), append(r.nodes, n)
	return nil
}

// graph joins the nodes by edges that give their IDs.
func (r *roster) graph(edges []namedEdge) (*Graph, error) {
	numbered := make([][2]int, len(edges))
	for i, e := range edges {
		for j, end := range e.ends {
			var declared bool
			if numbered[i][j], declared = r.place[end]; !declared {
				return nil, lineErrorf(e.line, "the edge ends at %q, but no node has that id", end)
			}
		}
	}
	return fromDeclared(r.nodes, numbered)
}

var entity = regexp.MustCompile(`&#?\w+;`)

// unescape replaces HTML's character entities. It leaves "R&D" and "a&copy" as they are.
func unescape(s string) string {
	if !strings.Contains(s, "&") {
		return s
	}
	return entity.ReplaceAllStringFunc(s, html.UnescapeString)
}
