package dnspeers_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/dnspeers"
	"github.com/earshot-go/earshot/internal/lab/memnet"
)

// These tests have Go's resolver ask a server on loopback, in real time.

const (
	domain  = "db.prod.svc.cluster.test."
	service = "_earshot._udp." + domain
	port    = 7946
)

var secret = earshot.WithSecret([]byte(strings.Repeat("s", 32)))

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A world is pods on a network in memory, where they can have any address.
type world struct {
	t       *testing.T
	network *memnet.Network
}

func newWorld(t *testing.T) world {
	return world{t, memnet.New(1, func(_, _ netip.AddrPort) memnet.Path { return memnet.Path{Delay: time.Millisecond} })}
}

type pod struct {
	*earshot.Node
	conn *memnet.Conn
}

func ips(addrs ...string) (parsed []netip.Addr) {
	for _, addr := range addrs {
		parsed = append(parsed, netip.MustParseAddr(addr))
	}
	return parsed
}

func (w world) start(id, ip string, opts ...earshot.Option) pod {
	conn, err := w.network.Listen(netip.AddrPortFrom(netip.MustParseAddr(ip), port))
	must(w.t, err)
	n, err := earshot.New(id, append(opts, secret, earshot.WithPacketConn(conn))...)
	must(w.t, err)
	p := pod{n, conn}
	w.t.Cleanup(p.kill)
	return p
}

func (p pod) kill() {
	p.conn.Close()
	p.Close()
}

// follow runs Follow until the node closes or the test ends.
func follow(t *testing.T, n *earshot.Node, name string, opts ...dnspeers.Option) {
	ended := make(chan error, 1)
	go func() { ended <- dnspeers.Follow(t.Context(), n, name, opts...) }()
	t.Cleanup(func() {
		if err := <-ended; !errors.Is(err, context.Canceled) && !errors.Is(err, net.ErrClosed) {
			t.Errorf("Follow: %v", err)
		}
	})
}

// listOf returns a node's peers as "id@ip id@ip".
func listOf(n *earshot.Node) string {
	var peers []string
	for _, p := range n.Peers() {
		host, _, _ := net.SplitHostPort(p.Addr)
		peers = append(peers, p.ID+"@"+host)
	}
	return strings.Join(peers, " ")
}

func await(t *testing.T, what string, holds func() bool) {
	t.Helper()
	deadline, tick := time.After(30*time.Second), time.Tick(5*time.Millisecond)
	for !holds() {
		select {
		case <-tick:
		case <-deadline:
			t.Fatalf("waited in vain for %s", what)
		}
	}
}

func awaitList(t *testing.T, n *earshot.Node, want string) {
	t.Helper()
	await(t, n.ID()+" to list "+want, func() bool { return listOf(n) == want })
}

// wantListKept checks the list while the server answers enough queries for a record to be dropped.
func (s *server) wantListKept(t *testing.T, n *earshot.Node, want string) {
	t.Helper()
	before, _ := s.counts()
	await(t, "more queries", func() bool {
		if got := listOf(n); got != want {
			t.Fatalf("the list is %q, want %q", got, want)
		}
		queries, _ := s.counts()
		return queries > before+40
	})
}

func (s *server) options() []dnspeers.Option {
	return []dnspeers.Option{dnspeers.WithResolver(s.resolver()), dnspeers.WithInterval(10 * time.Millisecond)}
}

func TestAddressRecords(t *testing.T) {
	s, w := startServer(t), newWorld(t)
	a := w.start("a", "127.0.0.1")
	w.start("b", "127.0.0.2")
	w.start("c", "::1")
	whole := map[string][]netip.Addr{domain: ips("127.0.0.1", "127.0.0.2", "::1", "127.0.0.9")}
	s.set(zone{addrs: whole})
	follow(t, a.Node, fmt.Sprint(domain, ":", port), s.options()...)
	const both = "b@127.0.0.2 c@::1"
	awaitList(t, a.Node, both)
	for _, broken := range []zone{
		{},
		{addrs: map[string][]netip.Addr{domain: nil}},
		{addrs: map[string][]netip.Addr{domain: ips("0.0.0.0", "::")}},
		{addrs: whole, failing: map[dnsmessage.Type]bool{dnsmessage.TypeA: true}},
		{addrs: whole, failing: map[dnsmessage.Type]bool{dnsmessage.TypeAAAA: true}},
		{addrs: whole, failing: map[dnsmessage.Type]bool{dnsmessage.TypeA: true, dnsmessage.TypeAAAA: true}},
	} {
		s.set(broken)
		s.wantListKept(t, a.Node, both)
		// One lookup that spanned two broken zones would be a sound answer with half the records.
		s.set(zone{addrs: whole})
		s.wantListKept(t, a.Node, both)
	}
	s.set(zone{addrs: map[string][]netip.Addr{domain: ips("127.0.0.1", "127.0.0.2")}})
	awaitList(t, a.Node, "b@127.0.0.2")
}

