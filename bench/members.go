package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/earshot-go/earshot/bench/internal/cluster"
)

// A fault is a trouble that should make no healthy member look dead.
type fault string

const (
	deaf    fault = "deaf"
	lossy   fault = "lossy"
	starved fault = "starved"
	cutPair fault = "pair"
)

const (
	deafFor    = 10 * time.Second // and then it hears for as long
	lossyShare = 0.8
	starvedFor = 8 * time.Second
	// starvedRuns is how long a starved node runs between two stops.
	starvedRuns = 200 * time.Millisecond
	// aftermath outlasts a suspicion that begins as the fault ends and that others confirm.
	aftermath = 30 * time.Second
	// startGap is the time between two nodes' starts where only what follows is measured.
	startGap = 100 * time.Millisecond
	// betweenChanges lets the news of one join or crash die down before the next.
	betweenChanges = 5 * time.Second
)

func (f fault) describe() string {
	switch f {
	case deaf:
		return fmt.Sprintf("a node is deaf for %.0f s of every %.0f", deafFor.Seconds(), 2*deafFor.Seconds())
	case lossy:
		return fmt.Sprintf("a node loses %.0f%% of what it sends", 100*lossyShare)
	case starved:
		return fmt.Sprintf("a node runs for %s between stops of %s", seconds(starvedRuns.Seconds()), seconds(starvedFor.Seconds()))
	default:
		return "two nodes cannot reach each other"
	}
}

// A group is a running membership, with what its nodes list.
type group struct {
	cluster.Membership
	*roster
	network *cluster.Memory
}

// startGroup starts the nodes, with a gap between each two, and waits until each lists all.
func (t *trial) startGroup(ctx context.Context, gap time.Duration) (g group, took time.Duration, err error) {
	var ok bool
	if g.network, ok = t.network.(*cluster.Memory); !ok {
		return g, 0, fmt.Errorf("%s needs a network in memory", t.Workload.Name)
	}
	g.roster = &roster{sick: nobody}
	g.Membership, err = cluster.NewMembership(t.System, cluster.MembershipConfig{Network: g.network, Changed: g.change, Fail: t.fail})
	if err == nil {
		err = t.profile(t.ProfileStart, func() (err error) {
			took, err = g.grow(ctx, t.graph.Len(), gap)
			return err
		})
	}
	return g, took, err
}

// grow adds nodes, and returns how long it takes until every list is right.
func (g group) grow(ctx context.Context, count int, gap time.Duration) (time.Duration, error) {
	began := time.Now()
	for range count {
		time.Sleep(gap)
		g.born()
		if err := g.Add(ctx); err != nil {
			return 0, err
		}
	}
	return g.await(began)
}

// members times the start of a cluster, and then single joins and crashes in turn.
func (t *trial) members(ctx context.Context) error {
	g, took, err := t.startGroup(ctx, 0)
	if err != nil {
		return err
	}
	t.figures[formTime] = took.Seconds()
	time.Sleep(warmUp)
	t.figures[formTraffic] = t.costs()[traffic] / float64(t.graph.Len())
	err = t.meter(func() (int, error) {
		time.Sleep(idleWindow)
		return t.graph.Len() * int(idleWindow.Seconds()), nil
	})
	if err != nil {
		return err
	}
	rng := rand.New(rand.NewPCG(t.Seed, 3))
	// The random part keeps a change from falling in step with anyone's timers.
	pause := func() { time.Sleep(betweenChanges + time.Duration(rng.Int64N(int64(time.Second)))) }
	var joins, crashes []float64
	for range t.Workload.Ops {
		pause()
		if took, err = g.grow(ctx, 1, 0); err != nil {
			return err
		}
		joins = append(joins, took.Seconds())

		pause()
		victim, began := g.pick(rng), time.Now()
		g.died(victim)
		g.network.Crash(victim)
		if took, err = g.await(began); err != nil {
			return err
		}
		crashes = append(crashes, took.Seconds())
	}
	t.figures[joinTime], t.figures[crashTime] = median(joins), median(crashes)
	t.figures[falseAlarms] = float64(g.alarms().healthy)
	return nil
}

// alarms counts the members that are dropped from lists during a fault and just after it.
func (t *trial) alarms(ctx context.Context) error {
	g, _, err := t.startGroup(ctx, startGap)
	if err != nil {
		return err
	}
	time.Sleep(warmUp)
	node := g.pick(rand.New(rand.NewPCG(t.Seed, 4)))
	if err := g.trouble(t.Workload.Fault, node, time.Duration(t.Workload.Ops)*time.Second); err != nil {
		return err
	}
	time.Sleep(aftermath)
	counts := g.alarms()
	t.figures[falseAlarms], t.figures[spreadAlarms] = float64(counts.healthy), float64(counts.spread)
	if t.Workload.Fault != cutPair {
		t.figures[sickAlarms] = float64(counts.sick) / float64(t.graph.Len()-1)
	}
	return nil
}

// trouble applies a fault to a node, for the time or to the end of the cycle that is then under way.
func (g group) trouble(f fault, node int, lasts time.Duration) error {
	lose := func(share float64, affected func(from, to int) bool, lasts time.Duration) {
		g.network.SetFault(func(from, to int) float64 {
			if affected(from, to) {
				return share
			}
			return 0
		})
		time.Sleep(lasts)
		g.network.SetFault(nil)
	}
	if f != cutPair {
		g.sicken(node)
	}
	for end := time.Now().Add(lasts); time.Now().Before(end); {
		switch f {
		case deaf:
			lose(1, func(_, to int) bool { return to == node }, deafFor)
			time.Sleep(deafFor)
		case lossy:
			lose(lossyShare, func(from, _ int) bool { return from == node }, lasts)
		case starved:
			g.network.Freeze(node)
			time.Sleep(starvedFor)
			g.network.Thaw(node)
			time.Sleep(starvedRuns)
		case cutPair:
			other, err := g.Partner(node)
			if err != nil {
				return err
			}
			lose(1, func(from, to int) bool { return from == node && to == other || from == other && to == node }, lasts)
		default:
			return fmt.Errorf("unknown fault %q", f)
		}
	}
	return nil
}
