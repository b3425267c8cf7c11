package transport

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/earshot-go/earshot/internal/grace"
	"github.com/earshot-go/earshot/internal/timers"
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

// A socket is what quic-go is given. It hides the errors that pass, any one of which
// would end a connection, or all of them.
type socket interface {
	net.PacketConn
	// resend sends a packet that has been sent before.
	resend(b, oob []byte, to *net.UDPAddr)
}

// forQUIC keeps the fast paths of a real UDP socket. Anything else is narrowed to
// [net.PacketConn]: given a type that embeds a socket, quic-go would go around its
// ReadFrom and WriteTo.
func forQUIC(conn net.PacketConn, flows *flows) socket {
	if udp, ok := conn.(*net.UDPConn); ok {
		return &udpConn{UDPConn: udp, flows: flows}
	}
	return &plainConn{PacketConn: conn, addr: conn.LocalAddr(), flows: flows}
}

// writeTo sends a packet for s, on the connection beneath it.
func writeTo(s socket, conn net.PacketConn, flows *flows, b []byte, to net.Addr) (int, error) {
	_, err := conn.WriteTo(b, to)
	if worthRetrying(s, err) {
		_, err = conn.WriteTo(b, to)
	}
	flows.sent(b, nil, to, err)
	return len(b), unlessLost(err)
}

// worthRetrying reports whether a send may work at once: after a deadline, which it
// lifts, or EPERM, which Linux can give for the first packet of a flow.
func worthRetrying(s socket, err error) bool {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return s.SetWriteDeadline(time.Time{}) == nil
	}
	return errors.Is(err, syscall.EPERM)
}

// unlessLost takes a failed send for a lost packet, which QUIC sends again. If all of them
// fail, the link times out.
func unlessLost(err error) error {
	if errors.Is(err, net.ErrClosed) {
		return err
	}
	return nil
}

// A plainConn is a borrowed socket that is the user's own code, so any call of it
// may block for ever. Packets are too many for callUser: the calls are only counted.
type plainConn struct {
	net.PacketConn
	addr  net.Addr
	calls callCount
	flows *flows
	reads readGuard
}

func (c *plainConn) LocalAddr() net.Addr { return c.addr }

func (c *plainConn) ReadFrom(b []byte) (int, net.Addr, error) {
	if !c.calls.enter() {
		return 0, nil, errClosed
	}
	defer c.calls.leave()
	began := time.Now()
	n, from, err := c.PacketConn.ReadFrom(b)
	return n, from, c.reads.judge(c, began, err)
}

func (c *plainConn) WriteTo(b []byte, to net.Addr) (int, error) {
	if !c.calls.enter() {
		return 0, errClosed
	}
	defer c.calls.leave()
	return writeTo(c, c.PacketConn, c.flows, b, to)
}

func (c *plainConn) resend(b, _ []byte, to *net.UDPAddr) { _, _ = c.WriteTo(b, to) }

func (c *plainConn) SetWriteDeadline(t time.Time) error {
	if !c.calls.enter() {
		return errClosed
	}
	defer c.calls.leave()
	return c.PacketConn.SetWriteDeadline(t)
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
		_ = c.PacketConn.SetWriteDeadline(t)
	}
	go func() { // these calls can block too
		defer close(lifted)
		setDeadlines(time.Now())
		<-waited
		setDeadlines(time.Time{})
	}()
	returned := grace.Wait(ctx, idle, timers.UserCode)
	close(waited)
	return grace.Wait(ctx, lifted, timers.UserCode) && returned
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
