// Package neighborx holds the strategies for NeighborExchange, the problem of
// letting every node hear from each of its neighbours with few calls. They
// come from "Global Computation in a Poorly Connected World" by Censor-Hillel,
// Haeupler, Kelner and Maymounkov, and from Haeupler's "Simple, Fast and
// Deterministic Gossip and Rumor Spreading".
//
// An application needs only a [Strategy], to give to earshot.WithStrategy.
//
// The rest is a seam, which an earshot.Node drives. A [Run] is one node's part in one
// execution. It is a state machine with no sockets, goroutines or clock, and it passes
// markers, not payloads. What it leaves behind is the set of links that it called: when
// nothing failed, those of all nodes together join every pair of neighbours by a short
// path. A run always ends by itself. After faults it may end with neighbours unheard,
// and whoever drives it calls those directly.
package neighborx

import "strconv"

// A Strategy is a rule for which neighbours to call. Nodes with different
// strategies work together.
type Strategy uint8

// The strategies. Their values are sent on the wire.
const (
	// Superstep calls a few random neighbours, replays those calls backwards,
	// drops every neighbour that it heard of either way, and repeats with the
	// rest. It makes about log n calls on a dense graph and finds every bridge.
	Superstep Strategy = iota
	// DirectExchange links every pair of neighbours. A node holds back until
	// few of them are left that have not called it, so a hub makes few calls.
	DirectExchange
	// RoundRobin calls every neighbour in turn.
	RoundRobin
	// UniformGossip calls random neighbours until it has heard of them all. It
	// is slow to cross a bottleneck, and is here as the baseline.
	UniformGossip
	// TreeGossip adds one link to an unheard neighbour in each iteration, and
	// passes markers down and up the trees that the links form. It keeps fewer
	// links than Superstep, and sends more frames to find them.
	TreeGossip
)

// Valid reports whether s is one of the strategies above.
func (s Strategy) Valid() bool { return s <= TreeGossip }

// Relays reports whether s may reach a neighbour by way of other nodes.
func (s Strategy) Relays() bool { return s != DirectExchange && s != RoundRobin }

// String returns the name that the command line uses.
func (s Strategy) String() string {
	switch s {
	case Superstep:
		return "superstep"
	case DirectExchange:
		return "directexchange"
	case RoundRobin:
		return "roundrobin"
	case UniformGossip:
		return "uniform"
	case TreeGossip:
		return "treegossip"
	}
	return "Strategy(" + strconv.Itoa(int(s)) + ")"
}
