package transport

import (
	"crypto/tls"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/earshot-go/earshot/internal/lab/memnet"
	"github.com/earshot-go/earshot/internal/lab/testca"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

func TestHandshakeThatMakesProgressIsNotGivenUp(t *testing.T) {
	const long, check = 3 * time.Second, 6 * time.Second
	slowCheck := func(tls.ConnectionState) error {
		time.Sleep(check)
		return nil
	}
	for name, slow := range map[string]func(w *world, dialler, listener *tls.Config){
		"a long chain on a long path": func(w *world, _, listener *tls.Config) {
			// A listener sends at most three times what it has had, so this takes round trips.
			w.path.Store(&memnet.Path{Delay: 600 * time.Millisecond})
			for cert := &listener.Certificates[0]; len(cert.Certificate) < 60; {
				cert.Certificate = append(cert.Certificate, cert.Certificate[0])
			}
		},
		"the dialler's check":  func(_ *world, dialler, _ *tls.Config) { dialler.VerifyConnection = slowCheck },
		"the listener's check": func(_ *world, _, listener *tls.Config) { listener.VerifyConnection = slowCheck },
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				ca := testca.New(t)
				dialler, listener := ca.Config("a"), ca.Config("b")
				slow(w, dialler, listener)
				a, b := w.node(Config{ID: "a", TLS: dialler}), w.node(Config{ID: "b", TLS: listener})
				began := time.Now()
				if must(t, a.dial(b)); time.Since(began) < long {
					t.Errorf("the handshake took only %v", time.Since(began))
				}
				time.Sleep(check) // for the callbacks of the connections that lost
			})
		})
	}
}

// A thinConn sends 2,000 bytes a second, from a queue of 3 s.
type thinConn struct {
	net.PacketConn
	mu   sync.Mutex
	free time.Time
}

func (c *thinConn) WriteTo(b []byte, to net.Addr) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if wait := max(0, time.Until(c.free)); wait <= 3*time.Second {
		wait += time.Duration(len(b)) * time.Second / 2000
		c.free = time.Now().Add(wait)
		packet := slices.Clone(b)
		time.AfterFunc(wait, func() { _, _ = c.PacketConn.WriteTo(packet, to) })
	}
	return len(b), nil
}

func TestLongCertificatesCrossAThinLine(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		ca := testca.New(t)
		thin := func(id string) *node {
			cfg := ca.Config(id)
			for cert := &cfg.Certificates[0]; len(cert.Certificate)*len(cert.Certificate[0]) < 5000; {
				cert.Certificate = append(cert.Certificate, cert.Certificate[0])
			}
			return w.node(Config{ID: id, TLS: cfg, PacketConn: &thinConn{PacketConn: w.socket()}})
		}
		must(t, thin("a").dial(thin("b")))
	})
}

func TestHandshakeThatIsCutShort(t *testing.T) {
	// The listener's first flight gets through, and then nothing.
	cutShort := func(w *world) (a, b *node, dialled chan error) {
		a, b, dialled = w.node(Config{ID: "a"}), w.node(Config{ID: "b"}), make(chan error)
		go func() { dialled <- a.dial(b) }()
		time.Sleep(7 * time.Millisecond)
		w.path.Store(&memnet.Path{Cut: true})
		return a, b, dialled
	}
	t.Run("is not called unanswered", func(t *testing.T) {
		inWorld(t, func(t *testing.T, w *world) {
			_, _, dialled := cutShort(w)
			wantError(t, <-dialled, proto.ErrNoAnswer, "the handshake stalled")
		})
	})
	t.Run("does not hold up the next", func(t *testing.T) {
		inWorld(t, func(t *testing.T, w *world) {
			began := time.Now()
			_, b, dialled := cutShort(w)
			must(t, b.Close())
			w.node(Config{ID: "b", PacketConn: b.conn, Secrets: [][]byte{slices.Concat(secret, secret), secret}})
			w.path.Store(&memnet.Path{Delay: 5 * time.Millisecond})
			if must(t, <-dialled); time.Since(began) > 7*time.Second {
				t.Errorf("the restarted peer was found after %v", time.Since(began))
			}
		})
	})
}

func TestSecondDialWaitsForASlowListener(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		ca := testca.New(t)
		slow := ca.Config("b")
		slow.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) {
			time.Sleep(4 * time.Second)
			return nil, nil
		}
		a, b := w.node(Config{ID: "a", TLS: ca.Config("a")}), w.node(Config{ID: "b", TLS: slow})
		if err := a.dial(b); err != nil {
			wantError(t, err, proto.ErrNoAnswer, "")
			must(t, a.dial(b))
		}
		time.Sleep(5 * time.Second) // for the callbacks of the connections that lost
	})
}

// A blindConn hears nothing from one address, as behind a stale port mapping.
type blindConn struct {
	net.PacketConn
	blind netip.AddrPort
}

func (c blindConn) ReadFrom(b []byte) (int, net.Addr, error) {
	for {
		if n, from, err := c.PacketConn.ReadFrom(b); err != nil || addrPort(from) != c.blind {
			return n, from, err
		}
	}
}

func TestLongSilenceIsDialledFromANewPort(t *testing.T) {
	a := startNode(t, Config{ID: "a", ListenAddr: "127.0.0.1:0"})
	conn, err := listenUDP("127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	b := startNode(t, Config{ID: "b", PacketConn: blindConn{conn, addrPort(a.Addr())}})
	a.unanswered.extend(addrPort(b.Addr()), failure{since: time.Now().Add(-timers.NewPort)}, proto.ErrNoAnswer)
	must(t, a.dial(b))
	a.send("b", wire.LaneBulk, make([]byte, 100_000))
	<-b.got

	l := a.link("b")
	port := l.socket.LocalAddr().String()
	l.Close(nil)
	wantError(t, <-b.downs, nil, "link closed")
	must(t, a.Close())
	again, err := listenUDP(port)
	must(t, err)
	must(t, again.Close())
}

func TestRealSocketKeepsOffloadAndSmallPackets(t *testing.T) {
	a, b := startNode(t, Config{ID: "a", ListenAddr: "127.0.0.1:0"}), startNode(t, Config{ID: "b", ListenAddr: "127.0.0.1:0"})
	must(t, a.dial(b))
	a.send("b", wire.LaneBulk, make([]byte, 4<<20))
	<-b.got
	conn := a.link("b").conn
	if stats := conn.ConnectionStats(); stats.BytesSent > stats.PacketsSent*packetSize {
		t.Errorf("%d bytes in %d packets", stats.BytesSent, stats.PacketsSent)
	}

	raw, err := listenUDP("127.0.0.1:0")
	must(t, err)
	defer raw.Close()
	bare := &quic.Transport{Conn: raw}
	defer bare.Close()
	plain, err := bare.Dial(t.Context(), b.Addr(), a.creds.Load().base, nil)
	must(t, err)
	if got, want := conn.ConnectionState().GSO, plain.ConnectionState().GSO; got != want {
		t.Errorf("on %s, segmentation offload is %t, and %t on the bare socket", runtime.GOOS, got, want)
	}
}
