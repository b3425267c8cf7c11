package transport

import (
	"errors"
	"net"
	"os"
	"syscall"
	"time"
)

// A udpConn is a real socket. It has all the methods of one, so quic-go still reads in
// batches and sends with segmentation offload.
type udpConn struct {
	*net.UDPConn
	flows *flows
	reads readGuard
}

func (c *udpConn) WriteMsgUDP(b, oob []byte, to *net.UDPAddr) (n, oobn int, err error) {
	_, _, err = c.UDPConn.WriteMsgUDP(b, oob, to)
	if worthRetrying(c, err) {
		_, _, err = c.UDPConn.WriteMsgUDP(b, oob, to)
	}
	c.flows.sent(b, oob, to, err)
	if errors.Is(err, syscall.EIO) {
		return 0, 0, err // the device cannot offload, and quic-go will do without
	}
	return len(b), len(oob), unlessLost(err)
}

// WriteTo and ReadFrom serve on systems where quic-go has no batches.
func (c *udpConn) WriteTo(b []byte, to net.Addr) (int, error) {
	return writeTo(c, c.UDPConn, c.flows, b, to)
}

func (c *udpConn) ReadFrom(b []byte) (int, net.Addr, error) {
	began := time.Now()
	n, from, err := c.UDPConn.ReadFrom(b)
	return n, from, c.reads.judge(c, began, err)
}

func (c *udpConn) resend(b, oob []byte, to *net.UDPAddr) {
	_, _, _ = c.UDPConn.WriteMsgUDP(b, oob, to) // a failure is one more lost packet
}

// SyscallConn is the way by which quic-go reads batches.
func (c *udpConn) SyscallConn() (syscall.RawConn, error) {
	raw, err := c.UDPConn.SyscallConn()
	return rawConn{raw, c}, err
}

// A rawConn lifts a deadline that has passed. The system call's own errors do not pass
// through it, and stop the transport. A socket that is not connected and has not asked for
// ICMP's errors has none.
type rawConn struct {
	syscall.RawConn
	conn *udpConn
}

func (r rawConn) Read(f func(fd uintptr) bool) error {
	err := r.RawConn.Read(f)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		_ = r.conn.SetReadDeadline(time.Time{})
	}
	return err
}
