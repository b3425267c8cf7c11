package integration

import (
	"context"
	"crypto"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/lab/testca"
	"github.com/earshot-go/earshot/internal/lab/testlog"
)

const (
	// The documented bounds on Close, and on how far Shutdown runs past its context.
	closeBound = time.Second
	moment     = 100 * time.Millisecond
)

// A hook is called from the user's code, with the name of the place.
type hook func(site string)

func (h hook) Enabled(context.Context, slog.Level) bool  { h("Enabled"); return true }
func (h hook) Handle(context.Context, slog.Record) error { h("Handle"); return nil }
func (h hook) WithAttrs([]slog.Attr) slog.Handler        { return h }
func (h hook) WithGroup(string) slog.Handler             { return h }
func (h hook) Read(b []byte) (int, error)                { h("Rand"); return rand.Read(b) }
func (h hook) Write(b []byte) (int, error)               { h("KeyLogWriter"); return len(b), nil }

func (h hook) LookupNetIP(_ context.Context, _, host string) ([]netip.Addr, error) {
	h("resolver")
	ip, err := netip.ParseAddr(strings.TrimSuffix(host, ".test"))
	return []netip.Addr{ip}, err
}

type hookedKey struct {
	crypto.Signer
	hook hook
}

func (k hookedKey) Sign(r io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	k.hook("Sign")
	return k.Signer.Sign(r, digest, opts)
}

type hookedConn struct {
	net.PacketConn
	hook hook
}

func (c hookedConn) WriteTo(b []byte, to net.Addr) (int, error) {
	c.hook("WriteTo")
	return c.PacketConn.WriteTo(b, to)
}

func (c hookedConn) ReadFrom(b []byte) (int, net.Addr, error) {
	c.hook("ReadFrom")
	return c.PacketConn.ReadFrom(b)
}

func (h hook) tls(cfg *tls.Config, fixedCertificate bool) *tls.Config {
	cert := cfg.Certificates[0]
	cert.PrivateKey = hookedKey{cert.PrivateKey.(crypto.Signer), h}
	if cfg.Certificates = []tls.Certificate{cert}; !fixedCertificate {
		cfg.Certificates = nil
		cfg.GetCertificate = func(*tls.ClientHelloInfo) (*tls.Certificate, error) { h("certificate"); return &cert, nil }
	}
	cfg.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) { h("GetConfigForClient"); return nil, nil }
	cfg.VerifyConnection = func(tls.ConnectionState) error { h("VerifyConnection"); return nil }
	cfg.VerifyPeerCertificate = func([][]byte, [][]*x509.Certificate) error { h("VerifyPeerCertificate"); return nil }
	cfg.Time = func() time.Time { h("Time"); return time.Now() }
	cfg.Rand, cfg.KeyLogWriter = h, h
	return cfg
}

// atEverySite links a node to a peer, has the peer send it a request, and runs inside
// the first time that the node reaches one place in the user's code. It then runs
// outside. The bubble fails the test if any goroutine is left.
func atEverySite(t *testing.T, inside, outside func(*testing.T, *earshot.Node)) {
	const both = "Enabled Handle handler WriteTo ReadFrom certificate Sign fixed-Sign VerifyConnection VerifyPeerCertificate Time Rand KeyLogWriter "
	for end, sites := range map[string]string{"dialler": both + "resolver", "listener": both + "GetConfigForClient"} {
		for name := range strings.FieldsSeq(sites) {
			t.Run(end+"/"+name, func(t *testing.T) {
				inLab(t, func(t *testing.T, l *lab) {
					site, fixed := strings.CutPrefix(name, "fixed-")
					var armed atomic.Pointer[earshot.Node]
					entered, left := make(chan struct{}), make(chan struct{})
					h := hook(func(at string) {
						if at != site {
							return
						}
						if n := armed.Swap(nil); n != nil {
							close(entered)
							defer close(left)
							inside(t, n)
						}
					})
					ca := testca.New(t)
					b := l.start("b", l.freshAddr(), earshot.WithTLS(ca.Config("b")))
					addr := l.freshAddr()
					conn, err := l.network.Listen(addr)
					l.must(err)
					a, err := earshot.New("a", earshot.WithPacketConn(hookedConn{conn, h}), earshot.WithResolver(h),
						earshot.WithLogger(slog.New(h)), earshot.WithTLS(h.tls(ca.Config("a"), fixed)))
					l.must(err)
					defer a.Close()
					_, err = a.Handle("s", func(context.Context, string, []byte) ([]byte, error) { h("handler"); return nil, nil })
					l.must(err)
					synctest.Wait()
					armed.Store(a)

					toA, toB := earshot.Peer{ID: "a"}, earshot.Peer{ID: "b"}
					if end == "dialler" {
						toB.Addr = b.addr.Addr().String() + ".test:7000"
					} else {
						toA.Addr = addr.String()
					}
					l.must(a.SetPeers(toB))
					l.must(b.SetPeers(toA))
					go func() {
						if b.WaitReady(t.Context()) == nil {
							_, _ = b.Request(t.Context(), "a", "s", nil) // it fails if a closes
						}
					}()
					select {
					case <-entered:
					case <-time.After(time.Minute):
						t.Fatal("the callback was never called")
					}
					outside(t, a)
					t.Cleanup(func() {
						<-left
						time.Sleep(time.Second)
					})
				})
			})
		}
	}
}

