package transport

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"sync"
	"time"
)

// A callCount counts the calls that are inside the user's code.
type callCount struct {
	mu     sync.Mutex
	inside int
	idle   chan struct{} // nil until close; closed when the last call has left
}

// enter reports whether a call may begin. If so, leave must follow.
func (c *callCount) enter() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.idle != nil {
		return false
	}
	c.inside++
	return true
}

func (c *callCount) leave() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.inside--; c.inside == 0 && c.idle != nil {
		close(c.idle)
	}
}

// close lets no more calls begin. The channel is closed once all have left.
func (c *callCount) close() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.idle == nil {
		if c.idle = make(chan struct{}); c.inside == 0 {
			close(c.idle)
		}
	}
	return c.idle
}

// callbacks runs the user's resolver, logger and TLS callbacks. Any of them may
// block for ever, or call Close, and quic-go cannot end a connection that is
// inside one. So each runs on a goroutine of its own, which Close can leave behind.
type callbacks struct {
	closing <-chan struct{}
	callCount
}

// callUser returns what f returns, or errClosed as soon as the transport closes.
func callUser[T any](c *callbacks, f func() (T, error)) (T, error) {
	var none, result T
	if !c.enter() {
		return none, errClosed
	}
	err := errors.New("the callback did not return") // if it ends its goroutine
	done := make(chan struct{})
	go func() {
		defer c.leave()
		defer close(done)
		result, err = f()
	}()
	select {
	case <-done:
		return result, err
	case <-c.closing:
		return none, errClosed
	}
}

// run is callUser for a function with no result.
func (c *callbacks) run(f func() error) error {
	_, err := callUser(c, func() (struct{}, error) { return struct{}{}, f() })
	return err
}

func (t *Transport) log(level slog.Level, msg string, args ...any) {
	if t.logger != nil {
		_ = t.callbacks.run(func() error {
			t.logger.Log(context.Background(), level, msg, args...)
			return nil
		})
	}
}

// guardTLS sends through callUser all that crypto/tls may call of cfg, which comes
// from baseTLS, other than its certificates.
func (c *callbacks) guardTLS(cfg *tls.Config) {
	if get := cfg.GetEncryptedClientHelloKeys; get != nil {
		cfg.GetEncryptedClientHelloKeys = func(info *tls.ClientHelloInfo) ([]tls.EncryptedClientHelloKey, error) {
			return callUser(c, func() ([]tls.EncryptedClientHelloKey, error) { return get(info) })
		}
	}
	if verify := cfg.EncryptedClientHelloRejectionVerify; verify != nil {
		cfg.EncryptedClientHelloRejectionVerify = func(state tls.ConnectionState) error {
			return c.run(func() error { return verify(state) })
		}
	}
	if now := cfg.Time; now != nil {
		cfg.Time = func() time.Time {
			at, _ := callUser(c, func() (time.Time, error) { return now(), nil }) // closing ends the handshake anyway
			return at
		}
	}
	if cfg.Rand != nil {
		cfg.Rand = guardedReader{c, cfg.Rand}
	}
	if cfg.KeyLogWriter != nil {
		cfg.KeyLogWriter = guardedWriter{c, cfg.KeyLogWriter}
	}
}

func guardCertificate[Info any](c *callbacks, get func(Info) (*tls.Certificate, error)) func(Info) (*tls.Certificate, error) {
	if get == nil {
		return nil
	}
	return func(info Info) (*tls.Certificate, error) {
		return callUser(c, func() (*tls.Certificate, error) {
			cert, err := get(info)
			if cert == nil || err != nil {
				return nil, err
			}
			return c.guardKey(cert), nil
		})
	}
}

// guardKey returns the certificate, or a copy if its key is the user's own code.
func (c *callbacks) guardKey(cert *tls.Certificate) *tls.Certificate {
	switch key := cert.PrivateKey.(type) {
	case *ecdsa.PrivateKey, *rsa.PrivateKey, ed25519.PrivateKey:
	case crypto.Signer:
		guarded := *cert
		guarded.PrivateKey = guardedSigner{c, key, key.Public()}
		return &guarded
	}
	return cert
}

type guardedSigner struct {
	calls  *callbacks
	key    crypto.Signer
	public crypto.PublicKey
}

func (s guardedSigner) Public() crypto.PublicKey { return s.public }

func (s guardedSigner) Sign(rand io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	return callUser(s.calls, func() ([]byte, error) { return s.key.Sign(rand, digest, opts) })
}

func (s guardedSigner) SignMessage(rand io.Reader, msg []byte, opts crypto.SignerOpts) ([]byte, error) {
	return callUser(s.calls, func() ([]byte, error) { return crypto.SignMessage(s.key, rand, msg, opts) })
}

// A guardedReader and a guardedWriter give the user a buffer of its own, since a
// call that is left behind may go on using it.
type guardedReader struct {
	calls *callbacks
	r     io.Reader
}

func (g guardedReader) Read(b []byte) (int, error) {
	own := make([]byte, len(b))
	n, err := callUser(g.calls, func() (int, error) { return g.r.Read(own) })
	return copy(b, own[:n]), err
}

type guardedWriter struct {
	calls *callbacks
	w     io.Writer
}

func (g guardedWriter) Write(b []byte) (int, error) {
	own := bytes.Clone(b)
	return callUser(g.calls, func() (int, error) { return g.w.Write(own) })
}
