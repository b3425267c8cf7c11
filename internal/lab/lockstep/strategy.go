package lockstep

import (
	"context"
	"fmt"
	"time"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/neighborx"
	"github.com/earshot-go/earshot/schedule"
)

// patience is every machine's. Nothing times out in lockstep: the clock stands
// still, or moves by one of DirectExchange's phases, a small part of this.
const patience = time.Hour

// A machine is one node's part in one run, as neighborx.Run is.
type machine interface {
	Receive(from wire.Key, f *wire.Gossip)
	Step(now proto.Time) []neighborx.Send
	Deadline() proto.Time
	Done() bool
}

// A clock returns the time of the next round.
type clock func() proto.Time

// A Strategy is a rule that the driver can run.
type Strategy struct {
	name    string
	machine func(neighborx.Config) machine
	clock   func(Options) clock // nil if the machines need none
	endless bool                // a run need not solve an exchange, so it goes on until solved
	ageless bool                // a call from another run is as good as one from this
	caches  bool                // after a first run, nodes replay whom they called
	// prepare, in place of machine, builds a schedule to Replay and counts the
	// rounds that this took.
	prepare func(context.Context, *graph.Graph, Options) ([][]int, int, error)
}

// String returns the name that the command line uses.
func (s Strategy) String() string { return s.name }

// Strategies lists all that have a name: those of package neighborx, the cached
// ones, and the two from the paper's discussion.
func Strategies() []Strategy {
	var all []Strategy
	for s := neighborx.Superstep; s.Valid(); s++ {
		all = append(all, Of(s))
	}
	return append(all, CachedDirect(), CachedSpanner(), Unheard(), Weighted())
}

// Of returns the strategy that real nodes run.
func Of(s neighborx.Strategy) Strategy {
	out := Strategy{name: s.String(), machine: func(cfg neighborx.Config) machine { return neighborx.New(s, cfg) }}
	out.ageless = s != neighborx.Superstep && s != neighborx.TreeGossip
	if s == neighborx.DirectExchange {
		out.clock, out.caches = phaseClock, true
	}
	return out
}

// phaseClock gives each of DirectExchange's phases as many rounds as its
// threshold, whether or not anyone calls in them.
func phaseClock(o Options) clock {
	peeling := schedule.NewPeeling(o.Epsilon, patience)
	phase, left := -1, 0
	return func() proto.Time {
		if left == 0 {
			phase++
			left = peeling.Threshold(phase)
		}
		left--
		return time.Duration(phase) * peeling.Phase()
	}
}

// prepared builds a cached strategy's schedule for g, and returns its Replay and
// the rounds that this took. Any other strategy is returned as it is.
func (s Strategy) prepared(ctx context.Context, g *graph.Graph, o Options) (Strategy, int, error) {
	if s.prepare == nil {
		return s, 0, nil
	}
	o.Over, o.Progress = nil, nil
	schedule, rounds, err := s.prepare(ctx, g, o)
	if err != nil {
		return s, 0, fmt.Errorf("building the schedule: %w", err)
	}
	replay := Replay(schedule)
	replay.endless = s.endless
	return replay, rounds, nil
}

// next returns a node's machine for the run after last.
func (s Strategy) next(cfg neighborx.Config, last machine) machine {
	if run, ok := last.(*neighborx.Run); ok && s.caches {
		return newReplayer(cfg, run.Called())
	}
	if c, ok := last.(*caller); ok && c.op == wire.GossipDirect {
		return newReplayer(cfg, c.turns)
	}
	return s.machine(cfg)
}

// Replay returns the strategy in which node v calls schedule[v] in turn. A
// Result's Called is such a schedule.
func Replay(schedule [][]int) Strategy {
	return Strategy{name: "replay", ageless: true, machine: func(cfg neighborx.Config) machine {
		var turns []wire.Key
		if cfg.Self < wire.Key(len(schedule)) {
			for _, v := range schedule[cfg.Self] {
				turns = append(turns, wire.Key(v))
			}
		}
		return newReplayer(cfg, turns)
	}}
}

// CachedDirect replays the orientation that DirectExchange finds for the whole
// graph.
func CachedDirect() Strategy {
	return Strategy{name: "cached-direct", prepare: orient}
}

// CachedSpanner replays DirectExchange's orientation of the spanner that one
// Superstep leaves.
func CachedSpanner() Strategy {
	prepare := func(ctx context.Context, g *graph.Graph, o Options) ([][]int, int, error) {
		found, err := Exchange(ctx, g, Of(neighborx.Superstep), o)
		if err != nil {
			return nil, 0, err
		}
		schedule, rounds, err := orient(ctx, found.Spanner(), o)
		return schedule, found.Rounds + rounds, err
	}
	return Strategy{name: "cached-spanner", endless: true, prepare: prepare}
}

func orient(ctx context.Context, g *graph.Graph, o Options) ([][]int, int, error) {
	res, err := Exchange(ctx, g, Of(neighborx.DirectExchange), o)
	return res.Called, res.Rounds, err
}
