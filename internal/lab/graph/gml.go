package graph

import (
	"cmp"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"

	"github.com/earshot-go/earshot/internal/lab/textfile"
)

// gml reads the Graph Modelling Language, in which a list is keys and values in turn,
// and a value is a number, a string or a list in square brackets.
type gml struct {
	rest string
	line int

	open   []gmlList         // the graph, and the node or edge, that enclose the next word
	deeper int               // how many other lists are open
	values map[string]string // of the node or edge that is open
	graphs int

	nodes, groups []declaredNode
	edges         []namedEdge
}

type gmlList struct {
	key  string
	line int
}

// gmlKeys are the keys of a node or an edge that matter.
var gmlKeys = []string{"id", "label", "name", "isGroup", "source", "target"}

func parseGML(text string) (*Graph, error) {
	if !utf8.ValidString(text) { // GML's own encoding is Latin-1, which this one extends
		var err error
		if text, err = charmap.Windows1252.NewDecoder().String(text); err != nil {
			return nil, err
		}
	}
	doc := gml{rest: text, line: 1, values: map[string]string{}}
	for doc.skipSpace(); doc.rest != ""; doc.skipSpace() {
		if err := doc.next(); err != nil {
			return nil, err
		}
	}
	if len(doc.open) > 0 {
		list := doc.open[len(doc.open)-1]
		return nil, lineErrorf(list.line, `the file ends before the "]" of this %s`, list.key)
	}
	return doc.graph()
}

func (doc *gml) skipSpace() {
	for {
		rest := strings.TrimLeftFunc(doc.rest, textfile.IsBlank)
		doc.take(len(doc.rest) - len(rest))
		if !strings.HasPrefix(rest, "#") {
			return
		}
		comment, _, _ := strings.Cut(rest, "\n")
		doc.take(len(comment))
	}
}

func (doc *gml) take(n int) string {
	taken := doc.rest[:n]
	doc.rest, doc.line = doc.rest[n:], doc.line+strings.Count(taken, "\n")
	return taken
}

// GML has no escapes, but some writers put a backslash before a quote. Such a quote ends
// its string only where the line or the list ends, or a key and its value follow.
var afterGMLString = regexp.MustCompile(`^([ \t]*(\n|$|\][\s\]]|\]$)|[ \t]+[A-Za-z]\w*[ \t]+["\[\d+-])`)

// word takes a bracket, a string with its quotes, or whatever else comes before one or a space.
func (doc *gml) word() (string, error) {
	doc.skipSpace()
	if strings.HasPrefix(doc.rest, `"`) {
		for i := 1; i < len(doc.rest); i++ {
			if doc.rest[i] == '"' && (doc.rest[i-1] != '\\' || afterGMLString.MatchString(doc.rest[i+1:])) {
				return doc.take(i + 1), nil
			}
		}
		return "", lineErrorf(doc.line, "a quote is not closed")
	}
	end := strings.IndexFunc(doc.rest, func(r rune) bool { return r == '[' || r == ']' || r == '"' || textfile.IsBlank(r) })
	if end < 0 {
		return doc.take(len(doc.rest)), nil
	}
	return doc.take(max(end, 1)), nil
}

// next takes in a key and its value, or the end of a list.
func (doc *gml) next() error {
	line := doc.line
	key, err := doc.word()
	switch {
	case err != nil:
		return err
	case key == "]":
		return doc.end(line)
	case key == "[" || key[0] == '"' || isNumber(key):
		return lineErrorf(line, "%.40q stands where a key is due: a value with spaces needs quotes, and a quote in a string is &quot;", key)
	}
	value, err := doc.word()
	switch {
	case err != nil:
		return err
	case value == "" || value == "]":
		return lineErrorf(line, "the key %q has no value", key)
	case value == "[":
		return doc.start(key, line)
	case strings.EqualFold(key, "node") && len(doc.open) == 1, strings.EqualFold(key, "edge") && len(doc.open) == 1:
		return lineErrorf(line, `a "[" is due after %q`, key)
	}
	if len(doc.open) == 2 && doc.deeper == 0 && slices.Contains(gmlKeys, key) {
		return doc.keep(key, gmlText(value), line)
	}
	return nil
}

// keep notes a value of the open node or edge. Of several under one key, the first counts.
func (doc *gml) keep(key, value string, line int) error {
	if _, repeated := doc.values[key]; !repeated {
		doc.values[key] = value
		return nil
	}
	// Graphviz writes a node's id and name, and then its attributes, of which one may be called id.
	_, named := doc.values["name"]
	if list := doc.open[1]; list.key == "node" && key == "id" && !named || list.key == "edge" && (key == "source" || key == "target") {
		return lineErrorf(line, "a second %q in the %s on line %d", key, list.key, list.line)
	}
	return nil
}

// gmlText returns a string's text, or a number in its plainest form.
func gmlText(value string) string {
	if value[0] == '"' {
		return unescape(strings.ReplaceAll(value[1:len(value)-1], `\"`, `"`))
	}
	if number, err := strconv.Atoi(strings.TrimSuffix(value, ".0")); err == nil {
		return strconv.Itoa(number)
	}
	return value
}

func (doc *gml) start(key string, line int) error {
	key = strings.ToLower(key)
	element := key == "node" || key == "edge"
	switch {
	case element && (len(doc.open) != 1 || doc.deeper > 0):
		return lineErrorf(line, `this %s is not directly in the graph: a "]" above it is missing or extra`, key)
	case element:
		clear(doc.values)
	case key == "graph" && len(doc.open)+doc.deeper == 0:
		if doc.graphs++; doc.graphs > 1 {
			return lineErrorf(line, "a second graph: save each graph to a file of its own")
		}
	default:
		doc.deeper++
		return nil
	}
	doc.open = append(doc.open, gmlList{key, line})
	return nil
}

func (doc *gml) end(line int) error {
	if doc.deeper > 0 {
		doc.deeper--
		return nil
	}
	if len(doc.open) == 0 {
		return lineErrorf(line, `this "]" closes nothing`)
	}
	list, values := doc.open[len(doc.open)-1], doc.values
	doc.open = doc.open[:len(doc.open)-1]
	node := declaredNode{list.line, values["id"], cmp.Or(values["label"], values["name"])}
	switch {
	case list.key == "graph":
	case list.key == "edge" && (values["source"] == "" || values["target"] == ""):
		return lineErrorf(list.line, "the edge needs a source and a target")
	case list.key == "edge":
		doc.edges = append(doc.edges, namedEdge{list.line, [2]string{values["source"], values["target"]}})
	case node.id == "":
		return lineErrorf(list.line, "the node has no id")
	case values["isGroup"] == "1":
		doc.groups = append(doc.groups, node)
	default:
		doc.nodes = append(doc.nodes, node)
	}
	if len(doc.nodes) > MaxNodes {
		return ErrTooManyNodes
	}
	return nil
}

func (doc *gml) graph() (*Graph, error) {
	// A group is a box in a drawing. It counts only where an edge ends at it.
	ends := map[string]bool{}
	for _, e := range doc.edges {
		ends[e.ends[0]], ends[e.ends[1]] = true, true
	}
	var r roster
	for _, n := range append(doc.nodes, slices.DeleteFunc(doc.groups, func(n declaredNode) bool { return !ends[n.id] })...) {
		if err := r.declare(n); err != nil {
			return nil, err
		}
	}
	return r.graph(doc.edges)
}
