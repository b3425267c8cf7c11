package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/lockstep"
	"github.com/earshot-go/earshot/schedule"
)

const simHelp = `
Counts the rounds that a strategy takes in the GOSSIP model, where a node makes
one call a round and news moves one hop a round. In the problem "exchange" every
node must hear from its neighbours, in "rumor" from everyone, and in "ball" from
all within -radius hops. Without -strategy it compares them all.

With delays it runs the library's own engine in virtual time instead, and reports
each strategy's times, and how often a payload crosses between regions.

Examples:
  earshot sim -graph barbell:256 -problem rumor
  earshot sim -graph clique:48 -delays world`

// minSimEpsilon keeps DirectExchange, whose rounds grow as 1/ε³, within reach.
const minSimEpsilon = 0.01

// simOptions are the flags of "earshot sim".
type simOptions struct {
	graph, strategy, problem string
	tau, runs, limit         int
	radius, maxNodes         int
	epsilon                  float64
	seed                     uint64
	json                     bool
	delays                   delayFlags
}

func runSim(ctx context.Context, args []string, std stdio) error {
	var o simOptions
	flags := flag.NewFlagSet("sim", flag.ContinueOnError)
	flags.StringVar(&o.graph, "graph", "", graphUsage+",\nor stall:N, on which the strategy unheard is slow")
	flags.StringVar(&o.strategy, "strategy", "", "the `name` of one strategy (default: all):\n"+simStrategyNames())
	flags.StringVar(&o.problem, "problem", "exchange", "the problem's `name`: exchange, rumor or ball")
	flags.IntVar(&o.radius, "radius", 0, "the `hops` of a ball; required with -problem ball")
	flags.IntVar(&o.maxNodes, "max-nodes", 0, "the `bound` on the nodes that spanner and additive are given (default: the true number)")
	flags.IntVar(&o.tau, "tau", 0, "the most `calls` in half a Superstep iteration (default: log2 of a node's unpruned edges, plus 1)")
	flags.Float64Var(&o.epsilon, "epsilon", schedule.DefaultEpsilon, "DirectExchange's `slack`")
	flags.Uint64Var(&o.seed, "seed", 1, "the `seed` of the random choices, and of a gnp graph")
	flags.IntVar(&o.runs, "runs", 1, "try this `many` seeds in a row, and report the run with the median rounds")
	flags.IntVar(&o.limit, "limit", lockstep.DefaultLimit, "give up after this many `rounds`")
	flags.BoolVar(&o.json, "json", false, "print a JSON object; without -strategy, an array of them")
	o.delays.define(flags)
	if err := parseFlags(flags, args, std, simHelp); err != nil {
		return err
	}
	if err := o.check(); err != nil {
		return err
	}
	if o.delays.given() {
		return simDelays(ctx, std, flags, o)
	}
	strategies, err := simStrategies(o.strategy)
	if err != nil {
		return err
	}
	g, err := loadSimGraph(o.graph, o.seed)
	if err != nil {
		return err
	}
	if err := checkSimConnected(g, o.problem, std); err != nil {
		return err
	}
	if o.problem == "ball" || len(strategies) == 0 {
		return simBall(ctx, std, g, strategies, o)
	}
	return simCompare(ctx, std, g, strategies, o)
}

func (o simOptions) check() error {
	switch {
	case o.problem != "exchange" && o.problem != "rumor" && o.problem != "ball":
		return usagef("unknown -problem %q: choose exchange, rumor or ball", o.problem)
	case o.problem == "ball" && o.radius < 1:
		return usagef("-problem ball needs a -radius of at least 1")
	case o.problem != "ball" && o.radius != 0:
		return usagef("-radius goes with -problem ball, not %s", o.problem)
	case o.maxNodes < 0:
		return usagef("-max-nodes is %d: it must be positive, or 0 for the default", o.maxNodes)
	case o.tau < 0:
		return usagef("-tau is %d: it must be positive, or 0 for the default", o.tau)
	case o.runs < 1:
		return usagef("-runs is %d: it must be at least 1", o.runs)
	case o.limit < 1:
		return usagef("-limit is %d: it must be at least 1", o.limit)
	case o.epsilon >= minSimEpsilon && o.epsilon <= 1/minSimEpsilon:
		return nil
	}
	return usagef("-epsilon is %v: it must be from %v to %v", o.epsilon, minSimEpsilon, 1/minSimEpsilon)
}

func simStrategyNames() string {
	var names []string
	for _, s := range lockstep.Strategies() {
		names = append(names, s.String())
	}
	return strings.Join(append(names, ballStrategies()...), ", ")
}

