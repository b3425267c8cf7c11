package integration

import (
	"context"
	"errors"
	"net"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
)

// nextRound is the function of docs/exchange.md.
func nextRound(round uint64, err error) uint64 {
	round++
	if gone, ok := errors.AsType[*earshot.RoundGoneError](err); ok {
		round = max(round, gone.Current)
	}
	if incomplete, ok := errors.AsType[*earshot.IncompleteError](err); ok {
		for _, reached := range incomplete.Reached {
			round = max(round, reached)
		}
	}
	return round
}

func TestCountingRoundsFindsTheOthersAfterARestart(t *testing.T) {
	for name, test := range map[string]struct {
		after time.Duration
		from  uint64
	}{
		"within the kept rounds": {time.Second, 0},
		"further back":           {10 * time.Second, 0},
		"ahead":                  {time.Second, 5000},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := earshottest.New(t, "path:4")
				var mu sync.Mutex
				completed := map[string]uint64{}
				count := func(n *earshot.Node, round uint64) {
					for {
						ctx, cancel := context.WithTimeout(t.Context(), time.Second)
						_, err := n.Exchange(ctx, "count", round, []byte(time.Now().String()))
						if cancel(); errors.Is(err, net.ErrClosed) || t.Context().Err() != nil {
							return
						}
						if mu.Lock(); err == nil {
							completed[n.ID()] = round
						}
						mu.Unlock()
						round = nextRound(round, err)
						select {
						case <-time.After(100 * time.Millisecond):
						case <-t.Context().Done():
						}
					}
				}
				for _, n := range c.Nodes() {
					go count(n, 0)
				}
				time.Sleep(test.after)
				go count(c.Restart("1"), test.from)
				time.Sleep(8 * time.Second)
				mu.Lock()
				clear(completed)
				mu.Unlock()
				time.Sleep(300 * time.Millisecond)
				mu.Lock()
				defer mu.Unlock()
				for _, id := range c.IDs() {
					if round, ok := completed[id]; !ok || round < test.from || max(round, completed["0"])-min(round, completed["0"]) > 3 {
						t.Fatalf("the nodes are not in step: they have just completed %v", completed)
					}
				}
			})
		})
	}
}
