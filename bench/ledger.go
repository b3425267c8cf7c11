package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"
)

// payloads makes and checks numbered payloads of one size. Each is its number
// followed by its own window on random bytes, so none can be compressed.
type payloads struct {
	size  int
	noise []byte
}

const (
	numberSize = 8
	windows    = 4093
)

func newPayloads(size int) payloads {
	noise := make([]byte, size+windows)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise) // it never fails
	return payloads{size, noise}
}

func (p payloads) body(id int) []byte { return p.noise[id%windows:][:p.size-numberSize] }

// fill writes a payload over buf, which may be nil.
func (p payloads) fill(buf []byte, id int) []byte {
	return append(binary.BigEndian.AppendUint64(buf[:0], uint64(id)), p.body(id)...)
}

// identify returns a payload's number, and whether every byte is right.
func (p payloads) identify(payload []byte) (id int, ok bool) {
	if len(payload) != p.size {
		return 0, false
	}
	id = int(binary.BigEndian.Uint64(payload))
	return id, id >= 0 && bytes.Equal(payload[numberSize:], p.body(id))
}

// A ledger checks that each broadcast reaches every other node intact and once.
type ledger struct {
	payloads
	nodes   int
	origins []int // of each message
	fail    func(error)
	opened  time.Time

	seen      []atomic.Bool  // by message, then node
	reached   []atomic.Int32 // nodes, by message
	delivered atomic.Int64
	repeated  atomic.Int64
	latest    atomic.Int64 // time from opened to the last delivery
	// complete gets each message when it reaches its last node.
	complete chan completion
}

type completion struct {
	id int
	at time.Time
}

func (t *trial) newLedger(origins []int) *ledger {
	n := t.graph.Len()
	return &ledger{
		payloads: newPayloads(t.Workload.payloadSize()), nodes: n, origins: origins, fail: t.fail, opened: time.Now(),
		seen: make([]atomic.Bool, n*len(origins)), reached: make([]atomic.Int32, len(origins)),
		complete: make(chan completion, len(origins)),
	}
}

// listens reports whether the node has any message to wait for.
func (l *ledger) listens(node int) bool {
	return slices.ContainsFunc(l.origins, func(origin int) bool { return origin != node })
}

func (l *ledger) deliver(node int, payload []byte) {
	id, ok := l.identify(payload)
	switch {
	case !ok || id >= len(l.origins):
		l.fail(fmt.Errorf("node %d received %d bytes that nobody sent", node, len(payload)))
	case node == l.origins[id]:
	case l.seen[id*l.nodes+node].Swap(true):
		l.repeated.Add(1)
	default:
		l.delivered.Add(1)
		elapsed := time.Since(l.opened)
		l.latest.Store(int64(elapsed))
		if int(l.reached[id].Add(1)) == l.nodes-1 {
			l.complete <- completion{id, l.opened.Add(elapsed)}
		}
	}
}

func (l *ledger) lastDelivery() time.Time { return l.opened.Add(time.Duration(l.latest.Load())) }

// audit records what became of the first sent messages.
func (l *ledger) audit(sent int, f figures) {
	f[missing] = float64(int64(sent*(l.nodes-1)) - l.delivered.Load())
	f[duplicates] = float64(l.repeated.Load())
}
