package compat

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/integration/compat/internal/adapter"
)

// After some rounds, all but node 0 restart, each at a round of its own. What today's
// nodes report of the others may have holes, but nothing in it is wrong.
func staleCheckpoints(t *testing.T, kinds string) {
	c := newCluster(t, len(kinds), clique).startAll(kinds)
	for round := range uint64(3) {
		c.exchange(50+round, small)
		c.gather(50+round, small)
	}
	at := map[string]uint64{id(0): 53}
	for v := 1; v < len(kinds); v++ {
		c.start(v, kinds[v])
		at[id(v)] = uint64(10 + v)
	}
	time.Sleep(5 * time.Second)
	for name, call := range map[string]roundFunc{"Exchange": adapter.Node.Exchange, "Gather": adapter.Node.Gather} {
		c.everywhere(name, func(ctx context.Context, _ int, m *member) error {
			ctx, cancel := context.WithTimeout(ctx, 500*time.Millisecond)
			defer cancel()
			_, err := call(m.Node, ctx, name, at[m.ID()], nil)
			if m.kind == old {
				return nil
			}
			e, ok := errors.AsType[*earshot.IncompleteError](err)
			if !ok || len(e.Reached) == 0 {
				return fmt.Errorf("it learnt nothing: %w", err)
			}
			for peer, round := range e.Reached {
				if round != at[peer] {
					return fmt.Errorf("it has %s at round %d, not %d", peer, round, at[peer])
				}
			}
			return nil
		})
	}
}
