// Package lockstep runs NeighborExchange strategies in the GOSSIP model, so
// that their round counts can be set beside the paper's.
//
// It drives the same machines as a real node, and trusts none of them. In a
// round each node has one line, to one neighbour, and frames cross only on open
// lines. The driver itself records who knows what: the two ends of a line learn
// what the other knew when the round began. A frame that names anyone else, a
// call to a stranger, or a run that ends too soon is an error.
package lockstep

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/earshot-go/earshot/internal/lab/graph"
)

const (
	// Everyone is the radius of the Rumor problem.
	Everyone = math.MaxInt
	// MaxNodes bounds a graph, since who knows what takes 3n² bits.
	MaxNodes = 1 << 15
	// DefaultLimit is the number of rounds after which a simulation stops.
	DefaultLimit = 1 << 20
)

var (
	// ErrViolation reports a strategy that broke the GOSSIP model, or ended
	// without having solved the problem.
	ErrViolation = errors.New("the strategy broke the GOSSIP model")
	// ErrLimit reports a simulation that was stopped at Options.Limit.
	ErrLimit = errors.New("not solved within the limit on rounds")
)

// Options are a simulation's settings. The zero value is usable.
type Options struct {
	Seed    uint64
	Tau     int     // as in neighborx.Config
	Epsilon float64 // as in neighborx.Config
	Limit   int     // on rounds; 0 means DefaultLimit
	// Over is the subgraph along which nodes call; nil means the whole graph.
	// The goal is still set by the whole graph.
	Over *graph.Graph
	// Progress, if set, is told after each round how many nodes have all that
	// they need.
	Progress func(satisfied int)
}

// A Result counts what a simulation took.
type Result struct {
	// Rounds is the round in which the last call was made. In Exchange that is
	// when every node has stopped by itself; Spread stops them at Solved.
	Rounds int
	// Solved is the first round after which every node had all that it needed.
	Solved int
	// Setup is the rounds spent beforehand on a cached strategy's schedule.
	// They are not part of the other counts.
	Setup int
	// Calls is the most calls that one node made, not counting replays in
	// Superstep's second half.
	Calls int
	// Called lists, for each node, whom it called, in the order of first calls.
	Called [][]int
}

// Spanner returns the graph of the links that were called.
func (r Result) Spanner() *graph.Graph {
	var edges [][2]int
	for v, callees := range r.Called {
		for _, w := range callees {
			edges = append(edges, [2]int{v, w})
		}
	}
	return graph.New(len(r.Called), edges)
}

// Exchange solves NeighborExchange on g, by one run of the strategy. CachedSpanner,
// or a strategy confined to Options.Over, is repeated until it is solved.
func Exchange(ctx context.Context, g *graph.Graph, s Strategy, o Options) (Result, error) {
	return simulate(ctx, g, s, 1, s.endless || o.Over != nil, o)
}

// Spread repeats the strategy until each node knows of all within radius hops
// in g; with Everyone, of all in its component, which is the Rumor problem.
// DirectExchange replays the orientation that its first run found.
func Spread(ctx context.Context, g *graph.Graph, s Strategy, radius int, o Options) (Result, error) {
	return simulate(ctx, g, s, radius, true, o)
}

func simulate(ctx context.Context, g *graph.Graph, s Strategy, radius int, repeat bool, o Options) (Result, error) {
	if o.Over == nil {
		o.Over = g
	}
	if o.Limit <= 0 {
		o.Limit = DefaultLimit
	}
	if err := checkGraphs(g, o.Over); err != nil {
		return Result{}, err
	}
	s, setup, err := s.prepared(ctx, o.Over, o)
	if err != nil {
		return Result{}, err
	}
	if s.machine == nil {
		return Result{}, errors.New("no strategy")
	}
	res, err := newWorld(s, newKnowledge(g, radius), repeat, o).run(ctx)
	res.Setup = setup
	return res, err
}

func checkGraphs(g, over *graph.Graph) error {
	switch {
	case g.Len() > MaxNodes:
		return fmt.Errorf("the graph has %d nodes, and lockstep simulation takes at most %d", g.Len(), MaxNodes)
	case over == g:
		return nil
	case over.Len() != g.Len():
		return fmt.Errorf("the subgraph has %d nodes, and the graph %d", over.Len(), g.Len())
	}
	for _, e := range over.Edges() {
		if !g.HasEdge(e[0], e[1]) {
			return fmt.Errorf("the subgraph's edge %s-%s is not in the graph", g.Name(e[0]), g.Name(e[1]))
		}
	}
	if len(over.Components()) != len(g.Components()) {
		return errors.New("the subgraph leaves some neighbours with no path between them")
	}
	return nil
}
