package memnet

import (
	"bytes"
	"container/heap"
	"net/netip"
	"time"
)

// socketBuffer bounds the bytes that wait at a frozen socket, in each direction.
const socketBuffer = 256 << 10

// A backlog is what was written to a frozen socket.
type backlog struct {
	packets []outgoing
	bytes   int
}

type outgoing struct {
	to   netip.AddrPort
	data []byte
}

func (b *backlog) add(to netip.AddrPort, data []byte) {
	if b.bytes+len(data) <= socketBuffer {
		b.bytes += len(data)
		b.packets = append(b.packets, outgoing{to, bytes.Clone(data)})
	}
}

// Freeze holds back all packets from and to the socket until [Conn.Thaw].
// Writes still return at once, and deadlines and Close still end a read.
func (c *Conn) Freeze() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.frozen == nil && !c.closed {
		c.frozen = new(backlog)
	}
}

// Thaw passes on the packets that were held back, as many of the oldest as fit
// in a socket buffer.
func (c *Conn) Thaw() {
	c.mu.Lock()
	written := c.frozen
	if written == nil {
		c.mu.Unlock()
		return
	}
	c.frozen = nil
	c.dropOverflow(time.Now())
	c.signal()
	c.mu.Unlock()
	for _, p := range written.packets {
		c.send(p.to, p.data)
	}
}

// dropOverflow drops the packets that arrived at a full buffer. Those that are
// still on their way take no room in it.
func (c *Conn) dropOverflow(now time.Time) {
	var kept []*packet
	room := socketBuffer
	for len(c.queue) > 0 && !now.Before(c.queue[0].due) {
		p := c.queue[0]
		heap.Pop(&c.queue)
		if len(p.data) <= room {
			room -= len(p.data)
			kept = append(kept, p)
		} else {
			c.queued -= len(p.data)
		}
	}
	for _, p := range kept {
		heap.Push(&c.queue, p)
	}
}
