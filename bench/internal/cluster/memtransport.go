package cluster

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/netip"
	"time"

	"github.com/hashicorp/memberlist"
	"github.com/quic-go/quic-go"
)

// A memTransport lets memberlist run on a network in memory, which has no TCP. A QUIC
// connection stands in for each TCP connection, and so meets the same delays and faults as
// the packets. It opens in one round trip, as TCP does, and gets over a loss sooner.
type memTransport struct {
	conn    net.PacketConn
	end     *endpoint // on the port after conn's
	packets chan *memberlist.Packet
	streams chan net.Conn
}

func newMemTransport(n Network, ca authority, node int) (memberlist.Transport, error) {
	conn, err := n.listen(node)
	if err != nil {
		return nil, err
	}
	streamConn, err := n.listen(node)
	if err != nil {
		return nil, err
	}
	end, err := ca.endpoint(n, node, streamConn)
	if err != nil {
		return nil, err
	}
	listener, err := end.transport.Listen(end.tls, end.quic)
	if err != nil {
		return nil, err
	}
	t := &memTransport{conn: conn, end: end, packets: make(chan *memberlist.Packet), streams: make(chan net.Conn)}
	go t.read()
	go t.accept(listener)
	return t, nil
}

func (t *memTransport) read() {
	for buf := make([]byte, 1<<16); ; {
		n, from, err := t.conn.ReadFrom(buf)
		if err != nil {
			return
		}
		t.packets <- &memberlist.Packet{Buf: bytes.Clone(buf[:n]), From: from, Timestamp: time.Now()}
	}
}

func (t *memTransport) accept(listener *quic.Listener) {
	for {
		conn, err := listener.Accept(context.Background())
		if err != nil {
			return
		}
		go func() {
			if s, err := conn.AcceptStream(conn.Context()); err == nil {
				t.streams <- streamConn{s, conn}
			}
		}()
	}
}

func (t *memTransport) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	addr, err := netip.ParseAddrPort(t.conn.LocalAddr().String())
	return addr.Addr().AsSlice(), int(addr.Port()), err
}

func (t *memTransport) WriteTo(b []byte, addr string) (time.Time, error) {
	to, err := netip.ParseAddrPort(addr)
	if err == nil {
		_, err = t.conn.WriteTo(b, net.UDPAddrFromAddrPort(to))
	}
	return time.Now(), err
}

func (t *memTransport) DialTimeout(addr string, timeout time.Duration) (net.Conn, error) {
	to, err := netip.ParseAddrPort(addr)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	config := t.end.tls.Clone()
	config.ServerName = anyHost
	conn, err := t.end.transport.Dial(ctx, net.UDPAddrFromAddrPort(netip.AddrPortFrom(to.Addr(), to.Port()+1)), config, t.end.quic)
	if err != nil {
		return nil, err
	}
	s, err := conn.OpenStreamSync(ctx)
	return streamConn{s, conn}, err
}

func (t *memTransport) PacketCh() <-chan *memberlist.Packet { return t.packets }
func (t *memTransport) StreamCh() <-chan net.Conn           { return t.streams }
func (t *memTransport) Shutdown() error                     { return errors.Join(t.conn.Close(), t.end.transport.Close()) }

// A streamConn is a connection's only stream.
type streamConn struct {
	*quic.Stream
	conn *quic.Conn
}

func (c streamConn) LocalAddr() net.Addr  { return c.conn.LocalAddr() }
func (c streamConn) RemoteAddr() net.Addr { return c.conn.RemoteAddr() }

// Close goes on sending what was written, for as long as memberlist's other end would wait.
func (c streamConn) Close() error {
	time.AfterFunc(memberlist.DefaultLANConfig().TCPTimeout, func() { _ = c.conn.CloseWithError(0, "") })
	return c.Stream.Close()
}
