package cluster

import (
	"net"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/earshot-go/earshot/internal/lab/memnet"
)

var loopback = netip.AddrFrom4([4]byte{127, 0, 0, 1})

// A Network hands out the nodes' sockets.
type Network interface {
	// Virtual reports whether the network is in memory, and its time virtual.
	Virtual() bool
	// Carried returns the running totals, if the network keeps any.
	Carried() (Traffic, bool)

	host(node int) netip.Addr
	listen(node int) (net.PacketConn, error)
}

// Traffic counts what was sent, with IP and UDP headers, whether or not it arrived.
type Traffic struct {
	Bytes, Packets int64
	// Crossed is the part of Bytes that went from one region to another.
	Crossed int64
}

// Loopback is real sockets on 127.0.0.1.
type Loopback struct{}

// Virtual implements [Network].
func (Loopback) Virtual() bool { return false }

// Carried implements [Network]. Only the kernel knows.
func (Loopback) Carried() (Traffic, bool) { return Traffic{}, false }

func (Loopback) host(int) netip.Addr { return loopback }

// listen does not wrap the socket, so quic-go keeps segmentation offload.
func (Loopback) listen(int) (net.PacketConn, error) {
	return net.ListenPacket("udp4", loopback.String()+":0")
}

// Memory is a network in memory, with delay and faults.
type Memory struct {
	layout  Layout
	packets *memnet.Network

	bytes, count, crossed atomic.Int64

	mu      sync.RWMutex
	sockets []socket // by port, from firstPort
	fault   Fault
}

type socket struct {
	node int
	conn *memnet.Conn
}

// A Fault returns the share of the packets from one node to another that are lost.
type Fault func(from, to int) float64

const (
	firstPort = 1024
	// headers are those of IPv4 and UDP.
	headers = 28
)

// NewMemory returns a network with the layout. Call it inside the synctest bubble that uses it.
func NewMemory(layout Layout, seed uint64) *Memory {
	m := &Memory{layout: layout}
	paths := layout.paths()
	m.packets = memnet.New(seed, func(from, to netip.AddrPort) memnet.Path {
		a, b, fault := m.ends(from.Port(), to.Port())
		path := paths[layout.region(a)][layout.region(b)]
		if fault != nil {
			path.Loss = fault(a, b)
		}
		return path
	})
	return m
}

// ends returns the nodes that own two ports. The systems learn ports only from their owners.
func (m *Memory) ends(from, to uint16) (a, b int, fault Fault) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.sockets[from-firstPort].node, m.sockets[to-firstPort].node, m.fault
}

// Virtual implements [Network].
func (*Memory) Virtual() bool { return true }

// Carried implements [Network].
func (m *Memory) Carried() (Traffic, bool) {
	return Traffic{Bytes: m.bytes.Load(), Packets: m.count.Load(), Crossed: m.crossed.Load()}, true
}

// SetFault replaces the fault. Nil heals the network.
func (m *Memory) SetFault(f Fault) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.fault = f
}

// Freeze holds back all that a node sends and receives, until [Memory.Thaw].
func (m *Memory) Freeze(node int) { m.each(node, (*memnet.Conn).Freeze) }

// Thaw passes on what was held back, as far as it fits in a socket's buffer.
func (m *Memory) Thaw(node int) { m.each(node, (*memnet.Conn).Thaw) }

// Crash silences a node for good, as if its host had lost power.
func (m *Memory) Crash(node int) { m.each(node, (*memnet.Conn).Unplug) }

func (m *Memory) each(node int, do func(*memnet.Conn)) {
	m.mu.RLock()
	sockets := m.sockets
	m.mu.RUnlock()
	for _, s := range sockets {
		if s.node == node {
			do(s.conn)
		}
	}
}

func (*Memory) host(int) netip.Addr { return loopback }

func (m *Memory) listen(node int) (net.PacketConn, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	conn, err := m.packets.Listen(netip.AddrPortFrom(loopback, uint16(firstPort+len(m.sockets))))
	if err != nil {
		return nil, err
	}
	m.sockets = append(m.sockets, socket{node, conn})
	return countedConn{conn, m, uint16(firstPort + len(m.sockets) - 1)}, nil
}

// A countedConn adds what it sends to its network's totals.
type countedConn struct {
	net.PacketConn
	network *Memory
	port    uint16
}

func (c countedConn) WriteTo(b []byte, addr net.Addr) (int, error) {
	if udp, ok := addr.(*net.UDPAddr); ok {
		m, size := c.network, int64(len(b)+headers)
		m.bytes.Add(size)
		m.count.Add(1)
		if from, to, _ := m.ends(c.port, uint16(udp.Port)); m.layout.region(from) != m.layout.region(to) {
			m.crossed.Add(size)
		}
	}
	return c.PacketConn.WriteTo(b, addr)
}

// Requests for socket buffers are granted, or quic-go would print a warning.
func (countedConn) SetReadBuffer(int) error  { return nil }
func (countedConn) SetWriteBuffer(int) error { return nil }

func listenAll(n Network, count int) ([]net.PacketConn, error) {
	conns := make([]net.PacketConn, count)
	for node := range conns {
		var err error
		if conns[node], err = n.listen(node); err != nil {
			return nil, err
		}
	}
	return conns, nil
}
