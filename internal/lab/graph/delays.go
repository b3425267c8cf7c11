package graph

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/earshot-go/earshot/internal/lab/textfile"
)

// Delays has the delay of each of a graph's edges.
type Delays struct {
	// Regions are a matrix's, and RegionOf is each node's place in them. Both are nil if
	// the delays are from an edge list.
	Regions  []string
	RegionOf []int

	roundTrip func(from, to int) time.Duration
}

// OneWay returns the delay from a node to a neighbour: half the round trip that is given
// for that direction.
func (d *Delays) OneWay(from, to int) time.Duration { return d.roundTrip(from, to) / 2 }

// Place puts a graph's nodes in the regions. If the nodes are named after regions, as
// "Tokyo" and "tokyo-3" are, they go there. Otherwise each region in turn gets an equal
// run of consecutive nodes.
func (m *Matrix) Place(g *Graph) (*Delays, error) {
	of, keys := make([]int, g.Len()), make([]string, len(m.Regions))
	for i, region := range m.Regions {
		keys[i] = placeKey(region)
	}
	named, unnamed := -1, -1
	for u, name := range g.names {
		if of[u] = namesake(placeKey(name), keys); of[u] < 0 {
			unnamed = u
		} else if !isNumber(name) {
			named = u
		}
	}
	if unnamed >= 0 {
		if named >= 0 {
			return nil, fmt.Errorf("node %q is named after the region %q, but %q after none: name all the nodes after their regions, or none",
				g.names[named], m.Regions[of[named]], g.names[unnamed])
		}
		for u := range of {
			of[u] = u * min(len(m.Regions), len(of)) / len(of)
		}
	}
	return &Delays{m.Regions, of, func(from, to int) time.Duration { return m.RoundTrips[of[from]][of[to]] }}, nil
}

// placeKey lets a host's name have "-" or "_" where a region's has a space.
func placeKey(name string) string {
	return strings.NewReplacer("-", " ", "_", " ").Replace(strings.ToLower(name))
}

// namesake returns the longest of the regions with which a name begins, or -1.
func namesake(name string, regions []string) int {
	best := -1
	for i, region := range regions {
		rest, begins := strings.CutPrefix(name, region)
		if !begins || best >= 0 && len(region) < len(regions[best]) {
			continue
		}
		last, _ := utf8.DecodeLastRuneInString(region)
		next, _ := utf8.DecodeRuneInString(rest)
		if (!unicode.IsLetter(last) || !unicode.IsLetter(next)) && (!unicode.IsDigit(last) || !unicode.IsDigit(next)) {
			best = i
		}
	}
	return best
}

// LoadWithDelays reads an edge list, and the round trips in one of its columns, which is
// given by its heading or by its number from 1.
func LoadWithDelays(path, column string) (*Graph, *Delays, error) {
	var g *Graph
	var d *Delays
	text, err := textfile.Read(path, maxFileSize)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		err = fmt.Errorf("%w: a column of delays needs an edge-list file", err)
	case err != nil:
	default:
		g, d, err = parseWithDelays(path, text, column)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("graph %q: %w", path, err)
	}
	return g, d, nil
}

func parseWithDelays(path, text, name string) (*Graph, *Delays, error) {
	f := formatOf(path, text, nil)
	if f.list == nil {
		return nil, nil, fmt.Errorf("a column of delays needs an edge list, and this is %s", f.name)
	}
	list, err := f.list(text)
	if err != nil {
		return nil, nil, err
	}
	g, err := list.graph()
	if err != nil {
		return nil, nil, err
	}
	trips, err := list.roundTrips(name)
	if err != nil {
		return nil, nil, err
	}
	return g, &Delays{roundTrip: func(from, to int) time.Duration {
		a, b := g.names[from], g.names[to]
		return cmp.Or(trips[[2]string{a, b}], trips[[2]string{b, a}], LocalRoundTrip)
	}}, nil
}

// roundTrips returns a column's values, by the edges' ends as the file orders them.
func (list *edgeList) roundTrips(name string) (map[[2]string]time.Duration, error) {
	if len(list.rows) == 0 {
		return nil, errors.New("the file has no column of delays")
	}
	top := cmp.Or(list.header, &list.rows[0])
	column, err := list.column(name)
	if err != nil {
		return nil, lineErrorf(top.line, "%w", err)
	}
	heading, cells := "", make([]string, len(list.rows))
	if list.header != nil {
		heading = top.text(column)
	}
	for i, r := range list.rows {
		cells[i] = r.text(column)
	}
	written, trips := notationOf(heading, cells), map[[2]string]time.Duration{}
	for i, r := range list.rows {
		ends := list.edges[i].ends
		if ends[0] == ends[1] {
			continue
		}
		trip, err := written.roundTrip(cells[i])
		switch before, repeated := trips[ends]; {
		case isMissing(cells[i]):
			err = errors.New("the delay is missing")
		case err != nil:
		case unitOf(r.text(column+1)) != 0 && unitOf(r.text(column+1)) != written.unit:
			err = fmt.Errorf("the unit is in a column of its own: write %q", cells[i]+r.text(column+1))
		case len(r.cells) > len(top.cells), list.header == nil && len(r.cells) < len(top.cells):
			err = fmt.Errorf("%d cells, where line %d has %d: quote a delay that holds the separator", len(r.cells), top.line, len(top.cells))
		case repeated && before != trip:
			err = fmt.Errorf("the round trip is %v here, and %v in an earlier line", trip, before)
		}
		if err != nil {
			return nil, lineErrorf(r.line, "from %s to %s: %w", ends[0], ends[1], err)
		}
		trips[ends] = trip
	}
	return trips, nil
}

// column finds a column, other than the two ends, by its heading or its number.
func (t table) column(name string) (int, error) {
	var headings []string
	column := -1
	if t.header != nil {
		for i, c := range t.header.cells {
			if headings = append(headings, c.text); letters(c.text) != letters(name) {
				continue
			}
			if column >= 0 {
				return 0, fmt.Errorf("%q heads two columns: give the number of one", name)
			}
			column = i
		}
	}
	if number, err := strconv.Atoi(name); column < 0 && err == nil && number > 0 {
		column = number - 1
	}
	switch {
	case column < 0 && t.header == nil:
		return 0, fmt.Errorf("there is no header in which to find %q: give the column's number, from 1", name)
	case column < 0:
		return 0, fmt.Errorf("no column is headed %q: there are %q", name, headings)
	case slices.Contains(t.columns[:], column):
		return 0, fmt.Errorf("column %q holds the ends of the edges, and not their delays", name)
	}
	return column, nil
}

// Quickest returns the least delay from a node to each other along the graph's edges, and
// -1 where no way leads.
func (d *Delays) Quickest(g *Graph, from int) []time.Duration {
	least, done := slices.Repeat([]time.Duration{-1}, g.Len()), make([]bool, g.Len())
	least[from] = 0
	for u := from; u >= 0; {
		done[u] = true
		for _, v := range g.Neighbors(u) {
			if through := least[u] + d.OneWay(u, v); least[v] < 0 || through < least[v] {
				least[v] = through
			}
		}
		u = -1
		for v, delay := range least {
			if !done[v] && delay >= 0 && (u < 0 || delay < least[u]) {
				u = v
			}
		}
	}
	return least
}
