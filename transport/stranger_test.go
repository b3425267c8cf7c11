package transport_test

import (
	"bytes"
	"context"
	"crypto/tls"
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/lab/memnet"
	"github.com/earshot-go/earshot/internal/lab/testca"
)

// These tests hold a whole Node to its promises. They are here because the
// strangers in them speak bare QUIC.

type street struct {
	t       *testing.T
	network *memnet.Network
}

func newStreet(t *testing.T) street {
	return street{t, memnet.New(1, func(_, _ netip.AddrPort) memnet.Path { return memnet.Path{Delay: 100 * time.Microsecond} })}
}

// socket has the two methods without which quic-go prints a warning.
type socket struct{ *memnet.Conn }

func (socket) SetReadBuffer(int) error  { return nil }
func (socket) SetWriteBuffer(int) error { return nil }

func (s street) socket(addr string) socket {
	conn, err := s.network.Listen(netip.MustParseAddrPort(addr))
	if err != nil {
		s.t.Fatal(err)
	}
	return socket{conn}
}

func (s street) node(id, addr string, opts ...earshot.Option) *earshot.Node {
	n, err := earshot.New(id, append(opts, earshot.WithPacketConn(s.socket(addr)), earshot.WithSecret(make([]byte, 32)))...)
	if err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(func() { n.Close() })
	return n
}

func (s street) stranger(addr, protocol string) (*quic.Transport, *tls.Config) {
	tr := &quic.Transport{Conn: s.socket(addr)}
	s.t.Cleanup(func() { tr.Close() })
	cfg := testca.New(s.t).Config("stranger")
	cfg.InsecureSkipVerify, cfg.NextProtos, cfg.CurvePreferences = true, []string{protocol}, []tls.CurveID{tls.X25519}
	return tr, cfg
}

func TestNodeReportsAnUnknownVersion(t *testing.T) {
	const words = "unknown protocol version"
	synctest.Test(t, func(t *testing.T) {
		s := newStreet(t)
		future, cfg := s.stranger("127.0.0.2:1", "earshot/2")
		if _, err := future.Listen(cfg, nil); err != nil {
			t.Fatal(err)
		}
		var log bytes.Buffer
		n := s.node("a", "127.0.0.1:1",
			earshot.WithPeers(earshot.Peer{ID: "b", Addr: "127.0.0.2:1"}),
			earshot.WithLogger(slog.New(slog.NewTextHandler(&log, nil))))
		if _, err := future.Dial(t.Context(), n.Addr(), cfg, nil); err == nil {
			t.Error("a later version got in")
		}
		time.Sleep(time.Second)
		stats := n.Stats()
		n.Close()
		if p := stats.Peers[0]; p.State != earshot.PeerRefused || !strings.Contains(p.Reason, words) {
			t.Errorf("the peer is %+v", p)
		}
		if len(stats.Refusals) != 1 || !strings.Contains(stats.Refusals[0].Reason, words) {
			t.Errorf("the refusals are %+v", stats.Refusals)
		}
		if strings.Count(log.String(), words) < 2 {
			t.Errorf("the log lacks a line for each direction:\n%s", &log)
		}
	})
}

func TestNodeLinksThroughACrowd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newStreet(t)
		hub := s.node("hub", "127.0.0.1:1", earshot.WithPeers(earshot.Peer{ID: "a"}))
		crowd, cfg := s.stranger("127.0.0.2:1", "earshot/1")
		var held []*quic.Conn
		for range 400 {
			if conn, err := crowd.Dial(t.Context(), hub.Addr(), cfg, nil); err == nil {
				held = append(held, conn)
			}
		}
		if len(held) != 192 {
			t.Errorf("one host holds %d connections that have not authenticated", len(held))
		}

		a := s.node("a", "127.0.0.3:1", earshot.WithPeers(earshot.Peer{ID: "hub", Addr: "127.0.0.1:1"}))
		ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
		defer cancel()
		if err := a.WaitReady(ctx); err != nil {
			t.Errorf("a member was kept out: %v", err)
		}

		time.Sleep(11 * time.Second)
		for _, conn := range held {
			if conn.Context().Err() == nil {
				t.Fatal("a stranger was never shown out")
			}
		}
	})
}

func TestUnauthenticatedBytesAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newStreet(t)
		hub := s.node("hub", "127.0.0.1:1")
		stranger, cfg := s.stranger("127.0.0.2:1", "earshot/1")
		conn, err := stranger.Dial(t.Context(), hub.Addr(), cfg, nil)
		if err != nil {
			t.Fatal(err)
		}
		taken, streams := 0, 0
		for ; streams < 100; streams++ {
			stream, err := conn.OpenUniStream()
			if err != nil {
				break
			}
			_ = stream.SetWriteDeadline(time.Now().Add(100 * time.Millisecond))
			n, _ := stream.Write(make([]byte, 1<<20))
			taken += n
		}
		if streams != 16 || taken == 0 || taken > 384<<10 {
			t.Errorf("before any hello, the node took %d bytes on %d streams", taken, streams)
		}
	})
}
