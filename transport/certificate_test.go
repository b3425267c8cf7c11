package transport

import (
	"context"
	"crypto/fips140"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"sync/atomic"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/testca"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

func TestCertificateCallbackServesBothRoles(t *testing.T) {
	for _, format := range []string{"%s.example", "spiffe://example.org/%s"} {
		for _, asListener := range []bool{true, false} {
			for _, fixed := range []bool{true, false} {
				inWorld(t, func(t *testing.T, w *world) {
					ca := testca.New(t)
					start := func(name string) (*node, *x509.Certificate) {
						id := fmt.Sprintf(format, name)
						cfg, renewed := ca.Config(id), ca.Issue(id, time.Hour)
						give := func(ctx context.Context, unsupported error) (*tls.Certificate, error) {
							if err := errors.Join(ctx.Err(), unsupported); err != nil {
								t.Errorf("in the callback of %s: %v", id, err)
							}
							return &renewed, nil
						}
						if !fixed {
							cfg.Certificates = nil
						}
						if asListener {
							cfg.GetCertificate = func(info *tls.ClientHelloInfo) (*tls.Certificate, error) {
								if _, udp := info.Conn.RemoteAddr().(*net.UDPAddr); !udp || (info.ServerName == id) != (len(renewed.Leaf.DNSNames) > 0) {
									t.Errorf("%s was asked for %q from %v", id, info.ServerName, info.Conn.RemoteAddr())
								}
								return give(info.Context(), info.SupportsCertificate(&renewed))
							}
						} else {
							cfg.GetClientCertificate = func(info *tls.CertificateRequestInfo) (*tls.Certificate, error) {
								return give(info.Context(), info.SupportsCertificate(&renewed))
							}
						}
						return w.node(Config{ID: id, TLS: cfg}), renewed.Leaf
					}
					a, certA := start("a")
					b, certB := start("b")
					connect(t, a, b)
					atA, atB := a.link(b.id).conn.ConnectionState().TLS, b.link(a.id).conn.ConnectionState().TLS
					if !atA.PeerCertificates[0].Equal(certB) || !atB.PeerCertificates[0].Equal(certA) || atB.ServerName != serverName(b.id) {
						t.Errorf("a callback's certificate was not presented, or the server name was %q", atB.ServerName)
					}
				})
			}
		}
	}
}

func TestCertificatesServeWhereTheOtherRolesCallbackCannot(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		ca := testca.New(t)
		dialler, listener, website := ca.Config("a"), ca.Config("b"), ca.Issue("www.example", time.Hour)
		dialler.GetCertificate = func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &website, nil }
		listener.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return nil, errors.New("none") }
		connect(t, w.node(Config{ID: "a", TLS: dialler}), w.node(Config{ID: "b", TLS: listener}))
	})
}

func TestCallbackAloneMayVerify(t *testing.T) {
	for _, auth := range []tls.ClientAuthType{tls.NoClientCert, tls.RequireAnyClientCert} {
		inWorld(t, func(t *testing.T, w *world) {
			ca := testca.New(t)
			var rejected atomic.Int64
			start := func(id string) *node {
				cfg := ca.Config(id)
				roots := cfg.RootCAs
				cfg.RootCAs, cfg.ClientAuth = nil, auth
				cfg.VerifyConnection = func(s tls.ConnectionState) error {
					_, err := s.PeerCertificates[0].Verify(x509.VerifyOptions{Roots: roots})
					if err != nil {
						rejected.Add(1)
					}
					return err
				}
				return w.node(Config{ID: id, TLS: cfg})
			}
			a, b, foreign := start("a"), start("b"), w.node(Config{ID: "c", TLS: testca.New(t).Config("c", ca)})
			connect(t, a, b)
			rejected.Store(0)
			wantError(t, a.dial(foreign), proto.ErrRefused, "certificate rejected")
			wantError(t, foreign.dial(a), proto.ErrRefused, "certificate rejected")
			if rejected.Load() != 2 {
				t.Errorf("the callback rejected %d certificates", rejected.Load())
			}
		})
	}
}

func TestCallbackThatCountsOnACAIsRefusedWithoutOne(t *testing.T) {
	ca := testca.New(t)
	for words, edit := range map[string]func(*tls.Config){
		"accepts a self-signed": func(c *tls.Config) {
			c.VerifyConnection = func(s tls.ConnectionState) error { return s.PeerCertificates[0].VerifyHostname("a") }
		},
		"panics": func(c *tls.Config) {
			c.VerifyPeerCertificate = func(_ [][]byte, chains [][]*x509.Certificate) error { return chains[0][0].VerifyHostname("a") }
		},
		"no CA: set": func(c *tls.Config) { c.ClientAuth = tls.RequireAnyClientCert },
	} {
		cfg := ca.Config("a")
		cfg.RootCAs = nil
		edit(cfg)
		_, err := Listen(Config{ID: "a", ListenAddr: "127.0.0.1:0", TLS: cfg}, new(node))
		wantError(t, err, nil, words)
	}
}

// The mode is fixed when a process starts. Here one node runs outside it, and links in both
// directions with nodes in a child process, which also link with each other.
func TestFIPS(t *testing.T) {
	const parentEnv = "EARSHOT_FIPS_PARENT"
	if parent := os.Getenv(parentEnv); parent != "" {
		if !fips140.Enabled() || fips140.Enforced() != (os.Getenv("GODEBUG") == "fips140=only") {
			t.Fatal("the mode is not the one that was asked for")
		}
		inFIPSMode(t, parent)
		return
	}
	for _, mode := range []string{"on", "only"} {
		t.Run(mode, func(t *testing.T) {
			outside := startNode(t, Config{ID: "outside", ListenAddr: "127.0.0.1:0"})
			released := startNode(t, Config{ID: "released", ListenAddr: "127.0.0.1:0"})
			creds := *released.creds.Load()
			creds.base = creds.base.Clone()
			creds.base.CurvePreferences = []tls.CurveID{tls.X25519}
			released.creds.Store(&creds)
			dialled := make(chan error, 1)
			go func() {
				select {
				case f := <-outside.got:
					dialled <- outside.Dial(t.Context(), "b", string(payloadOf(f)))
					_ = released.Dial(t.Context(), "b", string(payloadOf(f))) // b checks the refusal
					outside.send("a", wire.LaneBulk, []byte(released.Addr().String()))
				case <-t.Context().Done():
				}
			}()
			child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestFIPS$", "-test.timeout=1m")
			child.Env = append(os.Environ(), parentEnv+"="+outside.Addr().String(), "GODEBUG=fips140="+mode)
			if out, err := child.CombinedOutput(); err != nil {
				t.Fatalf("%v:\n%s", err, out)
			}
			must(t, <-dialled)
		})
	}
}

func inFIPSMode(t *testing.T, parent string) {
	a, b := startNode(t, Config{ID: "a", ListenAddr: "127.0.0.1:0"}), startNode(t, Config{ID: "b", ListenAddr: "127.0.0.1:0"})
	must(t, a.dial(b))
	must(t, a.Dial(t.Context(), "outside", parent))
	a.send("outside", wire.LaneBulk, []byte(b.Addr().String()))
	released := string(payloadOf(<-a.got))
	wantError(t, <-b.refused, proto.ErrRefused, "FIPS mode")
	wantError(t, a.Dial(t.Context(), "released", released), proto.ErrRefused, "FIPS mode")
	t.Run("certificates", TestCertificateCallbackServesBothRoles)
}
