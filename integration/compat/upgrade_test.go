package compat

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/earshot-go/earshot/integration/compat/internal/adapter"
)

// The nodes of a ring are replaced by today's, one at a time, while all of them
// broadcast and write. Nothing that a node accepted is lost.
func rollingUpgrade(t *testing.T, kinds string) {
	size := len(kinds)
	c := newCluster(t, size, func(a, b int) bool { return line(a, b) || a-b == size-1 || b-a == size-1 }).startAll(kinds)
	dir, want := t.TempDir(), newModel()
	replicas, stops := make([]adapter.Map, size), make([]func(), size)
	serve := func(v int) {
		// One replica inherits the release's file. The others copy from their peers.
		var file string
		if v == 1 {
			file = filepath.Join(dir, "config.db")
		}
		replicas[v] = c.openMap(v, file)
		stops[v] = c.traffic(c.nodes[v], replicas[v], want)
	}
	for v := range size {
		serve(v)
	}

	for i := range size {
		// In this order a node has two old neighbours, one of each, and two new.
		v := 2 * i % size
		for _, r := range replicas {
			check(t, r.WaitReady(c.step()))
		}
		time.Sleep(time.Second)
		stops[v]()
		check(t, errors.Join(replicas[v].Flush(c.step()), replicas[v].Close()))
		c.send(v, 100_000, small) // these are still on their way at Shutdown
		check(t, c.nodes[v].Shutdown(c.step()))
		time.Sleep(500 * time.Millisecond)

		c.start(v, today)
		serve(v)
		c.exchange(uint64(i+1), small)
		c.gather(uint64(i+1), small)
		c.request(v, (v+1)%size, small)
		c.request((v+1)%size, v, small)
		for _, m := range c.nodes {
			if _, missed, _ := m.inbox.counts(); missed > 0 {
				t.Errorf("%v has %d messages in gaps", m, missed)
			}
		}
	}
	for _, stop := range stops {
		stop()
	}
	c.delivered(c.nodes...)
	c.converge(want, replicas...)
}

// traffic has a node broadcast, set and delete until stop is called.
func (c *cluster) traffic(m *member, r adapter.Map, want *model) (stop func()) {
	running, cancel := context.WithCancel(c.t.Context())
	key := func(i int) string { return fmt.Sprint(m, i) }
	var wg sync.WaitGroup
	wg.Go(func() {
		for i := 0; running.Err() == nil; i++ {
			// Not the context of stop: a call that it cut short may or may not count.
			ctx, done := context.WithTimeout(context.Background(), patience)
			err := errors.Join(c.broadcast(ctx, m, small), want.set(ctx, r, key(i), payload(key(i), small)))
			if i%3 == 2 {
				err = errors.Join(err, want.delete(ctx, r, key(i-1)))
			}
			done()
			if err != nil {
				c.t.Errorf("traffic on %v: %v", m, err)
				return
			}
			select {
			case <-running.Done():
			case <-time.After(300 * time.Millisecond):
			}
		}
	})
	stop = func() {
		cancel()
		wg.Wait()
	}
	c.t.Cleanup(stop)
	return stop
}
