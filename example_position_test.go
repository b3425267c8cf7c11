package earshot_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/earshot-go/earshot"
)

// Two nodes restart from checkpoints at different rounds. The one that is behind
// skips ahead, while the other tries its round again.
func ExampleIncompleteError_carryOn() {
	nodes, stop := startLine("a", "b")
	defer stop()

	firstRound := func(n *earshot.Node, round uint64) (uint64, error) {
		for {
			ctx, cancel := context.WithTimeout(context.Background(), 100*time.Millisecond)
			_, err := n.Exchange(ctx, "step", round, []byte(n.ID()))
			cancel()
			incomplete, ok := errors.AsType[*earshot.IncompleteError](err)
			if !ok {
				return round, err
			}
			for _, reached := range incomplete.Reached {
				round = max(round, reached)
			}
		}
	}
	var wg sync.WaitGroup
	for i, checkpoint := range []uint64{10, 25} {
		wg.Go(func() { fmt.Println(firstRound(nodes[i], checkpoint)) })
	}
	wg.Wait()
	// Output:
	// 25 <nil>
	// 25 <nil>
}