// simStrategies returns the strategy of that name, or all for no name. It returns
// none for a name that is simBall's own.
func simStrategies(name string) ([]lockstep.Strategy, error) {
	all := lockstep.Strategies()
	if name == "" {
		return all, nil
	}
	want := strategyName(name)
	if slices.Contains(ballStrategies(), want) {
		return nil, nil
	}
	if i := slices.IndexFunc(all, func(s lockstep.Strategy) bool { return s.String() == want }); i >= 0 {
		return all[i : i+1], nil
	}
	return nil, usagef("unknown -strategy %q: choose one of %s", name, simStrategyNames())
}

// strategyName returns the usual spelling of a -strategy.
func strategyName(name string) string {
	if name = strings.ToLower(name); name == "uniformgossip" {
		return "uniform"
	}
	return name
}

// loadSimGraph is loadGraph with stall:N added, and the simulator's size limit.
func loadSimGraph(spec string, seed uint64) (*graph.Graph, error) {
	if size, ok := strings.CutPrefix(spec, "stall:"); ok {
		n, err := strconv.Atoi(size)
		if err != nil || n < lockstep.MinStall || n > lockstep.MaxNodes {
			return nil, usagef("%s: N in stall:N must be from %d to %d", spec, lockstep.MinStall, lockstep.MaxNodes)
		}
		return lockstep.Stall(n), nil
	}
	g, err := loadGraph(spec, seed)
	if err == nil && g.Len() > lockstep.MaxNodes {
		return nil, usagef("%s has %d nodes, and the simulator takes at most %d", spec, g.Len(), lockstep.MaxNodes)
	}
	return g, err
}

// checkSimConnected reports a disconnected graph: as an error if the problem
// then has no solution, and otherwise as a note.
func checkSimConnected(g *graph.Graph, problem string, std stdio) error {
	parts := g.Components()
	if len(parts) <= 1 {
		return nil
	}
	fact := fmt.Sprintf("the graph is not connected: it has %d components, and no path leads from %s to %s",
		len(parts), g.Name(parts[0][0]), g.Name(parts[1][0]))
	if problem == "rumor" {
		return usagef("%s, so no rumor can reach everyone", fact)
	}
	fmt.Fprintf(std.err, "earshot sim: %s\n", fact)
	return nil
}

// simCompare runs the strategies and prints what they took. In a comparison, one
// that reaches the limit gets a row that says so.
func simCompare(ctx context.Context, std stdio, g *graph.Graph, strategies []lockstep.Strategy, o simOptions) error {
	bar := newProgress(std.err)
	var rows []simRow
	for _, s := range strategies {
		row, err := simMedian(ctx, g, s, o, bar)
		bar.clear()
		if err != nil && (o.strategy != "" || !errors.Is(err, lockstep.ErrLimit)) {
			return fmt.Errorf("%v: %w", s, err)
		}
		rows = append(rows, row)
	}
	return printSim(std.out, rows, o)
}

// simMedian returns the run with the median rounds.
func simMedian(ctx context.Context, g *graph.Graph, s lockstep.Strategy, o simOptions, bar *progress) (simRow, error) {
	var rows []simRow
	for run := range o.runs {
		label := "nodes informed by " + s.String()
		if o.runs > 1 {
			label += fmt.Sprintf(", run %d of %d", run+1, o.runs)
		}
		opts := lockstep.Options{
			Seed: o.seed + uint64(run), Tau: o.tau, Epsilon: o.epsilon, Limit: o.limit,
			Progress: func(satisfied int) { bar.update(label, satisfied, g.Len()) },
		}
		opts.Progress(0)
		var res lockstep.Result
		var err error
		if o.problem == "rumor" {
			res, err = lockstep.Spread(ctx, g, s, lockstep.Everyone, opts)
		} else {
			res, err = lockstep.Exchange(ctx, g, s, opts)
		}
		row := simRow{
			Graph: o.graph, Nodes: g.Len(), Edges: g.EdgeCount(), Problem: o.problem, Strategy: s.String(), Seed: opts.Seed,
			Rounds: res.Rounds, Informed: res.Solved, Setup: res.Setup, Calls: res.Calls, Links: res.Spanner().EdgeCount(),
		}
		if err != nil {
			row.Rounds, row.Informed, row.Unsolved = o.limit, 0, true
			return row, err
		}
		rows = append(rows, row)
	}
	slices.SortStableFunc(rows, func(a, b simRow) int { return a.Rounds - b.Rounds })
	return rows[len(rows)/2], nil
}
