package graph

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/earshot-go/earshot/internal/lab/textfile"
)

// These bound a matrix.
const (
	maxMatrixSize = 16 << 20 // bytes
	maxRegions    = 2048
)

// A Matrix has the round trip from each region to each other, and within each.
type Matrix struct {
	Regions    []string
	RoundTrips [][]time.Duration
}

// LoadMatrix reads a table with the regions' names along its top and down its side.
func LoadMatrix(path string) (*Matrix, error) {
	var m *Matrix
	text, err := textfile.Read(path, maxMatrixSize)
	if err == nil {
		m, err = ParseMatrix(text)
	}
	if err != nil {
		return nil, fmt.Errorf("delays %q: %w", path, err)
	}
	return m, nil
}

// grid is a matrix's cells, without its title.
type grid struct {
	header    row
	rows      []row
	separator rune
	matches   int // the headings that also begin a row
}

// nameKey is equal for two ways of typing one region's name.
func nameKey(name string) string {
	return strings.ToLower(foldSpelling(strings.Join(strings.Fields(name), " ")))
}

// matrixDialects lists the ways in which a matrix may be written, the likelier first.
func matrixDialects(text string) []dialect {
	var plain, hashed []dialect
	for _, separator := range []rune{'\t', ';', ',', '|', blanks} {
		plain = append(plain, dialect{separator: separator})
		if strings.Contains(text, "#") {
			hashed = append(hashed, dialect{separator: separator, hashes: true})
		}
	}
	return append(plain, hashed...)
}

// findGrid takes the separator and the header under which the most headings name a row.
func findGrid(text string) (grid, error) {
	var best grid
	var failure error
	for _, d := range matrixDialects(text) {
		rows, err := d.splitRows(text)
		if err != nil && !d.hashes && strings.ContainsRune(text, d.separator) {
			failure = cmp.Or(failure, err)
		}
		rows = slices.DeleteFunc(rows, isRule)
		for i, header := range rows[:min(len(rows), maxTitleRows+1)] {
			g, labels := grid{header, rows[i+1:], d.separator, 0}, map[string]bool{}
			for _, r := range g.rows {
				labels[nameKey(r.text(0))] = len(r.cells) > 1
			}
			// A number that names no row is a value, so its line is no header.
			if slices.ContainsFunc(header.cells[1:], func(c cell) bool {
				_, names := labels[nameKey(c.text)]
				return isNumber(c.text) && !names
			}) {
				continue
			}
			for _, c := range header.cells {
				if key := nameKey(c.text); c.text != "" && labels[key] {
					g.matches, labels[key] = g.matches+1, false
				}
			}
			if g.matches > best.matches && len(header.cells) > 1 {
				best = g
			}
		}
	}
	switch {
	case best.matches > 1 || best.matches == 1 && failure == nil && len(best.rows) <= 2:
		return best, nil
	case failure != nil:
		return best, failure
	}
	for number := range textfile.Lines(text) {
		return best, lineErrorf(number, "this is not a matrix, which has the same regions' names along its top and down its first column; "+
			"an edge list with delays goes with -graph and -delay-column")
	}
	return best, errors.New("the file has no rows")
}

// isRule reports whether a row is the line that Markdown has under a header.
func isRule(r row) bool {
	return !slices.ContainsFunc(r.cells, func(c cell) bool { return strings.Trim(c.text, "-:=+ ") != "" })
}

