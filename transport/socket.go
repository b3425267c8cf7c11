package transport

import (
	"context"
	"fmt"
	"net"
	"time"

	"github.com/earshot-go/earshot/internal/grace"
)

func listenUDP(addr string) (net.PacketConn, error) {
	local, err := net.ResolveUDPAddr("udp", addr)
	if err != nil {
		return nil, fmt.Errorf("bad listen address %q: %w", addr, err)
	}
	conn, err := net.ListenUDP("udp", local)
	if err != nil {
		return nil, fmt.Errorf("listen address %q: %w", addr, err)
	}
	return conn, nil
}

// forQUIC hands over a real UDP socket as it is, which keeps segmentation
// offload. Anything else is narrowed to [net.PacketConn]: given a type that
// embeds a socket, quic-go would go around its ReadFrom and WriteTo.
func forQUIC(conn net.PacketConn) net.PacketConn {
	if _, ok := conn.(*net.UDPConn); ok {
		return conn
	}
	return &plainConn{PacketConn: conn, addr: conn.LocalAddr()}
}

// A plainConn is a borrowed socket that is the user's own code, so any call of it
// may block for ever. Packets are too many for callUser: the calls are only counted.
type plainConn struct {
	net.PacketConn
	addr  net.Addr
	calls callCount
}

func (c *plainConn) LocalAddr() net.Addr { return c.addr }

func (c *plainConn) ReadFrom(b []byte) (int, net.Addr, error) {
	if !c.calls.enter() {
		return 0, nil, errClosed
	}
	defer c.calls.leave()
	return c.PacketConn.ReadFrom(b)
}

func (c *plainConn) WriteTo(b []byte, to net.Addr) (int, error) {
	if !c.calls.enter() {
		return 0, errClosed
	}
	defer c.calls.leave()
	return c.PacketConn.WriteTo(b, to)
}

func (c *plainConn) SetReadDeadline(t time.Time) error {
	if !c.calls.enter() {
		return errClosed
	}
	defer c.calls.leave()
	return c.PacketConn.SetReadDeadline(t)
}

// giveBack stops using the socket, interrupts the calls in progress, and reports
// whether they have returned. Either way it lifts the socket's deadlines again.
func (c *plainConn) giveBack(ctx context.Context) bool {
	idle := c.calls.close()
	waited, lifted := make(chan struct{}), make(chan struct{})
	setDeadlines := func(t time.Time) { // a socket may well have none
		_ = c.PacketConn.SetReadDeadline(t)
		_ = c.SetWriteDeadline(t)
	}
	go func() { // these calls can block too
		defer close(lifted)
		setDeadlines(time.Now())
		<-waited
		setDeadlines(time.Time{})
	}()
	returned := grace.Wait(ctx, idle, userTimeout)
	close(waited)
	return grace.Wait(ctx, lifted, userTimeout) && returned
}

// SetReadBuffer and SetWriteBuffer pass on requests for socket buffers where there
// are any. Without the two methods, quic-go prints a warning.
func (c *plainConn) SetReadBuffer(bytes int) error {
	if s, ok := c.PacketConn.(interface{ SetReadBuffer(int) error }); ok {
		return s.SetReadBuffer(bytes)
	}
	return nil
}

func (c *plainConn) SetWriteBuffer(bytes int) error {
	if s, ok := c.PacketConn.(interface{ SetWriteBuffer(int) error }); ok {
		return s.SetWriteBuffer(bytes)
	}
	return nil
}
