package earshot

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/neighborx"
	"github.com/earshot-go/earshot/transport"
)

// An Option is a setting for [New]. A value that is out of range makes New fail;
// none is adjusted silently.
type Option func(*settings) error

type settings struct {
	engine       engine.Config
	transport    transport.Config
	peers        []Peer
	otherSecrets [][]byte
	acceptGuest  func(id string) bool
	log          *slog.Logger
}

func configure(id string, opts []Option) (*settings, error) {
	if err := checkID(id); err != nil {
		return nil, err
	}
	c := &settings{engine: engine.Defaults(), log: slog.New(slog.DiscardHandler)}
	for i, opt := range opts {
		if opt == nil {
			return nil, fmt.Errorf("option %d is nil", i+1)
		}
		if err := opt(c); err != nil {
			return nil, err
		}
	}
	switch t := &c.transport; {
	case (t.ListenAddr == "") == (t.PacketConn == nil):
		return nil, errors.New("exactly one way to listen is needed: WithListenAddr or WithPacketConn")
	case (t.Secrets == nil) == (t.TLS == nil):
		return nil, errors.New("exactly one way to authenticate is needed: WithSecret or WithTLS")
	case t.Secrets == nil && len(c.otherSecrets) > 0:
		return nil, errors.New("WithOtherSecrets needs WithSecret")
	}
	c.transport.Secrets = append(c.transport.Secrets, c.otherSecrets...)
	return c, nil
}

// WithListenAddr listens on a UDP host:port, such as ":7946". With port 0 the
// system picks one, which [Node.Addr] reports.
func WithListenAddr(addr string) Option {
	return func(c *settings) error {
		if addr == "" {
			return errors.New("WithListenAddr: the address is empty")
		}
		c.transport.ListenAddr = addr
		return nil
	}
}

// WithPacketConn uses the caller's socket. It is borrowed: Close leaves it open.
// A *net.UDPConn is faster than a wrapper around one.
func WithPacketConn(conn net.PacketConn) Option {
	return func(c *settings) error {
		if conn == nil {
			return errors.New("WithPacketConn: the connection is nil")
		}
		c.transport.PacketConn = conn
		return nil
	}
}

// WithSecret authenticates by a secret of at least 32 random bytes that the whole
// cluster shares. Whoever has it can join under any ID. [Node.SetSecrets]
// rotates it.
func WithSecret(secret []byte) Option {
	return func(c *settings) error {
		c.transport.Secrets = [][]byte{bytes.Clone(secret)}
		return nil
	}
}

// WithOtherSecrets has a node accept these secrets as well as that of
// [WithSecret]. It is for a node that starts during a rotation.
func WithOtherSecrets(secrets ...[]byte) Option {
	return func(c *settings) error {
		c.otherSecrets = secrets
		return nil
	}
}

// WithTLS authenticates by certificates from the caller's own CA. The node's
// certificate must have its ID as a DNS or URI name, so SPIFFE IDs work. Peers
// are checked against RootCAs and ClientCAs, where either stands in for the
// other, and never against the system's roots. With neither, a verifying callback
// has to check the chain, as in go-spiffe's configurations: see docs/security.md.
func WithTLS(config *tls.Config) Option {
	return func(c *settings) error {
		if config == nil {
			return errors.New("WithTLS: the configuration is nil")
		}
		c.transport.TLS = config
		return nil
	}
}

// WithPeers adds to the node's first peers. See [Node.SetPeers].
func WithPeers(peers ...Peer) Option {
	return func(c *settings) error {
		c.peers = append(c.peers, peers...)
		return nil
	}
}

// WithStrategy sets how the node finds its links. The default is
// [neighborx.Superstep]. Nodes with different strategies work together. With a
// strategy that relays, other nodes can read this node's Exchange payloads.
func WithStrategy(s neighborx.Strategy) Option {
	return func(c *settings) error {
		if !s.Valid() {
			return fmt.Errorf("WithStrategy: unknown strategy %v", s)
		}
		c.engine.Strategy = s
		return nil
	}
}

// WithEpsilon sets the factor, 1+epsilon, by which [neighborx.DirectExchange]
// raises its guess of the graph's density. A smaller one, down to 0.01, shares
// the dialling more evenly and takes longer.
func WithEpsilon(epsilon float64) Option {
	return func(c *settings) error {
		if !(epsilon >= 0.01 && epsilon <= 100) {
			return fmt.Errorf("WithEpsilon: %v is not between 0.01 and 100", epsilon)
		}
		c.engine.Epsilon = epsilon
		return nil
	}
}

// WithDirectLimit sets how many edges a node takes on as direct links, 16 by
// default. A node with more, not counting those that sparser neighbours take,
// holds about log n links and reaches the other peers through relays. Raise it,
// on every node, to trade connections for one-hop latency.
func WithDirectLimit(edges int) Option {
	return func(c *settings) error {
		if edges < 0 {
			return fmt.Errorf("WithDirectLimit: %d is negative", edges)
		}
		c.engine.DirectLimit = edges
		return nil
	}
}

// WithoutCache runs the strategy afresh before each Exchange round, in place of
// reusing a schedule. Rounds are much slower, and the direct limit does not apply.
func WithoutCache() Option {
	return func(c *settings) error {
		c.engine.NoCache = true
		return nil
	}
}

// WithMaxPayload sets the largest payload that the node's callers may send: 1 MiB
// by default, and at most 64 MiB. It does not limit what the node receives.
func WithMaxPayload(bytes int) Option {
	return func(c *settings) error {
		if bytes < 1 || bytes > wire.MaxPayload {
			return fmt.Errorf("WithMaxPayload: %d is not between 1 and %d bytes", bytes, wire.MaxPayload)
		}
		c.engine.MaxPayload = bytes
		return nil
	}
}

// WithZone names the node's zone, for places that cost money to cross between although
// delay cannot tell them apart, such as a cloud's availability zones. A payload then enters
// each zone about once. Nodes with no zone count as one more zone. Regions that differ in
// delay are found without this, and a wrong zone costs time but no data.
func WithZone(zone string) Option {
	return func(c *settings) error {
		if len(zone) > wire.MaxName {
			return fmt.Errorf("WithZone: the name has %d bytes, over the limit of %d", len(zone), wire.MaxName)
		}
		c.engine.Zone = zone
		return nil
	}
}

// WithLinkTimeout sets how long an outage may last before a link counts as dead:
// 4 s by default, and from 100 ms to 10 minutes. An idle link carries four
// heartbeats in the shorter of its two ends' timeouts. A longer one also gives
// handshakes more time, and discovery too if round trips are slow.
func WithLinkTimeout(d time.Duration) Option {
	return func(c *settings) error {
		if d < 100*time.Millisecond || d > 10*time.Minute {
			return fmt.Errorf("WithLinkTimeout: %v is not between 100ms and 10m", d)
		}
		c.engine.LinkTimeout = d
		return nil
	}
}

// WithResolver sets what looks up the host names in peers' addresses, before
// every dial. The default is [net.DefaultResolver].
func WithResolver(r transport.Resolver) Option {
	return func(c *settings) error {
		if r == nil {
			return errors.New("WithResolver: the resolver is nil")
		}
		c.transport.Resolver = r
		return nil
	}
}

// WithLogger sets where the node logs changes of its peers' states and refused
// connections. By default, or with nil, it is silent. The handler is called from
// one goroutine, and may block or call the node: see docs/observability.md.
func WithLogger(l *slog.Logger) Option {
	return func(c *settings) error {
		if l != nil {
			c.log = l
		}
		return nil
	}
}