// ParseMatrix reads the text of a matrix. A cell that is empty or 0 takes the value of the
// opposite direction, and on the diagonal [LocalRoundTrip].
func ParseMatrix(text string) (*Matrix, error) {
	g, err := findGrid(text)
	if err != nil {
		return nil, err
	}
	corner, headings := "", g.header.cells
	if !slices.ContainsFunc(g.rows, func(r row) bool { return nameKey(r.text(0)) == nameKey(headings[0].text) }) {
		corner, headings = headings[0].text, headings[1:]
	}
	m, index := new(Matrix), map[string]int{}
	for i, c := range headings {
		name, err := cleanName(c.text)
		if _, twice := index[nameKey(name)]; err == nil && twice {
			err = fmt.Errorf("%q heads two columns", name)
		} else if name == "" && err == nil || textfile.IsErrorCell(name) {
			err = fmt.Errorf("the column of region %d has no name", i+1)
		}
		if err != nil {
			return nil, lineErrorf(g.header.line, "%w", err)
		}
		index[nameKey(name)], m.Regions = i, append(m.Regions, name)
	}
	if len(g.rows) < len(headings)-1 || len(headings) > maxRegions {
		return nil, lineErrorf(g.header.line, "%d regions have %d rows: each needs a row, and the limit is %d", len(headings), len(g.rows), maxRegions)
	}
	var cells []string
	for _, r := range g.rows {
		for _, c := range r.cells[1:] {
			cells = append(cells, c.text)
		}
	}
	for range headings {
		m.RoundTrips = append(m.RoundTrips, make([]time.Duration, len(headings)))
	}
	written, lines := notationOf(corner, cells), make([]int, len(headings))
	for _, r := range g.rows {
		from, known := index[nameKey(r.text(0))]
		switch {
		case !known:
			err = fmt.Errorf("%q is not among the regions in line %d", r.text(0), g.header.line)
		case lines[from] != 0:
			err = fmt.Errorf("%q has a row already, in line %d", r.text(0), lines[from])
		default:
			lines[from], err = r.line, m.readRow(from, r.cells[1:], g.separator, written)
		}
		if err != nil {
			return nil, lineErrorf(r.line, "%w", err)
		}
	}
	if err := m.complete(lines, g.header.line); err != nil {
		return nil, err
	}
	return m, nil
}

func (m *Matrix) readRow(from int, cells []cell, separator rune, written notation) (err error) {
	switch n := len(m.Regions); {
	case len(cells) > n:
		return fmt.Errorf("%d values for %d regions: quote a name or a number that holds the separator (%q)", len(cells), n, separator)
	case separator == blanks && len(cells) != n && len(cells) != from && len(cells) != from+1:
		return fmt.Errorf(`%d values for %d regions, and spaces do not show which are missing: put "-" for each`, len(cells), n)
	}
	for to, c := range cells {
		if isMissing(c.text) {
			continue
		}
		if m.RoundTrips[from][to], err = written.roundTrip(c.text); err != nil {
			return fmt.Errorf("from %s to %s: %w", m.Regions[from], m.Regions[to], err)
		}
	}
	return nil
}

// complete fills the empty cells. lines has the line of each region's row, or 0.
func (m *Matrix) complete(lines []int, header int) error {
	for from, trips := range m.RoundTrips {
		line, within := cmp.Or(lines[from], header), trips[from]
		for to := range trips {
			if trips[to] = cmp.Or(trips[to], m.RoundTrips[to][from]); to == from {
				continue
			}
			if trips[to] == 0 {
				return lineErrorf(line, "no round trip above 0 between %s and %s, in either direction", m.Regions[from], m.Regions[to])
			}
			if within > trips[to] {
				return lineErrorf(line, "%s is further from itself (%v) than from %s (%v): are the values under the right headings?",
					m.Regions[from], within, m.Regions[to], trips[to])
			}
		}
		trips[from] = cmp.Or(within, LocalRoundTrip)
	}
	return nil
}

// Select returns the matrix of some regions, in the order given.
func (m *Matrix) Select(names []string) (*Matrix, error) {
	var chosen []int
	for _, name := range names {
		i := slices.IndexFunc(m.Regions, func(region string) bool { return nameKey(region) == nameKey(name) })
		if i < 0 {
			return nil, fmt.Errorf("%q is not among the regions %q", name, m.Regions)
		}
		if slices.Contains(chosen, i) {
			return nil, fmt.Errorf("%q is named twice", name)
		}
		chosen = append(chosen, i)
	}
	part := new(Matrix)
	for _, from := range chosen {
		var trips []time.Duration
		for _, to := range chosen {
			trips = append(trips, m.RoundTrips[from][to])
		}
		part.Regions, part.RoundTrips = append(part.Regions, m.Regions[from]), append(part.RoundTrips, trips)
	}
	return part, nil
}
