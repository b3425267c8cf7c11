package memnet

import (
	"bytes"
	"container/heap"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// maxQueued bounds the bytes on their way to one socket. More are dropped.
const maxQueued = 32 << 20

// A Conn is a socket, with [*net.UDPAddr] addresses. Writes never block.
type Conn struct {
	network   *Network
	addr      netip.AddrPort
	udp       *net.UDPAddr
	unplugged atomic.Bool
	changed   chan struct{} // wakes a reader

	mu       sync.Mutex
	queue    queue
	queued   int // bytes
	serial   uint64
	deadline time.Time
	closed   bool
	frozen   *backlog // nil unless frozen
}

type packet struct {
	due    time.Time
	serial uint64 // keeps packets that are due together in order
	from   *net.UDPAddr
	data   []byte
}

// A queue is a heap of packets, the first due on top.
type queue []*packet

func (q queue) Len() int      { return len(q) }
func (q queue) Swap(i, j int) { q[i], q[j] = q[j], q[i] }

func (q queue) Less(i, j int) bool {
	if c := q[i].due.Compare(q[j].due); c != 0 {
		return c < 0
	}
	return q[i].serial < q[j].serial
}

func (q *queue) Push(x any) {
	p, _ := x.(*packet)
	*q = append(*q, p)
}

func (q *queue) Pop() any {
	last := len(*q) - 1
	p := (*q)[last]
	(*q)[last], *q = nil, (*q)[:last]
	return p
}

// WriteTo implements [net.PacketConn].
func (c *Conn) WriteTo(b []byte, addr net.Addr) (int, error) {
	udp, ok := addr.(*net.UDPAddr)
	if !ok {
		return 0, fmt.Errorf("%v is not a UDP address", addr)
	}
	to := udp.AddrPort()
	to = netip.AddrPortFrom(to.Addr().Unmap(), to.Port())
	c.mu.Lock()
	closed, frozen := c.closed, c.frozen != nil
	if frozen {
		c.frozen.add(to, b)
	}
	c.mu.Unlock()
	if closed {
		return 0, net.ErrClosed
	}
	if !frozen {
		c.send(to, b)
	}
	return len(b), nil
}

func (c *Conn) send(to netip.AddrPort, b []byte) {
	if c.unplugged.Load() {
		return
	}
	if dst, due := c.network.fate(c.addr, to, len(b)); dst != nil {
		dst.enqueue(&packet{due: due, from: c.udp, data: bytes.Clone(b)})
	}
}

func (c *Conn) enqueue(p *packet) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed || c.queued+len(p.data) > maxQueued {
		return
	}
	c.serial++
	p.serial = c.serial
	c.queued += len(p.data)
	if heap.Push(&c.queue, p); c.queue[0] == p {
		c.signal()
	}
}

func (c *Conn) signal() {
	select {
	case c.changed <- struct{}{}:
	default:
	}
}

// ReadFrom implements [net.PacketConn].
func (c *Conn) ReadFrom(b []byte) (int, net.Addr, error) {
	for {
		p, until, err := c.poll()
		switch {
		case err != nil:
			c.signal() // for any other reader
			return 0, nil, err
		case p != nil:
			return copy(b, p.data), p.from, nil
		case until.IsZero():
			<-c.changed
		default:
			select {
			case <-c.changed:
			case <-time.After(time.Until(until)):
			}
		}
	}
}

// poll returns a packet that is due, or else when to look again, if ever.
func (c *Conn) poll() (p *packet, until time.Time, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	until = c.deadline
	switch {
	case c.closed:
		return nil, until, net.ErrClosed
	case !until.IsZero() && !now.Before(until):
		return nil, until, os.ErrDeadlineExceeded
	case len(c.queue) == 0 || c.frozen != nil:
		return nil, until, nil
	}
	if p = c.queue[0]; !now.Before(p.due) {
		heap.Pop(&c.queue)
		c.queued -= len(p.data)
		return p, until, nil
	}
	if until.IsZero() || p.due.Before(until) {
		until = p.due
	}
	return nil, until, nil
}

// Unplug frees the address and silences the socket without telling its user.
// To the others it is as if the process had been killed.
func (c *Conn) Unplug() {
	if c.unplugged.Swap(true) {
		return
	}
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	delete(c.network.conns, c.addr)
}

// Close implements [net.PacketConn].
func (c *Conn) Close() error {
	c.Unplug()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed, c.queue, c.frozen = true, nil, nil
	c.signal()
	return nil
}

// LocalAddr implements [net.PacketConn].
func (c *Conn) LocalAddr() net.Addr { return c.udp }

// SetDeadline implements [net.PacketConn].
func (c *Conn) SetDeadline(t time.Time) error { return c.SetReadDeadline(t) }

// SetReadDeadline implements [net.PacketConn].
func (c *Conn) SetReadDeadline(t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.deadline = t
	c.signal()
	return nil
}

// SetWriteDeadline has no effect.
func (c *Conn) SetWriteDeadline(time.Time) error { return nil }
