package transport

import (
	"bytes"
	"crypto/ed25519"
	"crypto/fips140"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/earshot-go/earshot/internal/wire"
)

const (
	minSecret = 32
	// maxSecrets bounds the work that one stranger's hello can cause.
	maxSecrets = 16
)

func copySecrets(secrets [][]byte) ([][]byte, error) {
	if len(secrets) == 0 {
		return nil, errors.New("no secret given")
	}
	if len(secrets) > maxSecrets {
		return nil, fmt.Errorf("%d secrets are over the limit of %d", len(secrets), maxSecrets)
	}
	copies := make([][]byte, len(secrets))
	for i, s := range secrets {
		if len(s) < minSecret {
			return nil, fmt.Errorf("the secret is too short: it has %d bytes and needs at least %d", len(s), minSecret)
		}
		copies[i] = bytes.Clone(s)
	}
	return copies, nil
}

// anonymousTLS sets up encryption alone, under a throwaway certificate. The
// proofs in the hellos then authenticate the session.
func anonymousTLS() (*tls.Config, error) {
	public, private, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		return nil, err
	}
	// Nothing reads it, but a node that expects certificates should report an
	// unknown CA and not an expiry.
	blank := &x509.Certificate{NotAfter: time.Date(9999, 12, 31, 0, 0, 0, 0, time.UTC)}
	der, err := x509.CreateCertificate(rand.Reader, blank, blank, public, private)
	if err != nil {
		return nil, err
	}
	return baseTLS(&tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}},
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			return new(tls.Certificate), nil
		},
		// A hybrid key share would double the packets of each first flight. X25519 is
		// used unless FIPS mode rules it out at one end. Released nodes have no other.
		CurvePreferences: []tls.CurveID{tls.X25519, tls.CurveP256},
	}), nil
}

// errNoFIPSCurve is why a node with a secret in FIPS mode cannot link with a released one.
var errNoFIPSCurve = errors.New("this node is in FIPS mode, which needs P-256, and the other end does not offer it: " +
	"a node of the first release has only X25519 with a secret, so upgrade it")

// needsP256 reports whether that is the only key exchange that this node has.
func (c *credentials) needsP256() bool { return c.user == nil && fips140.Enabled() }

// proof binds a hello to the secret, to one TLS session and to one end of it.
// A man in the middle has two sessions with different keys, so a proof from one
// is no good in the other, and the role keeps it from being sent back.
func proof(secret []byte, state *tls.ConnectionState, dialler bool, hello *wire.LinkHello) ([]byte, error) {
	label := "EXPORTER-earshot-listener"
	if dialler {
		label = "EXPORTER-earshot-dialler"
	}
	msg, err := state.ExportKeyingMaterial(label, nil, sha256.Size)
	if err != nil {
		return nil, fmt.Errorf("bind the secret to the session: %w", err)
	}
	msg = binary.BigEndian.AppendUint64(msg, hello.Incarnation)
	for _, id := range []string{hello.From, hello.To} {
		msg = append(binary.AppendUvarint(msg, uint64(len(id))), id...)
	}
	mac := hmac.New(sha256.New, secret)
	mac.Write(msg)
	return mac.Sum(nil), nil
}
