package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/lockstep"
	"github.com/earshot-go/earshot/internal/lab/spanner"
	"github.com/earshot-go/earshot/neighborx"
	"github.com/earshot-go/earshot/schedule"
)

// The strategies that only gather balls.
const (
	ballSpanner  = "spanner"
	ballAdditive = "additive"
	ballBest     = "best"
)

func ballStrategies() []string { return []string{ballSpanner, ballAdditive, ballBest} }

// simBall compares ways to bring each node word from all within a radius, which
// is all that it needs to simulate that many rounds of the LOCAL model.
func simBall(ctx context.Context, std stdio, g *graph.Graph, strategies []lockstep.Strategy, o simOptions) error {
	var names []string
	for _, s := range strategies {
		names = append(names, s.String())
	}
	if o.strategy == "" {
		names = append(names, ballStrategies()...)
	} else if len(names) == 0 {
		names = []string{strings.ToLower(o.strategy)}
	}
	switch o.problem {
	case "exchange":
		o.radius = 1
	case "rumor":
		o.radius = g.Len()
	}
	sim := ballSim{g: g, o: o, bar: newProgress(std.err), done: map[ballKey]ballRun{}}
	var rows []ballRow
	for _, name := range names {
		row, err := sim.median(ctx, name)
		sim.bar.clear()
		if err != nil && (o.strategy != "" || !errors.Is(err, lockstep.ErrLimit)) {
			return fmt.Errorf("%s: %w", name, err)
		}
		rows = append(rows, row)
	}
	return printBall(std.out, rows, o)
}

type ballSim struct {
	g    *graph.Graph
	o    simOptions
	bar  *progress
	done map[ballKey]ballRun // so that best need not repeat the others' runs
}

type ballKey struct {
	name string
	seed uint64
}

// A ballRun is one strategy's run with one seed.
type ballRun struct {
	seed          uint64
	rounds, setup int          // rounds include the set-up
	over          *graph.Graph // the edges that carried the balls
	winner        string
}

// median returns the run with the median rounds, with its spanner measured.
func (s *ballSim) median(ctx context.Context, name string) (ballRow, error) {
	row := ballRow{
		Graph: s.o.graph, Nodes: s.g.Len(), Edges: s.g.EdgeCount(), Problem: s.o.problem, Radius: s.o.radius,
		Strategy: name, Seed: s.o.seed,
	}
	runs := make([]ballRun, s.o.runs)
	for i := range runs {
		var err error
		if runs[i], err = s.run(ctx, name, s.o.seed+uint64(i), s.o.limit); err != nil {
			row.Rounds, row.Unsolved = s.o.limit, true
			return row, err
		}
	}
	slices.SortStableFunc(runs, func(a, b ballRun) int { return a.rounds - b.rounds })
	run := runs[len(runs)/2]
	worst, err := spanner.Distortion(ctx, s.g, run.over, s.o.radius)
	if err != nil {
		return row, err
	}
	row.Seed, row.Rounds, row.Setup, row.Winner = run.seed, run.rounds, run.setup, run.winner
	row.SpannerEdges, row.Density = run.over.EdgeCount(), run.over.HereditaryDensity()
	row.Stretch, row.Reach = worst[min(1, len(worst)-1)], slices.Max(worst)
	return row, nil
}

// run fails with lockstep.ErrLimit if the strategy needs more than limit rounds.
func (s *ballSim) run(ctx context.Context, name string, seed uint64, limit int) (run ballRun, err error) {
	run, known := s.done[ballKey{name, seed}]
	opts := lockstep.Options{Seed: seed, Tau: s.o.tau, Epsilon: s.o.epsilon, Limit: limit}
	switch {
	case known:
	case name == ballBest:
		run, err = s.interleave(ctx, seed, limit)
	case name == ballSpanner:
		run, err = s.alongSpanner(ctx, name, schedule.NewMultiplicativeSpanner, opts)
	case name == ballAdditive:
		run, err = s.alongSpanner(ctx, name, schedule.NewAdditiveSpanner, opts)
	default:
		var named []lockstep.Strategy
		if named, err = simStrategies(name); err == nil {
			run, err = s.spread(ctx, name, named[0], opts)
		}
	}
	if err != nil {
		return run, err
	}
	if run.seed = seed; run.rounds > limit {
		return run, fmt.Errorf("%w, %d", lockstep.ErrLimit, limit)
	}
	s.done[ballKey{name, seed}] = run
	return run, nil
}

func (s *ballSim) spread(ctx context.Context, name string, strategy lockstep.Strategy, opts lockstep.Options) (ballRun, error) {
	opts.Progress = func(satisfied int) { s.bar.update("balls gathered by "+name, satisfied, s.g.Len()) }
	res, err := lockstep.Spread(ctx, s.g, strategy, s.o.radius, opts)
	if err != nil {
		return ballRun{}, err
	}
	return ballRun{rounds: res.Setup + res.Solved, setup: res.Setup, over: res.Spanner()}, nil
}

// alongSpanner is the paper's way to turn a spanner into a simulator. Each LOCAL
// round of the construction costs one Superstep on the whole graph, and then the
// balls are flooded by DirectExchange on the spanner.
func (s *ballSim) alongSpanner(ctx context.Context, name string, construct spanner.Construction, opts lockstep.Options) (ballRun, error) {
	built, err := spanner.Build(ctx, s.g, construct, cmp.Or(s.o.maxNodes, s.g.Len()), opts.Seed)
	if err != nil {
		return ballRun{}, err
	}
	setup := 0
	for round := range built.Rounds {
		s.bar.update("rounds of set-up for "+name, round, built.Rounds)
		each := opts
		each.Seed = opts.Seed<<20 + uint64(round)
		res, err := lockstep.Exchange(ctx, s.g, lockstep.Of(neighborx.Superstep), each)
		if err != nil {
			return ballRun{}, err
		}
		if setup += res.Rounds; setup > opts.Limit {
			return ballRun{}, fmt.Errorf("%w, %d", lockstep.ErrLimit, opts.Limit)
		}
	}
	opts.Over = built.Graph
	run, err := s.spread(ctx, name, lockstep.Of(neighborx.DirectExchange), opts)
	return ballRun{rounds: setup + run.rounds, setup: setup, over: built.Graph}, err
}

// interleave gives the rounds to the theorem's simulators in turn, and ends when
// the first has gathered every ball. They share nothing, so each can be played on
// its own, and given up once it is behind the leader.
func (s *ballSim) interleave(ctx context.Context, seed uint64, limit int) (ballRun, error) {
	turns := []string{neighborx.Superstep.String(), neighborx.DirectExchange.String(), neighborx.RoundRobin.String(), ballSpanner, ballAdditive}
	var best ballRun
	for turn, name := range turns {
		// Its own round r is round overall(r) of the whole.
		overall := func(r int) int { return max(0, (r-1)*len(turns)+turn+1) }
		run, err := s.run(ctx, name, seed, limit/len(turns)+1)
		if errors.Is(err, lockstep.ErrLimit) {
			continue
		} else if err != nil {
			return best, err
		}
		if best.over == nil || overall(run.rounds) < best.rounds {
			best = ballRun{rounds: overall(run.rounds), setup: overall(run.setup), over: run.over, winner: name}
			limit = min(limit, best.rounds)
		}
	}
	if best.over == nil {
		return best, fmt.Errorf("%w, %d", lockstep.ErrLimit, limit)
	}
	return best, nil
}
