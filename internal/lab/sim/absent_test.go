package sim

import (
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/neighborx"
)

// On a slow network a strategy's calls take long, and may all go to peers that are in reach.
func TestALongDiscoveryDoesNotHideAPeerThatIsDown(t *testing.T) {
	for strategy := neighborx.Strategy(0); strategy.Valid(); strategy++ {
		s := New(Config{
			Graph: graphtest.Load(t, "clique:14"), Seed: 1, Delay: 180 * time.Millisecond,
			Tune: func(_ int, cfg *engine.Config) { cfg.Strategy, cfg.DirectLimit = strategy, 2 },
		})
		absent, rest := s.Nodes[0], s.Nodes[1:]
		for _, n := range rest {
			n.Start()
		}
		s.Run(15 * time.Second)
		for _, n := range rest {
			if state := n.Engine.Status(absent.Key).State; state != engine.Down {
				t.Errorf("seed %d, %v: node %d takes it for %s", s.Seed, strategy, n.Index, state)
			}
		}
	}
}
