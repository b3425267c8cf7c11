package members

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/chans"
)

// witnesses is how many neighbours at once are asked whether they have heard of a leave.
const witnesses = 3

// Leave tells the others that this member has left on purpose, and stops the list. The node
// goes on relaying, and may join again.
//
// A nil error means that another member has the news, or that there is none to tell, so the
// node can be closed. If the context ends first, the others still get the news if the node
// stays up and within reach, and otherwise see a failure. Leaving again does nothing.
func (l *List) Leave(ctx context.Context) error {
	if ctx != nil && l.made() && l.state() == left {
		return nil
	}
	if err := l.usable(ctx); err != nil {
		return wrap("leave", err)
	}
	err := l.change(ctx, func() bool {
		if l.finder != nil {
			l.finder.flushPeers() // it may have to dial a witness
		}
		l.self.State = left
		l.announce(Left, &l.self)
		return true
	})
	if errors.Is(err, errClosed) && l.state() == left {
		return nil
	} else if err != nil {
		return wrap("leave", err)
	}
	defer l.stop()
	return wrap("leave", l.awaitWitness(ctx))
}

func (l *List) state() state {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.self.State
}

// awaitWitness waits until a member has this one's last record, or none is listed.
func (l *List) awaitWitness(ctx context.Context) error {
	confirmed := make(chan struct{}, 1)
	var asking []string
	tick := time.NewTicker(firstProbe / 10)
	defer tick.Stop()
	for {
		alone := false
		l.locked(func(now time.Time) {
			alone = len(l.listed) == 0
			own := l.observe(&alarm{now: now})
			for _, r := range slices.Concat(own.Linked, own.Probed) {
				id := l.byRun[r].ID
				if alone = false; len(asking) == witnesses || slices.Contains(asking, id) {
					continue
				}
				asking = append(asking, id)
				q := query{Leaving: true}
				if l.self.Busy {
					q.Handed = []record{l.self.brief()}
				}
				l.ask(id, q, probeTimeout, func(_ time.Time, _ answer, err error) {
					if asking = slices.DeleteFunc(asking, func(other string) bool { return other == id }); err == nil {
						chans.Signal(confirmed)
					}
				})
			}
		})
		if alone {
			return nil
		}
		select {
		case <-confirmed:
			return nil
		case <-tick.C:
		case <-l.life.Done():
			return fmt.Errorf("no member has confirmed it: %w", errClosed)
		case <-ctx.Done():
			return fmt.Errorf("no member has confirmed it: %w", ctx.Err())
		}
	}
}

// Close stops the list, and leaves the node running. Unless the member has left, the others
// see it fail. Close always returns nil, also when it is called again.
func (l *List) Close() error {
	if !l.made() {
		return nil
	}
	_ = l.change(context.Background(), func() bool { // it fails only if there is no need
		l.self.State = closed
		return true
	})
	l.stop()
	l.tasks.Wait()
	return nil
}

// stop freezes the list, and ends its goroutines and its watches.
func (l *List) stop() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.life.Err() == nil {
		l.cancel()
		if l.withdraw(); l.finder != nil {
			l.finder.stop()
		}
	}
}
