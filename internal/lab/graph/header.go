package graph

import (
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// table is an edge list's rows without its title and header.
type table struct {
	rows    []row
	columns [2]int // where the two ends are
	header  *row   // nil if there is none
}

// maxTitleRows may come before a header.
const maxTitleRows = 5

// edgeHeadings head a column that numbers the edges.
const edgeHeadings = "id index no edge edgeid link linkid row"

// findTable tells the header from the edges. Nodes can have any name, so it
// needs evidence, and fails where the first row could be either.
func findTable(rows []row) (table, error) {
	if t, ok := withRowNames(rows); ok {
		return t, nil
	}
	for i, r := range rows[:min(len(rows), maxTitleRows+1)] {
		columns, ok := endColumns(r)
		if !ok {
			continue
		}
		// Files that were joined together repeat their header.
		body := slices.DeleteFunc(slices.Clone(rows[i+1:]), func(o row) bool { return slices.Equal(o.cells, r.cells) })
		t := table{body, columns, &r}
		namesNode := func(above row) bool { return t.mentions(above.text(columns[0])) || t.mentions(above.text(columns[1])) }
		if !namesNode(r) && !slices.ContainsFunc(rows[:i], func(above row) bool { return namesNode(above) && len(above.cells) <= len(r.cells) }) {
			return t, nil
		}
	}

	whole := table{rows: rows, columns: [2]int{0, 1}}
	if len(rows) < 2 || len(rows[0].cells) < 2 {
		return whole, nil
	}
	first := rows[0]
	rest := table{rows[1:], whole.columns, &first}
	a, b := first.text(0), first.text(1)
	switch {
	case a == strconv.Itoa(len(rest.names())) && b == strconv.Itoa(len(rest.rows)) && len(first.cells) == 2 && len(rest.rows) > 1:
		return table{}, lineErrorf(first.line, "%q could be an edge, or the counts of the nodes and edges below: "+
			`put a "#" before it if it is the counts, or the header "source target" above it if it is an edge`, a+" "+b)
	case rest.mentions(a) || rest.mentions(b) || isNumber(a) || isNumber(b) || a == b:
		return whole, nil
	case len(first.cells) > 2 && rest.numeric(2) && !isNumber(first.text(2)), rest.numeric(0) && rest.numeric(1):
		// With no word for either end, only the plain layout is safe to assume.
		if a == "" || len(first.cells) > 2 && isOneOf(a, edgeHeadings) {
			return table{}, lineErrorf(first.line, `cannot tell which columns hold the two ends: name them "source" and "target"`)
		}
		return rest, nil
	case rest.hasNameLike(a) && rest.hasNameLike(b), len(rest.rows) < 2:
		return whole, nil
	case isVagueHeading(a) && isVagueHeading(b):
		return rest, nil
	}
	return table{}, lineErrorf(first.line, "%q and %q appear nowhere else, so this is a header, or an edge disconnected from the rest: "+
		`put a "#" before it if it is a header, or the header "source target" above it if it is an edge`, a, b)
}

// headed reports whether the table has a header that names the two ends.
func (t table) headed() bool { return t.header != nil && isHeader(*t.header) }

func isHeader(r row) bool {
	_, ok := endColumns(r)
	return ok
}

// endColumns finds the columns that a header gives to the two ends of an edge.
func endColumns(r row) ([2]int, bool) {
	const (
		sources = "source src from start origin tail parent"
		targets = "target tgt dst dest destination to end head child sink"
	)
	var columns [2]int
	for i, words := range []string{sources, targets} {
		// The words are in order of preference: "start" and "end" may also head two times.
		columns[i] = -1
		for word := range strings.FieldsSeq(words) {
			if columns[i] < 0 {
				columns[i] = slices.IndexFunc(r.cells, func(c cell) bool { return heads(c.text, word) })
			}
		}
	}
	return columns, columns[0] >= 0 && columns[1] >= 0
}

// heads reports whether a heading is the word, alone or as in "FromNodeId" and "node_from".
func heads(heading, word string) bool {
	before, after, found := strings.Cut(letters(heading), word)
	rest := before + after
	return found && (rest == "" || isOneOf(rest, "id name node nodeid nodename vertex host peer"))
}

// isVagueHeading reports whether s, such as "node1" or "Site B", could head either end.
func isVagueHeading(s string) bool {
	const nouns = "node vertex peer host site router switch device endpoint neighbor neighbour id name u v"
	word := strings.TrimRight(letters(s), "0123456789")
	return isOneOf(word, nouns) || isOneOf(strings.TrimRight(word, "abz"), nouns)
}

// letters returns the letters and digits of s, in lower case.
func letters(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, s)
}

func isOneOf(s, words string) bool { return slices.Contains(strings.Fields(words), letters(s)) }

func (t table) names() map[string]bool {
	names := map[string]bool{}
	for _, r := range t.rows {
		names[r.text(t.columns[0])], names[r.text(t.columns[1])] = true, true
	}
	return names
}

func (t table) anyName(match func(string) bool) bool {
	return slices.ContainsFunc(t.rows, func(r row) bool { return match(r.text(t.columns[0])) || match(r.text(t.columns[1])) })
}

func (t table) mentions(name string) bool {
	return name != "" && t.anyName(func(other string) bool { return other == name })
}

// hasNameLike reports whether name belongs to a series in the table, as "n1"
// does with "n7", and "a" with "c".
func (t table) hasNameLike(name string) bool {
	stem := func(s string) string {
		if len(s) == 1 {
			return ""
		}
		return strings.TrimRight(s, "0123456789")
	}
	return t.anyName(func(other string) bool { return stem(other) == stem(name) })
}

// numeric reports whether every row has a number in the column.
func (t table) numeric(column int) bool {
	return !slices.ContainsFunc(t.rows, func(r row) bool { return !isNumber(r.text(column)) })
}
