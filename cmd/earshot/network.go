package main

import (
	"flag"
	"strings"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/wire"
)

// delayFlags are the flags by which demo, inspect and sim take delays.
type delayFlags struct{ matrix, regions, column string }

func (f *delayFlags) define(flags *flag.FlagSet) {
	flags.StringVar(&f.matrix, "delays", "", "a `file` with a matrix of round trips between regions, in ms,\nor \""+builtInName+"\" for Washington, Frankfurt and Tokyo")
	flags.StringVar(&f.regions, "regions", "", "use only these regions of -delays: their `names`, with commas between")
	flags.StringVar(&f.column, "delay-column", "", "the `heading` or number of the edge list's column of round trips, in ms")
}

// given reports whether the command is to run with delays.
func (f *delayFlags) given() bool { return *f != delayFlags{} }

// The built-in world. Its round trips are IBM Cloud's published averages for August 2024.
const (
	builtInName   = "world"
	builtInGraph  = "clique:48"
	builtInMatrix = `ms,Washington,Frankfurt,Tokyo
Washington,1,91,164
Frankfurt,91,1,233
Tokyo,164,233,1`
)

// maxDelayedNodes bounds a run with delays, in which every node has a whole engine.
const maxDelayedNodes = 4096

// A network is a graph with its delays.
type network struct {
	name string
	*graph.Graph
	*graph.Delays
}

// load returns the graph that -graph names, with the delays. A matrix with no graph gets a mesh.
func (f *delayFlags) load(spec string, seed uint64) (n network, err error) {
	switch n.name = spec; {
	case f.matrix != "" && f.column != "":
		return n, usagef("-delays and -delay-column both give the delays: use one")
	case f.regions != "" && f.matrix == "":
		return n, usagef("-regions chooses among the regions of a matrix: give one with -delays")
	case f.column != "" && spec == "":
		return n, usagef("-delay-column needs an edge list: give one with -graph")
	case f.column != "":
		n.Graph, n.Delays, err = graph.LoadWithDelays(spec, f.column)
	default:
		if spec == "" {
			n.name = builtInGraph
		}
		n.Graph, n.Delays, err = f.loadMatrix(n.name, seed)
	}
	if err != nil {
		return n, usageError{err}
	}
	if n.Len() > maxDelayedNodes {
		return n, usagef("delays are simulated for at most %d nodes, and this graph has %d", maxDelayedNodes, n.Len())
	}
	return n, checkIDs(n.Graph)
}

// checkIDs makes sure that each name will do as the ID of a simulated node.
func checkIDs(g *graph.Graph) error {
	for u := range g.Len() {
		if name := g.Name(u); len(name) > wire.MaxID {
			return usagef("the name that starts %.40q has %d bytes, and a node's ID may have %d", name, len(name), wire.MaxID)
		}
	}
	return nil
}

func (f *delayFlags) loadMatrix(spec string, seed uint64) (g *graph.Graph, d *graph.Delays, err error) {
	var m *graph.Matrix
	if f.matrix == builtInName {
		m, err = graph.ParseMatrix(builtInMatrix)
	} else {
		m, err = graph.LoadMatrix(f.matrix)
	}
	if err != nil {
		return nil, nil, err
	}
	if f.regions != "" {
		if m, err = m.Select(strings.Split(f.regions, ",")); err != nil {
			return nil, nil, usagef("-regions: %w", err)
		}
	}
	if g, err = loadGraph(spec, seed); err != nil {
		return nil, nil, err
	}
	d, err = m.Place(g)
	return g, d, err
}

// isSet reports whether a flag was on the command line.
func isSet(flags *flag.FlagSet, name string) (set bool) {
	flags.Visit(func(f *flag.Flag) { set = set || f.Name == name })
	return set
}