func TestServiceRecordsOfRealSockets(t *testing.T) {
	s := startServer(t)
	z := zone{addrs: map[string][]netip.Addr{}, services: map[string][]*net.SRV{}}
	var nodes []*earshot.Node
	for i := range 3 {
		n, err := earshot.New(fmt.Sprint("web-", i), secret, earshot.WithListenAddr("127.0.0.1:0"))
		must(t, err)
		t.Cleanup(func() { n.Close() })
		// The targets of a Deployment say nothing of the pods' names.
		target := fmt.Sprintf("10-0-0-%d.%s", i, domain)
		z.addrs[target] = ips("127.0.0.1")
		z.services[service] = append(z.services[service], &net.SRV{Target: target, Port: netip.MustParseAddrPort(n.Addr().String()).Port()})
		nodes = append(nodes, n)
		follow(t, n, service, s.options()...)
	}
	s.set(z)
	for _, n := range nodes {
		await(t, "two peers", func() bool { return len(n.Peers()) == 2 })
		must(t, n.WaitReady(t.Context()))
	}
	const all = "web-1@127.0.0.1 web-2@127.0.0.1"
	for _, broken := range []zone{
		{},
		{services: z.services},
		{services: map[string][]*net.SRV{service: {{Target: ".", Port: port}}}},
		{failing: map[dnsmessage.Type]bool{dnsmessage.TypeSRV: true}},
	} {
		s.set(broken)
		s.wantListKept(t, nodes[0], all)
	}
}

func TestAnswerThatIsTruncatedOverUDP(t *testing.T) {
	s, w := startServer(t), newWorld(t)
	z := zone{addrs: map[string][]netip.Addr{}, services: map[string][]*net.SRV{}}
	var want []string
	for i := range 40 {
		target, ip := fmt.Sprintf("db-%02d.%s", i, domain), fmt.Sprint("127.0.0.", i+1)
		z.addrs[target], z.services[service] = ips(ip), append(z.services[service], &net.SRV{Target: target, Port: port})
		want = append(want, fmt.Sprintf("db-%02d@%s", i, ip))
	}
	s.set(z)
	n := w.start("db-00", "127.0.0.1").Node
	follow(t, n, service, s.options()...)
	all := strings.Join(slices.Delete(want, 0, 1), " ")
	awaitList(t, n, all)
	if _, overTCP := s.counts(); overTCP == 0 {
		t.Error("no answer was truncated")
	}
	s.tcp.Close()
	s.wantListKept(t, n, all)
}

func TestAddressChanges(t *testing.T) {
	for _, name := range []string{fmt.Sprint(domain, ":", port), service} {
		s, w := startServer(t), newWorld(t)
		serve := func(ip string) {
			s.set(zone{
				addrs:    map[string][]netip.Addr{domain: ips("127.0.0.1", ip), "a." + domain: ips("127.0.0.1"), "b." + domain: ips(ip)},
				services: map[string][]*net.SRV{service: {{Target: "a." + domain, Port: port}, {Target: "b." + domain, Port: port}}},
			})
		}
		a := w.start("a", "127.0.0.1")
		follow(t, a.Node, name, s.options()...)
		for _, ip := range []string{"127.0.0.2", "127.0.0.3", "::1"} {
			b := w.start("b", ip, earshot.WithPeers(earshot.Peer{ID: "a"})) // it cannot dial
			serve(ip)
			awaitList(t, a.Node, "b@"+ip)
			await(t, "a link to "+ip, func() bool { return b.Stats().Schedule.Links == 1 })
			must(t, b.Close())
		}
	}
}
