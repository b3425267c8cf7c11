package transport

import (
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
)

const (
	// packetSize is the largest UDP payload that is sent, and the least that QUIC asks of
	// a path. quic-go could find a larger one, but never lowers it again, so a path whose
	// MTU then fell would swallow all but the smallest packets.
	packetSize = 1200
	// longHeader is the bit that marks the packets of a QUIC handshake.
	longHeader = 0x80
	// A dialler makes up a destination ID of at least minFirstID bytes. Once it has heard
	// from the other end it uses that end's own, which has 4. RFC 9000, section 7.2.
	minFirstID = 8
	// idLengthAt is where a long header has the length of that ID.
	idLengthAt = 5
)

// flows follows what is sent to the addresses that have a dial or a link. It tells what
// quic-go does not.
type flows struct {
	mu     sync.RWMutex
	byAddr map[netip.AddrPort]*flow
}

// A flow is the packets to one address.
type flow struct {
	addr  netip.AddrPort
	users int // guarded by flows.mu
	// answers grows when a handshake shows that the address has answered.
	answers atomic.Uint64

	mu        sync.Mutex
	err       error  // of the last send
	last, oob []byte // the last packet of a link that was sent alone
}

// addrPort returns the zero value for an address that is not UDP.
func addrPort(addr net.Addr) netip.AddrPort {
	udp, _ := addr.(*net.UDPAddr)
	a := udp.AddrPort()
	return netip.AddrPortFrom(a.Addr().Unmap(), a.Port())
}

// open starts to follow an address, until close.
func (fs *flows) open(addr netip.AddrPort) *flow {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	f := fs.byAddr[addr]
	if f == nil {
		if fs.byAddr == nil {
			fs.byAddr = make(map[netip.AddrPort]*flow)
		}
		f = &flow{addr: addr}
		fs.byAddr[addr] = f
	}
	f.users++
	return f
}

func (fs *flows) close(f *flow) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f.users--; f.users == 0 {
		delete(fs.byAddr, f.addr)
	}
}

// sent notes a write to the socket, and how it ended.
func (fs *flows) sent(b, oob []byte, to net.Addr, err error) {
	fs.mu.RLock()
	f := fs.byAddr[addrPort(to)]
	fs.mu.RUnlock()
	if f == nil || len(b) <= idLengthAt {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.err = err
	switch {
	case b[0]&longHeader != 0:
		if b[idLengthAt] < minFirstID {
			f.answers.Add(1)
		}
	case len(b) <= packetSize:
		f.last, f.oob = append(f.last[:0], b...), append(f.oob[:0], oob...)
	}
}

// sendError returns why the last send failed, without its addresses, or nil.
func (f *flow) sendError() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if op, ok := errors.AsType[*net.OpError](f.err); ok {
		return op.Err
	}
	return f.err
}

// lastPacket returns a copy of the last packet, which may be empty.
func (f *flow) lastPacket() (b, oob []byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return append(b, f.last...), append(oob, f.oob...)
}
