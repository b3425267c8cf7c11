package cluster

import (
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/earshot-go/earshot/internal/lab/memnet"
)

const loopback = "127.0.0.1"

// A Network hands out sockets on 127.0.0.1. The zero value gives real ones.
type Network struct {
	memory *memnet.Network
	ports  atomic.Uint32
}

// Delayed returns a network in memory, in which each packet takes the delay.
// Call it inside the synctest bubble that uses it.
func Delayed(delay time.Duration) *Network {
	return &Network{memory: memnet.New(0, func(_, _ netip.AddrPort) memnet.Path {
		return memnet.Path{Delay: delay}
	})}
}

// Virtual reports whether the network is in memory.
func (n *Network) Virtual() bool { return n.memory != nil }

// listen opens a socket. A real one is not wrapped, so quic-go keeps
// segmentation offload.
func (n *Network) listen() (net.PacketConn, error) {
	if !n.Virtual() {
		return net.ListenPacket("udp4", loopback+":0")
	}
	const firstPort = 1024
	conn, err := n.memory.Listen(netip.AddrPortFrom(netip.MustParseAddr(loopback), uint16(firstPort+n.ports.Add(1))))
	if err != nil {
		return nil, err
	}
	return roomyConn{conn}, nil
}

// A roomyConn grants requests for socket buffers, or quic-go would print a warning.
type roomyConn struct{ net.PacketConn }

func (roomyConn) SetReadBuffer(int) error  { return nil }
func (roomyConn) SetWriteBuffer(int) error { return nil }

func (n *Network) listenAll(count int) ([]net.PacketConn, error) {
	conns := make([]net.PacketConn, count)
	for i := range conns {
		var err error
		if conns[i], err = n.listen(); err != nil {
			return nil, err
		}
	}
	return conns, nil
}
