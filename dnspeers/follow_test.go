package dnspeers_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/dnspeers"
)

// These tests run with the default interval, in virtual time, which a socket cannot.

const (
	interval  = 5 * time.Second
	addresses = domain + ":7946"
)

// A headless service has a record of each kind for each pod.
type headless struct {
	mu      sync.Mutex
	pods    []string // as "name@ip"
	err     error
	lookups int
	log     strings.Builder
}

func (h *headless) set(pods ...string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.pods = pods
}

func (h *headless) Write(b []byte) (int, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.log.Write(b)
}

func (h *headless) LookupNetIP(_ context.Context, network, host string) (found []netip.Addr, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.lookups++
	for _, pod := range h.pods {
		name, ip, _ := strings.Cut(pod, "@")
		if addr, err := netip.ParseAddr(ip); err == nil && addr.Is4() == (network == "ip4") && (host == domain || host == name+"."+domain) {
			found = append(found, addr)
		}
	}
	if h.err != nil {
		return nil, h.err
	}
	return found, nil
}

func (h *headless) LookupSRV(context.Context, string, string, string) (cname string, found []*net.SRV, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, pod := range h.pods {
		name, _, _ := strings.Cut(pod, "@")
		found = append(found, &net.SRV{Target: name + "." + domain, Port: port})
	}
	return "", found, nil
}

// A cluster is pods that all follow one name.
type cluster struct {
	world
	headless
	name string
	opts []dnspeers.Option
}

func inCluster(t *testing.T, name string, test func(*testing.T, *cluster)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) { test(t, &cluster{world: newWorld(t), name: name}) })
	})
}

func (c *cluster) run(id, ip string, opts ...earshot.Option) pod {
	p := c.start(id, ip, opts...)
	follow(c.t, p.Node, c.name, append(c.opts, dnspeers.WithResolver(c), dnspeers.WithLogger(slog.New(slog.NewTextHandler(c, nil))))...)
	return p
}

func (c *cluster) want(after time.Duration, p pod, list string) {
	c.t.Helper()
	if time.Sleep(after); listOf(p.Node) != list {
		c.t.Fatalf("%s lists %q, want %q", p.ID(), listOf(p.Node), list)
	}
}

func (c *cluster) wantReady(pods ...pod) {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(c.t.Context(), 2*interval)
	defer cancel()
	for _, p := range pods {
		must(c.t, p.WaitReady(ctx))
	}
}

func TestPodsAreReplaced(t *testing.T) {
	for _, name := range []string{addresses, service} {
		inCluster(t, name, func(_ *testing.T, c *cluster) {
			c.set("1@127.0.0.1", "2@127.0.0.2", "3@127.0.0.3")
			a, b := c.run("a", "127.0.0.1"), c.run("b", "127.0.0.2")
			c.want(100*time.Millisecond, a, "b@127.0.0.2") // the silent address holds up nothing
			time.Sleep(2 * time.Minute)
			late := c.run("c", "127.0.0.3")
			c.want(interval+time.Second, a, "b@127.0.0.2 c@127.0.0.3")
			c.wantReady(a, b, late)

			// Another pod takes over an address, and DNS never changes.
			b.kill()
			d := c.run("d", "127.0.0.2")
			c.want(2*interval, a, "c@127.0.0.3 d@127.0.0.2")
			// A pod comes back at a new address, and another takes its old one.
			d.kill()
			d, e := c.run("d", "127.0.0.4"), c.run("e", "127.0.0.2")
			c.set("1@127.0.0.1", "2@127.0.0.2", "3@127.0.0.3", "4@127.0.0.4")
			c.want(2*interval, a, "c@127.0.0.3 d@127.0.0.4 e@127.0.0.2")
			c.wantReady(a, late, d, e)

			// A dead pod stays for as long as its record does.
			e.kill()
			c.want(time.Minute, a, "c@127.0.0.3 d@127.0.0.4 e@127.0.0.2")
			c.set("1@127.0.0.1", "3@127.0.0.3", "4@127.0.0.4")
			c.want(interval, a, "c@127.0.0.3 d@127.0.0.4")
		})
	}
}

func TestStatefulSet(t *testing.T) {
	inCluster(t, service, func(_ *testing.T, c *cluster) {
		c.set("db-0@127.0.0.1", "db-1@127.0.0.2", "db-2@127.0.0.3", "db-3@", "odd@127.0.0.5")
		first, second := c.run("db-0", "127.0.0.1"), c.run("db-1", "127.0.0.2")
		c.want(time.Millisecond, first, "db-1@127.0.0.2 db-2@127.0.0.3 db-3@ odd@127.0.0.5")
		c.run("its-own-id", "127.0.0.5")
		c.want(2*interval, first, "db-1@127.0.0.2 db-2@127.0.0.3 db-3@ its-own-id@127.0.0.5")

		// A stale record leads to another pod, and is not taken for that one's.
		second.kill()
		c.run("db-2", "127.0.0.2")
		c.set("db-0@127.0.0.1", "db-1@127.0.0.2", "db-2@127.0.0.2")
		c.want(5*interval, first, "db-1@127.0.0.2 db-2@127.0.0.2")
		second = c.run("db-1", "127.0.0.6")
		c.set("db-0@127.0.0.1", "db-1@127.0.0.6", "db-2@127.0.0.2")
		c.want(interval, first, "db-1@127.0.0.6 db-2@127.0.0.2")
		c.wantReady(first, second)
	})
}

