package transport

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"testing"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/earshot-go/earshot/internal/lab/testca"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

func TestSecrets(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		next := bytes.Repeat([]byte("n"), 32)
		a, b := w.node(Config{ID: "a"}), w.node(Config{ID: "b", Secrets: [][]byte{next}})
		wantError(t, a.dial(b), proto.ErrRefused, "wrong secret")
		wantError(t, <-b.refused, proto.ErrRefused, "wrong secret")
		if sent, _ := b.Traffic(); sent != 0 {
			t.Errorf("a stranger was sent %d bytes of frames", sent)
		}
		must(t, b.SetSecrets(next, secret))
		connect(t, a, b)

		wantError(t, a.SetSecrets(), nil, "no secret")
		wantError(t, a.SetSecrets(secret, []byte("short")), nil, "too short")
		wantError(t, a.SetTLS(testca.New(t).Config("a")), nil, "with a secret")
	})
}

// middle is a listener with no secret. It hands over the control stream of
// the first connection.
func middle(t *testing.T, w *world, serve func(*quic.Stream)) string {
	cfg, err := anonymousTLS()
	must(t, err)
	listener, err := w.rawTransport(w.socket()).Listen(cfg, nil)
	must(t, err)
	go func() {
		conn, err := listener.Accept(t.Context())
		if err != nil {
			return
		}
		if stream, err := conn.AcceptStream(t.Context()); err == nil {
			serve(stream)
		}
	}()
	return listener.Addr().String()
}

func TestProofIsNoGoodInAnotherSession(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		a, b := w.node(Config{ID: "a"}), w.node(Config{ID: "b"})
		conn, err := w.rawDial(b, protocol)
		must(t, err)
		onward, err := conn.OpenStream()
		must(t, err)
		addr := middle(t, w, func(s *quic.Stream) { _, _ = io.Copy(onward, s) })
		wantError(t, a.Dial(t.Context(), "b", addr), nil, "no answer")
		wantError(t, <-b.refused, proto.ErrRefused, "wrong secret")
	})
}

func TestProofIsNoGoodSentBack(t *testing.T) {
	for name, swap := range map[string]bool{"as it came": false, "with the IDs swapped": true} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				addr := middle(t, w, func(s *quic.Stream) {
					b, _ := readSmallFrame(s)
					f, _ := wire.Decode(b)
					if hello, ok := f.(*wire.LinkHello); ok {
						if swap {
							hello.From, hello.To = hello.To, hello.From
						}
						_, _ = s.Write(appendFrame(nil, hello))
					}
				})
				wantError(t, w.node(Config{ID: "a"}).Dial(t.Context(), "b", addr), proto.ErrRefused, "wrong secret")
			})
		})
	}
}

func TestCertificateSources(t *testing.T) {
	const x, y = "spiffe://example.org/x", "y.example"
	for name, edit := range map[string]func(*tls.Config, *tls.Certificate){
		"static":    func(*tls.Config, *tls.Certificate) {},
		"ClientCAs": func(c *tls.Config, _ *tls.Certificate) { c.ClientCAs, c.RootCAs = c.RootCAs, nil },
		"GetCertificate": func(c *tls.Config, cert *tls.Certificate) {
			c.Certificates = nil
			c.GetCertificate = func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return cert, nil }
		},
		"GetClientCertificate": func(c *tls.Config, cert *tls.Certificate) {
			c.Certificates = nil
			c.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return cert, nil }
		},
		"GetConfigForClient": func(c *tls.Config, _ *tls.Certificate) {
			inner := c.Clone()
			c.ClientCAs = x509.NewCertPool()
			c.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) { return inner, nil }
		},
		"own check": func(c *tls.Config, _ *tls.Certificate) {
			roots := c.RootCAs
			c.RootCAs, c.InsecureSkipVerify = nil, true
			c.VerifyConnection = func(s tls.ConnectionState) error {
				_, err := s.PeerCertificates[0].Verify(x509.VerifyOptions{Roots: roots})
				return err
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				ca := testca.New(t)
				start := func(id string) *node {
					cfg := ca.Config(id)
					edit(cfg, &cfg.Certificates[0])
					return w.node(Config{ID: id, TLS: cfg})
				}
				a, b := start(x), start(y)
				connect(t, a, b)
				outsider := w.node(Config{ID: "z", TLS: testca.New(t).Config("z", ca)})
				wantError(t, outsider.dial(a), proto.ErrRefused, "unknown authority")
				wantError(t, a.dial(outsider), proto.ErrRefused, "unknown authority")
				if *a.creds.Load().resetKey(x) != *a.quic.StatelessResetKey {
					t.Error("the reset key would not survive a restart")
				}
			})
		})
	}
}

func TestCertificateRefusals(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		ca := testca.New(t)
		good := w.node(Config{ID: "good", TLS: ca.Config("good")})
		// showing starts a node that calls itself x, whatever its certificate says.
		showing := func(cert tls.Certificate) *node {
			cfg := ca.Config("x")
			cfg.Certificates = nil
			cfg.GetCertificate = func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &cert, nil }
			return w.node(Config{ID: "x", TLS: cfg})
		}
		for words, bad := range map[string]*node{
			"expired":          showing(ca.Issue("x", -time.Hour)),
			"unknown CA":       showing(testca.New(t).Issue("x", time.Hour)),
			`names ["y"], not`: showing(ca.Issue("y", time.Hour)),
			`names ["*"], not`: showing(ca.Issue("*", time.Hour)),
		} {
			wantError(t, good.dial(bad), proto.ErrRefused, words)
			wantError(t, bad.dial(good), proto.ErrRefused, words)
			wantError(t, <-good.refused, proto.ErrRefused, words)
		}
		wantError(t, w.node(Config{ID: "x"}).dial(good), proto.ErrRefused, "no certificate")

		picky := ca.Config("good")
		picky.VerifyPeerCertificate = func(_ [][]byte, chains [][]*x509.Certificate) error {
			return errors.New("revoked " + chains[0][0].DNSNames[0])
		}
		must(t, good.SetTLS(picky))
		x := showing(ca.Issue("x", time.Hour))
		wantError(t, x.dial(good), proto.ErrRefused, "revoked x")
		wantError(t, good.dial(x), proto.ErrRefused, "revoked x")
		if good.upCount() != 0 {
			t.Error("a link came up")
		}
	})
}
