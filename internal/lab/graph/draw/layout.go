package draw

import (
	"cmp"
	"math"
	"math/cmplx"
	"math/rand/v2"
	"slices"

	"github.com/earshot-go/earshot/internal/lab/graph"
)

// point is a place in the plane, x + yi.
type point = complex128

// layout places the nodes so that distances on the page follow distances in
// the graph, with the long axis level. It minimises stress by stochastic
// gradient descent (Zheng, Pawar and Goodman, arXiv 1710.04626). Nodes in
// different regions, if there are any, are further apart.
func layout(g *graph.Graph, regionOf []int) []point {
	const passes = 40
	rng := rand.New(rand.NewPCG(1, 1))
	pairs, longest := pairsOf(g, regionOf)
	at := make([]point, g.Len())
	for u := range at {
		at[u] = complex(rng.Float64(), rng.Float64())
	}
	first, last := longest*longest, 0.02
	for pass := range passes {
		rate := first * math.Pow(last/first, float64(pass)/(passes-1))
		if pass%8 == 0 {
			rng.Shuffle(len(pairs), func(i, j int) { pairs[i], pairs[j] = pairs[j], pairs[i] })
		}
		for _, p := range pairs {
			want := float64(p.distance)
			apart := at[p.u] - at[p.v]
			have := max(length(apart), 1e-9)
			move := scale(apart, min(rate/(want*want), 1)*(have-want)/(2*have))
			at[p.u] -= move
			at[p.v] += move
		}
	}
	return level(at)
}

// pair is two nodes and how far apart they belong.
type pair struct {
	u, v     uint16
	distance float32
}

func pairsOf(g *graph.Graph, regionOf []int) (pairs []pair, longest float64) {
	// A dense knot needs more room than one hop's worth, or its nodes pile up.
	// Stretching every distance alike gives it that, against the hops between knots.
	const slack, betweenRegions = 1, 2
	apart := g.Diameter()*2/3 + 2 // between components
	longest = 1
	for u := range g.Len() {
		for v, hops := range g.Distances(u)[:u] {
			distance := float64(hops)
			switch {
			case hops < 0:
				distance = float64(apart)
			case min(g.Degree(u), g.Degree(v)) > 4:
				distance += slack
			}
			if regionOf != nil && regionOf[u] != regionOf[v] {
				distance += betweenRegions
			}
			longest = max(longest, distance)
			pairs = append(pairs, pair{uint16(u), uint16(v), float32(distance)})
		}
	}
	return pairs, longest
}

// level centres the points and turns their principal axis level.
func level(at []point) []point {
	var centre, moment point
	for _, p := range at {
		centre += scale(p, 1/float64(len(at)))
	}
	for _, p := range at {
		moment += (p - centre) * (p - centre)
	}
	turn := cmplx.Rect(1, -cmplx.Phase(moment)/2)
	for u, p := range at {
		at[u] = (p - centre) * turn
	}
	return at
}

// fit scales the points into a box at the origin, centred across its width,
// and returns the height that they take.
func fit(at []point, width, maxHeight float64) float64 {
	low, high := at[0], at[0]
	for _, p := range at {
		low = complex(min(real(low), real(p)), min(imag(low), imag(p)))
		high = complex(max(real(high), real(p)), max(imag(high), imag(p)))
	}
	const maxHop = 220 // keeps a tiny graph from filling the page
	size := high - low
	zoom := min(width/real(size), maxHeight/imag(size), maxHop)
	for u, p := range at {
		at[u] = scale(p-low, zoom) + complex((width-zoom*real(size))/2, 0)
	}
	return zoom * imag(size)
}

// spread pushes apart points that are closer than gap.
func spread(at []point, gap float64) {
	for range 30 {
		for u := range at {
			for v := range u {
				apart := at[u] - at[v]
				if math.Abs(real(apart)) > gap {
					continue
				}
				if have := length(apart); have < gap && have > 0 {
					move := scale(apart, (gap-have)/(2*have))
					at[u] += move
					at[v] -= move
				}
			}
		}
	}
}

// hull returns the corners of the points' convex hull, by Andrew's monotone chain.
func hull(points []point) []point {
	slices.SortFunc(points, func(a, b point) int {
		return cmp.Or(cmp.Compare(real(a), real(b)), cmp.Compare(imag(a), imag(b)))
	})
	var corners []point
	for range 2 {
		start := len(corners)
		for _, p := range points {
			for n := len(corners); n >= start+2 && imag(cmplx.Conj(corners[n-1]-corners[n-2])*(p-corners[n-1])) <= 0; n-- {
				corners = corners[:n-1]
			}
			corners = append(corners, p)
		}
		slices.Reverse(points)
	}
	return corners
}

func length(p point) float64 { return math.Sqrt(real(p)*real(p) + imag(p)*imag(p)) }

func scale(p point, by float64) point { return complex(real(p)*by, imag(p)*by) }
