package earshot

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/earshot-go/earshot/internal/chans"
	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/share"
	"github.com/earshot-go/earshot/transport"
)

// A Node is one participant in a cluster. Make one with [New]. Its methods are safe
// for concurrent use.
type Node struct {
	id           string
	incarnation  uint64
	maxPayload   int
	linkTimeout  time.Duration
	maxGuests    int
	acceptGuest  func(id string) bool // nil if the node takes no guests
	longestPause time.Duration        // of a link that is over its share
	started      time.Time
	log          *slog.Logger // never blocks
	logWriter    *logWriter   // nil if the node is silent
	transport    *transport.Transport

	life     context.Context // ends when Close begins
	end      context.CancelFunc
	patience context.Context // of Close; it ends with the context of any Shutdown
	hurry    context.CancelFunc
	tasks    sync.WaitGroup
	finished chan struct{} // closed when Close has ended
	handedOn atomic.Bool   // Shutdown has found nothing left to wait for
	closeErr error
	failure  atomic.Pointer[error] // why the node closed itself, if it did
	handlers handlers
	sent     requestCounts
	served   requestCounts

	// mu guards the engine and all below. Nothing blocks while it is held.
	mu           sync.Mutex
	eng          *engine.Engine
	closed       bool
	timer        *time.Timer
	timerAt      proto.Time
	links        map[string]*link
	dials        map[string]*dial
	inquiries    map[string]*inquiry
	verdicts     map[string]*verdict // on guests, until the user's function returns
	watchers     map[*watcher]struct{}
	linkWatchers map[*linkWatcher]struct{}
	refusals     refusals
	contention   contention
	stopping     bool          // Shutdown has begun
	room         chan struct{} // wakes a Broadcast that waits
}

// New starts a node. The ID names it in the cluster, in at most 255 bytes. It
// needs one way to listen, [WithListenAddr] or [WithPacketConn], and one to
// authenticate, [WithSecret] or [WithTLS]. Links are made in the background.
func New(id string, opts ...Option) (*Node, error) {
	c, err := configure(id, opts)
	if err != nil {
		return nil, fmt.Errorf("earshot: %w", err)
	}
	peers, err := checkPeers(id, c.peers)
	if err != nil {
		return nil, fmt.Errorf("earshot: %w", err)
	}
	c.engine.ID, c.engine.Incarnation, c.engine.Seed = id, rand.Uint64(), rand.Uint64()
	n := &Node{
		id: id, maxPayload: c.engine.MaxPayload, started: time.Now(), log: c.log.With("node", id), timerAt: proto.Never,
		links: map[string]*link{}, dials: map[string]*dial{}, inquiries: map[string]*inquiry{},
		watchers: map[*watcher]struct{}{}, linkWatchers: map[*linkWatcher]struct{}{}, incarnation: c.engine.Incarnation,
	}
	if n.log.Handler() != slog.DiscardHandler {
		n.logWriter, n.log = newLogWriter(n.log)
	}
	n.linkTimeout, n.longestPause = c.engine.LinkTimeout, share.LongestPause(c.engine.LinkTimeout)
	n.room, n.finished = make(chan struct{}, 1), make(chan struct{})
	c.engine.Rumor.Ready = func() { chans.Signal(n.room) }
	n.eng = engine.New(c.engine, effects{n})
	n.eng.Requests().Observe(n.countServed)

	// The first peer to dial waits here, and is not refused as a stranger.
	n.mu.Lock()
	defer n.mu.Unlock()
	c.transport.ID, c.transport.Incarnation = id, c.engine.Incarnation
	c.transport.LinkTimeout, c.transport.Logger = c.engine.LinkTimeout, n.log
	c.transport.Failed, c.transport.Vet = n.fail, n.vet
	if c.acceptGuest != nil {
		n.acceptGuest, n.maxGuests, n.verdicts = c.acceptGuest, c.engine.MaxGuests, map[string]*verdict{}
		c.transport.Guest = n.admitGuest
	}
	if n.transport, err = transport.Listen(c.transport, events{n}); err != nil {
		return nil, fmt.Errorf("earshot: %w", err)
	}
	n.life, n.end = context.WithCancel(context.Background())
	n.patience, n.hurry = context.WithCancel(context.Background())
	n.timer = time.AfterFunc(proto.Never, n.tick)
	n.eng.SetPeers(0, peers)
	if w := n.logWriter; w != nil {
		n.addWatcher(w.peers)
		go w.run(func() (news []PeerStats) {
			n.ifOpen(func() { news = n.changes(w.peers) })
			return news
		})
	}
	n.settle(0)
	return n, nil
}

// ID returns the node's ID.
func (n *Node) ID() string { return n.id }

// Addr returns the address that the node listens on.
func (n *Node) Addr() net.Addr { return n.transport.Addr() }

// MaxPayload returns the size of the largest payload that the node accepts from
// its callers.
func (n *Node) MaxPayload() int { return n.maxPayload }

