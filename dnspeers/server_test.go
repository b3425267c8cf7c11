package dnspeers_test

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"sync"
	"testing"

	"golang.org/x/net/dns/dnsmessage"
)

// A zone is the records of a test, by names with a final dot.
type zone struct {
	addrs    map[string][]netip.Addr
	services map[string][]*net.SRV
	failing  map[dnsmessage.Type]bool
}

// A server answers from a zone on loopback. Over UDP it truncates what is over 512 bytes.
type server struct {
	udp net.PacketConn
	tcp net.Listener

	mu               sync.Mutex
	zone             zone
	queries, overTCP int
}

func startServer(t *testing.T) *server {
	s := new(server)
	var err error
	s.udp, err = net.ListenPacket("udp", "127.0.0.1:0")
	must(t, err)
	s.tcp, err = net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	var serving sync.WaitGroup
	t.Cleanup(func() {
		s.udp.Close()
		s.tcp.Close()
		serving.Wait()
	})
	serving.Go(func() {
		for b := make([]byte, 1500); ; {
			n, from, err := s.udp.ReadFrom(b)
			if err != nil {
				return
			}
			_, _ = s.udp.WriteTo(s.answer(t, b[:n], false), from)
		}
	})
	serving.Go(func() {
		for {
			conn, err := s.tcp.Accept()
			if err != nil {
				return
			}
			serving.Go(func() { s.serveStream(t, conn) })
		}
	})
	return s
}

func (s *server) serveStream(t *testing.T, conn net.Conn) {
	defer conn.Close()
	var size uint16
	if binary.Read(conn, binary.BigEndian, &size) != nil {
		return
	}
	query := make([]byte, size)
	if _, err := io.ReadFull(conn, query); err == nil {
		reply := s.answer(t, query, true)
		_, _ = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(reply))), reply...))
	}
}

// resolver returns Go's own, which asks only this server.
func (s *server) resolver() *net.Resolver {
	return &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
		addr := s.udp.LocalAddr()
		if network == "tcp" {
			addr = s.tcp.Addr()
		}
		return new(net.Dialer).DialContext(ctx, network, addr.String())
	}}
}

func (s *server) set(z zone) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.zone = z
}

func (s *server) counts() (queries, overTCP int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.queries, s.overTCP
}

func (s *server) answer(t *testing.T, query []byte, stream bool) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	var m dnsmessage.Message
	if err := m.Unpack(query); err != nil || len(m.Questions) != 1 {
		return nil
	}
	if s.queries++; stream {
		s.overTCP++
	}
	q := m.Questions[0]
	m.Response, m.Authoritative, m.RecursionAvailable, m.Additionals = true, true, true, nil
	add := func(body dnsmessage.ResourceBody) {
		m.Answers = append(m.Answers, dnsmessage.Resource{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}, Body: body})
	}
	addrs, known := s.zone.addrs[q.Name.String()]
	services := s.zone.services[q.Name.String()]
	switch {
	case s.zone.failing[q.Type]:
		m.RCode, addrs, services = dnsmessage.RCodeServerFailure, nil, nil
	case !known && services == nil:
		m.RCode = dnsmessage.RCodeNameError
	}
	for _, ip := range addrs {
		if ip.Is4() && q.Type == dnsmessage.TypeA {
			add(&dnsmessage.AResource{A: ip.As4()})
		} else if ip.Is6() && q.Type == dnsmessage.TypeAAAA {
			add(&dnsmessage.AAAAResource{AAAA: ip.As16()})
		}
	}
	for _, r := range services {
		add(&dnsmessage.SRVResource{Weight: 1, Port: r.Port, Target: dnsmessage.MustNewName(r.Target)})
	}
	reply, err := m.Pack()
	if !stream && len(reply) > 512 {
		m.Truncated, m.Answers = true, m.Answers[:1]
		reply, err = m.Pack()
	}
	if err != nil {
		t.Error(err)
	}
	return reply
}