func within(t *testing.T, limit time.Duration, what string, f func() error) {
	t.Helper()
	began := time.Now()
	err := f()
	if took := time.Since(began); took > limit {
		t.Errorf("%s took %v, over %v, and returned %v", what, took, limit, err)
	}
}

func shutdownWithin(t *testing.T, n *earshot.Node, d time.Duration) {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), d)
	defer cancel()
	within(t, d+moment, "Shutdown", func() error { return n.Shutdown(ctx) })
}

func TestStopFromEveryCallback(t *testing.T) {
	stopped := func(_ *testing.T, n *earshot.Node) { <-n.Done() }
	t.Run("Close", func(t *testing.T) {
		atEverySite(t, func(t *testing.T, n *earshot.Node) {
			n.Stats()
			if err := n.SetPeers(n.Peers()...); err != nil {
				t.Error(err)
			}
			within(t, closeBound, "Close", n.Close)
		}, stopped)
	})
	t.Run("Shutdown", func(t *testing.T) {
		atEverySite(t, func(t *testing.T, n *earshot.Node) { shutdownWithin(t, n, 30*time.Millisecond) }, stopped)
	})
}

func TestStopWhileAnyCallbackIsStuck(t *testing.T) {
	stuck := func(t *testing.T, _ *earshot.Node) { <-t.Context().Done() }
	t.Run("Close", func(t *testing.T) {
		atEverySite(t, stuck, func(t *testing.T, n *earshot.Node) { within(t, closeBound, "Close", n.Close) })
	})
	t.Run("Shutdown beside Close", func(t *testing.T) {
		atEverySite(t, stuck, func(t *testing.T, n *earshot.Node) {
			go n.Close()
			synctest.Wait()
			shutdownWithin(t, n, 10*time.Millisecond)
		})
	})
}

func TestShutdownCutsTheGoodbyeShort(t *testing.T) {
	for _, d := range []time.Duration{0, 50 * time.Millisecond, time.Second} {
		inLab(t, func(t *testing.T, l *lab) {
			a, b := l.node("a"), l.node("b")
			l.mesh(a, b)
			l.exchange(time.Second, 1, a, b)
			b.conn.Unplug()
			l.must(a.Broadcast(t.Context(), "t", nil))
			go shutdownWithin(t, a.Node, time.Hour)
			shutdownWithin(t, a.Node, d)
			if log := a.log.String(); strings.Contains(log, "socket") {
				t.Errorf("a healthy socket was left behind:\n%s", log)
			}
		})
	}
}

// A deafConn ignores deadlines.
type deafConn struct{ net.PacketConn }

func (deafConn) SetReadDeadline(time.Time) error { return nil }

