package main

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/earshot-go/earshot/bench/internal/cluster"
)

const (
	// patience is how long a missing delivery is waited for: three of
	// gossipsub's heartbeats, after which it no longer offers a message.
	patience = 3 * time.Second
	// seriesLimit ends a slow system's series of broadcasts on loopback early.
	seriesLimit = 8 * time.Second
	// burstLimit is when a burst's outstanding deliveries count as missing.
	burstLimit = 20 * time.Second
)

// broadcast times broadcasts from random nodes, one at a time. No node has
// broadcast before, so whatever a first message costs is in the figures.
func (t *trial) broadcast(ctx context.Context) error {
	rng := rand.New(rand.NewPCG(t.Seed, 2))
	origins := make([]int, t.Workload.Ops)
	for i := range origins {
		origins[i] = rng.IntN(t.graph.Len())
	}
	l := t.newLedger(origins)
	c, err := t.startSettled(ctx, l)
	if err != nil {
		return err
	}
	var times []float64
	err = t.meter(func() (int, error) {
		limit := time.Now().Add(seriesLimit)
		for id, origin := range origins {
			began := time.Now()
			if began.After(limit) && t.Workload.onLoopback() {
				break
			}
			if err := c.Broadcast(ctx, origin, l.fill(nil, id)); err != nil {
				return 0, err
			}
			times = append(times, l.await(id).Sub(began).Seconds())
			t.calm()
		}
		// Announcements and retransmissions that are sent late belong to the cost.
		time.Sleep(t.Rest)
		return len(times), nil
	})
	if err != nil {
		return err
	}
	t.figures[latency], t.figures[slowLatency] = median(times), quantile(times, 0.9)
	l.audit(len(times), t.figures)
	return nil
}

// await returns when a message reached its last node, or when patience ran out.
func (l *ledger) await(id int) time.Time {
	timeout := time.After(patience)
	for {
		select {
		case done := <-l.complete:
			if done.id == id {
				return done.at
			}
		case now := <-timeout:
			return now
		}
	}
}

// burst has every node broadcast as fast as the system lets it. Between regions, the first
// burst is mostly QUIC's slow start, so a second is timed too.
func (t *trial) burst(ctx context.Context) error {
	each, bursts := t.Workload.Ops*t.graph.Len(), 1
	if t.Workload.Regions {
		bursts = 2
	}
	origins := make([]int, bursts*each)
	for id := range origins {
		origins[id] = id % t.graph.Len()
	}
	l := t.newLedger(origins)
	c, err := t.startSettled(ctx, l)
	if err != nil {
		return err
	}
	if t.figures[rate], err = t.meterFlood(ctx, c, l, each); err != nil || bursts == 1 || t.figures[missing] > 0 {
		return err
	}
	time.Sleep(warmUp)
	t.figures[nextRate], _, err = t.flood(ctx, c, l, each, 2*each)
	return err
}

// bulk has one node broadcast large payloads as fast as the system lets it.
func (t *trial) bulk(ctx context.Context) error {
	l := t.newLedger(make([]int, t.Workload.Ops))
	c, err := t.startSettled(ctx, l)
	if err != nil {
		return err
	}
	deliveries, err := t.meterFlood(ctx, c, l, t.Workload.Ops)
	t.figures[throughput] = deliveries * float64(t.Workload.payloadSize())
	return err
}

// meterFlood floods with the ledger's first messages, and records what a delivery costs.
func (t *trial) meterFlood(ctx context.Context, c cluster.Cluster, l *ledger, count int) (perSecond float64, err error) {
	err = t.meter(func() (delivered int, err error) {
		perSecond, delivered, err = t.flood(ctx, c, l, 0, count)
		return delivered, err
	})
	return perSecond, err
}

// flood sends a range of the ledger's messages at once, and counts their deliveries.
func (t *trial) flood(ctx context.Context, c cluster.Cluster, l *ledger, from, to int) (perSecond float64, delivered int, err error) {
	began, before := time.Now(), l.delivered.Load()
	for node := range t.graph.Len() {
		go t.sendAll(ctx, c, l, node, from, to)
	}
	l.drain(began, to-from)
	if delivered = int(l.delivered.Load() - before); delivered == 0 {
		return 0, 0, errors.New("nothing was delivered")
	}
	perSecond = float64(delivered) / l.lastDelivery().Sub(began).Seconds()
	l.audit(to, t.figures)
	t.calm()
	return perSecond, delivered, nil
}

func (t *trial) sendAll(ctx context.Context, c cluster.Cluster, l *ledger, node, from, to int) {
	var payload []byte
	for id := from; id < to; id++ {
		if l.origins[id] != node {
			continue
		}
		payload = l.fill(payload, id)
		if err := c.Broadcast(ctx, node, payload); err != nil {
			t.fail(err)
			return
		}
	}
}

// drain waits until that many messages are complete, deliveries stop, or time is up.
func (l *ledger) drain(began time.Time, left int) {
	tick := time.NewTicker(patience / 10)
	defer tick.Stop()
	for left > 0 {
		select {
		case <-l.complete:
			left--
		case <-tick.C:
			if elapsed := time.Since(began); elapsed > burstLimit || min(elapsed, time.Since(l.lastDelivery())) > patience {
				return
			}
		}
	}
}
