package transport

import (
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"
)

func certificateCredentials(id string, cfg *tls.Config, calls *callbacks) (*credentials, error) {
	if err := checkTLS(id, cfg); err != nil {
		return nil, err
	}
	user := cfg.Clone()
	user.Certificates = slices.Clone(user.Certificates)
	c := &credentials{
		base: baseTLS(user), user: user, id: id, calls: calls,
		getCertificate:       guardCertificate(calls, user.GetCertificate),
		getClientCertificate: guardCertificate(calls, user.GetClientCertificate),
	}
	for i := range user.Certificates {
		c.fixed = append(c.fixed, calls.guardKey(&user.Certificates[i]))
	}
	// The hello is refused if there is none, with a reason.
	c.base.ClientAuth = tls.RequestClientCert
	// Beside Certificates, crypto/tls would ask the callback only if a name was sent.
	c.base.Certificates, c.base.GetCertificate, c.base.GetClientCertificate = nil, c.listenerCertificate, nil
	calls.guardTLS(c.base)
	if !hasPool(user) && !user.InsecureSkipVerify && user.ClientAuth == tls.NoClientCert {
		if err := c.checkCallbacksVerify(); err != nil {
			return nil, err
		}
	}
	return c, nil
}

func hasPool(cfg *tls.Config) bool { return cfg.RootCAs != nil || cfg.ClientCAs != nil }

func hasVerifier(cfg *tls.Config) bool {
	return cfg.VerifyPeerCertificate != nil || cfg.VerifyConnection != nil
}

// checkCallbacksVerify is for a configuration with no pool that does not say who checks the
// chain. Its callbacks may only add to a check against the system's roots, which is never
// made. So they are shown a self-signed copy of the node's certificate, and must reject it.
func (c *credentials) checkCallbacksVerify() error {
	const noCA = "the TLS configuration has no CA, and "
	own := leafOf(c.ownCertificate())
	if own == nil {
		return errors.New(noCA + "no certificate yet to try its callback with: set RootCAs or InsecureSkipVerify")
	}
	public, private, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		return err
	}
	own.SignatureAlgorithm, own.PublicKey, own.ExtraExtensions = x509.PureEd25519, public, own.Extensions
	der, err := x509.CreateCertificate(rand.Reader, own, &x509.Certificate{RawSubject: own.RawIssuer}, public, private)
	if err == nil {
		own, err = x509.ParseCertificate(der)
	}
	if err != nil {
		return fmt.Errorf(noCA+"its callback could not be tried: set RootCAs or InsecureSkipVerify: %w", err)
	}
	return c.calls.run(func() (err error) {
		defer func() {
			if p := recover(); p != nil { // as when it reads the verified chains
				err = fmt.Errorf(noCA+"its callback panics without one: set RootCAs: %v", p)
			}
		}()
		if c.askUser(tls.ConnectionState{Version: tls.VersionTLS13, PeerCertificates: []*x509.Certificate{own}}) == nil {
			return errors.New(noCA + "its callback accepts a self-signed certificate: set RootCAs")
		}
		return nil
	})
}

func checkTLS(id string, cfg *tls.Config) error {
	switch {
	case cfg == nil:
		return errors.New("the TLS configuration is nil")
	case len(cfg.Certificates) == 0 && cfg.GetCertificate == nil && cfg.GetClientCertificate == nil:
		return errors.New("the TLS configuration has no certificate")
	case cfg.InsecureSkipVerify && !hasVerifier(cfg):
		return errors.New("the TLS configuration would accept anyone: InsecureSkipVerify needs VerifyPeerCertificate or VerifyConnection")
	case !cfg.InsecureSkipVerify && !hasPool(cfg) && (!hasVerifier(cfg) || cfg.ClientAuth >= tls.VerifyClientCertIfGiven):
		return errors.New("the TLS configuration has no CA: set RootCAs")
	case cfg.MaxVersion != 0 && cfg.MaxVersion < tls.VersionTLS13:
		return errors.New("the TLS configuration rules out TLS 1.3, which QUIC needs")
	}
	for _, cert := range cfg.Certificates {
		if len(cert.Certificate) == 0 || cert.PrivateKey == nil {
			return errors.New("the TLS configuration has an empty certificate, or one with no private key")
		}
		leaf, err := x509.ParseCertificate(cert.Certificate[0])
		if err != nil {
			return fmt.Errorf("the node's certificate: %w", err)
		}
		if err := checkName(leaf, id); err != nil {
			return fmt.Errorf("the node's ID must be a DNS or URI name in its certificate: %w", err)
		}
	}
	return nil
}

