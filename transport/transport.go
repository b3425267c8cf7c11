// Package transport keeps one node's authenticated QUIC links, all on one
// socket: at most one link to each peer, whichever end dialled it.
//
// Applications do not need this package. It is a seam beneath package earshot, and its
// signatures have internal types. It makes single attempts and reports what happens.
// When to dial, when to try again and when a silent link is dead are for its [Handler]
// to decide.
package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/earshot-go/earshot/internal/share"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// A Resolver turns host names into addresses. [*net.Resolver] is one.
type Resolver interface {
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// Config describes a node to [Listen]. It needs one of ListenAddr and
// PacketConn, and one of Secrets and TLS.
type Config struct {
	ID string
	// Incarnation tells this run of the node from others under the same ID.
	Incarnation uint64
	// ListenAddr is the UDP host:port to bind.
	ListenAddr string
	// PacketConn is borrowed: Close leaves it open.
	PacketConn net.PacketConn
	// Secrets are as for [Transport.SetSecrets].
	Secrets [][]byte
	// TLS is as for [Transport.SetTLS].
	TLS *tls.Config
	// Resolver defaults to [net.DefaultResolver].
	Resolver Resolver
	// LinkTimeout is the silence after which the handler gives up on a link.
	// As a backstop, the transport closes one that is idle, or whose writes make
	// no progress, for three times as long and at least 12 s. A dial gives up
	// if it hears nothing for half as long, but at least 2 s and at most a minute.
	LinkTimeout time.Duration
	// Logger may be nil.
	Logger *slog.Logger
	// Failed, unless nil, is called once if the socket can no longer be read. The
	// transport is then of no use, and is to be closed from another goroutine.
	Failed func(err error)
	// Guest, unless nil, decides on an authenticated node that has dialled, and that the
	// handler does not admit. It may block until ctx ends. An error refuses the connection.
	Guest func(ctx context.Context, id string) error
	// Vet, unless nil, has the last word on a peer that has dialled and been admitted.
	// It may block until ctx ends. An error refuses the connection. One that is
	// preferred takes the place of a link to another incarnation at another address,
	// even if that link works.
	Vet func(ctx context.Context, id string, incarnation uint64, from net.Addr) (preferred bool, err error)
}

// A Handler is told about links and supplies their frames. Its methods are
// called from many goroutines, with no lock held. They may call the methods of
// a [Link], but not [Transport.Close], which waits for them.
//
// A link that sends very many frames is read more slowly: see docs/security.md.
type Handler interface {
	// Admit reports whether an authenticated member is one of our peers.
	Admit(id string) bool
	// Refused reports that we refused an inbound attempt. The ID may be empty,
	// or merely claimed.
	Refused(id string, from net.Addr, err error)
	// LinkUp precedes every other call about the link.
	LinkUp(l *Link)
	// LinkDown is the last call about the link, and precedes the LinkUp of the
	// next link to the same peer.
	LinkDown(l *Link, err error)
	// Receive is given the whole frames at hand on one lane. It may keep the
	// frames but not the slice. An error closes the link.
	Receive(l *Link, frames []wire.Frame) error
	// Next is called after [Link.Wake], until it returns nil.
	Next(l *Link, lane wire.Lane) wire.Frame
}

// A Transport is a node's socket and links. It is safe for concurrent use.
type Transport struct {
	id          string
	incarnation uint64
	handler     Handler
	resolver    Resolver
	logger      *slog.Logger // may be nil
	callbacks   *callbacks
	failed      func(error)                                                   // may be nil
	vet         func(context.Context, string, uint64, net.Addr) (bool, error) // may be nil
	guest       func(context.Context, string) error                           // may be nil
	// stall is how long a write may make no progress.
	stall time.Duration
	// silence is how long a dial may go unanswered.
	silence time.Duration
	// handshakeTimeout bounds the TLS handshake, and again a dialler's hellos.
	handshakeTimeout time.Duration
	// strangerTimeout is how long a listener waits for a hello, beyond what TLS took.
	strangerTimeout time.Duration
	// longestPause bounds the pause of a link for frames that were slow to decode.
	longestPause time.Duration

	owned      net.PacketConn // nil if the socket is borrowed
	quic       *quic.Transport
	quicConfig *quic.Config
	listener   *quic.Listener
	creds      atomic.Pointer[credentials]
	gate       gate
	pump       *pump
	flows      flows
	unanswered failures[netip.AddrPort]
	unresolved failures[string]

	sent, received atomic.Uint64

	ctx    context.Context // ends when Close begins
	cancel context.CancelCauseFunc
	tasks  sync.WaitGroup
	closed chan struct{} // when Close has finished
	// patience ends with the context of any call of CloseContext.
	patience context.Context
	hurry    context.CancelFunc

	mu     sync.Mutex
	links  map[string]*Link // from being chosen until LinkDown has returned
	dials  map[string][]*dial
	serial uint64 // of the last link chosen here
}

// Listen starts a transport. The handler may be called before it returns.
func Listen(cfg Config, h Handler) (*Transport, error) {
	if err := cfg.check(h); err != nil {
		return nil, err
	}
	calls := new(callbacks)
	creds, err := newCredentials(cfg, calls)
	if err != nil {
		return nil, err
	}
	if cfg.Resolver == nil {
		cfg.Resolver = net.DefaultResolver
	}
	backstop := timers.Backstop(cfg.LinkTimeout)
	t := &Transport{
		id:               cfg.ID,
		incarnation:      cfg.Incarnation,
		handler:          h,
		resolver:         cfg.Resolver,
		logger:           cfg.Logger,
		callbacks:        calls,
		stall:            backstop,
		silence:          timers.DialSilence(cfg.LinkTimeout),
		handshakeTimeout: timers.Handshake(cfg.LinkTimeout),
		strangerTimeout:  timers.Stranger(cfg.LinkTimeout),
		failed:           cfg.Failed,
		vet:              cfg.Vet,
		guest:            cfg.Guest,
		longestPause:     share.LongestPause(cfg.LinkTimeout),
		closed:           make(chan struct{}),
		links:            make(map[string]*Link),
		dials:            make(map[string][]*dial),
	}
	t.quicConfig = newQUICConfig(t.handshakeTimeout, backstop)
	hurried := newQUICConfig(t.strangerTimeout, backstop)
	inbound := t.quicConfig.Clone()
	inbound.GetConfigForClient = func(info *quic.ClientInfo) (*quic.Config, error) {
		if t.gate.crowded(info.RemoteAddr) {
			return hurried, nil // so that the last places are soon free again
		}
		return t.quicConfig, nil
	}
	t.creds.Store(creds)

	conn := cfg.PacketConn
	if conn == nil {
		if conn, err = listenUDP(cfg.ListenAddr); err != nil {
			return nil, err
		}
		t.owned = conn
	}
	t.quic = &quic.Transport{
		Conn:                forQUIC(conn, &t.flows),
		StatelessResetKey:   creds.resetKey(cfg.ID),
		VerifySourceAddress: t.gate.crowded,
		ConnContext:         t.gate.enter,
	}
	t.ctx, t.cancel = context.WithCancelCause(context.Background())
	t.patience, t.hurry = context.WithCancel(context.Background())
	calls.closing = t.ctx.Done()
	t.listener, err = t.quic.Listen(&tls.Config{MinVersion: tls.VersionTLS13, GetConfigForClient: t.serverTLS}, inbound)
	if err != nil {
		t.cancel(err)
		return nil, errors.Join(fmt.Errorf("listen: %w", err), t.release())
	}
	t.pump = startPump()
	t.tasks.Go(t.acceptAll)
	return t, nil
}

func (c *Config) check(h Handler) error {
	switch {
	case h == nil:
		return errors.New("no handler")
	case c.ID == "":
		return errors.New("the node's ID is empty")
	case len(c.ID) > wire.MaxID:
		return fmt.Errorf("the node's ID has %d bytes, over the limit of %d", len(c.ID), wire.MaxID)
	case c.ListenAddr == "" && c.PacketConn == nil:
		return errors.New("no way to listen: give a listen address or a packet connection")
	case c.ListenAddr != "" && c.PacketConn != nil:
		return errors.New("two ways to listen: give a listen address or a packet connection, not both")
	case c.LinkTimeout < 0:
		return fmt.Errorf("the link timeout %v is negative", c.LinkTimeout)
	}
	return nil
}

func newQUICConfig(handshake, idle time.Duration) *quic.Config {
	return &quic.Config{
		// quic-go allows a handshake twice this in all.
		HandshakeIdleTimeout:    handshake / 2,
		MaxIdleTimeout:          idle,
		InitialPacketSize:       packetSize,
		DisablePathMTUDiscovery: true,
		// The first windows are what a stranger can make us hold. They grow
		// with a link's throughput.
		InitialStreamReceiveWindow:     256 << 10,
		InitialConnectionReceiveWindow: 384 << 10,
		MaxIncomingStreams:             1,
		MaxIncomingUniStreams:          maxStreams,
	}
}

// Addr returns the socket's address.
func (t *Transport) Addr() net.Addr { return t.quic.Conn.LocalAddr() }

// Traffic returns the bytes of frames sent and received on all links so far.
func (t *Transport) Traffic() (sent, received uint64) {
	return t.sent.Load(), t.received.Load()
}
