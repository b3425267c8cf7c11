package earshottest

import (
	"crypto/tls"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/lab/memnet"
)

// An Option configures a [Cluster].
type Option func(*config)

type config struct {
	seed        uint64
	path        memnet.Path
	tls         func(id string) *tls.Config
	nodeOptions []func(id string) []earshot.Option
	regions     []region
	delays      []delayBetween
}

type region struct {
	name string
	ids  []string
}

type delayBetween struct {
	a, b          string
	delay, jitter time.Duration
}

func newConfig(t testing.TB, opts []Option) config {
	t.Helper()
	// QUIC cannot measure a round trip that takes no virtual time at all.
	c := config{seed: 1, path: memnet.Path{Delay: time.Millisecond}}
	for _, opt := range opts {
		if opt != nil {
			opt(&c)
		}
	}
	checkPath(t, c.path)
	return c
}

// WithOptions gives every node these options.
func WithOptions(opts ...earshot.Option) Option {
	return WithNodeOptions(func(string) []earshot.Option { return opts })
}

// WithNodeOptions gives each node its own options. The function is called
// whenever the node starts.
func WithNodeOptions(options func(id string) []earshot.Option) Option {
	return func(c *config) {
		if options != nil {
			c.nodeOptions = append(c.nodeOptions, options)
		}
	}
}

// WithTLS makes the nodes authenticate with certificates, and not with the
// cluster's random secret. The function is called whenever a node starts.
func WithTLS(configFor func(id string) *tls.Config) Option {
	return func(c *config) { c.tls = configFor }
}

// WithDelay is [Cluster.Delay] for all paths, from the first packet on. The
// default is 1 ms and no jitter.
func WithDelay(delay, jitter time.Duration) Option {
	return func(c *config) { c.path.Delay, c.path.Jitter = delay, jitter }
}

// WithRegion names a group of nodes. The name then stands for all of them at
// either end of a path, as in Cut("eu", "us"). It must not be a node's ID, and a
// node is in at most one region. A name that is given again gains more nodes.
func WithRegion(name string, ids ...string) Option {
	return func(c *config) { c.regions = append(c.regions, region{name, ids}) }
}

// WithDelayBetween is [Cluster.Delay] from the first packet on. The delay is one
// way, so half of a round trip. With one region at both ends it is the delay
// inside that region. It overrides [WithDelay], and an earlier WithDelayBetween.
func WithDelayBetween(a, b string, delay, jitter time.Duration) Option {
	return func(c *config) { c.delays = append(c.delays, delayBetween{a, b, delay, jitter}) }
}

// WithLoss is [Cluster.Loss] for all paths, from the first packet on.
func WithLoss(chance float64) Option {
	return func(c *config) { c.path.Loss = chance }
}

// WithSeed seeds a random graph, loss and jitter. The default is 1. It does not
// make a run repeatable: QUIC and the Go scheduler have their own randomness.
func WithSeed(seed uint64) Option {
	return func(c *config) { c.seed = seed }
}
