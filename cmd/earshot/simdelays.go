package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/neighborx"
)

// A timedRow is what one strategy took on a network with delays.
type timedRow struct {
	Graph     string  `json:"graph"`
	Nodes     int     `json:"nodes"`
	Edges     int     `json:"edges"`
	Problem   string  `json:"problem"`
	Strategy  string  `json:"strategy"`
	Seed      uint64  `json:"seed"`
	First     float64 `json:"first_ms"`
	Settled   float64 `json:"settled_ms"`
	Crossings float64 `json:"crossings"`
	Needed    float64 `json:"crossings_needed"`
	Links     int     `json:"links"`
	Regions   int     `json:"regions"`
}

const timedLegend = `
first      virtual time until every node had all it needed, from a cold start
settled    the same, once the nodes have chosen their links
crossings  copies of one payload that then went from one region to another
needed     one for each other region that the payload is for
links      open at the end
regions    found by the nodes
`

// simDelays runs the library's engine in place of the lockstep model, which has no time.
func simDelays(ctx context.Context, std stdio, flags *flag.FlagSet, o simOptions) error {
	if o.problem == "ball" {
		return usagef("-problem ball counts rounds, and takes no delays: choose exchange or rumor")
	}
	for _, name := range []string{"tau", "limit", "max-nodes"} {
		if isSet(flags, name) {
			return usagef("-%s is for counting rounds, and does not go with delays", name)
		}
	}
	if !isSet(flags, "epsilon") {
		o.epsilon = 0 // as on a node with no options
	}
	strategies, err := nodeStrategies(o.strategy)
	if err != nil {
		return err
	}
	n, err := o.delays.load(o.graph, o.seed)
	if err != nil {
		return err
	}
	if err := checkSimConnected(n.Graph, o.problem, std); err != nil {
		return err
	}
	var rows []timedRow
	for _, s := range strategies {
		runs := make([]timedRow, o.runs)
		for run := range runs {
			if runs[run], err = timeStrategy(ctx, std, n, s, o.seed+uint64(run), o); err != nil {
				return fmt.Errorf("%v: %w", s, err)
			}
		}
		slices.SortStableFunc(runs, func(a, b timedRow) int { return cmp.Compare(a.Settled, b.Settled) })
		rows = append(rows, runs[len(runs)/2])
	}
	return printTimed(std.out, rows, o)
}

// nodeStrategies is simStrategies for those that a node can run.
func nodeStrategies(name string) ([]neighborx.Strategy, error) {
	var all []neighborx.Strategy
	var names []string
	for s := neighborx.Superstep; s.Valid(); s++ {
		if s.String() == strategyName(name) {
			return []neighborx.Strategy{s}, nil
		}
		all, names = append(all, s), append(names, s.String())
	}
	if name != "" {
		return nil, usagef("with delays, -strategy is one that a node can run, and %q is none of %s", name, strings.Join(names, ", "))
	}
	return all, nil
}

func timeStrategy(ctx context.Context, std stdio, n network, s neighborx.Strategy, seed uint64, o simOptions) (timedRow, error) {
	bar := newProgress(std.err)
	defer bar.clear()
	w := startWorld(n, seed, bar, func(_ int, cfg *engine.Config) { cfg.Strategy, cfg.Epsilon = s, o.epsilon })
	solve, needs := w.exchange, w.exchangeNeeds
	if o.problem == "rumor" {
		everyone := n.Components()[0]
		solve = func(ctx context.Context) (measurement, error) { return w.broadcast(ctx, everyone...) }
		needs = func() float64 { return float64(w.otherRegions(0, everyone)) }
		if err := w.subscribe(); err != nil {
			return timedRow{}, err
		}
	}
	// The second run lets relays and trees adjust to the settled links.
	var runs [3]measurement
	for i := range runs {
		var err error
		if runs[i], err = solve(ctx); i == 0 && err == nil {
			err = w.settle(ctx)
		}
		if err != nil {
			return timedRow{}, err
		}
	}
	return timedRow{
		Graph: n.name, Nodes: n.Len(), Edges: n.EdgeCount(), Problem: o.problem, Strategy: s.String(), Seed: seed,
		First: millis(runs[0].took), Settled: millis(runs[2].took), Crossings: w.crossings(runs[2]), Needed: needs(),
		Links: len(w.sim.Spanner()), Regions: len(w.found.list),
	}, nil
}

func printTimed(w io.Writer, rows []timedRow, o simOptions) error {
	if o.json {
		return printSimJSON(w, rows, o)
	}
	fmt.Fprintf(w, "%s on %s with delays: %d nodes, %d edges, %s\n\n", o.problem, rows[0].Graph, rows[0].Nodes, rows[0].Edges, o.seeds())
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "strategy\tfirst\tsettled\tcrossings\tneeded\tlinks\tregions")
	for _, r := range rows {
		fmt.Fprintf(table, "%s\t%.1f ms\t%.1f ms\t%.1f\t%.1f\t%d\t%d\n", r.Strategy, r.First, r.Settled, r.Crossings, r.Needed, r.Links, r.Regions)
	}
	if err := table.Flush(); err != nil {
		return err
	}
	_, err := io.WriteString(w, timedLegend)
	return err
}
