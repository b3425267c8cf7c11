package members

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/transport"
)

// An Option configures [Join].
type Option func(*config) error

type config struct {
	findsPeers bool
	advertise  string
	seeds      []string
	log        *slog.Logger
}

// WithSeeds keeps the node's peers equal to the members, so that a new node needs only the
// address of one that lives. Every node needs this option and [earshot.WithGuests], and nothing
// else may call [earshot.Node.SetPeers].
//
// advertise is the host:port at which the others can reach this node. If it is empty, that is
// the address that the node listens on, or the machine's first if it listens on all.
//
// Each seed is a host:port, and a name stands for all its addresses. Peers that the node has
// already count as seeds too. The node's own address may be among them, and the first node
// needs none. Seeds and failed members are tried again for as long as the list runs, so the
// sides of a partition find each other.
//
// Until it has met a member, the node does not count as alone, so a replicated map waits: see
// [earshot.Node.ExpectPeers]. It is alone if it has no seeds, or all turn out to be itself.
func WithSeeds(advertise string, seeds ...string) Option {
	seeds = slices.Clone(seeds)
	return func(c *config) error {
		for _, seed := range seeds {
			if err := transport.CheckAddr(seed); err != nil {
				return fmt.Errorf("WithSeeds: seed: %w", err)
			}
		}
		c.findsPeers, c.advertise, c.seeds = true, advertise, seeds
		return nil
	}
}

// WithLogger logs each event, and why the node cannot join by its seeds. By default, or with nil, the
// list is silent.
func WithLogger(log *slog.Logger) Option {
	return func(c *config) error {
		c.log = log
		return nil
	}
}

func configure(n *earshot.Node, opts []Option) (c config, err error) {
	for i, opt := range opts {
		if opt == nil {
			return c, fmt.Errorf("option %d is nil", i+1)
		}
		if err := opt(&c); err != nil {
			return c, err
		}
	}
	if !c.findsPeers {
		return c, nil
	}
	if c.advertise == "" {
		c.advertise, err = ownAddr(n.Addr())
	} else {
		err = checkAdvertised(c.advertise)
	}
	if err != nil {
		return c, fmt.Errorf("WithSeeds: the address to advertise: %w", err)
	}
	return c, nil
}

func checkAdvertised(addr string) error {
	if len(addr) > maxAddr {
		return fmt.Errorf("it has %d bytes, over the limit of %d", len(addr), maxAddr)
	}
	if parsed, err := netip.ParseAddrPort(addr); err == nil && parsed.Addr().IsUnspecified() {
		return fmt.Errorf("no other node can dial %q; leave it empty to use this machine's address", addr)
	}
	return transport.CheckAddr(addr)
}

// ownAddr returns an address by which others can reach a socket. It prefers IPv4.
func ownAddr(socket net.Addr) (string, error) {
	listening, err := netip.ParseAddrPort(socket.String())
	if err != nil || !listening.Addr().IsUnspecified() {
		return socket.String(), checkAdvertised(socket.String())
	}
	addrs, err := net.InterfaceAddrs()
	if err != nil {
		return "", err
	}
	var best netip.Addr
	for _, addr := range addrs {
		prefix, err := netip.ParsePrefix(addr.String())
		if ip := prefix.Addr(); err == nil && ip.IsGlobalUnicast() && (!best.IsValid() || best.Is6() && ip.Is4()) {
			best = ip
		}
	}
	if !best.IsValid() {
		return "", errors.New("the node listens on all addresses and this machine has only local ones, so name one")
	}
	return netip.AddrPortFrom(best, listening.Port()).String(), nil
}
