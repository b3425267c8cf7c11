// Package testca issues certificates for tests.
package testca

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"net/url"
	"testing"
	"time"
)

// A CA is a certificate authority. Make it inside the synctest bubble that uses
// it, since the bubble has its own date.
type CA struct {
	t    testing.TB
	cert *x509.Certificate
	key  ed25519.PrivateKey
}

// New returns a CA that is good for a year.
func New(t testing.TB) *CA {
	t.Helper()
	ca := &CA{t: t}
	ca.cert, ca.key = ca.sign(&x509.Certificate{
		Subject:               pkix.Name{CommonName: rand.Text()},
		NotAfter:              time.Now().AddDate(1, 0, 0),
		IsCA:                  true,
		BasicConstraintsValid: true,
		KeyUsage:              x509.KeyUsageCertSign,
	})
	return ca
}

// Certificate returns the CA's own.
func (ca *CA) Certificate() *x509.Certificate { return ca.cert }

// Issue returns a certificate for an ID, which is a DNS name or a URI.
func (ca *CA) Issue(id string, life time.Duration) tls.Certificate {
	ca.t.Helper()
	template := &x509.Certificate{
		NotAfter:    time.Now().Add(life),
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	if uri, err := url.Parse(id); err == nil && uri.Scheme != "" {
		template.URIs = []*url.URL{uri}
	} else {
		template.DNSNames = []string{id}
	}
	cert, key := ca.sign(template)
	return tls.Certificate{Certificate: [][]byte{cert.Raw}, PrivateKey: key, Leaf: cert}
}

// Config returns a configuration with a day's certificate for the ID, which
// trusts this CA and the others.
func (ca *CA) Config(id string, others ...*CA) *tls.Config {
	ca.t.Helper()
	roots := x509.NewCertPool()
	roots.AddCert(ca.cert)
	for _, other := range others {
		roots.AddCert(other.cert)
	}
	return &tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{ca.Issue(id, 24*time.Hour)},
		RootCAs:      roots,
	}
}

// sign makes a key and its certificate, self-signed if the CA has none yet.
func (ca *CA) sign(template *x509.Certificate) (*x509.Certificate, ed25519.PrivateKey) {
	ca.t.Helper()
	public, key, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		ca.t.Fatal(err)
	}
	template.NotBefore = time.Now().Add(-48 * time.Hour)
	parent, signer := ca.cert, ca.key
	if parent == nil {
		parent, signer = template, key
	}
	der, err := x509.CreateCertificate(rand.Reader, template, parent, public, signer)
	if err != nil {
		ca.t.Fatal(err)
	}
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		ca.t.Fatal(err)
	}
	return cert, key
}
