package graph

import (
	"slices"
	"strings"

	"github.com/earshot-go/earshot/internal/lab/textfile"
)

// adjacencyParser returns the parser for an adjacency list, or nil if the text is none.
// With a node and its neighbours on each line, "1 2 3" could be an edge and its weight,
// so that form needs the word of the file's name, or NetworkX's heading.
func adjacencyParser(extension, text string) func(string) (*Graph, error) {
	if hasNeighbourLines(text) {
		return parseMultiline
	}
	byNetworkX := slices.ContainsFunc(slices.Collect(preamble(text)), func(line string) bool { return strings.HasPrefix(line, "# GMT ") })
	named := strings.HasSuffix(extension, "adjlist")
	if !byNetworkX && !named {
		return nil
	}
	d := chooseDialect(text, true)
	rows, err := d.splitRows(text)
	if err != nil || len(rows) == 0 || isHeader(rows[0]) {
		return nil
	}
	if starts := (table{rows: rows}).rowsByFirstCell(); starts != nil {
		if !byNetworkX {
			starts = nil
		}
		return func(string) (*Graph, error) { return d.adjacencyList(rows, starts) }
	}
	if _, err := parseMultiline(text); err == nil {
		return parseMultiline
	}
	if named {
		return func(string) (*Graph, error) { return d.adjacencyList(rows, nil) }
	}
	return nil
}

// adjacencyList reads a node and then its neighbours from each row. If starts is not
// nil, every neighbour must be in it: NetworkX gives each node a row.
func (d dialect) adjacencyList(rows []row, starts map[string]row) (*Graph, error) {
	var edges []namedEdge
	for _, r := range rows {
		r.cells[0].text = strings.TrimSuffix(r.cells[0].text, ":")
		var node string
		for i, c := range r.cells {
			if i > 0 && c.text == "" {
				continue
			}
			if err := d.checkCell(c); err != nil {
				return nil, lineErrorf(r.line, "%w", err)
			}
			if _, listed := starts[c.text]; isSyntax(c) || starts != nil && !listed {
				return nil, lineErrorf(r.line, "%q may be a piece of a name: put names that hold the separator in double quotes", c.text)
			}
			name, err := cleanName(c.text)
			if err != nil {
				return nil, lineErrorf(r.line, "%w", err)
			}
			if i == 0 {
				node = name
			}
			edges = append(edges, namedEdge{r.line, [2]string{node, name}})
		}
		if len(edges) > MaxEdges+MaxNodes {
			return nil, ErrTooManyEdges
		}
	}
	if err := checkSpellings(edges); err != nil {
		return nil, err
	}
	return fromNames(edges, nil)
}

// hasNeighbourLines reports whether the text starts as NetworkX's multiline adjacency
// list does: after a name and a count, a line with one name and a dictionary.
func hasNeighbourLines(text string) bool {
	due, seen := 0, 0
	for _, line := range textfile.Lines(text) {
		name, detail := cutDetail(line)
		if due > 0 {
			// "a b {}" is a line of an edge list, unless "a b" is a node with a count of its own.
			return strings.HasPrefix(detail, "{") && (!strings.ContainsAny(name, separators) || hasCount(text, name))
		}
		if due, seen = wholeNumber(detail), seen+1; due < 0 || seen > MaxNodes {
			break
		}
	}
	return false
}

func hasCount(text, node string) bool {
	for _, line := range textfile.Lines(text) {
		if name, detail := cutDetail(line); name == node && wholeNumber(detail) >= 0 {
			return true
		}
	}
	return false
}

const separators = " \t,;|"

// cutDetail takes a dictionary or a number off the end of a line, if there is one after a name.
func cutDetail(line string) (name, detail string) {
	line = strings.TrimRight(textfile.Trim(line), separators)
	if at := strings.Index(line, " # "); at >= 0 && standsApart(line[at+1:]) && !strings.HasSuffix(line, "}") {
		line = textfile.Trim(line[:at])
	}
	at := strings.LastIndexAny(line, separators) + 1
	if strings.HasSuffix(line, "}") {
		if at = strings.Index(line, "{'"); at < 0 {
			at = strings.Index(line, "{")
		}
	} else if !isNumber(line[at:]) {
		at = 0
	}
	if at <= 0 || !strings.Contains(separators, line[at-1:at]) {
		return line, ""
	}
	return strings.TrimRight(line[:at], separators), line[at:]
}

// parseMultiline reads a line with a node and its count of neighbours, then a line for each of them.
func parseMultiline(text string) (*Graph, error) {
	var edges []namedEdge
	var nodes []string
	var nodeLine, due int
	weighted := false // a number follows each neighbour, in place of a dictionary
	for number, line := range textfile.Lines(text) {
		name, detail := cutDetail(line)
		if quoted, rest, closed := cutQuoted(name); closed && rest == "" {
			name = quoted
		}
		name, err := cleanName(name)
		switch {
		case err != nil:
			return nil, lineErrorf(number, "%w", err)
		case name == "":
			return nil, lineErrorf(number, "a node's name is empty")
		case len(edges) > MaxEdges:
			return nil, ErrTooManyEdges
		case due == 0:
			if due = wholeNumber(detail); due < 0 {
				return nil, lineErrorf(number, "a node and its count of neighbours are due here, by the count on line %d", nodeLine)
			}
			nodes, nodeLine = append(nodes, name), number
		case len(edges) > 0 && isNumber(detail) != weighted:
			return nil, lineErrorf(number, "a neighbour is due here, by the count on line %d", nodeLine)
		default:
			edges, due, weighted = append(edges, namedEdge{number, [2]string{nodes[len(nodes)-1], name}}), due-1, isNumber(detail)
		}
	}
	if due > 0 {
		return nil, lineErrorf(nodeLine, "the file ends before the last %d of this node's neighbours", due)
	}
	return fromNames(edges, nodes)
}
