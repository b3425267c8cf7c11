package graph

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/earshot-go/earshot/internal/lab/textfile"
)

// maxFileSize bounds a graph file, in bytes.
const maxFileSize = 128 << 20

// Load generates the graph that a spec describes (see [Specs]), or reads a file
// in any format but DOT. Only gnp uses the seed. A file's nodes are numbered in
// the order of their names, so the order of its lines is of no consequence.
func Load(specOrFile string, seed uint64) (*Graph, error) { return LoadWithDOT(specOrFile, seed, nil) }

// A DOTParser returns the IDs of a DOT graph's nodes, and its edges as places among them.
// The caller brings it, since it needs a library that users' tests are not to link.
type DOTParser func(text string) (ids []string, edges [][2]int, err error)

// LoadWithDOT is [Load] for DOT files too.
func LoadWithDOT(specOrFile string, seed uint64, dot DOTParser) (*Graph, error) {
	g, err := load(specOrFile, seed, dot)
	if err != nil {
		return nil, fmt.Errorf("graph %q: %w", specOrFile, err)
	}
	return g, nil
}

func load(specOrFile string, seed uint64, dot DOTParser) (*Graph, error) {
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
	return formatOf(specOrFile, text, dot).read(text)
}

func lineErrorf(line int, format string, args ...any) error {
	return fmt.Errorf("line %d: %w", line, fmt.Errorf(format, args...))
}

// lineAt returns the number of the line that holds a byte of the text.
func lineAt(text string, offset int) int { return 1 + strings.Count(text[:offset], "\n") }