// verify checks that the other end's certificate is trusted and names id.
func (c *credentials) verify(state tls.ConnectionState, id string, usage x509.ExtKeyUsage) error {
	if err := c.trust(state, usage); err != nil {
		return err
	}
	if err := checkName(state.PeerCertificates[0], id); err != nil {
		return fmt.Errorf("another node answered: %w", err)
	}
	return nil
}

// trust checks the other end's certificate, whatever it names.
func (c *credentials) trust(state tls.ConnectionState, usage x509.ExtKeyUsage) error {
	return c.calls.run(func() error { return c.checkChain(state, usage) })
}

func (c *credentials) checkChain(state tls.ConnectionState, usage x509.ExtKeyUsage) error {
	certs := state.PeerCertificates
	if len(certs) == 0 {
		return errors.New("no certificate was presented")
	}
	roots := cmp.Or(c.user.RootCAs, c.user.ClientCAs)
	check := !c.user.InsecureSkipVerify && roots != nil // checkTLS has seen to a callback otherwise
	if usage == x509.ExtKeyUsageClientAuth {
		roots = cmp.Or(c.user.ClientCAs, roots)
		// InsecureSkipVerify is about servers: a callback may count on this.
		check = check || c.user.ClientAuth >= tls.VerifyClientCertIfGiven
	}
	if check {
		if roots == nil {
			return errors.New("there is no CA to check the certificate against")
		}
		opts := x509.VerifyOptions{Roots: roots, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{usage}}
		if c.user.Time != nil {
			opts.CurrentTime = c.user.Time()
		}
		for _, cert := range certs[1:] {
			opts.Intermediates.AddCert(cert)
		}
		var err error
		if state.VerifiedChains, err = certs[0].Verify(opts); err != nil {
			return explainChain(err)
		}
	}
	if err := c.askUser(state); err != nil {
		return fmt.Errorf("certificate rejected: %w", err)
	}
	return nil
}

func explainChain(err error) error {
	if _, ok := errors.AsType[x509.UnknownAuthorityError](err); ok {
		return fmt.Errorf("unknown CA: %w", err)
	}
	if e, ok := errors.AsType[x509.CertificateInvalidError](err); ok && e.Reason == x509.Expired {
		// The standard text has the time of day, so no two would count as repeats.
		return worded{err, fmt.Sprintf("the certificate has expired or is not yet valid: it is good from %s to %s",
			e.Cert.NotBefore.Format(time.RFC3339), e.Cert.NotAfter.Format(time.RFC3339))}
	}
	return err
}

// askUser runs the checks that the user's configuration adds.
func (c *credentials) askUser(state tls.ConnectionState) error {
	if c.user.VerifyPeerCertificate != nil {
		raw := make([][]byte, len(state.PeerCertificates))
		for i, cert := range state.PeerCertificates {
			raw[i] = cert.Raw
		}
		if err := c.user.VerifyPeerCertificate(raw, state.VerifiedChains); err != nil {
			return err
		}
	}
	if c.user.VerifyConnection != nil {
		return c.user.VerifyConnection(state)
	}
	return nil
}

// checkName wants an exact match: a wildcard would let one node be any other.
func checkName(cert *x509.Certificate, id string) error {
	names := slices.Clone(cert.DNSNames)
	for _, uri := range cert.URIs {
		names = append(names, uri.String())
	}
	if !slices.Contains(names, id) {
		return fmt.Errorf("the certificate names %q, not %q", names, id)
	}
	return nil
}
