package dnspeers

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"time"
)

// A Resolver looks up records. [*net.Resolver] is one. Its methods are called concurrently,
// and must return when their context ends.
type Resolver interface {
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
	LookupSRV(ctx context.Context, service, proto, name string) (string, []*net.SRV, error)
}

// An Option is a setting for [Follow].
type Option func(*settings) error

type settings struct {
	resolver Resolver
	interval time.Duration
	idOf     func(host string) string // may be nil
	log      *slog.Logger
}

func configure(opts []Option) (settings, error) {
	c := settings{resolver: net.DefaultResolver, interval: 5 * time.Second, log: slog.New(slog.DiscardHandler)}
	for i, opt := range opts {
		if opt == nil {
			return c, fmt.Errorf("option %d is nil", i+1)
		}
		if err := opt(&c); err != nil {
			return c, err
		}
	}
	return c, nil
}

// WithResolver sets what looks up the name, and the targets of its SRV records. The default
// is [net.DefaultResolver].
func WithResolver(r Resolver) Option {
	return func(c *settings) error {
		if r == nil {
			return errors.New("WithResolver: the resolver is nil")
		}
		c.resolver = r
		return nil
	}
}

// WithInterval sets the time between lookups: 5 s by default, and from 10 ms to an hour. At
// the start, and after a new record, the next four come sooner.
func WithInterval(d time.Duration) Option {
	return func(c *settings) error {
		if d < 10*time.Millisecond || d > time.Hour {
			return fmt.Errorf("WithInterval: %v is not between 10ms and 1h", d)
		}
		c.interval = d
		return nil
	}
}

// WithID gives the ID for a record's host, which is an SRV target with no final dot, or else
// an IP address. The record is then listed at once, whether or not its node is running. One
// for which the function returns "", or over 255 bytes, is left out.
func WithID(idOf func(host string) string) Option {
	return func(c *settings) error {
		if idOf == nil {
			return errors.New("WithID: the function is nil")
		}
		c.idOf = idOf
		return nil
	}
}

// WithLogger sets where Follow logs lookups that fail, addresses at which it finds no node,
// and changes to the list. By default, or with nil, it is silent.
func WithLogger(l *slog.Logger) Option {
	return func(c *settings) error {
		if l != nil {
			c.log = l
		}
		return nil
	}
}
