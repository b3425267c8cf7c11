package compat

import (
	"context"
	"testing"

	"github.com/earshot-go/earshot/integration/compat/internal/adapter"
	"github.com/earshot-go/earshot/internal/lab/testca"
)

// identify has the first node find the ID of every node on a path, of which one lists it.
func identify(t *testing.T, kinds string) {
	ca := testca.New(t)
	for _, adjust := range []func(*adapter.Config){nil, func(c *adapter.Config) { c.TLS = ca.Config(c.ID) }} {
		c := newCluster(t, len(kinds), line)
		c.adjust = adjust
		c.startAll(kinds).waitReady()
		asker := c.nodes[0].Node.(interface {
			Identify(ctx context.Context, addr string) (string, error)
		})
		links := c.nodes[1].LinksOpened()
		for v, m := range c.nodes {
			if got, err := asker.Identify(c.step(), addr(v).String()); got != id(v) || err != nil {
				t.Errorf("%v was taken for %q: %v", m, got, err)
			}
		}
		if c.exchange(1, small); c.nodes[1].LinksOpened() != links {
			t.Error("a link was made or replaced")
		}
	}
}
