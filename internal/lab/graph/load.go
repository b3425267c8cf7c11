package graph

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"

	"github.com/earshot-go/earshot/internal/lab/textfile"
)

// maxFileSize bounds a graph file, in bytes.
const maxFileSize = 128 << 20

// Load generates the graph that a spec describes (see [Specs]), or reads an
// edge list or a GraphML file. Only gnp uses the seed. A file's nodes are
// numbered in the order of their names, so the order of its lines is of no
// consequence.
func Load(specOrFile string, seed uint64) (*Graph, error) {
	g, err := load(specOrFile, seed)
	if err != nil {
		return nil, fmt.Errorf("graph %q: %w", specOrFile, err)
	}
	return g, nil
}

func load(specOrFile string, seed uint64) (*Graph, error) {
	family, _, hasArgs := strings.Cut(specOrFile, ":")
	if form, known := formOf(family); known && hasArgs {
		return generate(specOrFile, form, seed)
	}
	text, err := textfile.Read(specOrFile, maxFileSize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w, and it is none of %s", fs.ErrNotExist, Specs)
	}
	if err != nil {
		return nil, err
	}
	if strings.HasPrefix(textfile.Trim(text), "<") {
		return parseGraphML(text)
	}
	return parseEdgeList(text)
}

// namedEdge is an edge as a file gives it.
type namedEdge struct {
	line int
	ends [2]string
}

// fromNames builds the graph of the edges' ends and of any further nodes.
func fromNames(edges []namedEdge, nodes []string) (*Graph, error) {
	index := map[string]int{}
	for _, name := range nodes {
		index[name] = 0
	}
	for _, e := range edges {
		index[e.ends[0]], index[e.ends[1]] = 0, 0
	}
	switch {
	case len(index) == 0:
		return nil, errors.New("the file has no nodes or edges")
	case len(index) > MaxNodes:
		return nil, errTooManyNodes
	case len(edges) > MaxEdges:
		return nil, errTooManyEdges
	}
	// Shorter names come first, which puts numbers in their order.
	names := slices.SortedFunc(maps.Keys(index), func(a, b string) int {
		return cmp.Or(cmp.Compare(len(a), len(b)), cmp.Compare(a, b))
	})
	for i, name := range names {
		index[name] = i
	}
	numbered := make([][2]int, len(edges))
	for i, e := range edges {
		numbered[i] = [2]int{index[e.ends[0]], index[e.ends[1]]}
	}
	g := New(len(names), numbered)
	g.names = names
	return g, nil
}

func lineErrorf(line int, format string, args ...any) error {
	return fmt.Errorf("line %d: %w", line, fmt.Errorf(format, args...))
}
