package graph

import (
	"bytes"
	"cmp"
	"encoding/json"
	"slices"
	"strconv"
	"strings"

	"github.com/earshot-go/earshot/internal/lab/textfile"
)

// nameOf returns the text of a string, and the JSON of anything else, such as the
// list that NetworkX writes for a tuple.
func nameOf(value json.RawMessage) (name jsonName, err error) {
	if len(value) == 0 || value[0] == 'n' {
		return name, nil
	}
	if err := textfile.CheckUTF8(string(value)); err != nil {
		return name, err
	}
	switch value[0] {
	case '"':
		err = json.Unmarshal(value, &name.text)
	case '[', '{':
		var compact bytes.Buffer
		err = json.Compact(&compact, value)
		name.text = compact.String()
	default:
		name = jsonName{strings.TrimSuffix(string(value), ".0"), isNumber(string(value))}
	}
	return name, err
}

// endOf is nameOf for a link's end, where d3 puts the whole node once it has drawn the graph.
func endOf(value json.RawMessage) (jsonName, error) {
	if len(value) > 0 && value[0] == '{' {
		var node jsonObject
		if err := json.Unmarshal(value, &node); err != nil {
			return jsonName{}, err
		}
		value = node.get("id", "key", "index", "name", "label")
	}
	return nameOf(value)
}

// graphOfLinks takes the links' ends for the nodes of a file that lists none.
func (doc *nodeLink) graphOfLinks() (*Graph, error) {
	var r roster
	for _, link := range doc.links {
		for _, end := range link.ends {
			if _, known := r.place[end]; known {
				continue
			}
			if err := r.declare(declaredNode{line: link.line, id: end}); err != nil {
				return nil, err
			}
		}
	}
	return r.graph(doc.links)
}

// graphOfNodes finds out how the links know the nodes: by one of their members, or by their
// places in the list from 0, as d3 has it by default. One way must serve all the links.
func (doc *nodeLink) graphOfNodes() (*Graph, error) {
	key := doc.linkedBy()
	var r roster
	for i, n := range doc.nodes {
		node := declaredNode{line: n.line, id: strconv.Itoa(i)}
		if key < 0 {
			for _, name := range n.keys {
				node.label = cmp.Or(node.label, name.text)
			}
		} else if node.id = n.keys[key].text; node.id == "" {
			return nil, lineErrorf(n.line, "the node has no %q, by which the links know the others", nodeKeys[key])
		}
		if err := r.declare(node); err != nil {
			return nil, err
		}
	}
	return r.graph(doc.links)
}

// linkedBy returns the first of nodeKeys whose value some link ends at, or -1 for none.
func (doc *nodeLink) linkedBy() int {
	for key, member := range nodeKeys {
		values := map[string]bool{}
		for _, n := range doc.nodes {
			// Among links that end at numbers, the name "2" is for show, and does not mean the 2.
			if name := n.keys[key]; name.number || doc.textEnded || member == "id" || member == "key" {
				values[name.text] = true
			}
		}
		if slices.ContainsFunc(doc.links, func(link namedEdge) bool { return values[link.ends[0]] || values[link.ends[1]] }) {
			return key
		}
	}
	if doc.textEnded && doc.nodes[0].keys[0].text != "" {
		return 0 // "0" is no place, so this leads to the error
	}
	return -1
}
