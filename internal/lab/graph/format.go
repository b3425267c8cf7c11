package graph

import (
	"errors"
	"fmt"
	"iter"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/earshot-go/earshot/internal/lab/textfile"
)

// A format is a kind of graph file. Those with one edge a row have list, and the others parse.
type format struct {
	name  string
	parse func(text string) (*Graph, error)
	list  func(text string) (*edgeList, error)
}

const (
	formatAdvice = "save the graph as an edge list, GraphML, GML, DOT, Pajek or node-link JSON"
	// headSize is how much of a file's text, after any comments, decides its format.
	headSize = 64 << 10
)

var (
	jsonStart  = regexp.MustCompile(`^(\{\s*("|'|\}\s*$|\w+\s*:\s*[\[{]|//|/\*)|\[\s*(\{|\[\s*["\d]|\]\s*$))`)
	gmlStart   = regexp.MustCompile(`^(\s*(#.*\n|\w+\s+("[^"]*"|[\w.]+\s)))*\s*(?i:graph)\s*\[\s*(\]|#|\w+[\s\["]|$)`)
	pajekStart = regexp.MustCompile(`(?i)^\*\s*(vertices|network|(edges|arcs)\s*\n)\b`)
	dotStart   = regexp.MustCompile(`(?i)^` + dotGap + `(strict\b` + dotGap + `)?(di)?graph\b` + dotGap + `("(\\.|[^"\\])*"|[^\s{,;|]*)` + dotGap + `\{`)
	// tgfDivider is the line between the nodes and the edges of the Trivial Graph Format.
	tgfDivider = regexp.MustCompile(`\n#[ \t]*(\n|$)`)
	// graphEdge is a line of NetworkX's edge list, from a node whose name is "graph".
	graphEdge = regexp.MustCompile(`^\w+\s\S+\s\{('.*)?\}\s*\n\s*\S`)
)

// dotGap matches what DOT allows between two words.
const dotGap = `(\s|//.*\n|#.*\n|/\*(?s:.*?)\*/)*`

// unread are formats that are refused by name, since some would pass for an edge list.
var unread = []struct {
	name  string
	start *regexp.Regexp
}{
	{"DIMACS", regexp.MustCompile(`^(c(\s.*)?\n)*p\s+[a-z]+\s+\d+\s+\d+\s*\n(c(\s.*)?\n)*[aen]\s+\d+\s`)},
	{"GDF", regexp.MustCompile(`(?i)^nodedef>`)},
	{"graph6", regexp.MustCompile(`^>>(graph|sparse|digraph)6<<`)},
	{"LEDA", regexp.MustCompile(`^LEDA\.GRAPH`)},
	{"Mermaid", regexp.MustCompile(`^(graph|flowchart) +(TB|TD|BT|LR|RL)\b.*\n.*(-->|---)`)},
	{"Tulip", regexp.MustCompile(`^\(tlp\s`)},
	{"UCINET DL", regexp.MustCompile(`(?i)^dl[\s,]+(n|nr|format)\s*=`)},
	{"VNA", regexp.MustCompile(`(?i)^\*(node|tie) data`)},
}

// formatOf goes by the text. The file's name counts only for formats whose text
// could also be an edge list.
func formatOf(path, text string, dot DOTParser) format {
	_, head := firstLine(text)
	head = head[:min(len(head), headSize)]
	extension := strings.ToLower(filepath.Ext(path))
	switch {
	case strings.HasPrefix(textfile.Trim(text), "<"):
		return format{name: "GraphML", parse: parseGraphML}
	case jsonStart.MatchString(head):
		return format{name: "JSON", parse: parseNodeLink}
	case dotStart.MatchString(head) && !graphEdge.MatchString(head):
		return format{name: "DOT", parse: dot.parse}
	case gmlStart.MatchString(head):
		return format{name: "GML", parse: parseGML}
	case pajekStart.MatchString(head):
		return format{name: "Pajek", parse: parsePajek}
	case matrixMarketBanner(text) != nil:
		return format{name: "Matrix Market", list: readMatrixMarket}
	}
	for _, f := range unread {
		if f.start.MatchString(head) {
			return refused(f.name)
		}
	}
	if extension == ".lgl" && strings.HasPrefix(text, "#") {
		return refused("LGL")
	}
	if extension == ".tgf" && tgfDivider.MatchString(text) {
		return refused("TGF")
	}
	if parse := adjacencyParser(extension, text); parse != nil {
		return format{name: "an adjacency list", parse: parse}
	}
	return format{list: readEdgeList}
}

func refused(name string) format {
	return format{name: name, parse: func(text string) (*Graph, error) {
		line, _ := firstLine(text)
		return nil, lineErrorf(line, "this format is not read: %s", formatAdvice)
	}}
}

func (f format) read(text string) (g *Graph, err error) {
	if f.parse != nil {
		g, err = f.parse(text)
	} else if list, listErr := f.list(text); listErr != nil {
		err = listErr
	} else {
		g, err = list.graph()
	}
	if err != nil && f.name != "" {
		err = fmt.Errorf("read as %s: %w", f.name, err)
	}
	return g, err
}

func (dot DOTParser) parse(text string) (*Graph, error) {
	if dot == nil {
		return nil, errors.New("only the earshot command reads DOT: save the graph as an edge list, GraphML, GML, Pajek or node-link JSON")
	}
	ids, edges, err := dot(text)
	if err != nil {
		return nil, err
	}
	nodes := make([]declaredNode, len(ids))
	for i, id := range ids {
		if textfile.Trim(id) == "" {
			id = strconv.Quote(id)
		}
		nodes[i] = declaredNode{id: strconv.Itoa(i + 1), label: id}
	}
	return fromDeclared(nodes, edges)
}

// firstLine returns the number of the first line that is neither blank nor a
// comment, and the text from there on.
func firstLine(text string) (number int, rest string) {
	for number := range textfile.Lines(text) {
		for range number - 1 {
			_, text, _ = strings.Cut(text, "\n")
		}
		return number, strings.TrimLeftFunc(text, textfile.IsBlank)
	}
	return 1, ""
}

// preamble yields the comments above the first other line, trimmed.
func preamble(text string) iter.Seq[string] {
	return func(yield func(string) bool) {
		_, rest := firstLine(text)
		for line := range strings.Lines(text[:len(text)-len(rest)]) {
			if !yield(textfile.Trim(line)) {
				return
			}
		}
	}
}
