package compat

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"sync"
	"testing"
)

const topic = "news"

// A run is one incarnation of a sender.
type run struct {
	origin      string
	incarnation uint64
}

// A letter identifies a broadcast by what a subscriber sees of it.
type letter struct {
	origin string
	sum    [sha256.Size]byte
}

// An inbox reads a node's subscription for as long as the node runs. It fails
// the test unless each run's messages and gaps come once and in order.
type inbox struct {
	mu      sync.Mutex
	letters map[letter]bool
	last    map[run]uint64
	missed  int // messages in gaps
}

func subscribe(t *testing.T, m *member) *inbox {
	next, err := m.Subscribe(topic)
	check(t, err)
	in := &inbox{letters: make(map[letter]bool), last: make(map[run]uint64)}
	var reader sync.WaitGroup
	t.Cleanup(reader.Wait)
	reader.Go(func() {
		for {
			msg, err := next(t.Context())
			if err != nil {
				if !errors.Is(err, net.ErrClosed) && !errors.Is(err, context.Canceled) {
					t.Errorf("Next on %v: %v", m, err)
				}
				return
			}
			from := run{msg.Origin, msg.Incarnation}
			in.mu.Lock()
			if msg.Seq <= in.last[from] {
				t.Errorf("%v got message %d of %s after message %d", m, msg.Seq, msg.Origin, in.last[from])
			}
			in.last[from] = max(msg.Seq, msg.GapTo)
			if msg.GapTo != 0 {
				in.missed += int(msg.GapTo - msg.Seq + 1)
			} else {
				in.letters[letter{msg.Origin, sha256.Sum256(msg.Payload)}] = true
			}
			in.mu.Unlock()
		}
	})
	return in
}

func (in *inbox) has(l letter) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.letters[l]
}

// counts returns how many messages came, how many were in gaps, and from how
// many runs.
func (in *inbox) counts() (got, missed, runs int) {
	in.mu.Lock()
	defer in.mu.Unlock()
	return len(in.letters), in.missed, len(in.last)
}

// broadcast sends a payload that is like no other, and records it as owed.
func (c *cluster) broadcast(ctx context.Context, m *member, size int) error {
	p := payload(fmt.Sprint("broadcast", c.serial.Add(1)), size)
	if err := m.Broadcast(ctx, topic, p); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sent = append(c.sent, letter{m.ID(), sha256.Sum256(p)})
	return nil
}

// send has one node broadcast a message of each size.
func (c *cluster) send(v int, sizes ...int) {
	c.t.Helper()
	for _, size := range sizes {
		check(c.t, c.broadcast(c.step(), c.nodes[v], size))
	}
}

// delivered waits until these nodes have every message so far, and no other.
func (c *cluster) delivered(nodes ...*member) {
	c.t.Helper()
	c.eventually(func() error {
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, m := range nodes {
			got, missed, _ := m.inbox.counts()
			if missed > 0 || got != len(c.sent) {
				return fmt.Errorf("%v has %d of %d messages, and %d in gaps", m, got, len(c.sent), missed)
			}
			for _, l := range c.sent {
				if !m.inbox.has(l) {
					return fmt.Errorf("%v got a message of %s with another payload or origin", m, l.origin)
				}
			}
		}
		return nil
	})
}
