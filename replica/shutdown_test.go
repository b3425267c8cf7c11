package replica_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/replica"
)

func TestEveryReplicaOfAClusterShutsDownCleanly(t *testing.T) {
	for _, pause := range []time.Duration{0, time.Minute} {
		synctest.Test(t, func(t *testing.T) {
			c := earshottest.New(t, "clique:3")
			var maps []*replica.Map
			for _, n := range c.Nodes() {
				m, err := replica.Open(n, "config")
				must(err)
				maps = append(maps, m)
			}
			time.Sleep(time.Minute)
			for i, n := range c.Nodes() {
				time.Sleep(pause)
				must(maps[i].Close())
				ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
				began := time.Now()
				if err := n.Shutdown(ctx); err != nil || time.Since(began) > time.Second {
					t.Errorf("with %v between them, node %s took %v: %v", pause, n.ID(), time.Since(began), err)
				}
				cancel()
			}
		})
	}
}
