package earshot

import (
	"context"
	"fmt"
	"net"

	"github.com/earshot-go/earshot/internal/chans"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/rumor"
)

var errUnsubscribed = fmt.Errorf("earshot: subscription is closed: %w", net.ErrClosed)

// A Message is one broadcast.
type Message struct {
	Origin, Topic string
	// Seq counts the origin's broadcasts from 1, on all its topics together. It
	// starts again when the origin restarts.
	Seq uint64
	// Payload is the receiver's own copy.
	Payload []byte
	// Incarnation is the same for all messages from one run of the origin, and
	// differs between runs. The runs of one ID are delivered in order, but these
	// numbers have none.
	Incarnation uint64
	// Superseded marks a message that turned up too late for that: the origin has
	// restarted since, and this node has already had a message or a gap of the later
	// run on this topic. A subscriber that keeps the latest value should skip it.
	Superseded bool
}

// A GapError from [Subscription.Next] takes the place of messages that are no
// longer retained: those on Topic whose Seq is from From to To. The subscription
// carries on after them.
type GapError struct {
	// Origin is empty in a gap that stands for more origins than can be listed:
	// after a subscription has left gaps from 16,384 of them unread, or after a
	// long partition from nodes that have seen over 4,096 come and go.
	Origin, Topic string
	// From and To are inclusive.
	From, To uint64
	// Incarnation is as in [Message].
	Incarnation uint64
}

// Error names the messages that were missed.
func (e *GapError) Error() string {
	if e.Origin == "" {
		return fmt.Sprintf("earshot: missed messages on topic %q from too many origins to list", e.Topic)
	}
	return fmt.Sprintf("earshot: missed the messages on topic %q from %q numbered %d to %d", e.Topic, e.Origin, e.From, e.To)
}

// A SubscribeOption changes where a subscription starts.
type SubscribeOption func(*subscribeSettings)

type subscribeSettings struct{ newOnly bool }

// NewOnly leaves out the messages that were broadcast before the call of
// Subscribe, and the gaps among them. One that was on its way may still arrive.
func NewOnly() SubscribeOption {
	return func(s *subscribeSettings) { s.newOnly = true }
}

// A Subscription receives each message of one topic once, in the order of its
// origin. Its methods are safe for concurrent use.
type Subscription struct {
	node  *Node
	topic string
	wake  chan struct{}
	queue *rumor.Subscription // guarded by the node's lock; nil once closed
}

// Subscribe returns a subscription to topic. It starts with the messages that
// are still retained, after a [*GapError] for any that are not; see [NewOnly].
// Close it when it is no longer read.
func (n *Node) Subscribe(topic string, opts ...SubscribeOption) (*Subscription, error) {
	if err := checkName("topic", topic); err != nil {
		return nil, err
	}
	var settings subscribeSettings
	for i, opt := range opts {
		if opt == nil {
			return nil, fmt.Errorf("earshot: option %d is nil", i+1)
		}
		opt(&settings)
	}
	s := &Subscription{node: n, topic: topic, wake: make(chan struct{}, 1)}
	err := n.do(func(now proto.Time) (err error) {
		if n.stopping {
			return errStopping
		}
		if s.queue, err = n.eng.Broadcast().Subscribe(now, topic, settings.newOnly, func() { chans.Signal(s.wake) }); err != nil {
			return fmt.Errorf("earshot: %w", err)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return s, nil
}

// Next returns the next message, this node's own included, and waits if there is
// none. After a [*GapError] or the context's error it can be called again. Once
// the subscription or its node is closed, the error matches [net.ErrClosed].
func (s *Subscription) Next(ctx context.Context) (Message, error) {
	if s == nil || s.node == nil {
		return Message{}, errUnsubscribed
	}
	var d rumor.Delivery
	err := s.node.await(ctx, s.wake, func(now proto.Time) (ok bool, err error) {
		switch {
		case s.queue == nil:
			err = errUnsubscribed
		case ctx.Err() != nil:
			err = contextError(ctx)
		default:
			d, ok = s.queue.Next(now)
			return ok, nil
		}
		chans.Signal(s.wake) // in case it took a signal that another reader needs
		return false, err
	})
	switch {
	case err != nil:
		return Message{}, err
	case d.GapFrom > 0:
		return Message{}, &GapError{Origin: d.Origin, Topic: s.topic, From: d.GapFrom, To: d.Seq, Incarnation: d.Incarnation}
	}
	return Message{
		Origin: d.Origin, Topic: s.topic, Seq: d.Seq, Payload: append([]byte{}, d.Payload...), Incarnation: d.Incarnation,
		Superseded: d.Superseded,
	}, nil
}

// Close ends the subscription, and any call of Next that waits. It always
// returns nil, also when called again or after the node has closed.
func (s *Subscription) Close() error {
	if s == nil || s.node == nil {
		return nil
	}
	_ = s.node.do(func(now proto.Time) error {
		if s.queue != nil {
			s.queue.Close(now)
			s.queue = nil
		}
		return nil
	})
	chans.Signal(s.wake)
	return nil
}
