package cluster

import (
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/lab/memnet"
)

// A Layout puts the nodes in regions of equal size, in order, and says what lies between them.
type Layout struct {
	nodes  int
	delays [][]time.Duration // one way, by region and region
	// bitsPerSecond, unless zero, limits each direction between each two regions.
	bitsPerSecond int64
}

// Uniform is one region, in which each packet takes the delay.
func Uniform(nodes int, delay time.Duration) Layout {
	return Layout{nodes: nodes, delays: [][]time.Duration{{delay}}}
}

// World is Washington, Frankfurt and Tokyo. The round trips between them are IBM Cloud's
// published averages for August 2024, and that within each is 1 ms.
func World(nodes int, bitsPerSecond int64) Layout {
	const half = time.Millisecond / 2
	return Layout{nodes: nodes, bitsPerSecond: bitsPerSecond, delays: [][]time.Duration{
		{half, 91 * half, 164 * half},
		{91 * half, half, 233 * half},
		{164 * half, 233 * half, half},
	}}
}

// Longest returns the longest one-way delay.
func (l Layout) Longest() time.Duration { return slices.Max(slices.Concat(l.delays...)) }

// region puts a node that comes later in the last.
func (l Layout) region(node int) int { return min(node, l.nodes-1) * len(l.delays) / l.nodes }

// paths returns the path from each region to each, with empty queues.
func (l Layout) paths() [][]memnet.Path {
	paths := make([][]memnet.Path, len(l.delays))
	for from, row := range l.delays {
		for to, delay := range row {
			path := memnet.Path{Delay: delay}
			if from != to && l.bitsPerSecond > 0 {
				path.Pipes = []*memnet.Pipe{memnet.NewPipe(l.bitsPerSecond)}
			}
			paths[from] = append(paths[from], path)
		}
	}
	return paths
}
