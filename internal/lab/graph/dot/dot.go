// Package dot reads the nodes and edges of a graph in Graphviz's DOT language.
//
// gonum's parser has the grammar. It takes fewer spellings than Graphviz does, holds all
// that it has read, and recurses without a limit, so it is given the file respelled
// and in bounded pieces.
package dot

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	gonum "gonum.org/v1/gonum/graph/formats/dot"
	"gonum.org/v1/gonum/graph/formats/dot/ast"

	"github.com/earshot-go/earshot/internal/lab/graph"
)

// Parse is a [graph.DOTParser]. It ignores direction, ports and attributes.
func Parse(text string) (ids []string, edges [][2]int, err error) {
	w := walker{place: map[string]int{}}
	root := new(subgraph)
	err = inPieces(text, func(p piece) error {
		file, err := gonum.ParseString(p.text)
		if err != nil {
			return p.locate(err)
		}
		_, err = w.statements(root, file.Graphs[0].Stmts)
		return err
	})
	return w.ids, w.edges, err
}

var syntaxError = regexp.MustCompile(`(?s)^(\d+):\d+: error: .*; got: (?:unknown/invalid token )?(.*)`)

// locate rewords one of gonum's errors, whose type is internal, with the line in the file.
func (p piece) locate(err error) error {
	match := syntaxError.FindStringSubmatch(err.Error())
	if match == nil {
		return fmt.Errorf("line %d or after: %w", p.line, err)
	}
	line, _ := strconv.Atoi(match[1])
	got := match[2]
	if token, err := strconv.Unquote(got); err == nil && strings.HasPrefix(token, `"`) {
		got = strings.ReplaceAll(token, `\x00`, `", "`)
	}
	return fmt.Errorf("line %d: DOT does not allow %.60s here", p.line+line-1, got)
}

// A walker collects the nodes and edges of statements.
type walker struct {
	ids   []string
	place map[string]int
	edges [][2]int
}

// A subgraph with a name can be opened again, and then still has its nodes.
type subgraph struct {
	nodes    []int
	children map[string]*subgraph
}

// statements returns the nodes that they mention, each once.
func (w *walker) statements(parent *subgraph, statements []ast.Stmt) (mentioned []int, err error) {
	for _, statement := range statements {
		var from ast.Vertex
		var edge *ast.Edge
		switch s := statement.(type) {
		case *ast.NodeStmt:
			from = s.Node
		case *ast.Subgraph:
			from = s
		case *ast.EdgeStmt:
			from, edge = s.From, s.To
		default:
			continue
		}
		tails, err := w.vertex(parent, from, edge != nil)
		if err != nil {
			return nil, err
		}
		for mentioned = append(mentioned, tails...); edge != nil; edge = edge.To {
			heads, err := w.vertex(parent, edge.Vertex, true)
			if err != nil {
				return nil, err
			}
			if int64(len(w.edges))+int64(len(tails))*int64(len(heads)) > graph.MaxEdges {
				return nil, graph.ErrTooManyEdges
			}
			for _, u := range tails {
				for _, v := range heads {
					w.edges = append(w.edges, [2]int{u, v})
				}
			}
			if tails, mentioned = heads, append(mentioned, heads...); len(mentioned) > 2*graph.MaxNodes {
				mentioned = distinct(mentioned)
			}
		}
	}
	return distinct(mentioned), nil
}

// vertex returns the nodes of a list or a subgraph. As the end of an edge, a subgraph
// also stands for the nodes that it had before.
func (w *walker) vertex(parent *subgraph, v ast.Vertex, isEnd bool) ([]int, error) {
	if node, ok := v.(*ast.Node); ok {
		return w.nodes(node.ID)
	}
	s, ok := v.(*ast.Subgraph)
	if !ok {
		return nil, errors.New("an edge ends at neither a node nor a subgraph")
	}
	self := parent.children[s.ID]
	if self == nil {
		self = new(subgraph)
	}
	if s.ID != "" {
		if parent.children == nil {
			parent.children = map[string]*subgraph{}
		}
		parent.children[s.ID] = self
	}
	nodes, err := w.statements(self, s.Stmts)
	if self.nodes = append(self.nodes, nodes...); isEnd {
		self.nodes = distinct(self.nodes)
		nodes = slices.Clone(self.nodes)
	}
	return nodes, err
}

// nodes returns the places of the IDs that the scanner has joined into one.
func (w *walker) nodes(quoted string) ([]int, error) {
	list, err := strconv.Unquote(quoted)
	if err != nil {
		return nil, err
	}
	var nodes []int
	for id := range strings.SplitSeq(list, listSeparator) {
		place, known := w.place[id]
		if !known {
			if place = len(w.ids); place == graph.MaxNodes {
				return nil, graph.ErrTooManyNodes
			}
			w.place[id], w.ids = place, append(w.ids, id)
		}
		nodes = append(nodes, place)
	}
	return nodes, nil
}

func distinct(nodes []int) []int {
	slices.Sort(nodes)
	return slices.Compact(nodes)
}
