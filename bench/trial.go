package main

import (
	"context"
	"fmt"
	"runtime"
	"time"

	"github.com/earshot-go/earshot/bench/internal/cluster"
	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/sim"
)

// A trial is one system under one workload, in a process of its own.
type trial struct {
	job
	graph   *graph.Graph
	layout  cluster.Layout
	network cluster.Network
	fail    func(error)
	// outside runs a function in real time.
	outside func(func() error) error
	figures figures
	// keep holds the simulator until its heap has been profiled.
	keep *sim.Sim
}

func (t *trial) run(ctx context.Context) error {
	switch t.Workload.Kind {
	case exchangeKind:
		return t.exchange(ctx)
	case broadcastKind:
		return t.broadcast(ctx)
	case burstKind:
		return t.burst(ctx)
	case bulkKind:
		return t.bulk(ctx)
	case idleKind:
		return t.idle(ctx)
	case membersKind:
		return t.members(ctx)
	case alarmsKind:
		return t.alarms(ctx)
	case scaleKind:
		return t.scale()
	default:
		return fmt.Errorf("unknown kind of workload %q", t.Workload.Kind)
	}
}

// start starts the system, with its deliveries going to the ledger.
func (t *trial) start(ctx context.Context, l *ledger) (cluster.Cluster, error) {
	return cluster.Start(ctx, t.System, cluster.Config{
		Graph: t.graph, Seed: t.Seed, Network: t.network, Longest: t.layout.Longest(),
		Deliver: l.deliver, Listens: l.listens, Fail: t.fail,
	})
}

// startSettled starts the system and waits until it is ready and at rest.
func (t *trial) startSettled(ctx context.Context, l *ledger) (cluster.Cluster, error) {
	c, err := t.start(ctx, l)
	if err != nil {
		return nil, err
	}
	return c, t.settle(ctx, c)
}

func (t *trial) settle(ctx context.Context, c cluster.Cluster) error {
	if err := c.Ready(ctx); err != nil {
		return err
	}
	time.Sleep(t.Rest)
	if t.Workload.Regions && t.Rest > 0 {
		t.warmRegions()
	}
	runtime.GC() // so that no timed operation pays for the start's garbage
	t.calm()
	return nil
}

const (
	// warmUp is how long a cluster has to find its shape, in regions or as members.
	warmUp = 15 * time.Second
	// idleWindow is when idle traffic is counted. It holds one of libp2p's keep-alives.
	idleWindow = 15 * time.Second
)

// warmRegions leaves the cluster alone, and records what crosses even so.
func (t *trial) warmRegions() {
	time.Sleep(warmUp)
	before := t.costs()
	time.Sleep(idleWindow)
	t.figures[idleCrossed] = (t.costs()[crossed] - before[crossed]) / idleWindow.Seconds()
}

// calm waits, for a second at most, until the process is nearly idle. Copies and
// acknowledgements that trail one operation then do not slow the next.
func (t *trial) calm() {
	const step, busy = 20 * time.Millisecond, 5 * time.Millisecond
	if !t.Workload.onLoopback() {
		time.Sleep(step + 4*t.layout.Longest())
		return
	}
	for range time.Second / step {
		before, _ := cpuTime()
		time.Sleep(step)
		if after, _ := cpuTime(); after-before < busy {
			return
		}
	}
}

// meter runs f, and records what each of the operations that it reports has cost.
func (t *trial) meter(f func() (ops int, err error)) error {
	var ops int
	var before, after figures
	err := t.profile(!t.ProfileStart, func() (err error) {
		before = t.costs()
		ops, err = f()
		after = t.costs()
		return err
	})
	if err == nil && ops > 0 {
		for m := range after {
			t.figures[m] = (after[m] - before[m]) / float64(ops)
		}
	}
	return err
}

// costs returns the running totals of the process. Off loopback, CPU and allocations would
// be those of the simulated network too, and are left out.
func (t *trial) costs() figures {
	if carried, ok := t.network.Carried(); ok {
		totals := figures{}
		if t.network.Virtual() {
			totals[traffic], totals[packets] = float64(carried.Bytes), float64(carried.Packets)
		}
		if t.Workload.Regions {
			totals[crossed] = float64(carried.Crossed)
		}
		return totals
	}
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	totals := figures{allocs: float64(stats.Mallocs)}
	if used, ok := cpuTime(); ok {
		totals[cpu] = used.Seconds()
	}
	if bytes, count, ok := loopbackTraffic(); ok {
		totals[traffic], totals[packets] = float64(bytes), float64(count)
	}
	return totals
}

// memory returns the bytes of live heap and of goroutine stacks.
func memory() (heapBytes, stackBytes float64) {
	runtime.GC()
	runtime.GC() // a sync.Pool keeps its contents through one collection
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc), float64(stats.StackInuse)
}

func (t *trial) idle(ctx context.Context) error {
	n := t.graph.Len()
	l := t.newLedger(nil)
	heapBefore, stacksBefore := memory()
	c, err := t.startSettled(ctx, l)
	if err != nil {
		return err
	}
	err = t.meter(func() (int, error) {
		time.Sleep(time.Duration(t.Workload.Ops) * time.Second)
		return n * t.Workload.Ops, nil
	})
	heapAfter, stacksAfter := memory()
	t.figures[nodeMemory] = (heapAfter - heapBefore + stacksAfter - stacksBefore) / float64(n)
	t.figures[links] = float64(c.Links()) / float64(n)
	return err
}
