package sim

import (
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
)

// One handshake, the spread of the routes and a fetch: the run's other calls go on beside them.
func TestAFirstExchangeDoesNotWaitForDiscovery(t *testing.T) {
	const delay = 25 * time.Millisecond
	for seed := range uint64(3) {
		s := Start(Config{Graph: graphtest.Load(t, "clique:64"), Seed: seed, Delay: delay})
		if err := s.Round("first", 0, 32, 0); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		took := s.Now()
		settle(t, s)
		if mean, _ := linksPerNode(s); took > 12*delay || mean > 8.5 {
			t.Errorf("seed %d: the round takes %v, and a node keeps %.1f links", seed, took, mean)
		}
	}
}
