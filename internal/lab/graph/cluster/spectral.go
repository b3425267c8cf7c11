package cluster

import (
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
)

// lanczosSteps bounds the work on one part. Smaller parts are solved exactly;
// in larger ones the vector is a blend of the lowest few, which cuts as well.
const lanczosSteps = 160

// fiedler returns the slowest-mixing direction of the part's random walk: the
// second eigenvector of its normalised Laplacian, as a position for each node.
//
// Lanczos iteration reduces the sparse matrix to a small tridiagonal one.
func (p part) fiedler() []float64 {
	n := p.Len()
	rng := rand.New(rand.NewPCG(1, 1)) // any start will do, and a fixed one repeats
	root, next := make([]float64, n), make([]float64, n)
	for u := range n {
		root[u], next[u] = math.Sqrt(p.volume[u]), rng.NormFloat64()
	}

	// The first eigenvector is known. It heads the basis so that all the rest avoid it.
	basis := [][]float64{floats.ScaleTo(make([]float64, n), 1/floats.Norm(root, 2), root)}
	steps := min(n-1, lanczosSteps)
	reduced := mat.NewSymDense(steps, nil)
	for k := range steps {
		for range 2 { // one pass leaves rounding errors that grow
			for _, b := range basis {
				floats.AddScaled(next, -floats.Dot(b, next), b)
			}
		}
		norm := floats.Norm(next, 2)
		if k > 0 {
			if norm < 1e-9 {
				break // the basis spans all there is to find
			}
			reduced.SetSym(k-1, k, norm)
		}
		floats.Scale(1/norm, next)
		basis = append(basis, next)
		next = p.laplacian(next, root)
		reduced.SetSym(k, k, floats.Dot(next, basis[k+1]))
	}
	basis = basis[1:]

	var eigen mat.EigenSym
	if !eigen.Factorize(reduced.SliceSym(0, len(basis)), true) {
		return basis[0] // a poor ordering, but the sweep still reports true conductances
	}
	var vectors mat.Dense
	eigen.VectorsTo(&vectors)
	position := make([]float64, n)
	for k, b := range basis {
		floats.AddScaled(position, vectors.At(k, 0), b)
	}
	floats.Div(position, root)
	return position
}

// laplacian multiplies x by the normalised Laplacian. root holds the square
// roots of the volumes.
func (p part) laplacian(x, root []float64) []float64 {
	scaled := floats.DivTo(make([]float64, len(x)), x, root)
	product := make([]float64, len(x))
	for u := range product {
		for _, v := range p.Neighbors(u) {
			product[u] += scaled[u] - scaled[v]
		}
	}
	floats.Div(product, root)
	return product
}
