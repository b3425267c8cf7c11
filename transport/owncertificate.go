package transport

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"slices"
	"strings"

	"github.com/earshot-go/earshot/internal/timers"
)

// serverName returns the name by which TLS asks for a node, or "" if its ID is a URI. A
// server name must be one that the certificate has as a DNS name.
func serverName(id string) string {
	if strings.ContainsAny(id, ":/") || net.ParseIP(id) != nil {
		return ""
	}
	return id
}

// listenerCertificate chooses the certificate for an inbound handshake.
func (c *credentials) listenerCertificate(info *tls.ClientHelloInfo) (cert *tls.Certificate, err error) {
	if info.ServerName == "" {
		info.ServerName = serverName(c.id) // a released node sends none
	}
	switch {
	case c.getCertificate != nil:
		cert, err = c.getCertificate(info)
	case c.getClientCertificate != nil:
		cert, err = c.askAsDialler(info.Context(), info.SignatureSchemes)
		if c.prefersFixed(cert, x509.ExtKeyUsageServerAuth) {
			cert, err = nil, nil
		}
	}
	if cert != nil || err != nil {
		return cert, err
	}
	return c.fixedCertificate(info.SupportsCertificate)
}

// diallerCertificate chooses the certificate for an outbound handshake.
func (c *credentials) diallerCertificate(info *tls.CertificateRequestInfo, at ends) (cert *tls.Certificate, err error) {
	switch {
	case c.getClientCertificate != nil:
		cert, err = c.getClientCertificate(info)
	case c.getCertificate != nil:
		cert, err = c.askAsListener(info.Context(), at, info.SignatureSchemes)
		if c.prefersFixed(cert, x509.ExtKeyUsageClientAuth) {
			cert, err = nil, nil
		}
	}
	if cert != nil || err != nil {
		return cert, err
	}
	return c.fixedCertificate(info.SupportsCertificate)
}

// prefersFixed reports whether Certificates should serve in place of what the callback of
// the other role gave. That callback may be meant for its own role alone.
func (c *credentials) prefersFixed(cert *tls.Certificate, usage x509.ExtKeyUsage) bool {
	if len(c.fixed) == 0 {
		return false
	}
	leaf := leafOf(cert)
	if leaf == nil || checkName(leaf, c.id) != nil {
		return true
	}
	uses := leaf.ExtKeyUsage
	return len(uses) > 0 && !slices.Contains(uses, usage) && !slices.Contains(uses, x509.ExtKeyUsageAny)
}

// fixedCertificate chooses among Certificates.
func (c *credentials) fixedCertificate(supports func(*tls.Certificate) error) (*tls.Certificate, error) {
	if len(c.fixed) == 0 {
		return nil, errors.New("the certificate callback returned no certificate")
	}
	for _, cert := range c.fixed {
		if len(c.fixed) == 1 || supports(cert) == nil {
			return cert, nil
		}
	}
	return c.fixed[0], nil
}

// ownCertificate returns a certificate of the node outside any handshake, or nil.
func (c *credentials) ownCertificate() (cert *tls.Certificate) {
	ctx, cancel := context.WithTimeout(context.Background(), timers.OwnCertificate)
	defer cancel()
	switch {
	case len(c.fixed) > 0:
		cert = c.fixed[0]
	case c.getClientCertificate != nil:
		cert, _ = c.askAsDialler(ctx, nil)
	default:
		cert, _ = c.askAsListener(ctx, ends{new(net.UDPAddr), new(net.UDPAddr)}, nil)
	}
	return cert
}

// leafOf returns nil if there is no certificate, or it cannot be parsed.
func leafOf(cert *tls.Certificate) *x509.Certificate {
	if cert == nil || len(cert.Certificate) == 0 {
		return nil
	}
	leaf, _ := x509.ParseCertificate(cert.Certificate[0])
	return leaf
}
