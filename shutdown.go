package earshot

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/earshot-go/earshot/internal/chans"
	"github.com/earshot-go/earshot/internal/proto"
)

var errStopping = fmt.Errorf("earshot: node is shutting down: %w", net.ErrClosed)

// drainPoll is how often Shutdown looks at the queues, which give no signal.
const drainPoll = 2 * time.Millisecond

// Shutdown hands on what the node has accepted, and then closes it. It returns nil
// only when
//   - every linked peer that responds has the broadcasts that this node held, and any
//     that a missing peer lacks are with a peer that stays;
//   - some peer has all of this node's own, and none expired before that;
//   - its linked peers have read what it sent of Exchange and Gather rounds;
//   - the requests that it made, served or relayed have ended.
//
// What packages members and reconcile broadcast goes to the linked peers too, as do
// package replica's routine beacons, but it is no error if no peer is there to take it.
//
// Meanwhile Broadcast, Subscribe, Exchange and Gather fail with an error that matches
// [net.ErrClosed]. So does Request, unless it has a running handler's context. New
// requests for this node fail with [ErrUnreachable]. A handler may call Shutdown: its
// own request then fails, and is not waited for.
//
// Give it a deadline: a handler that never returns holds it, and so do broadcasts that
// no living peer has. It returns within about 100 ms of the context's end, whatever the
// caller's callbacks do. Whatever it returns, the node is closed. On a node that is
// already closed it returns nil if an earlier Shutdown did, and otherwise matches
// [net.ErrClosed].
func (n *Node) Shutdown(ctx context.Context) error {
	// A handler that calls this cannot answer before the node has closed.
	n.answer(goroutineID(), nil, errHandlerShutDown)
	wake := make(chan struct{}, 1)
	timer := time.AfterFunc(drainPoll, func() { chans.Signal(wake) })
	defer timer.Stop()
	err := n.await(ctx, wake, func(now proto.Time) (bool, error) {
		timer.Reset(drainPoll)
		if !n.stopping {
			n.stopping = true
			n.eng.Drain(now)
			chans.Signal(n.room)
		}
		done, err := n.eng.Drained()
		if done && err == nil {
			n.handedOn.Store(true)
		}
		return done, err
	})
	if errors.Is(err, errClosed) && n.handedOn.Load() {
		err = nil
	}
	if err != nil && !errors.Is(err, errClosed) && !errors.Is(err, errNilContext) {
		err = fmt.Errorf("earshot: closed before all was handed on: %w", err)
	}
	if ctx != nil {
		defer context.AfterFunc(ctx, n.hurry)()
	}
	return errors.Join(err, n.Close())
}
