package compat

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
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

// guest has the middle node of a path list its neighbours, which do not list it at first.
func guest(t *testing.T, kinds string) {
	const middle = 2
	c := newCluster(t, len(kinds), func(a, b int) bool { return line(a, b) && b != middle })
	c.options = []earshot.Option{earshot.WithGuests(func(string) bool { return true })}
	c.startAll(kinds).waitReady()
	time.Sleep(20 * time.Second)
	for v := range c.nodes {
		c.send(v, small)
	}
	c.delivered(c.nodes...)
	c.requestAll()
	c.everywhere("Gather", func(ctx context.Context, v int, m *member) error {
		if v == middle {
			ctx, cancel := context.WithTimeout(ctx, time.Second)
			defer cancel()
			if _, err := m.Gather(ctx, "apart", 1, nil); err == nil || !strings.Contains(err.Error(), id(1)) {
				t.Errorf("the guest's Gather does not name its host: %v", err)
			}
			return nil
		}
		got, err := m.Gather(ctx, "apart", 1, nil)
		if len(got) != 2 {
			t.Errorf("%v has gathered %q", m, got)
		}
		return err
	})

	c.edge = line
	for _, v := range []int{middle - 1, middle + 1} {
		host := c.nodes[v].Node.(interface{ SetPeers(...earshot.Peer) error })
		check(t, host.SetPeers(earshot.Peer{ID: id(v - 1), Addr: addr(v - 1).String()}, earshot.Peer{ID: id(v + 1), Addr: addr(v + 1).String()}))
	}
	c.useAll(1)
	if links := c.nodes[middle].LinksOpened(); links != 2 {
		t.Errorf("the guest has had %d links to its two hosts", links)
	}
}
