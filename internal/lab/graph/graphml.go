package graph

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/htmlindex"

	"github.com/earshot-go/earshot/internal/lab/textfile"
)

// graphML collects the nodes and edges of a GraphML document.
type graphML struct {
	decoder  *xml.Decoder
	open     []string        // the elements that enclose the next token
	parents  []string        // the IDs of the nodes among them
	declared map[string]int  // each node's line
	groups   map[string]bool // nodes that hold a nested graph
	edges    []namedEdge
	graphs   int
}

// parseGraphML names each node by its id. It ignores direction and data, and
// flattens nested graphs.
func parseGraphML(text string) (*Graph, error) {
	text, err := fromDeclaredEncoding(text)
	if err != nil {
		return nil, err
	}
	doc := graphML{decoder: xml.NewDecoder(strings.NewReader(text)), declared: map[string]int{}, groups: map[string]bool{}}
	doc.decoder.Entity = xml.HTMLEntity
	doc.decoder.CharsetReader = func(_ string, decoded io.Reader) (io.Reader, error) { return decoded, nil }
	for {
		line, _ := doc.decoder.InputPos()
		err := doc.next(line)
		if syntax, ok := errors.AsType[*xml.SyntaxError](err); ok {
			return nil, lineErrorf(syntax.Line, "bad XML: %s", syntax.Msg)
		}
		if errors.Is(err, io.EOF) {
			return doc.graph()
		}
		if err != nil {
			return nil, lineErrorf(line, "%w", err)
		}
	}
}

var xmlEncoding = regexp.MustCompile(`^\s*<\?xml[^>]*encoding\s*=\s*["']([^"']+)`)

// fromDeclaredEncoding applies the XML declaration's encoding, unless the text
// is UTF-8 already: editors convert a file and leave its declaration behind.
func fromDeclaredEncoding(text string) (string, error) {
	match := xmlEncoding.FindStringSubmatch(text)
	if match == nil || utf8.ValidString(text) || strings.HasPrefix(strings.ToLower(match[1]), "utf") {
		return text, nil
	}
	encoding, err := htmlindex.Get(match[1])
	if err != nil {
		return "", lineErrorf(1, "unknown encoding %q: save the file as UTF-8", match[1])
	}
	return encoding.NewDecoder().String(text)
}

// next takes in one token, which starts on the given line.
func (doc *graphML) next(line int) error {
	token, err := doc.decoder.Token()
	switch token := token.(type) {
	case xml.StartElement:
		return doc.start(token, line)
	case xml.EndElement:
		doc.open = doc.open[:len(doc.open)-1]
		if token.Name.Local == "node" {
			doc.parents = doc.parents[:len(doc.parents)-1]
		}
	}
	return err
}

func (doc *graphML) start(element xml.StartElement, line int) error {
	tag := element.Name.Local
	if len(doc.open) == 0 && tag != "graphml" {
		return fmt.Errorf("the document is <%s>, not <graphml>: %s", tag, formatAdvice)
	}
	switch tag {
	case "graphml":
	case "graph":
		if len(doc.parents) > 0 {
			doc.groups[doc.parents[len(doc.parents)-1]] = true
		} else if doc.graphs++; doc.graphs > 1 {
			return errors.New("a second <graph>: save each graph to a file of its own")
		}
	case "node":
		id, err := nameIn(element, "id")
		if err != nil {
			return err
		}
		if first, repeated := doc.declared[id]; repeated {
			return fmt.Errorf("node %q was already declared on line %d", id, first)
		}
		doc.declared[id] = line
		doc.parents = append(doc.parents, id)
	case "edge":
		edge := namedEdge{line: line}
		for i, attribute := range []string{"source", "target"} {
			var err error
			if edge.ends[i], err = nameIn(element, attribute); err != nil {
				return err
			}
		}
		doc.edges = append(doc.edges, edge)
	case "hyperedge", "locator":
		return fmt.Errorf("<%s> is not supported: give each link as an <edge> in this file", tag)
	default:
		if strings.EqualFold(tag, "node") || strings.EqualFold(tag, "edge") {
			return fmt.Errorf("<%s> must be in lower case", tag)
		}
		return doc.decoder.Skip()
	}
	doc.open = append(doc.open, tag)
	return nil
}

// nameIn returns the node name in one of an element's attributes.
func nameIn(element xml.StartElement, attribute string) (string, error) {
	for _, a := range element.Attr {
		if name := textfile.Trim(a.Value); a.Name.Local == attribute && name != "" {
			return cleanName(name)
		}
	}
	return "", fmt.Errorf("<%s> has no %s", element.Name.Local, attribute)
}

func (doc *graphML) graph() (*Graph, error) {
	for _, e := range doc.edges {
		for _, end := range e.ends {
			if _, ok := doc.declared[end]; !ok {
				return nil, lineErrorf(e.line, "the edge ends at %q, but no <node> has that id", end)
			}
		}
	}
	// A group is a box in a drawing. It counts only where an edge ends at it.
	var nodes []string
	for id := range doc.declared {
		if !doc.groups[id] {
			nodes = append(nodes, id)
		}
	}
	return fromNames(doc.edges, nodes)
}
