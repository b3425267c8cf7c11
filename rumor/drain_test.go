package rumor_test

import (
	"strings"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/sim"
)

// drain does as Shutdown does, and reports whether it ended within the limit.
func (c *cluster) drain(node int, limit time.Duration) (done bool, err error) {
	n := c.Nodes[node]
	n.Drain()
	c.RunUntil(limit, func() bool {
		done, err = n.Engine.Drained()
		return done
	})
	return done, err
}

func TestWhatADrainedNodeAcceptedSurvivesIt(t *testing.T) {
	for seed := range seeds(10, 100) {
		c := start(t, "grid:3:2", sim.Config{Seed: seed, Jitter: 10 * ms, Bandwidth: 4 << 20})
		c.Run(time.Duration(c.rand.IntN(100)) * ms) // links may not be up yet
		c.send(0, 1+c.rand.IntN(200), 8<<c.rand.IntN(10))
		c.After(time.Duration(c.rand.IntN(50))*ms, func() { c.Reset(0, 1) })
		c.RunUntil(time.Minute, func() bool { return c.waiting == 0 })
		if done, err := c.drain(0, 5*time.Second); !done || err != nil {
			c.fatalf("drained: %t, %v", done, err)
		}
		c.Isolate(0) // not even what is in flight arrives
		c.Nodes[0].Kill()
		c.await(10 * time.Second)
	}
}

func TestDrainNeedsAPeerThatIsAliveNow(t *testing.T) {
	c := settled(t, "path:2", sim.Config{})
	c.send(0, 1, 32)
	c.Run(5 * time.Second)
	c.Nodes[1].Kill() // it had acknowledged, and its link is still up
	if done, err := c.drain(0, time.Minute); done {
		c.fatalf("drained with no live peer: %v", err)
	}
	c.restart(1)
	if done, err := c.drain(0, 10*time.Second); !done || err != nil {
		c.fatalf("drained: %t, %v", done, err)
	}
	c.await(0)
}

func TestDrainReportsWhatExpiredUnsent(t *testing.T) {
	c := start(t, "path:2", sim.Config{Tune: retain(1000, time.Hour)})
	c.send(0, 20, 100)
	if done, err := c.drain(0, time.Second); !done || err == nil {
		c.fatalf("drained: %t, %v; want an error", done, err)
	}
}

func TestDrainingRelayHandsOnWhatItConfirms(t *testing.T) {
	c := settled(t, "path:3", sim.Config{Delay: 10 * ms, Bandwidth: 1 << 20})
	c.send(0, 1, 32)
	c.await(time.Second)
	c.Nodes[1].Drain()
	c.send(0, 1, 512<<10)
	for node := range 2 {
		if done, err := c.drain(node, 10*time.Second); !done || err != nil {
			c.fatalf("node %d drained: %t, %v", node, done, err)
		}
		c.Isolate(node)
		c.Nodes[node].Kill()
	}
	c.await(time.Second)
}

func TestConfirmationOutlastsItsLink(t *testing.T) {
	c := settled(t, "path:2", sim.Config{})
	c.send(0, 1, 32)
	c.Nodes[0].Drain()
	c.Run(100 * ms)
	c.Nodes[1].Close()
	c.Run(100 * ms)
	if done, err := c.Nodes[0].Engine.Drained(); !done || err != nil {
		c.fatalf("drained: %t, %v", done, err)
	}
}

// shutDown drains a node and closes it.
func (c *cluster) shutDown(node int, limit time.Duration) error {
	c.t.Helper()
	done, err := c.drain(node, limit)
	if !done {
		c.fatalf("node %d had not drained after %v", node, limit)
	}
	c.Nodes[node].Close()
	return err
}

func TestShutdownsWaitForANodeBehindAThinLink(t *testing.T) {
	for _, spec := range []string{"path:3", "path:5", "clique:4"} {
		for _, rate := range []int{2 * mbit, mbit / 8} {
			last := map[string]int{"path:3": 2, "path:5": 4, "clique:4": 3}[spec]
			c := settled(t, spec, sim.Config{Paths: throttled(last, rate)})
			c.send(0, 1, mib)
			for node := range last {
				if err := c.shutDown(node, 3*time.Minute); err != nil {
					c.fatalf("%s: node %d: %v", spec, node, err)
				}
			}
			c.await(0)
		}
	}
}

func TestTheLastHolderNamesANodeThatLacksItsMessages(t *testing.T) {
	for name, fault := range map[string]func(*cluster){
		"frozen":  func(c *cluster) { c.Nodes[2].Pause(time.Hour) },
		"cut off": func(c *cluster) { c.Isolate(2); c.Run(time.Minute) },
	} {
		for _, order := range [][2]int{{0, 1}, {1, 0}} {
			c := settled(t, "path:3", sim.Config{})
			fault(c)
			c.send(0, 1, 32)
			c.Run(10 * ms)
			if err := c.shutDown(order[0], 5*time.Second); err != nil {
				c.fatalf("%s: with a peer that stays: %v", name, err)
			}
			c.Run(10 * ms)
			if err := c.shutDown(order[1], 15*time.Second); err == nil || !strings.Contains(err.Error(), `"2"`) {
				c.fatalf("%s: node %d, the last holder, drained with %v", name, order[1], err)
			}
		}
	}
}

func TestTheLastHolderWaitsOutAShortOutage(t *testing.T) {
	c := settled(t, "path:3", sim.Config{})
	c.Isolate(2)
	c.After(7*time.Second, c.HealAll)
	c.send(0, 1, 32)
	for node := range 2 {
		if err := c.shutDown(node, 15*time.Second); err != nil {
			c.fatalf("node %d: %v", node, err)
		}
	}
	c.await(0)
}

func TestTheLastNodeDrainsAtOnceIfAllWasDelivered(t *testing.T) {
	for name, leave := range map[string]func(c *cluster, node int){
		"shut down": func(c *cluster, node int) {
			if err := c.shutDown(node, 2*time.Second); err != nil {
				c.fatalf("node %d: %v", node, err)
			}
		},
		"closed":   func(c *cluster, node int) { c.Nodes[node].Close() },
		"delisted": func(c *cluster, node int) { c.Nodes[node].SetPeers(nil) },
	} {
		for _, spec := range []string{"clique:3", "path:4", "clique:24"} {
			t.Run(name+"/"+spec, func(t *testing.T) {
				c := settled(t, spec, sim.Config{})
				c.sendFromAll()
				c.await(time.Second)
				for node := len(c.Nodes) - 1; node > 0; node-- {
					c.Run(time.Second)
					leave(c, node)
				}
				c.Run(10 * time.Second)
				if err := c.shutDown(0, 0); err != nil {
					c.fatalf("%v", err)
				}
			})
		}
	}
}
