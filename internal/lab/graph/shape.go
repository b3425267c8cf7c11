package graph

import (
	"errors"
	"slices"
	"strconv"
)

const adjacencyAdvice = `if this is an adjacency list, end the file's name in ".adjlist"`

var errMatrix = errors.New(`this looks like an adjacency matrix: give one edge a line, under the header "source target"`)

// checkShape refuses a table whose rows would pass for edges, but are more likely something else.
func (t table) checkShape() error {
	const fix = `put the header "source target" above it if it is an edge list`
	switch {
	case t.headed():
	case t.isMatrix(), t.width() > 2 && len(t.rows) > 2 && t.allBinary():
		return errMatrix
	case t.listsNeighboursBothWays():
		return errors.New("the further columns could be weights or neighbours: " + fix + "; " + adjacencyAdvice)
	case t.startsWithMatrixSize():
		return errors.New(`this could be an edge or the size of a sparse matrix: ` + fix +
			`, or the line "%%MatrixMarket matrix coordinate pattern general" if it is a matrix`)
	}
	return nil
}

// isMatrix reports whether the table is a square, with or without a column of
// labels, of zeros and ones, or of weights that mirror each other round a diagonal of zeros.
func (t table) isMatrix() bool {
	n := len(t.rows)
	if n <= 2 || slices.ContainsFunc(t.rows, func(r row) bool { return len(r.cells) < n || len(r.cells) > n+1 }) {
		return false
	}
	at := func(i, j int) string { return t.rows[i].cells[len(t.rows[i].cells)-n+j].text }
	is := func(text string, want float64) bool {
		value, err := strconv.ParseFloat(text, 64)
		return err == nil && value == want
	}
	binary, mirrored := true, true
	for i := range n {
		for j := range n {
			binary = binary && (is(at(i, j), 0) || is(at(i, j), 1))
			mirrored = mirrored && at(i, j) == at(j, i) && (i != j || is(at(i, j), 0))
		}
	}
	return binary || mirrored
}

// isLabelledMatrix reports whether the first row has, after a corner, the names that start the others.
func (t table) isLabelledMatrix() bool {
	if len(t.rows) < 3 || len(t.rows[0].cells) != len(t.rows) || isHeader(t.rows[0]) {
		return false
	}
	top := t.rows[0]
	for i, r := range t.rows[1:] {
		if r.text(0) != top.text(i+1) {
			return false
		}
	}
	// pandas numbers both the rows and the columns of a table of edges.
	if edges := (table{rows: t.rows[1:], columns: [2]int{1, 2}}); top.text(1) == "0" &&
		!edges.anyName(func(name string) bool { return name == "" || isNumber(name) }) {
		return false
	}
	return top.text(0) == "" || len(t.rows) > 3 && !isNumber(top.text(0))
}

// allBinary reports whether every cell, but for row names, is 0 or 1, as in the matrix of a bipartite graph.
func (t table) allBinary() bool {
	return !slices.ContainsFunc(t.rows, func(r row) bool {
		return slices.ContainsFunc(r.cells[min(t.columns[0], len(r.cells)):], func(c cell) bool { return c.text != "0" && c.text != "1" })
	})
}

// rowsByFirstCell returns nil if two rows start alike, as no two of an adjacency list do.
func (t table) rowsByFirstCell() map[string]row {
	rows := map[string]row{}
	for _, r := range t.rows {
		if _, repeated := rows[r.text(0)]; repeated {
			return nil
		}
		rows[r.text(0)] = r
	}
	return rows
}

// couldListNeighbours reports whether the rows are ragged, and each starts with another name.
func (t table) couldListNeighbours() bool {
	ragged := slices.ContainsFunc(t.rows, func(r row) bool { return len(r.cells) != len(t.rows[0].cells) })
	return ragged && !t.headed() && t.rowsByFirstCell() != nil
}

// listsNeighboursBothWays reports whether each name after a row's first starts a row that names it back.
func (t table) listsNeighboursBothWays() bool {
	if t.width() <= 2 || t.rowsByFirstCell() == nil {
		return false
	}
	listed := map[[2]string]bool{}
	for _, r := range t.rows {
		for _, c := range r.cells[1:] {
			pair := [2]string{r.text(0), c.text}
			if listed[pair] || pair[0] == pair[1] {
				return false
			}
			listed[pair] = true
		}
	}
	for pair := range listed {
		if !listed[[2]string{pair[1], pair[0]}] {
			return false
		}
	}
	return true
}

// startsWithMatrixSize reports whether the first row gives the rows, columns and entries
// of an oblong matrix, and the others its entries.
func (t table) startsWithMatrixSize() bool {
	if len(t.rows) < 3 || len(t.rows[0].cells) != 3 || t.rows[0].text(2) != strconv.Itoa(len(t.rows)-1) || t.rows[0].text(0) == t.rows[0].text(1) {
		return false
	}
	height, width := wholeNumber(t.rows[0].text(0)), wholeNumber(t.rows[0].text(1))
	return !slices.ContainsFunc(t.rows[1:], func(r row) bool {
		i, j := wholeNumber(r.text(0)), wholeNumber(r.text(1))
		return len(r.cells) != 2 || i < 1 || i > height || j < 1 || j > width
	})
}
