package earshot

import (
	"bytes"
	"context"
	"fmt"
	"time"

	"github.com/earshot-go/earshot/internal/chans"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/rumor"
)

// WithRetention bounds the broadcasts that the node keeps, from all origins, for
// late joiners, healed partitions and new subscriptions: 64 MiB and five minutes
// by default. A message counts as its topic, its payload and 128 bytes. Each
// subscription may also fall behind by that many bytes.
func WithRetention(bytes int, age time.Duration) Option {
	return func(c *settings) error {
		if bytes <= 0 || age <= 0 {
			return fmt.Errorf("WithRetention: %d bytes and %v must both be positive", bytes, age)
		}
		c.engine.Rumor.Retention = rumor.Retention{Bytes: bytes, Age: age}
		return nil
	}
}

// Broadcast sends payload to the subscribers of topic on every node, this one
// included. No other node has to call anything, and no link has to be up yet.
//
// A nil error means that the node has accepted the message; [Node.Shutdown] waits
// until a peer holds it. After an error the message was not sent. Broadcast waits
// while a peer or a subscriber is so far behind that it would miss messages. One
// that is slow sets the pace. One that has stopped is waited for 3 s, and later
// catches up or gets a [*GapError].
//
// The caller may reuse payload once the call returns.
func (n *Node) Broadcast(ctx context.Context, topic string, payload []byte) error {
	if ctx == nil {
		return errNilContext
	}
	if err := checkName("topic", topic); err != nil {
		return err
	}
	if err := n.checkPayload(payload); err != nil {
		return err
	}
	payload = bytes.Clone(payload)
	tries := 0
	err := n.await(ctx, n.room, func(now proto.Time) (bool, error) {
		tries++
		switch {
		case n.stopping:
			return false, errStopping
		case ctx.Err() != nil:
			return false, contextError(ctx)
		}
		return n.eng.Broadcast().Publish(now, topic, payload), nil
	})
	if tries > 1 {
		chans.Signal(n.room) // it took the signal, so it wakes the next in line
	}
	return err
}

// BroadcastStats describes Broadcast traffic.
type BroadcastStats struct {
	Sent       uint64 `json:"sent"`       // messages accepted from this node's callers
	Received   uint64 `json:"received"`   // payloads that came over links
	Duplicates uint64 `json:"duplicates"` // of those, the ones already held
	Gaps       uint64 `json:"gaps"`       // reported to subscribers

	Origins          int                 `json:"origins"`     // runs of senders, but for those long gone
	Unconfirmed      int                 `json:"unconfirmed"` // own messages that no peer has acknowledged yet
	RetainedMessages int                 `json:"retained_messages"`
	RetainedBytes    int                 `json:"retained_bytes"`
	Subscriptions    []SubscriptionStats `json:"subscriptions"` // sorted by topic
}

// SubscriptionStats describes what one subscription has yet to read.
type SubscriptionStats struct {
	Topic        string `json:"topic"`
	Backlog      int    `json:"backlog"` // messages and gaps
	BacklogBytes int    `json:"backlog_bytes"`
}

// broadcastStats needs the node locked.
func (n *Node) broadcastStats() BroadcastStats {
	c, held := n.eng.Counters(), n.eng.Broadcast().Stats()
	s := BroadcastStats{
		Sent: c.Broadcasts, Received: c.BroadcastCopies, Duplicates: c.BroadcastDuplicates, Gaps: c.Gaps,
		Origins: held.Origins, Unconfirmed: held.Unconfirmed, RetainedMessages: held.Messages, RetainedBytes: held.Bytes,
		Subscriptions: make([]SubscriptionStats, len(held.Subscriptions)),
	}
	for i, sub := range held.Subscriptions {
		s.Subscriptions[i] = SubscriptionStats{Topic: sub.Topic, Backlog: sub.Backlog, BacklogBytes: sub.Bytes}
	}
	return s
}
