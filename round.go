package earshot

import (
	"bytes"
	"context"
	"fmt"

	"github.com/earshot-go/earshot/internal/chans"
	"github.com/earshot-go/earshot/internal/proto"
)

// A RoundOption changes what one call of [Node.Exchange] or [Node.Gather] waits for.
type RoundOption func(*roundSettings)

type roundSettings struct {
	from     map[string]bool
	failFast bool
}

// FailFast ends the call once all who are missing are known to be down, without
// waiting for the context. The [IncompleteError] names them, and wraps
// [ErrPeersDown]. A peer is down when there is no link or route to it and a dial
// has failed, or when it does not list this node.
func FailFast() RoundOption {
	return func(s *roundSettings) { s.failFast = true }
}

// From waits only for the given nodes, and returns only their payloads. The
// caller's payload still goes to all. With no IDs, the call returns at once. In
// Exchange, an ID that is not a peer is passed over, as a removed peer is.
func From(ids ...string) RoundOption {
	return func(s *roundSettings) {
		s.from = make(map[string]bool, len(ids))
		for _, id := range ids {
			s.from[id] = true
		}
	}
}

// runRound is a call of Exchange or Gather, which start begins with the node locked.
func (n *Node) runRound(
	ctx context.Context, name string, round uint64, payload []byte, opts []RoundOption,
	start func(proto.Time, proto.Request) (proto.Call, error),
) (map[string][]byte, error) {
	if ctx == nil {
		return nil, errNilContext
	}
	if err := checkName("name", name); err != nil {
		return nil, err
	}
	if err := n.checkPayload(payload); err != nil {
		return nil, err
	}
	var settings roundSettings
	for i, opt := range opts {
		if opt == nil {
			return nil, fmt.Errorf("earshot: option %d is nil", i+1)
		}
		opt(&settings)
	}
	wake := make(chan struct{}, 1)
	req := proto.Request{
		Name: name, Round: round, Payload: bytes.Clone(payload),
		From: settings.from, FailFast: settings.failFast, Notify: func() { chans.Signal(wake) },
	}
	var call proto.Call
	cause := n.await(ctx, wake, func(now proto.Time) (bool, error) {
		if call == nil {
			if n.stopping {
				return false, errStopping
			}
			started, err := start(now, req)
			if err != nil {
				return false, fmt.Errorf("earshot: round %d of %q: %w", round, name, err)
			}
			call = started
		}
		return call.Done(), nil
	})
	if call == nil {
		return nil, cause
	}
	payloads, err := n.endRound(call, req, cause)
	return clonePayloads(payloads), err
}

func (n *Node) endRound(call proto.Call, req proto.Request, cause error) (map[string][]byte, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	out := call.End()
	n.settle(n.now())
	switch {
	case out.Gone:
		gone := &RoundGoneError{Name: req.Name, Round: req.Round, Current: out.Current}
		if cause == nil {
			cause = gone
		} else {
			cause = fmt.Errorf("%w; %w", gone, cause)
		}
	case len(out.Missing) == 0:
		return out.Payloads, nil
	case cause == nil:
		cause = ErrPeersDown
	}
	err := n.incomplete(out.Missing, cause)
	err.Reached = out.Reached
	return out.Payloads, err
}

// clonePayloads replaces each payload by a copy. Payloads never change, so the
// node need not be locked.
func clonePayloads(payloads map[string][]byte) map[string][]byte {
	for id, payload := range payloads {
		payloads[id] = append([]byte{}, payload...)
	}
	return payloads
}
