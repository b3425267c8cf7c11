package graph

import (
	"errors"
	"math"
	"slices"
	"strconv"
	"strings"
)

// matrixMarketBanner returns the words after "%%MatrixMarket", or nil if the text has no such line.
func matrixMarketBanner(text string) []string {
	for line := range preamble(text) {
		words := strings.FieldsFunc(strings.ToLower(line), func(r rune) bool { return r == '%' || strings.ContainsRune(separators, r) })
		if len(words) > 1 && words[0] == "matrixmarket" {
			return words[1:]
		}
	}
	return nil
}

// readMatrixMarket takes each entry of a matrix for an edge. A square matrix has a node for
// each row, and any other has one for each row and one for each column.
func readMatrixMarket(text string) (*edgeList, error) {
	d := chooseDialect(text, false)
	rows, err := d.splitRows(text)
	if err != nil {
		return nil, err
	}
	if len(rows) == 0 {
		return nil, errors.New("the file has no line with the matrix's size")
	}
	banner, size := matrixMarketBanner(text), rows[0]
	dense := slices.Contains(banner, "array")
	height, width, entries := wholeNumber(size.text(0)), wholeNumber(size.text(1)), wholeNumber(size.text(2))
	switch {
	case height < 0 || width < 0 || dense && len(size.cells) != 2 || !dense && (entries < 0 || len(size.cells) != 3):
		return nil, lineErrorf(size.line, "this is not the matrix's size: its rows, its columns and, unless it is an array, its entries")
	case height > MaxNodes || width > MaxNodes:
		return nil, ErrTooManyNodes
	}
	list := &edgeList{table: table{columns: [2]int{0, 1}}, dialect: d}
	rowNames, columnNames := numberedNames("", height), numberedNames("", width)
	if height != width {
		rowNames, columnNames = numberedNames("row-", height), numberedNames("column-", width)
	}
	list.nodes = slices.Concat(rowNames, columnNames)
	if dense {
		list.edges, err = denseEntries(rows, banner, rowNames, columnNames)
		return list, err
	}
	if list.rows = rows[1:]; len(list.rows) < entries {
		return nil, lineErrorf(size.line, "the matrix is to have %d entries, but the file ends after %d", entries, len(list.rows))
	}
	for _, r := range list.rows {
		i, j := wholeNumber(r.text(0)), wholeNumber(r.text(1))
		if i < 1 || i > height || j < 1 || j > width || len(r.cells) > 4 {
			return nil, lineErrorf(r.line, "an entry is a row from 1 to %d, a column from 1 to %d, and maybe a value", height, width)
		}
		list.edges = append(list.edges, namedEdge{r.line, [2]string{rowNames[i-1], columnNames[j-1]}})
	}
	return list, nil
}

// denseEntries reads an array, column by column, and returns the entries that are not zero.
// A matrix with a symmetry leaves out what is above its diagonal, and a skew one the diagonal too.
func denseEntries(rows []row, banner, rowNames, columnNames []string) ([]namedEdge, error) {
	var edges []namedEdge
	size, values := rows[0], rows[1:]
	for j, column := range columnNames {
		top := 0
		if slices.Contains(banner, "symmetric") || slices.Contains(banner, "hermitian") {
			top = j
		} else if slices.Contains(banner, "skew-symmetric") {
			top = j + 1
		}
		for i := top; i < len(rowNames); i, values = i+1, values[1:] {
			if len(values) == 0 {
				return nil, lineErrorf(size.line, "the file ends before row %d of column %d of the array", i+1, j+1)
			}
			r, zero := values[0], true
			for _, c := range r.cells {
				value, err := strconv.ParseFloat(c.text, 64)
				if err != nil || len(r.cells) > 1 && !slices.Contains(banner, "complex") {
					return nil, lineErrorf(r.line, "an array has one number a line")
				}
				zero = zero && value == 0
			}
			if !zero {
				edges = append(edges, namedEdge{r.line, [2]string{rowNames[i], column}})
			}
		}
	}
	if len(values) > 0 {
		return nil, lineErrorf(values[0].line, "this is beyond the size that line %d gives the array", size.line)
	}
	return edges, nil
}

func numberedNames(prefix string, n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = prefix + strconv.Itoa(i+1)
	}
	return names
}

// wholeNumber returns the value of "7" or "7.0", and -1 if the text is no whole number from 0 up.
func wholeNumber(text string) int {
	value, err := strconv.ParseFloat(text, 64)
	if err != nil || !isNumber(text) || value < 0 || value != math.Trunc(value) {
		return -1
	}
	return int(min(value, math.MaxInt32))
}
