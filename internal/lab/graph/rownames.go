package graph

import (
	"regexp"
	"slices"
	"strings"

	"github.com/earshot-go/earshot/internal/lab/textfile"
)

// R and pandas save a table with a first column of row names, which are not nodes.

// indexHeading is what heads that column: nothing, or after the table has been read and
// saved again, the name that pandas or readr made up.
var indexHeading = regexp.MustCompile(`^(|Unnamed: \d+(\.\d+)?|\.\.\.\d+)$`)

// withRowNames returns the table if its rows are numbered in a column that has no heading.
func withRowNames(rows []row) (t table, ok bool) {
	if len(rows) < 2 {
		return t, false
	}
	header := rows[0]
	t = table{rows[1:], [2]int{1, 2}, &header}
	switch {
	case !t.numbersRows(0):
		return t, false
	case t.lacksCorner():
		header.cells = append([]cell{{}}, header.cells...)
	case !indexHeading.MatchString(header.text(0)):
		// With no header, only names that come in both columns show that the last is no label.
		t.rows, t.header = rows, nil
		return t, t.numbersRows(0) && t.width() > 2 && !t.anyName(isNumber) && t.endsShareAName()
	}
	if columns, named := endColumns(header); named {
		t.columns = columns
		return t, true
	}
	first := 1
	// R calls an old column of row names X.
	for first < len(header.cells) && t.numbersRows(first) &&
		(indexHeading.MatchString(header.text(first)) || header.text(first) == "X" && header.text(first+1) != "Y") {
		first++
	}
	t.columns = [2]int{first, first + 1}
	isOther := func(c cell) bool { return isOneOf(c.text, edgeHeadings+" weight cost length time type label") }
	return t, first+1 < len(header.cells) && !slices.ContainsFunc(header.cells[first:first+2], isOther)
}

// numbersRows reports whether every row has a whole number of its own in the column.
func (t table) numbersRows(column int) bool {
	seen := map[string]bool{"": true}
	for _, r := range t.rows {
		name := r.text(column)
		if seen[name] || strings.Trim(name, "0123456789") != "" {
			return false
		}
		seen[name] = true
	}
	return true
}

// lacksCorner reports whether the header leaves out the row names' cell, as that of R's
// write.table does. A header that leaves out a weight is as short, so it takes more evidence.
func (t table) lacksCorner() bool {
	width := len(t.header.cells)
	if width < 2 || isNumber(t.header.text(0)) || slices.ContainsFunc(t.rows, func(r row) bool { return len(r.cells) != width+1 }) {
		return false
	}
	if first := t.rows[0].cells; first[0].quoted {
		return !first[1].quoted || first[2].quoted && (!t.numeric(2) || t.endsShareAName())
	}
	return !t.anyName(isNumber) && t.endsShareAName()
}

func (t table) endsShareAName() bool {
	sources := map[string]bool{}
	for _, r := range t.rows {
		sources[r.text(t.columns[0])] = true
	}
	return slices.ContainsFunc(t.rows, func(r row) bool { return sources[r.text(t.columns[1])] })
}

// startsWithTabbedCorner reports whether the first line alone is indented by a tab, and the
// second has as many tabs. Were blanks to separate the cells, the header would lose one.
func startsWithTabbedCorner(text string) bool {
	var header string
	for _, line := range textfile.Lines(text) {
		if header != "" {
			tabs := strings.Count(header, "\t")
			return header[0] == '\t' && line[0] != '\t' && tabs > 1 && tabs == strings.Count(line, "\t")
		}
		header = line
	}
	return false
}
