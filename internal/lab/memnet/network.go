// Package memnet is a UDP network in memory, with faults. It starts no
// goroutine, and works in real time or inside a synctest bubble.
package memnet

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"time"
)

// A Path is how packets fare in one direction between two addresses. The zero
// value delivers everything at once.
type Path struct {
	Cut bool
	// Each packet takes Delay and a random part of Jitter, which reorders them.
	Delay, Jitter time.Duration
	// Loss is the chance that a packet is dropped.
	Loss float64
	// MTU, unless zero, is the largest payload that is not silently dropped.
	MTU int
	// Pipes are the bottlenecks on the way, in order. A packet joins all their
	// queues when it is sent, and waits as long as the slowest makes it. One that
	// is full drops the packet, which then takes no room in the later ones.
	Pipes []*Pipe
}

// A Flow is one direction between two addresses.
type Flow struct{ From, To netip.AddrPort }

// A Network carries packets among its sockets.
type Network struct {
	route func(from, to netip.AddrPort) Path

	mu    sync.Mutex
	rand  *rand.Rand
	conns map[netip.AddrPort]*Conn
	sent  map[Flow]int64
}

// New returns a network that asks route about every packet, from any goroutine.
func New(seed uint64, route func(from, to netip.AddrPort) Path) *Network {
	return &Network{
		route: route,
		rand:  rand.New(rand.NewPCG(seed, 0)),
		conns: make(map[netip.AddrPort]*Conn),
		sent:  make(map[Flow]int64),
	}
}

// Listen opens a socket.
func (n *Network) Listen(addr netip.AddrPort) (*Conn, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.conns[addr] != nil {
		return nil, fmt.Errorf("address %v is in use", addr)
	}
	c := &Conn{network: n, addr: addr, udp: net.UDPAddrFromAddrPort(addr), changed: make(chan struct{}, 1)}
	n.conns[addr] = c
	return c, nil
}

// Sent returns the bytes that each address has sent to each other, whether or
// not they arrived.
func (n *Network) Sent() map[Flow]int64 {
	n.mu.Lock()
	defer n.mu.Unlock()
	return maps.Clone(n.sent)
}

// fate returns the socket that a packet reaches and when, or nil.
func (n *Network) fate(from, to netip.AddrPort, size int) (*Conn, time.Time) {
	p := n.route(from, to)
	n.mu.Lock()
	defer n.mu.Unlock()
	now := time.Now()
	n.sent[Flow{from, to}] += int64(size)
	if p.Cut || p.MTU > 0 && size > p.MTU || p.Loss > 0 && n.rand.Float64() < p.Loss {
		return nil, now
	}
	var queued time.Duration
	for _, pipe := range p.Pipes {
		wait, ok := pipe.pass(now, size)
		if !ok {
			return nil, now
		}
		queued = max(queued, wait)
	}
	if p.Jitter > 0 {
		p.Delay += time.Duration(n.rand.Int64N(int64(p.Jitter)))
	}
	return n.conns[to], now.Add(queued + p.Delay)
}
