package earshot

import (
	"context"
	"errors"
	"fmt"

	"github.com/earshot-go/earshot/internal/proto"
)

// WithGuests has the node take links from nodes of the cluster that it does not list, if
// accept returns true for the ID. Such a guest lists this node as an ordinary peer.
// Broadcasts and requests flow both ways, and on to the rest of the graph. Exchange and
// Gather leave a guest out, and never wait for one. If [Node.SetPeers] lists a guest, it
// becomes a peer on the same link. A node has at most 1,024 guests. The default is none.
//
// The ID has been authenticated, and accept is asked anew for each link. It runs on a
// goroutine of its own, once at a time for one ID, and may block or call the node. If it
// panics, the guest is refused.
func WithGuests(accept func(id string) bool) Option {
	return func(c *settings) error {
		if accept == nil {
			return errors.New("WithGuests: the function is nil")
		}
		c.acceptGuest = accept
		return nil
	}
}

// A verdict is the result of one call of the user's function, which every connection
// under that ID waits for.
type verdict struct {
	done chan struct{}
	err  error
}

// admitGuest decides on a node that has dialled and is not a peer.
func (n *Node) admitGuest(ctx context.Context, id string) error {
	if err := checkID(id); err != nil {
		return fmt.Errorf("%w: %w", proto.ErrRefused, err)
	}
	var v *verdict
	if err := n.do(func(proto.Time) (err error) {
		v, err = n.verdictOn(id)
		return err
	}); err != nil {
		return err
	}
	select {
	case <-v.done:
		if v.err != nil && (events{n}).Admit(id) {
			return nil // it has been listed meanwhile, perhaps by the function itself
		}
		return v.err
	case <-ctx.Done():
		if n.life.Err() != nil {
			return context.Cause(ctx)
		}
		return fmt.Errorf("%w: %q took too long to decide on %q as a guest", proto.ErrRefused, n.id, id)
	}
}

// verdictOn asks the user's function, unless it is being asked. The node is locked.
func (n *Node) verdictOn(id string) (*verdict, error) {
	if err := n.eng.RoomForGuest(id); err != nil {
		return nil, err
	}
	if v := n.verdicts[id]; v != nil {
		return v, nil
	}
	if len(n.verdicts) >= n.maxGuests {
		return nil, fmt.Errorf("%w: %q has yet to decide on %d other guests", proto.ErrRefused, n.id, len(n.verdicts))
	}
	v := &verdict{done: make(chan struct{})}
	n.verdicts[id] = v
	go n.decide(id, v) // Close does not wait for it
	return v, nil
}

func (n *Node) decide(id string, v *verdict) {
	v.err = fmt.Errorf("%w: the function of WithGuests failed at %q", proto.ErrRefused, n.id)
	defer func() {
		if p := recover(); p != nil {
			n.log.Error("the function of WithGuests panicked", "peer", id, "panic", fmt.Sprint(p))
		}
		n.ifOpen(func() { delete(n.verdicts, id) })
		close(v.done)
	}()
	if n.acceptGuest(id) {
		v.err = nil
	} else {
		v.err = proto.ErrNotListed
	}
}

// mayLink returns why a connection that was admitted cannot be a link after all, or nil.
// The node is locked.
func (n *Node) mayLink(id string, guest bool) error {
	switch {
	case n.eng.IsPeer(id):
		return nil
	case guest:
		return n.eng.RoomForGuest(id)
	}
	return proto.ErrNotListed // it has been removed
}
