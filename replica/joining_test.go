package replica_test

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/dnspeers"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/members"
	"github.com/earshot-go/earshot/replica"
)

// srvRecords is a name with a target for each address. The targets do not tell the IDs.
type srvRecords []string

func (r srvRecords) LookupSRV(context.Context, string, string, string) (_ string, all []*net.SRV, _ error) {
	time.Sleep(100 * time.Millisecond)
	for _, addr := range r {
		a := netip.MustParseAddrPort(addr)
		all = append(all, &net.SRV{Target: "at-" + a.Addr().String(), Port: a.Port()})
	}
	return "", all, nil
}

func (srvRecords) LookupNetIP(_ context.Context, network, host string) ([]netip.Addr, error) {
	if network == "ip6" {
		return nil, nil
	}
	return []netip.Addr{netip.MustParseAddr(strings.TrimPrefix(host, "at-"))}, nil
}

// A joiner opens the map on a node that looks for its peers at the addresses of some nodes.
type joiner func(id string, at ...string) *replica.Map

// byEachWay runs a test on the nodes a and b, which list no peers, with seeds and with DNS.
func byEachWay(t *testing.T, test func(*testing.T, *earshottest.Cluster, joiner)) {
	for name, find := range map[string]func(context.Context, *earshot.Node, []string){
		"seeds": func(_ context.Context, n *earshot.Node, addrs []string) {
			_, err := members.Join(n, nil, members.WithSeeds("", addrs...))
			must(err)
		},
		"DNS": func(ctx context.Context, n *earshot.Node, addrs []string) {
			go func() {
				time.Sleep(time.Millisecond) // a goroutine need not run at once
				_ = dnspeers.Follow(ctx, n, "_earshot._udp.test", dnspeers.WithResolver(srvRecords(addrs)))
			}()
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				defer time.Sleep(time.Second) // for the last lookup
				guests := earshottest.WithOptions(earshot.WithGuests(func(string) bool { return true }))
				c := earshottest.FromEdges(t, [][2]string{{"a", "a"}, {"b", "b"}}, guests, earshottest.WithDelay(20*time.Millisecond, 0))
				defer c.Close()
				test(t, c, func(id string, at ...string) *replica.Map {
					var addrs []string
					for _, other := range at {
						addrs = append(addrs, c.Addr(other))
					}
					find(t.Context(), c.Node(id), addrs)
					m, err := replica.Open(c.Node(id), "config")
					must(err)
					return m
				})
			})
		})
	}
}

func readyWithin(m *replica.Map, d time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), d)
	defer cancel()
	return m.WaitReady(ctx)
}

func TestANodeThatJoinsIsReadyOnlyWithTheData(t *testing.T) {
	for name, outage := range map[string]time.Duration{"at once": 0, "after an outage": time.Minute} {
		t.Run(name, func(t *testing.T) {
			byEachWay(t, func(t *testing.T, c *earshottest.Cluster, join joiner) {
				first := join("a", "a")
				must(readyWithin(first, time.Second))
				must(first.Set(t.Context(), "k", []byte("v")))
				if outage > 0 {
					c.Cut("a", "b")
					time.AfterFunc(outage, func() { c.Heal("a", "b") })
				}
				second := join("b", "a", "b")
				must(readyWithin(second, outage+20*time.Second))
				if _, err := second.Get("k"); err != nil {
					t.Errorf("it is ready without the data: %v", err)
				}
			})
		})
	}
}

func TestAFirstNodeWhoseSeedsAreDownStartsTheMapWithTheSecond(t *testing.T) {
	byEachWay(t, func(t *testing.T, c *earshottest.Cluster, join joiner) {
		c.Kill("b")
		first := join("a", "a", "b")
		if err := readyWithin(first, time.Minute); !errors.Is(err, context.DeadlineExceeded) || !strings.Contains(err.Error(), "yet to find a peer") {
			t.Fatalf("with nobody in reach: %v", err)
		}
		must(first.Set(t.Context(), "k", []byte("v")))
		c.Restart("b")
		second := join("b", "a", "b")
		must(errors.Join(readyWithin(second, 20*time.Second), readyWithin(first, 20*time.Second)))
		if _, err := second.Get("k"); err != nil {
			t.Error(err)
		}
	})
}

func TestANodeThatIsAloneIsReadyHoweverShortTheWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "clique:2")
		must(c.Node("0").SetPeers()) // in the middle of discovery
		m, err := replica.Open(c.Node("0"), "config")
		if err = errors.Join(err, readyWithin(m, 0)); err != nil {
			t.Error(err)
		}
	})
}
