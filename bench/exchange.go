package main

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/earshot-go/earshot/bench/internal/cluster"
)

// exchange takes start-up, cached rounds and heap from one cluster.
func (t *trial) exchange(ctx context.Context) error {
	l := t.newLedger(nil)
	heapBefore, stacksBefore := memory()
	var c cluster.Exchanger
	err := t.profile(t.ProfileStart, func() (err error) {
		c, err = t.firstRound(ctx, l)
		return err
	})
	if err != nil {
		return err
	}
	if err := t.settle(ctx, c); err != nil {
		return err
	}
	var times []float64
	err = t.meter(func() (int, error) {
		for round := 1; round <= t.Workload.Ops; round++ {
			began := time.Now()
			ended, err := t.round(ctx, c, l.payloads, round)
			if err != nil {
				return 0, err
			}
			times = append(times, ended.Sub(began).Seconds())
		}
		return len(times), nil
	})
	if err != nil {
		return err
	}
	t.figures[roundTime] = median(times)
	if t.Workload.onLoopback() {
		t.calm()
		heapAfter, stacksAfter := memory()
		t.figures[heap], t.figures[stacks] = heapAfter-heapBefore, max(0, stacksAfter-stacksBefore)
	}
	t.figures[links] = float64(c.Links()) / float64(t.graph.Len())
	return nil
}

func (t *trial) firstRound(ctx context.Context, l *ledger) (cluster.Exchanger, error) {
	cpuBefore, _ := cpuTime()
	began := time.Now()
	started, err := t.start(ctx, l)
	if err != nil {
		return nil, err
	}
	c, ok := started.(cluster.Exchanger)
	if !ok {
		return nil, fmt.Errorf("%s has no exchange", t.System)
	}
	ended, err := t.round(ctx, c, l.payloads, 0)
	t.figures[startTime] = ended.Sub(began).Seconds()
	if cpuAfter, ok := cpuTime(); ok && t.Workload.onLoopback() {
		t.figures[startCPU] = (cpuAfter - cpuBefore).Seconds()
	}
	return c, err
}

// round has every node exchange, and returns when the last had its result. The
// results are checked after that.
func (t *trial) round(ctx context.Context, c cluster.Exchanger, p payloads, round int) (time.Time, error) {
	n := t.graph.Len()
	results := make([]map[string][]byte, n)
	var group errgroup.Group
	for node := range n {
		group.Go(func() (err error) {
			results[node], err = c.Exchange(ctx, node, uint64(round), p.fill(nil, round*n+node))
			return err
		})
	}
	err := group.Wait()
	ended := time.Now()
	if err == nil {
		err = t.checkRound(results, p, round)
	}
	return ended, err
}

func (t *trial) checkRound(results []map[string][]byte, p payloads, round int) error {
	for node, got := range results {
		peers := t.graph.Neighbors(node)
		if len(got) != len(peers) {
			return fmt.Errorf("round %d: node %d has %d payloads from %d neighbours", round, node, len(got), len(peers))
		}
		for _, peer := range peers {
			if id, ok := p.identify(got[t.graph.Name(peer)]); !ok || id != round*len(results)+peer {
				return fmt.Errorf("round %d: node %d has a wrong payload from node %d", round, node, peer)
			}
		}
	}
	return nil
}
