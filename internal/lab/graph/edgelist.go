package graph

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// edgeList is a table and the edge in each of its rows.
type edgeList struct {
	table
	dialect
	edges []namedEdge
	nodes []string // that the file declares, with or without an edge
}

func (list *edgeList) graph() (*Graph, error) { return fromNames(list.edges, list.nodes) }

// readEdgeList reads one edge a line. It takes what it can read in only one
// way, and otherwise names the line and the fix.
func readEdgeList(text string) (*edgeList, error) {
	text = withoutFrame(text)
	d := chooseDialect(text, false)
	// The start of a large file often shows that it has too many nodes, in a fraction of the time.
	for size := 1 << 20; 4*size < len(text); size *= 4 {
		if _, err := readEdges(text[:strings.LastIndexByte(text[:size], '\n')+1], d); errors.Is(err, ErrTooManyNodes) {
			return nil, err
		}
	}
	list, err := readEdges(text, d)
	if errors.Is(err, ErrTooManyNodes) || errors.Is(err, ErrTooManyEdges) {
		return nil, err
	}
	if err != nil && strings.Contains(text, "#") || err == nil && !list.commentsAreSure() {
		if list, err = readEdges(text, chooseDialect(text, true)); err == nil {
			err = list.checkHashedNames()
		}
	}
	if err != nil {
		return nil, err
	}
	return list, cmp.Or(list.checkCommentLines(text), list.checkSerialComments(text))
}

func readEdges(text string, d dialect) (*edgeList, error) {
	rows, err := d.splitRows(text)
	if err != nil {
		return nil, err
	}
	t := table{rows: rows, columns: [2]int{0, 1}}
	konect, bipartite := konectHeader(text)
	if t.isLabelledMatrix() {
		return nil, lineErrorf(rows[0].line, "%w", errMatrix)
	}
	if !konect || !t.numeric(0) {
		if t, err = findTable(rows); err != nil {
			return nil, err
		}
		if err := t.checkShape(); err != nil {
			return nil, lineErrorf(rows[0].line, "%w", err)
		}
	}
	list := &edgeList{table: t, dialect: d, edges: make([]namedEdge, len(t.rows))}
	edges, names := list.edges, t.names()
	for i, r := range t.rows {
		edges[i].line = r.line
		if edges[i].ends, err = list.ends(r); err == nil {
			err = t.checkOtherCells(r, d.separator, names)
		}
		if err != nil && t.couldListNeighbours() {
			err = fmt.Errorf("%w; %s", err, adjacencyAdvice)
		}
		if err != nil {
			return nil, lineErrorf(r.line, "%w", err)
		}
	}
	if last := len(edges) - 1; last > 0 {
		above := table{rows: t.rows[:last], columns: t.columns}
		if name := edges[last].ends[0]; isOneOf(name, "total totals sum count") && !above.mentions(name) {
			return nil, lineErrorf(edges[last].line, "%q looks like a summary row: remove it, or move it up if it is an edge", name)
		}
	}
	unifyNumbers(edges)
	if err := checkSpellings(edges); err != nil {
		return nil, err
	}
	if bipartite {
		for i, e := range edges {
			edges[i].ends = [2]string{"left-" + e.ends[0], "right-" + e.ends[1]}
		}
	}
	return list, nil
}

var konectLine = regexp.MustCompile(`(?i)^%+\s*(sym|asym|bip)(?:[\s,;]+(?:\w*weighted|positive|\w*signed|\w*ratings?|dynamic|weights?)\b|[\s,;]*$)`)

// konectHeader looks for the comment in which KONECT gives a graph's kind. In a
// bipartite graph, each column numbers its own side from 1.
func konectHeader(text string) (found, bipartite bool) {
	for line := range preamble(text) {
		if match := konectLine.FindStringSubmatch(line); match != nil {
			return true, strings.EqualFold(match[1], "bip")
		}
	}
	return false, false
}

// ends returns the names of a row's two nodes.
func (list *edgeList) ends(r row) (ends [2]string, err error) {
	if len(r.cells) <= max(list.columns[0], list.columns[1]) {
		return ends, fmt.Errorf("an edge needs two names, with the file's one separator (%q) between them, but the line ends after %q",
			list.separator, r.text(len(r.cells)-1))
	}
	for i, column := range list.columns {
		c := r.cells[column]
		if err := list.checkCell(c); err != nil {
			return ends, err
		}
		// A header says that this is an edge list. Even so, "(0, 1)" is not two names.
		if isSyntax(c) && (!list.headed() || len(r.cells) > len(list.header.cells) || cutsBrackets(c, r.cells)) {
			return ends, fmt.Errorf("%q is not from an edge list, which has two names a line; if it is a name, put it in double quotes", c.text)
		}
		if ends[i], err = cleanName(c.text); err != nil {
			return ends, err
		}
	}
	return ends, nil
}

// checkOtherCells makes sure that what a row has besides its two ends, which is
// ignored, is not more nodes or the rest of a name.
func (t table) checkOtherCells(r row, separator rune, names map[string]bool) error {
	const maxUnheaded = 4 // two ends, a weight and a time
	if len(r.cells) == 2 || t.header != nil && len(r.cells) <= len(t.header.cells) && separator != blanks {
		return nil
	}
	headed := t.header != nil && len(r.cells) == len(t.header.cells)
	for column, c := range r.cells {
		switch {
		case slices.Contains(t.columns[:], column), c.text == "", isNumber(c.text):
		case headed && !isNumber(t.rows[0].text(column)):
		case separator == blanks && !c.quoted || names[c.text]:
			return fmt.Errorf("%q follows the two names and is not a weight: give one edge a line, "+
				"quote names that hold spaces, and name any further columns in a header", c.text)
		}
	}
	ragged := len(r.cells) != len(t.rows[0].cells) || len(r.cells) != len(t.rows[len(t.rows)-1].cells)
	if !headed && (len(r.cells) > maxUnheaded && isNumber(r.text(2)) || len(r.cells) > 3 && ragged) {
		return errors.New("too many columns for an edge: give one edge a line, and name any further columns in a header")
	}
	return nil
}