// LinkTimeout returns the outage after which a link counts as dead. See [WithLinkTimeout].
func (n *Node) LinkTimeout() time.Duration { return n.linkTimeout }

// Done returns a channel that is closed when the node closes. A node closes itself if
// its socket can no longer be read. The errors of its calls then say why.
func (n *Node) Done() <-chan struct{} { return n.life.Done() }

// SetSecrets replaces the secrets of a node made with [WithSecret]. The node
// proves itself with primary, and accepts the others too. Links stay up.
//
// To rotate, take each step on every node before the next: accept the new secret,
// make it primary, drop the old one.
func (n *Node) SetSecrets(primary []byte, others ...[]byte) error {
	return n.rotate(func() error { return n.transport.SetSecrets(append([][]byte{primary}, others...)...) })
}

// SetTLS replaces the certificate and CAs of a node made with [WithTLS]. Links
// stay up.
func (n *Node) SetTLS(config *tls.Config) error {
	return n.rotate(func() error { return n.transport.SetTLS(config) })
}

func (n *Node) rotate(set func() error) error {
	if n.life.Err() != nil {
		return n.closedError()
	}
	if err := set(); err != nil {
		return fmt.Errorf("earshot: %w", err)
	}
	return nil
}

// Close stops the node. Calls in progress, and later ones, fail with an error
// that matches [net.ErrClosed]. What is already queued gets up to 300 ms to leave;
// [Node.Shutdown] waits until it is safe. Closing again does nothing.
//
// Any callback may call Close. One that does not return, be it the logger, the
// resolver, TLS or a borrowed socket, is left behind: Close takes 1 s at most.
//
// If the node has closed itself, Close returns the socket's error, unless that is
// only that the caller has closed the socket.
func (n *Node) Close() error {
	if n == nil || n.eng == nil {
		return nil // as after New has failed
	}
	n.mu.Lock()
	if n.closed {
		n.mu.Unlock()
		<-n.finished // a sync.Once would hold a mutex here, and freeze virtual time
		return n.closeErr
	}
	defer close(n.finished)
	n.closed = true
	n.timer.Stop()
	n.eng.Flush()
	var unlogged []PeerStats
	if n.logWriter != nil {
		unlogged = n.changes(n.logWriter.peers)
	}
	n.mu.Unlock()
	n.end()
	if err := n.transport.CloseContext(n.patience); errors.Is(err, proto.ErrSocketStuck) {
		n.log.Warn("closed without waiting for the socket", "err", err) // or for the dials that it holds
	} else {
		n.closeErr = err
		n.tasks.Wait()
	}
	if failure := n.failure.Load(); failure != nil {
		if n.closeErr = nil; !errors.Is(*failure, net.ErrClosed) {
			n.closeErr = fmt.Errorf("earshot: %w", *failure)
		}
	}
	if n.logWriter != nil {
		n.logWriter.close(n.patience, unlogged)
	}
	return n.closeErr
}

// fail closes a node that can hear nothing more.
func (n *Node) fail(cause error) {
	n.failure.Store(&cause)
	go n.Close()
}

// closedError is what the calls of a closed node return. It matches errClosed.
func (n *Node) closedError() error {
	if failure := n.failure.Load(); failure != nil {
		return fmt.Errorf("%w: %w", errClosed, *failure)
	}
	return errClosed
}

func (n *Node) now() proto.Time { return time.Since(n.started) }

// do calls f with the engine locked, unless the node is closed.
func (n *Node) do(f func(now proto.Time) error) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.closed {
		return n.closedError()
	}
	now := n.now()
	err := f(now)
	n.settle(now)
	return err
}

// await calls poll as do does, at once and after each signal on wake, until poll
// is done or fails, the context ends or the node closes.
func (n *Node) await(ctx context.Context, wake <-chan struct{}, poll func(now proto.Time) (bool, error)) error {
	if ctx == nil {
		return errNilContext
	}
	for {
		var done bool
		err := n.do(func(now proto.Time) (err error) {
			done, err = poll(now)
			return err
		})
		if done || err != nil {
			return err
		}
		select {
		case <-wake:
		case <-n.Done():
		case <-ctx.Done():
			return contextError(ctx)
		}
	}
}

// contextError matches both the context's error and its cause.
func contextError(ctx context.Context) error {
	err, cause := ctx.Err(), context.Cause(ctx)
	if errors.Is(cause, err) {
		return cause
	}
	return fmt.Errorf("%w: %w", err, cause)
}

// settle does what the engine has due, and sets the timer for what it has next.
// A timer that is set too early is left alone, since it costs one idle tick.
func (n *Node) settle(now proto.Time) {
	if n.closed {
		return
	}
	at := n.eng.Deadline()
	if at <= now {
		n.eng.Tick(now)
		at = n.eng.Deadline()
	}
	if at < n.timerAt {
		n.timerAt = at
		n.timer.Reset(at - now)
	}
}

func (n *Node) tick() {
	_ = n.do(func(proto.Time) error {
		n.timerAt = proto.Never
		return nil
	})
}
