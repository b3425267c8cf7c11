package compat

import (
	"context"
	"math/rand/v2"
	"regexp"
	"sync"
	"testing"
	"time"
)

// Requests flow through a dense cluster while some of today's nodes shut down. None
// is cut off. A released sender gives up at a passing gap in the routes, if it has
// no relay of today's to try again for it.
func drainLinks(t *testing.T, kinds string) {
	const seed, leavers = 1, 4
	c := newCluster(t, len(kinds), clique).startAll(kinds)
	var stayers, going []*member
	for _, m := range c.nodes {
		check(t, m.Handle("slow", func(_ context.Context, _ string, p []byte) ([]byte, error) {
			time.Sleep(300 * time.Millisecond)
			return p, nil
		}))
		if m.kind == today && len(going) < leavers {
			going = append(going, m)
		} else {
			stayers = append(stayers, m)
		}
	}
	c.waitReady()
	time.Sleep(5 * time.Second)
	var calls sync.WaitGroup
	calls.Go(func() {
		for _, m := range going {
			time.Sleep(time.Second)
			if err := m.Shutdown(c.step()); err != nil {
				t.Errorf("Shutdown of %v: %v", m, err)
			}
		}
	})
	unserved := regexp.MustCompile("knows no route|the route loops")
	rng := rand.New(rand.NewPCG(seed, 0))
	for range 800 {
		from, to := stayers[rng.IntN(len(stayers))], stayers[rng.IntN(len(stayers))]
		calls.Go(func() {
			_, err := from.Request(c.step(), to.ID(), "slow", nil)
			if err != nil && (from.kind == today || !unserved.MatchString(err.Error())) {
				t.Errorf("seed %d, from %v to %v: %v", seed, from, to, err)
			}
		})
		time.Sleep(8 * time.Millisecond)
	}
	calls.Wait()
}