func TestWithIDFindsTheAddressThatWorks(t *testing.T) {
	inCluster(t, service, func(_ *testing.T, c *cluster) {
		c.opts = []dnspeers.Option{dnspeers.WithID(func(host string) string {
			if name, ok := strings.CutSuffix(host+".", "."+domain); ok && name != "canary" {
				return "spiffe://test/" + name
			}
			return ""
		})}
		c.set("b@127.0.0.2", "b@::1", "canary@127.0.0.3", strings.Repeat("x", 250)+"@127.0.0.4")
		c.start("spiffe://test/b", "::1")
		c.start("canary", "127.0.0.3")
		a := c.run("spiffe://test/a", "127.0.0.1")
		c.want(time.Millisecond, a, "spiffe://test/b@127.0.0.2")
		c.want(2*interval, a, "spiffe://test/b@::1")
	})
}

func TestFlappingRecordKeepsItsLink(t *testing.T) {
	inCluster(t, addresses, func(t *testing.T, c *cluster) {
		gateway := earshot.WithPeers(earshot.Peer{ID: "gateway", Addr: "127.0.0.9:1"})
		c.set("a@127.0.0.1", "b@127.0.0.2")
		a, b := c.run("a", "127.0.0.1", gateway), c.run("b", "127.0.0.2")
		for range 5 {
			c.set("a@127.0.0.1", "b@127.0.0.2")
			time.Sleep(interval)
			c.set("a@127.0.0.1")
			c.want(2*interval, a, "b@127.0.0.2 gateway@127.0.0.9")
		}
		if links := b.Stats().LinksOpened; links != 1 {
			t.Errorf("there have been %d links", links)
		}
		c.want(2*interval, a, "gateway@127.0.0.9")
	})
}

func TestFaultIsLoggedOnce(t *testing.T) {
	inCluster(t, addresses, func(t *testing.T, c *cluster) {
		c.set("b@127.0.0.2")
		c.run("a", "127.0.0.1")
		for _, err := range []error{nil, &net.DNSError{Err: "from port 1"}, &net.DNSError{Err: "from port 2"}, nil} {
			c.mu.Lock()
			c.err = err
			c.mu.Unlock()
			time.Sleep(time.Minute)
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, words := range []string{"no node found", "lookup failed", "works again"} {
			if log := c.log.String(); strings.Count(log, words) != 1 {
				t.Errorf("want %q once in:\n%s", words, log)
			}
		}
	})
}

func TestLookupsDoNotGrowWithTheService(t *testing.T) {
	inCluster(t, service, func(t *testing.T, c *cluster) {
		var pods []string
		for i := range 200 {
			pods = append(pods, fmt.Sprintf("db-%d@", i))
		}
		c.set(pods...)
		first := c.run("db-0", "127.0.0.1")
		time.Sleep(2 * interval)
		c.mu.Lock()
		c.lookups, c.pods[150] = 0, "db-150@127.0.0.2"
		c.mu.Unlock()
		const intervals = 26
		time.Sleep(intervals * interval)
		c.mu.Lock()
		defer c.mu.Unlock()
		if !slices.Contains(strings.Fields(listOf(first.Node)), "db-150@127.0.0.2") || c.lookups > 32*intervals {
			t.Errorf("after %d lookups the list is %s", c.lookups, listOf(first.Node))
		}
	})
}

func TestMistakesAndEnds(t *testing.T) {
	inCluster(t, addresses, func(t *testing.T, c *cluster) {
		n, resolver := c.start("a", "127.0.0.1").Node, dnspeers.WithResolver(c)
		wantError := func(words string, err error) {
			t.Helper()
			if err == nil || !strings.Contains(err.Error(), words) {
				t.Errorf("got %v, want %q", err, words)
			}
		}
		for _, name := range []string{"", "db", ":1", "db:0", "db:http", "db:70000", "d b:1", "_earshot._udp.", "_earshot.db", service + ":1", "dns://db:1"} {
			wantError("bad name", dnspeers.Follow(t.Context(), n, name, resolver))
		}
		for _, opt := range []dnspeers.Option{nil, dnspeers.WithResolver(nil), dnspeers.WithID(nil)} {
			wantError("nil", dnspeers.Follow(t.Context(), n, service, resolver, opt))
		}
		wantError("not between", dnspeers.Follow(t.Context(), n, service, resolver, dnspeers.WithInterval(0)))
		wantError("nil", dnspeers.Follow(t.Context(), nil, service, resolver))

		c.set("silent@127.0.0.2")
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		began := time.Now()
		if err := dnspeers.Follow(ctx, n, addresses, resolver); !errors.Is(err, context.DeadlineExceeded) || time.Since(began) != time.Second {
			t.Errorf("after %v: %v", time.Since(began), err)
		}
		time.AfterFunc(time.Second, func() { n.Close() })
		if err := dnspeers.Follow(t.Context(), n, addresses, resolver); !errors.Is(err, net.ErrClosed) {
			t.Errorf("on a node that closes: %v", err)
		}
	})
}

func TestRecordsThatHaveGoneHoldUpNoHandshake(t *testing.T) {
	inCluster(t, addresses, func(_ *testing.T, c *cluster) {
		var dead []string
		for i := range 640 {
			dead = append(dead, fmt.Sprintf("x@127.1.%d.%d", i/200, i%200+1))
		}
		c.set(dead...)
		c.start("b", "127.0.0.2")
		a := c.run("a", "127.0.0.1")
		time.Sleep(time.Millisecond)
		c.set("b@127.0.0.2")
		c.want(time.Second, a, "b@127.0.0.2")
	})
}
