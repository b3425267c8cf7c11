package transport

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"unicode"

	"github.com/quic-go/quic-go"

	"github.com/earshot-go/earshot/internal/proto"
)

// A connection's close code tells the other end what kind of thing happened,
// and its text says the rest.
const (
	codeOther quic.ApplicationErrorCode = iota
	codeShutdown
	codeNotListed
	codeRefused
	codeUnused
	codeReplaced
	codeProtocol
	codeSpare
)

const (
	// maxReason bounds the text of a close, which has to fit one packet.
	maxReason = 400
	// noSharedProtocol is TLS's no_application_protocol alert as a QUIC code.
	noSharedProtocol quic.TransportErrorCode = 0x100 + 120
	// noSharedParameters is its handshake_failure alert.
	noSharedParameters quic.TransportErrorCode = 0x100 + 40
)

var (
	errClosed = fmt.Errorf("node shut down: %w", net.ErrClosed)
	// errSpare ends a connection between two nodes that already have a link.
	errSpare = errors.New("the two nodes already have a link")
)

// reasons pairs each close code with the error that it stands for.
var reasons = [...]error{
	codeShutdown:  proto.ErrPeerClosed,
	codeNotListed: proto.ErrNotListed,
	codeRefused:   proto.ErrRefused,
	codeUnused:    proto.ErrUnused,
	codeReplaced:  proto.ErrReplaced,
	codeProtocol:  proto.ErrProtocol,
	codeSpare:     errSpare,
}

// A worded error matches a sentinel whose own words would mislead.
type worded struct {
	error
	text string
}

func (e worded) Error() string { return e.text }
func (e worded) Unwrap() error { return e.error }

func refusal(cause error) error { return fmt.Errorf("%w: %w", proto.ErrRefused, cause) }

func violation(cause error) error {
	if errors.Is(cause, proto.ErrProtocol) {
		return cause
	}
	return fmt.Errorf("%w: %w", proto.ErrProtocol, cause)
}

// hangUp closes a connection and tells the other end why.
func hangUp(conn *quic.Conn, reason error) {
	code := codeOther
	for c, sentinel := range reasons {
		if sentinel != nil && errors.Is(reason, sentinel) {
			code = quic.ApplicationErrorCode(c)
			break
		}
	}
	text := reason.Error()
	if errors.Is(reason, errClosed) {
		code, text = codeShutdown, ""
	} else if code != codeOther {
		text = strings.TrimPrefix(strings.TrimPrefix(text, reasons[code].Error()), ": ")
	}
	_ = conn.CloseWithError(code, printable(text)) // it never fails
}

// A remoteError is the reason that the other end gave for closing.
type remoteError struct {
	sentinel error // nil for a code that we do not know
	text     string
}

func (e *remoteError) Unwrap() error { return e.sentinel }

func (e *remoteError) Error() string {
	what := "connection closed"
	if e.sentinel != nil {
		what = e.sentinel.Error()
	}
	if e.text == "" {
		return what
	}
	return what + ": the other end says: " + e.text
}

// explain turns an error from quic-go into one that names the cause.
func explain(err error) error {
	if e, ok := errors.AsType[*quic.ApplicationError](err); ok && e.Remote {
		remote := &remoteError{text: printable(e.ErrorMessage)}
		if e.ErrorCode < quic.ApplicationErrorCode(len(reasons)) {
			remote.sentinel = reasons[e.ErrorCode]
		}
		return remote
	}
	if e, ok := errors.AsType[*quic.TransportError](err); ok {
		switch {
		case e.ErrorCode == noSharedProtocol:
			return refusal(fmt.Errorf("unknown protocol version: the other end does not speak %s", protocol))
		case e.ErrorCode.IsCryptoError():
			return refusal(errors.New(printable(e.Error())))
		case e.ErrorCode == quic.ConnectionRefused:
			return errors.New("the other end is too busy to take a connection, or is closing")
		}
	}
	if _, ok := errors.AsType[*quic.VersionNegotiationError](err); ok {
		return refusal(errors.New("unknown protocol version: no QUIC version in common"))
	}
	if _, ok := errors.AsType[*quic.StatelessResetError](err); ok {
		return errors.New("the other end has forgotten the connection, as after a restart")
	}
	if !errors.Is(err, errClosed) && errors.Is(err, net.ErrClosed) {
		// Every lost connection matches net.ErrClosed in quic-go. To our
		// callers that means that this node was closed.
		return errors.New("connection lost: " + printable(err.Error()))
	}
	return err
}

// printable makes text from the network fit for a log.
func printable(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return '?'
	}, s[:min(len(s), maxReason)])
}
