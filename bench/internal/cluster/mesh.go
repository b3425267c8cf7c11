package cluster

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"slices"
	"sync"

	"github.com/quic-go/quic-go"
)

// meshCluster is what one would write without a library: a connection and a
// long-lived stream on every edge. It has no repair, backpressure or redialling.
type meshCluster []*meshNode

// A frame is the payload's size, the origin and a number, of four bytes each,
// and then the payload. The number is a broadcast's serial or an exchange's round.
const (
	meshHeader = 12
	// exchangeOrigin stands in for the origin in a frame that is not flooded.
	exchangeOrigin = 1<<32 - 1
	// meshReadBuffer is small because there is one at each end of every edge.
	meshReadBuffer = 2 << 10
)

type meshNode struct {
	cfg   Config
	index int
	// relays is false in the direct mesh, where the origin reaches every node itself.
	relays bool

	mu    sync.Mutex
	links []*meshLink
	// latest is each origin's last serial. Streams keep order and nodes forward
	// under mu, so the first copies arrive in order.
	latest []uint32
	rounds map[uint32]*meshRound
}

type meshRound struct {
	payloads map[string][]byte
	done     chan struct{}
}

type meshLink struct {
	peer   int
	stream *quic.Stream
	fail   func(error)

	mu      sync.Mutex
	pending []byte
	writing bool
}

func startMesh(ctx context.Context, cfg Config, relays bool) (Cluster, error) {
	nodes := make(meshCluster, cfg.Graph.Len())
	for i := range nodes {
		nodes[i] = &meshNode{cfg: cfg, index: i, relays: relays, latest: make([]uint32, len(nodes)), rounds: map[uint32]*meshRound{}}
	}
	var ends sync.WaitGroup
	ends.Add(2 * cfg.Graph.EdgeCount())
	err := connectEdges(ctx, cfg, func(node, peer int, s *quic.Stream) {
		defer ends.Done()
		n, l := nodes[node], &meshLink{peer: peer, stream: s, fail: cfg.Fail}
		n.mu.Lock()
		defer n.mu.Unlock()
		n.links = append(n.links, l)
		go func() { cfg.Fail(n.read(l)) }()
	})
	if err != nil {
		return nil, err
	}
	ends.Wait()
	return nodes, nil
}

func (meshCluster) Ready(context.Context) error { return nil }

func (c meshCluster) Links() (links int) {
	for _, n := range c {
		links += len(n.links)
	}
	return links
}

func (c meshCluster) Broadcast(_ context.Context, node int, payload []byte) error {
	n := c[node]
	n.mu.Lock()
	defer n.mu.Unlock()
	n.latest[node]++
	n.flood(meshFrame(uint32(node), n.latest[node], payload), node, node)
	return nil
}

func (c meshCluster) Exchange(ctx context.Context, node int, round uint64, payload []byte) (map[string][]byte, error) {
	n := c[node]
	n.mu.Lock()
	r := n.round(uint32(round))
	n.flood(meshFrame(exchangeOrigin, uint32(round), payload), node, node)
	n.mu.Unlock()
	select {
	case <-r.done:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.rounds, uint32(round))
	return r.payloads, nil
}

func meshFrame(origin, number uint32, payload []byte) []byte {
	frame := make([]byte, 0, meshHeader+len(payload))
	for _, field := range [...]uint32{uint32(len(payload)), origin, number} {
		frame = binary.BigEndian.AppendUint32(frame, field)
	}
	return append(frame, payload...)
}

func (n *meshNode) round(number uint32) *meshRound {
	r := n.rounds[number]
	if r == nil {
		degree := len(n.cfg.Graph.Neighbors(n.index))
		r = &meshRound{payloads: make(map[string][]byte, degree), done: make(chan struct{})}
		if n.rounds[number] = r; degree == 0 {
			close(r.done)
		}
	}
	return r
}

// flood sends a frame to every neighbour but the two that are known to have it.
func (n *meshNode) flood(frame []byte, origin, from int) {
	for _, l := range n.links {
		if l.peer != origin && l.peer != from {
			l.send(frame)
		}
	}
}

func (n *meshNode) read(l *meshLink) error {
	r := bufio.NewReaderSize(l.stream, meshReadBuffer)
	var frame []byte
	for {
		header, err := r.Peek(meshHeader)
		if err != nil {
			return err
		}
		size := meshHeader + int(binary.BigEndian.Uint32(header))
		frame = slices.Grow(frame[:0], size)[:size]
		if _, err := io.ReadFull(r, frame); err != nil {
			return err
		}
		if n.receive(l.peer, frame) {
			n.cfg.Deliver(n.index, frame[meshHeader:])
		}
	}
}

// receive handles a frame, and reports whether it is a new broadcast.
func (n *meshNode) receive(from int, frame []byte) bool {
	origin, number := binary.BigEndian.Uint32(frame[4:]), binary.BigEndian.Uint32(frame[8:])
	n.mu.Lock()
	defer n.mu.Unlock()
	if origin == exchangeOrigin {
		r := n.round(number)
		r.payloads[n.cfg.Graph.Name(from)] = bytes.Clone(frame[meshHeader:])
		if len(r.payloads) == len(n.cfg.Graph.Neighbors(n.index)) {
			close(r.done)
		}
		return false
	}
	if number <= n.latest[origin] {
		return false
	}
	n.latest[origin] = number
	if n.relays {
		n.flood(frame, int(origin), from)
	}
	return true
}

// send queues a frame. All that gathers during one write goes in the next.
func (l *meshLink) send(frame []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.pending = append(l.pending, frame...)
	if !l.writing {
		l.writing = true
		go l.write()
	}
}

// write runs only while there is something to send, so an idle link has no
// goroutine for it.
func (l *meshLink) write() {
	var batch []byte
	for {
		l.mu.Lock()
		batch, l.pending = l.pending, batch[:0]
		l.writing = len(batch) > 0
		l.mu.Unlock()
		if len(batch) == 0 {
			return
		}
		if _, err := l.stream.Write(batch); err != nil {
			l.fail(err)
			return
		}
	}
}