func TestSocketThatIgnoresDeadlinesIsGivenBack(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		conn, err := l.network.Listen(l.freshAddr())
		l.must(err)
		var log testlog.Buffer
		n, err := earshot.New("a", earshot.WithPacketConn(deafConn{conn}), earshot.WithSecret(labSecret),
			earshot.WithLogger(slog.New(slog.NewTextHandler(&log, nil))))
		l.must(err)
		synctest.Wait()
		within(t, closeBound, "Close", n.Close)
		if !strings.Contains(log.String(), "packet connection has not returned") {
			t.Errorf("the log says %q", log.String())
		}
		// The read that was left behind takes one packet, and no other follows it.
		for _, packet := range []string{"taken", "mine"} {
			_, err = conn.WriteTo([]byte(packet), conn.LocalAddr())
			l.must(err)
			time.Sleep(time.Second)
		}
		l.must(conn.SetReadDeadline(time.Now().Add(time.Second)))
		b := make([]byte, 10)
		if size, _, err := conn.ReadFrom(b); string(b[:size]) != "mine" {
			t.Errorf("its owner read %q, %v", b[:size], err)
		}
	})
}

func TestCloseFreesThePortThoughACallbackIsStuck(t *testing.T) {
	ca, entered := testca.New(t), make(chan struct{}, 1)
	cfg := ca.Config("a")
	cfg.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) {
		entered <- struct{}{}
		<-t.Context().Done()
		return nil, errors.New("too late")
	}
	listen := earshot.WithListenAddr("127.0.0.1:0")
	a, err := earshot.New("a", listen, earshot.WithTLS(cfg))
	if err != nil {
		t.Fatal(err)
	}
	b, err := earshot.New("b", listen, earshot.WithTLS(ca.Config("b")), earshot.WithPeers(earshot.Peer{ID: "a", Addr: a.Addr().String()}))
	if err != nil {
		t.Fatal(err)
	}
	defer b.Close()
	<-entered
	if err := a.Close(); err != nil {
		t.Error(err)
	}
	conn, err := net.ListenPacket("udp", a.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	conn.Close()
}

// A gatedLog takes a while over each line, and none before it is opened.
type gatedLog struct {
	testlog.Buffer
	open  chan struct{}
	delay time.Duration
}

func (g *gatedLog) Write(b []byte) (int, error) {
	<-g.open
	time.Sleep(g.delay)
	return g.Buffer.Write(b)
}

func TestBlockedLoggerHoldsUpNothingAndIsBounded(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		log := &gatedLog{open: make(chan struct{})}
		a, b := l.node("a", earshot.WithLogger(slog.New(slog.NewTextHandler(log, nil)))), l.node("b")
		l.mesh(a, b)
		l.exchange(time.Second, 1, a, b)
		_, err := a.Handle("s", func(context.Context, string, []byte) ([]byte, error) { panic("oops") })
		l.must(err)
		const panics, backlog = 1100, 1024
		for range panics {
			if _, err := a.Request(endsAfter(t, time.Second), "a", "s", nil); !strings.Contains(fmt.Sprint(err), "oops") {
				t.Fatal(err)
			}
		}
		stranger := l.node("c", earshot.WithPeers(a.peer()))
		time.Sleep(time.Second)
		l.wantReason(stranger, "a", "does not list")
		l.mesh(a, b, stranger)
		l.exchange(5*time.Second, 1, a, b, stranger)

		close(log.open)
		l.must(a.Close())
		text := log.String()
		if got := strings.Count(text, "handler panicked"); got != backlog {
			t.Errorf("%d lines were kept, want %d", got, backlog)
		}
		if !strings.Contains(text, "lines were dropped") || !strings.Contains(text, `"peer is linked" node=a peer=c`) {
			t.Errorf("the log lacks the loss, or the state of a peer:\n%s", strings.ReplaceAll(text, "handler panicked", ""))
		}
	})
}

func TestCloseWaitsForTheLastLines(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		log := &gatedLog{open: make(chan struct{}), delay: 100 * time.Millisecond}
		close(log.open)
		a, b := l.node("a", earshot.WithLogger(slog.New(slog.NewTextHandler(log, nil)))), l.node("b")
		l.mesh(a, b)
		l.exchange(time.Second, 1, a, b)
		l.must(a.SetPeers())
		l.must(a.Close())
		if text := log.String(); !strings.Contains(text, "peer is linked") || !strings.Contains(text, "peer is removed") {
			t.Errorf("the log says:\n%s", text)
		}
	})
}
