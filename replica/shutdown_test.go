package replica_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/replica"
)

// lastReplica runs a test on the one node of three that has not crashed. Before the last crash,
// it has heard beacons that the first to crash has missed.
func lastReplica(t *testing.T, test func(*testing.T, *earshot.Node, *replica.Map)) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "clique:3", earshottest.WithOptions(earshot.WithMaxPayload(1<<10)))
		var maps []*replica.Map
		for _, n := range c.Nodes() {
			m, err := replica.Open(n, "config", replica.WithSyncInterval(100*time.Millisecond))
			must(err)
			maps = append(maps, m)
		}
		must(maps[1].Set(t.Context(), "k", []byte("every replica has this")))
		time.Sleep(10 * time.Second)
		c.Kill("2")
		time.Sleep(2 * time.Second)
		c.Kill("1")
		test(t, c.Node("0"), maps[0])
	})
}

func shutDown(n *earshot.Node, limit time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	return n.Shutdown(ctx)
}

// The times are within the retention, and past it.
var timesAlone = []time.Duration{30 * time.Second, 10 * time.Minute}

func TestBeaconsDoNotHoldTheLastReplica(t *testing.T) {
	for _, alone := range timesAlone {
		t.Run(alone.String(), func(t *testing.T) {
			lastReplica(t, func(t *testing.T, n *earshot.Node, _ *replica.Map) {
				time.Sleep(alone)
				if err := shutDown(n, time.Second); err != nil {
					t.Error(err)
				}
			})
		})
	}
}

func TestTheLastReplicaStillReportsAWriteThatNobodyHas(t *testing.T) {
	for _, size := range []int{1, 2 << 10} { // the larger is left to repair, and only a beacon tells of it
		for _, before := range []time.Duration{0, 30 * time.Second} { // the link has timed out by the second
			for _, after := range timesAlone {
				lastReplica(t, func(t *testing.T, n *earshot.Node, m *replica.Map) {
					time.Sleep(before)
					must(m.Set(t.Context(), "k", make([]byte, size)))
					time.Sleep(after)
					if shutDown(n, time.Second) == nil {
						t.Errorf("a write of %d bytes, %v after the crash and %v before Shutdown, was lost with no error", size, before, after)
					}
				})
			}
		}
	}
}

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
