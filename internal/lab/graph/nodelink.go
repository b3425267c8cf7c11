package graph

import (
	"encoding/json"
	"errors"
	"regexp"
	"strconv"
	"strings"
)

// nodeLink reads the JSON of NetworkX, d3 and Gephi: a list of nodes, and a list of
// links that each have a source and a target.
type nodeLink struct {
	text    string
	decoder *json.Decoder
	// line is that of the offset, which only moves forward.
	line, offset int

	nodes     []jsonNode
	links     []namedEdge
	textEnded bool // some link's end is not a number
}

// nodeKeys are the members by which links may know a node, the likelier first.
var nodeKeys = [...]string{"id", "key", "name", "label"}

type jsonNode struct {
	line int
	keys [len(nodeKeys)]jsonName
}

// A jsonName is a value that names a node. Its text is empty if there is none.
type jsonName struct {
	text   string
	number bool
}

func parseNodeLink(text string) (*Graph, error) {
	line, text := firstLine(text) // comments may stand above the JSON
	text = strings.Repeat("\n", line-1) + strictJSON(text)
	// The decoder below meets no syntax error, and no nesting deep enough to harm it.
	if !json.Valid([]byte(text)) {
		err := json.Unmarshal([]byte(text), new(struct{}))
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			return nil, lineErrorf(lineAt(text, max(int(syntax.Offset)-1, 0)), "%w", err)
		}
		return nil, err
	}
	doc := nodeLink{text: text, decoder: json.NewDecoder(strings.NewReader(text)), line: 1}
	var err error
	if doc.peek() == '[' {
		err = doc.each("the file", doc.readLink)
	} else {
		err = doc.readMembers()
	}
	if err != nil {
		return nil, err
	}
	if len(doc.nodes) == 0 {
		return doc.graphOfLinks()
	}
	return doc.graphOfNodes()
}

var notJSON = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|NaN|-?Infinity`)

// strictJSON puts null for the numbers that Python writes and JSON lacks.
func strictJSON(text string) string {
	if !strings.Contains(text, "NaN") && !strings.Contains(text, "Infinity") {
		return text
	}
	return notJSON.ReplaceAllStringFunc(text, func(match string) string {
		if match[0] == '"' {
			return match
		}
		return "null"
	})
}

// peek moves line to the next value, and returns its first byte.
func (doc *nodeLink) peek() byte {
	rest := strings.TrimLeft(doc.text[doc.decoder.InputOffset():], " \t\n,:")
	offset := len(doc.text) - len(rest)
	doc.line, doc.offset = doc.line+strings.Count(doc.text[doc.offset:offset], "\n"), offset
	return rest[0]
}

func (doc *nodeLink) readMembers() error {
	if _, err := doc.decoder.Token(); err != nil {
		return err
	}
	found := false
	for doc.decoder.More() {
		token, err := doc.decoder.Token()
		key, _ := token.(string)
		switch key = strings.ToLower(key); {
		case err != nil:
		case key == "nodes" || key == "vertices":
			err = doc.each(strconv.Quote(key), doc.readNode)
		case key == "links" || key == "edges":
			earlier := len(doc.links)
			if found, err = true, doc.each(strconv.Quote(key), doc.readLink); err == nil && earlier > 0 && len(doc.links) > earlier {
				err = lineErrorf(doc.links[earlier].line, `this is a second list of "links" or "edges": keep one`)
			}
		default:
			err = doc.decoder.Decode(new(json.RawMessage))
		}
		if err != nil {
			return err
		}
	}
	if !found {
		line, _ := firstLine(doc.text)
		return lineErrorf(line, `the object has no "links" or "edges", so it is not node-link JSON: %s`, formatAdvice)
	}
	return nil
}

// each reads the elements of the list that comes next.
func (doc *nodeLink) each(what string, read func(first byte) error) error {
	if doc.peek() != '[' {
		return lineErrorf(doc.line, "%s is not a list", what)
	}
	_, err := doc.decoder.Token()
	for err == nil && doc.decoder.More() {
		if err = read(doc.peek()); err != nil {
			return lineErrorf(doc.line, "%w", err)
		}
	}
	if err == nil {
		_, err = doc.decoder.Token()
	}
	return err
}

// jsonObject has an object's members. Unlike a struct, it tells "id" from "ID".
type jsonObject map[string]json.RawMessage

// get returns the first of the members that there is, under its own name or else in capitals.
func (o jsonObject) get(names ...string) json.RawMessage {
	for _, name := range names {
		if value, found := o[name]; found {
			return value
		}
		for _, spelling := range []string{strings.ToUpper(name[:1]) + name[1:], strings.ToUpper(name)} {
			if value, found := o[spelling]; found {
				return value
			}
		}
	}
	return nil
}

// readNode takes an object, or a name alone.
func (doc *nodeLink) readNode(first byte) (err error) {
	if len(doc.nodes) == MaxNodes {
		return ErrTooManyNodes
	}
	members, n := jsonObject{}, jsonNode{line: doc.line}
	if first == '{' {
		err = doc.decoder.Decode(&members)
	} else {
		var name json.RawMessage
		err = doc.decoder.Decode(&name)
		members["id"] = name
	}
	for i, key := range nodeKeys {
		if err == nil {
			n.keys[i], err = nameOf(members.get(key))
		}
	}
	doc.nodes = append(doc.nodes, n)
	return err
}

// readLink takes an object, or a pair of ends.
func (doc *nodeLink) readLink(first byte) error {
	if len(doc.links) == MaxEdges {
		return ErrTooManyEdges
	}
	var ends []json.RawMessage
	switch first {
	case '{':
		var members jsonObject
		if err := doc.decoder.Decode(&members); err != nil {
			return err
		}
		ends = append(ends, members.get("source", "from"), members.get("target", "to"))
	case '[':
		if err := doc.decoder.Decode(&ends); err != nil {
			return err
		}
	}
	link := namedEdge{line: doc.line}
	for i := range link.ends {
		var name jsonName
		if len(ends) == 2 {
			var err error
			if name, err = endOf(ends[i]); err != nil {
				return err
			}
		}
		if name.text == "" {
			return errors.New(`a link needs a "source" and a "target"`)
		}
		link.ends[i], doc.textEnded = name.text, doc.textEnded || !name.number
	}
	doc.links = append(doc.links, link)
	return nil
}
