package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
)

// Every node both dials and listens, so either certificate callback serves for both. Only
// crypto/tls can put a context into a callback's argument. So the callback of the other
// role is called from a handshake in memory, which is given up as soon as it has returned.

// ends are the addresses of a connection.
type ends struct{ local, remote net.Addr }

// An addressedConn is what a callback finds in [tls.ClientHelloInfo.Conn].
type addressedConn struct {
	net.Conn
	ends ends
}

func (c addressedConn) LocalAddr() net.Addr  { return c.ends.local }
func (c addressedConn) RemoteAddr() net.Addr { return c.ends.remote }

// askAsListener calls GetCertificate for a node that is dialling.
func (c *credentials) askAsListener(ctx context.Context, at ends, schemes []tls.SignatureScheme) (*tls.Certificate, error) {
	return inHandshake(ctx, func(_, server *tls.Config, done func(*tls.Certificate, error) error) {
		server.GetConfigForClient = func(info *tls.ClientHelloInfo) (*tls.Config, error) {
			info.ServerName, info.Conn = serverName(c.id), addressedConn{info.Conn, at}
			if schemes != nil {
				info.SignatureSchemes = schemes
			}
			return nil, done(c.getCertificate(info))
		}
	})
}

// askAsDialler calls GetClientCertificate for a node that is listening.
func (c *credentials) askAsDialler(ctx context.Context, schemes []tls.SignatureScheme) (*tls.Certificate, error) {
	return inHandshake(ctx, func(client, server *tls.Config, done func(*tls.Certificate, error) error) {
		server.ClientAuth = tls.RequestClientCert
		client.GetClientCertificate = func(info *tls.CertificateRequestInfo) (*tls.Certificate, error) {
			if schemes != nil {
				info.SignatureSchemes = schemes
			}
			return nil, done(c.getClientCertificate(info))
		}
	})
}

// inHandshake runs a handshake until a callback, which hook sets, gives its result to done.
func inHandshake(ctx context.Context, hook func(client, server *tls.Config, done func(*tls.Certificate, error) error)) (*tls.Certificate, error) {
	server, err := anonymousTLS()
	if err != nil {
		return nil, fmt.Errorf("make a session key: %w", err)
	}
	client := server.Clone()
	near, far := net.Pipe()
	var cert *tls.Certificate
	err = errors.New("the handshake ended before the certificate callback was called")
	hook(client, server, func(got *tls.Certificate, failure error) error {
		cert, err = got, failure
		_, _ = near.Close(), far.Close() // a pipe's Close never fails
		return net.ErrClosed
	})
	served := make(chan struct{})
	go func() {
		defer close(served)
		defer far.Close()
		_ = tls.Server(far, server).HandshakeContext(ctx)
	}()
	_ = tls.Client(near, client).HandshakeContext(ctx)
	near.Close()
	<-served
	return cert, err
}
