package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/earshot-go/earshot/internal/proto"
)

// acceptAll does nothing that could block, since quic-go's queue holds only 32
// connections and refuses the rest.
func (t *Transport) acceptAll() {
	for {
		conn, err := t.listener.Accept(context.Background())
		if err != nil {
			if t.ctx.Err() == nil {
				t.socketFailed(err)
			}
			return
		}
		t.tasks.Go(func() { t.accept(conn) })
	}
}

// socketFailed reports the error with which quic-go has stopped.
func (t *Transport) socketFailed(err error) {
	// quic-go's wrapping makes every cause match net.ErrClosed, and puts the real one last.
	if wrapped, ok := err.(interface{ Unwrap() []error }); ok {
		if causes := wrapped.Unwrap(); len(causes) > 0 && causes[len(causes)-1] != nil {
			err = causes[len(causes)-1]
		}
	}
	t.log(slog.LevelError, "the socket failed, so no link can be made", "err", err)
	if t.failed != nil {
		t.failed(fmt.Errorf("the socket failed: %w", err))
	}
}

// serverTLS picks the credentials for an inbound handshake.
func (t *Transport) serverTLS(info *tls.ClientHelloInfo) (*tls.Config, error) {
	creds := t.creds.Load()
	if !slices.Contains(info.SupportedProtos, protocol) {
		offered := printable(fmt.Sprintf("%q", info.SupportedProtos))
		if t.ctx.Err() == nil {
			t.handler.Refused("", info.Conn.RemoteAddr(),
				refusal(fmt.Errorf("%w: it offers %s, and this node speaks %s", proto.ErrVersion, offered, protocol)))
		}
		return creds.base, nil // TLS sends the right alert
	}
	if creds.needsP256() && !slices.Contains(info.SupportedCurves, tls.CurveP256) && t.ctx.Err() == nil {
		t.handler.Refused("", info.Conn.RemoteAddr(), refusal(worded{proto.ErrVersion, errNoFIPSCurve.Error()})) // and TLS fails
	}
	if creds.user != nil && creds.user.GetConfigForClient != nil {
		usual := creds
		var err error
		creds, err = callUser(t.callbacks, func() (*credentials, error) {
			cfg, err := usual.user.GetConfigForClient(info)
			if cfg == nil || err != nil {
				return usual, err
			}
			return certificateCredentials(t.id, cfg, t.callbacks)
		})
		if err != nil {
			t.log(slog.LevelWarn, "GetConfigForClient failed", "from", info.Conn.RemoteAddr(), "err", err)
			return nil, err
		}
	}
	ticketOf(info.Context()).creds = creds
	return creds.base, nil
}

func (t *Transport) accept(conn *quic.Conn) {
	// What made TLS slow will hold up the hellos too.
	limit := t.strangerTimeout + time.Since(ticketOf(conn.Context()).began)
	ctx, cancel := context.WithTimeoutCause(t.ctx, limit, errSlowHandshake)
	defer cancel()
	l := t.newLink(conn, t.quic)
	err := l.answer(ctx)
	if err == nil {
		return
	}
	hangUp(conn, err)
	_, theirs := errors.AsType[*remoteError](err)
	if !theirs && (errors.Is(err, proto.ErrRefused) || errors.Is(err, proto.ErrNotListed) || errors.Is(err, proto.ErrProtocol)) {
		t.handler.Refused(l.peer, conn.RemoteAddr(), err)
	} else {
		t.log(slog.LevelDebug, "inbound handshake ended", "peer", l.peer, "from", conn.RemoteAddr(), "err", err)
	}
}
