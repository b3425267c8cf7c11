package cluster

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/quic-go/quic-go"
)

// An endpoint is a socket with plain quic-go on it, and a certificate.
type endpoint struct {
	index     int
	transport *quic.Transport
	tls       *tls.Config
	quic      *quic.Config
}

// plainConfig sends no keep-alives, so idle connections cost no CPU. The price
// is that they would not notice a dead peer. Off loopback it sends no probes of the
// path's MTU either, which would follow a connection's first messages and count as their bytes.
func plainConfig(n Network) *quic.Config {
	return &quic.Config{MaxIdleTimeout: time.Hour, HandshakeIdleTimeout: 30 * time.Second, DisablePathMTUDiscovery: n != Loopback{}}
}

// connectEdges makes a mutual-TLS connection with one stream on every edge, and
// calls linked at each of its ends.
func connectEdges(ctx context.Context, cfg Config, linked func(node, peer int, s *quic.Stream)) error {
	ends, err := newEndpoints(cfg)
	if err != nil {
		return err
	}
	for _, e := range ends {
		listener, err := e.transport.Listen(e.tls, e.quic)
		if err != nil {
			return err
		}
		go func() {
			for {
				conn, err := listener.Accept(ctx)
				if err != nil {
					cfg.Fail(err)
					return
				}
				go func() {
					if peer, s, err := greet(ctx, conn); err == nil { // otherwise the peer dials again
						linked(e.index, peer, s)
					}
				}()
			}
		}()
	}
	return dialEdges(ctx, cfg, func(ctx context.Context, from, to int) error {
		s, err := ends[from].dial(ctx, ends[to])
		if err == nil {
			linked(from, to, s)
		}
		return err
	})
}

// greet has the listener speak first, which tells the dialler that it was
// accepted and costs no extra round trip.
func greet(ctx context.Context, conn *quic.Conn) (peer int, s *quic.Stream, err error) {
	name := conn.ConnectionState().TLS.PeerCertificates[0].DNSNames[0]
	if _, err := fmt.Sscanf(name, hostFormat, &peer); err != nil {
		return 0, nil, err
	}
	if s, err = conn.OpenStreamSync(ctx); err == nil {
		_, err = s.Write([]byte{0})
	}
	return peer, s, err
}

func (e *endpoint) dial(ctx context.Context, to *endpoint) (*quic.Stream, error) {
	config := e.tls.Clone()
	config.ServerName = fmt.Sprintf(hostFormat, to.index)
	conn, err := e.transport.Dial(ctx, to.transport.Conn.LocalAddr(), config, e.quic)
	if err != nil {
		return nil, err
	}
	s, err := conn.AcceptStream(ctx)
	if err == nil {
		_, err = io.ReadFull(s, make([]byte, 1))
	}
	return s, err
}

const (
	hostFormat = "node-%d"
	// anyHost is a name that every certificate has too.
	anyHost = "node"
)

func newEndpoints(cfg Config) ([]*endpoint, error) {
	conns, err := listenAll(cfg.Network, cfg.Graph.Len())
	if err != nil {
		return nil, err
	}
	ca, err := newAuthority()
	if err != nil {
		return nil, err
	}
	ends := make([]*endpoint, len(conns))
	for node, conn := range conns {
		if ends[node], err = ca.endpoint(cfg.Network, node, conn); err != nil {
			return nil, err
		}
	}
	return ends, nil
}

// An authority signs the endpoints' certificates.
type authority struct {
	cert  *tls.Certificate
	roots *x509.CertPool
}

func newAuthority() (authority, error) {
	cert, err := issue(&x509.Certificate{
		Subject: pkix.Name{CommonName: topic}, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}, nil)
	if err != nil {
		return authority{}, err
	}
	roots := x509.NewCertPool()
	roots.AddCert(cert.Leaf)
	return authority{cert, roots}, nil
}

func (ca authority) endpoint(n Network, node int, conn net.PacketConn) (*endpoint, error) {
	cert, err := issue(&x509.Certificate{DNSNames: []string{fmt.Sprintf(hostFormat, node), anyHost}}, ca.cert)
	if err != nil {
		return nil, err
	}
	return &endpoint{index: node, transport: &quic.Transport{Conn: conn}, quic: plainConfig(n), tls: &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: []string{topic}, SessionTicketsDisabled: true,
		CurvePreferences: []tls.CurveID{tls.X25519}, // as Earshot, and cheaper than the default hybrid
		Certificates:     []tls.Certificate{*cert}, RootCAs: ca.roots, ClientCAs: ca.roots, ClientAuth: tls.RequireAndVerifyClientCert,
	}}, nil
}

// issue makes an Ed25519 key and its certificate, self-signed if ca is nil.
func issue(template *x509.Certificate, ca *tls.Certificate) (*tls.Certificate, error) {
	public, key, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		return nil, err
	}
	if ca == nil {
		ca = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	der, err := x509.CreateCertificate(rand.Reader, template, ca.Leaf, public, ca.PrivateKey)
	if err != nil {
		return nil, err
	}
	leaf, err := x509.ParseCertificate(der)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}, err
}
