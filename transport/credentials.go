package transport

import (
	"cmp"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/quic-go/quic-go"

	"github.com/earshot-go/earshot/internal/wire"
)

// protocol names the wire format in the TLS handshake (ALPN). A release that
// changes the format beyond added fields and kinds offers a new name as well.
const protocol = "earshot/1"

// credentials are a node's means to prove who it is, and to check others. They
// never change: a rotation swaps the whole, and a handshake keeps its own.
type credentials struct {
	// base is what TLS is given, at either end. It checks nobody.
	base *tls.Config
	// Exactly one of these is set.
	secrets [][]byte
	user    *tls.Config

	// The rest go with user.
	id    string
	calls *callbacks // runs its callbacks
	// These are its sources of certificates, behind calls. Any may be nil.
	fixed                []*tls.Certificate
	getCertificate       func(*tls.ClientHelloInfo) (*tls.Certificate, error)
	getClientCertificate func(*tls.CertificateRequestInfo) (*tls.Certificate, error)
}

func newCredentials(cfg Config, calls *callbacks) (*credentials, error) {
	switch {
	case cfg.TLS != nil && len(cfg.Secrets) > 0:
		return nil, errors.New("two ways to authenticate: give a secret or a TLS configuration, not both")
	case cfg.TLS != nil:
		return certificateCredentials(cfg.ID, cfg.TLS, calls)
	case len(cfg.Secrets) == 0:
		return nil, errors.New("no way to authenticate: give a secret or a TLS configuration")
	}
	secrets, err := copySecrets(cfg.Secrets)
	if err != nil {
		return nil, err
	}
	base, err := anonymousTLS()
	if err != nil {
		return nil, fmt.Errorf("make a session key: %w", err)
	}
	return &credentials{base: base, secrets: secrets}, nil
}

// SetSecrets replaces the cluster's secrets, each of at least 32 bytes. The
// node dials with the first, and accepts any. Links that are up stay up.
func (t *Transport) SetSecrets(secrets ...[]byte) error {
	old := t.creds.Load()
	if old.user != nil {
		return errors.New("the node authenticates with certificates, not a secret")
	}
	copies, err := copySecrets(secrets)
	if err != nil {
		return err
	}
	t.creds.Store(&credentials{base: old.base, secrets: copies})
	return nil
}

// SetTLS replaces the node's certificate and CAs. Links that are up stay up.
//
// The certificate must have the node's ID as a DNS or URI name. It comes from
// Certificates, GetCertificate or GetClientCertificate, and serves both for
// dialling and for listening. Peers are checked against RootCAs and ClientCAs,
// where either stands in for the other, and never against the system's roots.
// VerifyPeerCertificate and VerifyConnection run after that check, or in its
// place if InsecureSkipVerify is set or there is neither pool.
func (t *Transport) SetTLS(cfg *tls.Config) error {
	if t.creds.Load().user == nil {
		return errors.New("the node authenticates with a secret, not certificates")
	}
	creds, err := certificateCredentials(t.id, cfg, t.callbacks)
	if err != nil {
		return err
	}
	t.creds.Store(creds)
	return nil
}

// baseTLS clones cfg and leaves all checking of the other end to us. The
// standard checks know only host names, and tell the refused end no reason.
func baseTLS(cfg *tls.Config) *tls.Config {
	base := cfg.Clone()
	base.MinVersion = tls.VersionTLS13
	base.NextProtos = []string{protocol}
	base.InsecureSkipVerify = true
	base.VerifyPeerCertificate, base.VerifyConnection, base.GetConfigForClient = nil, nil, nil
	base.ClientCAs = nil
	// A resumed session would outlive a rotation.
	base.SessionTicketsDisabled, base.ClientSessionCache = true, nil
	return base
}

// dialTLS returns the configuration for one connection to a peer. It calls answered when
// the peer's certificate has come. With no ID, checking the name is left to the caller.
func (c *credentials) dialTLS(id string, at ends, answered func()) *tls.Config {
	if c.user == nil {
		return c.base
	}
	cfg := c.base.Clone()
	cfg.ServerName = cmp.Or(cfg.ServerName, serverName(id))
	cfg.GetClientCertificate = func(info *tls.CertificateRequestInfo) (*tls.Certificate, error) {
		return c.diallerCertificate(info, at)
	}
	cfg.VerifyConnection = func(state tls.ConnectionState) error {
		if answered(); id == "" {
			return c.trust(state, x509.ExtKeyUsageServerAuth)
		}
		return c.verify(state, id, x509.ExtKeyUsageServerAuth)
	}
	return cfg
}

// resetKey is the same after a restart, so that the new process can tell peers
// at once that their old connections are gone. A private key that cannot be
// read gives a random one, and peers find out by probing instead.
func (c *credentials) resetKey(id string) *quic.StatelessResetKey {
	var seed []byte
	if c.user == nil {
		seed = c.secrets[0]
	} else if cert := c.ownCertificate(); cert != nil {
		seed, _ = x509.MarshalPKCS8PrivateKey(cert.PrivateKey)
	}
	if len(seed) == 0 {
		seed = []byte(rand.Text())
	}
	mac := hmac.New(sha256.New, seed)
	mac.Write([]byte("earshot stateless reset\x00" + id))
	return (*quic.StatelessResetKey)(mac.Sum(nil))
}

// A session authenticates the two hellos of one connection.
type session struct {
	creds   *credentials
	state   tls.ConnectionState
	dialler bool
	// secret is the one that the dialler proved, and that the answer uses.
	secret []byte
}

// sign completes our hello.
func (s *session) sign(hello *wire.LinkHello) (err error) {
	if s.creds.user != nil {
		return nil
	}
	if s.dialler {
		s.secret = s.creds.secrets[0]
	}
	hello.Proof, err = proof(s.secret, &s.state, s.dialler, hello)
	return err
}

// check authenticates the other end as the sender that its hello names.
func (s *session) check(hello *wire.LinkHello) error {
	switch {
	case s.creds.user != nil && s.dialler:
		return nil // done during the TLS handshake, before we showed our certificate
	case s.creds.user != nil:
		return s.creds.verify(s.state, hello.From, x509.ExtKeyUsageClientAuth)
	}
	for _, secret := range s.creds.secrets {
		want, err := proof(secret, &s.state, !s.dialler, hello)
		if err != nil {
			return err
		}
		if hmac.Equal(want, hello.Proof) {
			s.secret = secret
			return nil
		}
	}
	return errors.New("wrong secret")
}
