package graph

import (
	"errors"
	"fmt"
	"slices"
)

// parseEdgeList reads one edge a line. It takes what it can read in only one
// way, and otherwise names the line and the fix.
func parseEdgeList(text string) (*Graph, error) {
	list, err := readEdgeList(text)
	if err != nil {
		return nil, err
	}
	return fromNames(list.edges, nil)
}

// edgeList is a table and the edge in each of its rows.
type edgeList struct {
	table
	edges []namedEdge
}

func readEdgeList(text string) (*edgeList, error) {
	separator := chooseSeparator(text)
	rows, err := splitRows(text, separator, true)
	if err != nil {
		return nil, err
	}
	t, err := findTable(rows)
	if err != nil {
		return nil, err
	}
	if t.isMatrix() {
		return nil, lineErrorf(rows[0].line, "this looks like an adjacency matrix: give one edge a line, under the header %q", "source target")
	}
	names := t.names()
	edges := make([]namedEdge, len(t.rows))
	for i, r := range t.rows {
		edges[i].line = r.line
		if edges[i].ends, err = t.ends(r, separator); err == nil {
			err = t.checkOtherCells(r, separator, names)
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
	return &edgeList{t, edges}, nil
}

// ends returns the names of a row's two nodes.
func (t table) ends(r row, separator rune) (ends [2]string, err error) {
	if len(r.cells) <= max(t.columns[0], t.columns[1]) {
		return ends, fmt.Errorf("an edge needs two names, with the file's one separator (%q) between them, but the line ends after %q",
			separator, r.text(len(r.cells)-1))
	}
	for i, column := range t.columns {
		if err := checkCell(r.cells[column], separator); err != nil {
			return ends, err
		}
		if ends[i], err = cleanName(r.text(column)); err != nil {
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

// isMatrix reports whether the table is a square of zeros and ones, with or
// without a column of labels.
func (t table) isMatrix() bool {
	n := len(t.rows)
	return n > 2 && (t.header == nil || !isHeader(*t.header)) && !slices.ContainsFunc(t.rows, func(r row) bool {
		labels := len(r.cells) - n
		return labels < 0 || labels > 1 || slices.ContainsFunc(r.cells[labels:], func(c cell) bool { return c.text != "0" && c.text != "1" })
	})
}
