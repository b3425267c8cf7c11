package graph

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
)

// The largest graph that is generated or read. They are far above what one
// process can simulate, and keep a slip of the finger from exhausting memory.
const (
	MaxNodes = 1 << 16
	MaxEdges = 1 << 23
)

// Specs lists the forms of the generated graphs, for help and error messages.
const Specs = "clique:N, barbell:N, cliques:K:SIZE, star:N, path:N, grid:W:H, gnp:N:PERCENT"

// formOf returns the entry of Specs for a family, such as "grid:W:H" for "grid".
func formOf(family string) (string, bool) {
	for form := range strings.SplitSeq(Specs, ", ") {
		if strings.HasPrefix(form, family+":") {
			return form, true
		}
	}
	return "", false
}

// generate builds the graph that spec describes in the given form.
func generate(spec, form string, seed uint64) (*Graph, error) {
	args, params := strings.Split(spec, ":"), strings.Split(form, ":")
	if len(args) != len(params) {
		return nil, fmt.Errorf("the form is %s", form)
	}
	var sizes []int
	var percent float64
	nodes := 1
	for i := 1; i < len(args); i++ {
		if params[i] == "PERCENT" {
			var err error
			percent, err = strconv.ParseFloat(strings.TrimSuffix(args[i], "%"), 64)
			if inRange := percent >= 0 && percent <= 100; err != nil || !inRange {
				return nil, fmt.Errorf("PERCENT in %s must be a number from 0 to 100, not %q", form, args[i])
			}
			continue
		}
		size, err := strconv.Atoi(args[i])
		if size < 1 || err != nil && !errors.Is(err, strconv.ErrRange) {
			return nil, fmt.Errorf("%s in %s must be a whole number, 1 or more, not %q", params[i], form, args[i])
		}
		if size > MaxNodes/nodes {
			return nil, ErrTooManyNodes
		}
		nodes *= size
		sizes = append(sizes, size)
	}

	var b edgeSet
	switch args[0] {
	case "clique":
		b.clique(0, nodes)
	case "barbell":
		if nodes < 2 {
			return nil, errors.New("a barbell needs at least 2 nodes")
		}
		b.barbell(nodes)
	case "cliques":
		b.ringOfCliques(sizes[0], sizes[1])
	case "star":
		b.star(nodes)
	case "path":
		b.grid(nodes, 1)
	case "grid":
		b.grid(sizes[0], sizes[1])
	case "gnp":
		b.gnp(nodes, percent/100, seed)
	}
	if b.overflow {
		return nil, ErrTooManyEdges
	}
	return New(nodes, b.edges), nil
}

// The errors for a graph that is over the limits.
var (
	ErrTooManyNodes = fmt.Errorf("too large: the limit is %d nodes", MaxNodes)
	ErrTooManyEdges = fmt.Errorf("too large: the limit is %d edges", MaxEdges)
)

// edgeSet collects up to MaxEdges edges.
type edgeSet struct {
	edges    [][2]int
	overflow bool
}

// fits reports whether that many more edges stay within the limit.
func (b *edgeSet) fits(more float64) bool {
	b.overflow = b.overflow || float64(len(b.edges))+more > MaxEdges
	return !b.overflow
}

func (b *edgeSet) add(u, v int) {
	if b.fits(1) {
		b.edges = append(b.edges, [2]int{u, v})
	}
}

func pairs(n int) float64 { return float64(n) * float64(n-1) / 2 }

// clique joins all the nodes from lo up to, but not including, hi.
func (b *edgeSet) clique(lo, hi int) {
	if !b.fits(pairs(hi - lo)) {
		return
	}
	for u := lo; u < hi; u++ {
		for v := u + 1; v < hi; v++ {
			b.add(u, v)
		}
	}
}

// barbell is two cliques and the one edge between nodes n/2-1 and n/2.
func (b *edgeSet) barbell(n int) {
	b.clique(0, n/2)
	b.clique(n/2, n)
	b.add(n/2-1, n/2)
}

// ringOfCliques joins each clique's last node to the next clique's first.
func (b *edgeSet) ringOfCliques(k, size int) {
	for end := size; end <= k*size; end += size {
		b.clique(end-size, end)
		b.add(end-1, end%(k*size))
	}
}

// star has node 0 as its hub.
func (b *edgeSet) star(n int) {
	for v := 1; v < n; v++ {
		b.add(0, v)
	}
}

// grid numbers its nodes row by row.
func (b *edgeSet) grid(width, height int) {
	for u := range width * height {
		if (u+1)%width != 0 {
			b.add(u, u+1)
		}
		if u+width < width*height {
			b.add(u, u+width)
		}
	}
}

// gnp has each edge with probability p, so it need not be connected.
func (b *edgeSet) gnp(n int, p float64, seed uint64) {
	if !b.fits(p * pairs(n)) {
		return
	}
	rng := rand.New(rand.NewPCG(seed, uint64(n)))
	for u := range n {
		for v := u + 1; v < n; v++ {
			if rng.Float64() < p {
				b.add(u, v)
			}
		}
	}
}
