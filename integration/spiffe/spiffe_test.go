package spiffe

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/spiffe/go-spiffe/v2/bundle/x509bundle"
	"github.com/spiffe/go-spiffe/v2/spiffeid"
	"github.com/spiffe/go-spiffe/v2/spiffetls/tlsconfig"
	"github.com/spiffe/go-spiffe/v2/svid/x509svid"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
)

const dialler, listener = "spiffe://example.org/dialler", "spiffe://example.org/listener"

var domain = spiffeid.RequireTrustDomainFromString("example.org")

type configFunc func(x509svid.Source, x509bundle.Source, tlsconfig.Authorizer, ...tlsconfig.Option) *tls.Config

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// sign returns a certificate with a new key, self-signed if there is no issuer.
func sign(t *testing.T, template *x509.Certificate, issuer *x509svid.SVID) *x509svid.SVID {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	if issuer == nil {
		issuer = &x509svid.SVID{Certificates: []*x509.Certificate{template}, PrivateKey: key}
	}
	template.NotBefore, template.BasicConstraintsValid = time.Now(), true
	der, err := x509.CreateCertificate(rand.Reader, template, issuer.Certificates[0], key.Public(), issuer.PrivateKey)
	must(t, err)
	cert, err := x509.ParseCertificate(der)
	must(t, err)
	return &x509svid.SVID{Certificates: []*x509.Certificate{cert}, PrivateKey: key}
}

func newCA(t *testing.T) *x509svid.SVID {
	return sign(t, &x509.Certificate{
		Subject: pkix.Name{CommonName: rand.Text()}, IsCA: true, KeyUsage: x509.KeyUsageCertSign, NotAfter: time.Now().Add(time.Hour),
	}, nil)
}

// issue returns an SVID that is good for a minute.
func issue(t *testing.T, ca *x509svid.SVID, id string) *x509svid.SVID {
	name := spiffeid.RequireFromString(id)
	svid := sign(t, &x509.Certificate{
		URIs: []*url.URL{name.URL()}, KeyUsage: x509.KeyUsageDigitalSignature, NotAfter: time.Now().Add(time.Minute),
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}, ca)
	svid.ID = name
	return svid
}

// pair starts two nodes, of which only one has the other's address.
func pair(t *testing.T, config func(id string) *tls.Config) *earshottest.Cluster {
	c := earshottest.FromEdges(t, [][2]string{{dialler, listener}}, earshottest.WithTLS(config))
	must(t, c.Node(listener).SetPeers(earshot.Peer{ID: dialler}))
	return c
}

func ready(t *testing.T, c *earshottest.Cluster) error {
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
	defer cancel()
	return c.WaitReady(ctx)
}

func forEachConfig(t *testing.T, test func(*testing.T, configFunc)) {
	for name, config := range map[string]configFunc{"server": tlsconfig.MTLSServerConfig, "client": tlsconfig.MTLSClientConfig} {
		t.Run(name, func(t *testing.T) { synctest.Test(t, func(t *testing.T) { test(t, config) }) })
	}
}

// A renewing source stands for the Workload API.
type renewing struct{ atomic.Pointer[x509svid.SVID] }

func (r *renewing) GetX509SVID() (*x509svid.SVID, error) { return r.Load(), nil }

func TestLinksAndFollowsRenewals(t *testing.T) {
	forEachConfig(t, func(t *testing.T, config configFunc) {
		ca, sources := newCA(t), map[string]*renewing{dialler: {}, listener: {}}
		renew := func() {
			for id, source := range sources {
				source.Store(issue(t, ca, id))
			}
		}
		renew()
		c := pair(t, func(id string) *tls.Config {
			return config(sources[id], x509bundle.FromX509Authorities(domain, ca.Certificates), tlsconfig.AuthorizeMemberOf(domain))
		})
		must(t, ready(t, c))
		c.Cut(dialler, listener)
		time.Sleep(70 * time.Second)
		c.Heal(dialler, listener)
		time.Sleep(40 * time.Second)
		if err := ready(t, c); err == nil || !strings.Contains(err.Error(), "expired") {
			t.Fatalf("with expired certificates: %v", err)
		}
		renew()
		must(t, ready(t, c))
	})
}

func TestBundleAndAuthorizerAreObeyedAtBothEnds(t *testing.T) {
	for _, odd := range []string{dialler, listener} {
		for _, words := range []string{"unknown authority", "unexpected ID"} {
			forEachConfig(t, func(t *testing.T, config configFunc) {
				ca := newCA(t)
				c := pair(t, func(id string) *tls.Config {
					issuer, authorizer := ca, tlsconfig.AuthorizeAny()
					if id == odd && words == "unknown authority" {
						issuer = newCA(t)
					} else if id != odd && words == "unexpected ID" {
						authorizer = tlsconfig.AuthorizeID(spiffeid.RequireFromPath(domain, "/another"))
					}
					return config(issue(t, issuer, id), x509bundle.FromX509Authorities(domain, ca.Certificates), authorizer)
				})
				if ready(t, c) == nil {
					t.Fatalf("%s was let in", odd)
				}
				if reason := c.Node(dialler).Stats().Peers[0].Reason; !strings.Contains(reason, words) {
					t.Errorf("%s was refused with %q, want %q", odd, reason, words)
				}
			})
		}
	}
}

func TestConfigThatChecksNoPeerIsRefused(t *testing.T) {
	config := tlsconfig.TLSServerConfig(issue(t, newCA(t), listener))
	_, err := earshot.New(listener, earshot.WithListenAddr("127.0.0.1:0"), earshot.WithTLS(config))
	if err == nil || !strings.Contains(err.Error(), "no CA") {
		t.Fatalf("got %v", err)
	}
}
