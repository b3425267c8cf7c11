package integration

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/lab/memnet"
	"github.com/earshot-go/earshot/internal/lab/testlog"
)

var labSecret = bytes.Repeat([]byte("s"), 32)

// scaled returns usual, or long when EARSHOT_LONG is 1.
func scaled[T any](usual, long T) T {
	if os.Getenv("EARSHOT_LONG") == "1" {
		return long
	}
	return usual
}

// A lab is a network in memory, in virtual time, for the cases that need more
// than earshottest offers: odd addresses, odd credentials and a packet trace.
type lab struct {
	t       *testing.T
	network *memnet.Network
	hosts   int
	round   uint64

	mu      sync.Mutex
	route   func(from, to netip.AddrPort) memnet.Path
	packets map[[2]netip.AddrPort]int
}

var labPath = memnet.Path{Delay: 2 * time.Millisecond}

func inLab(t *testing.T, test func(t *testing.T, l *lab)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		l := &lab{t: t, packets: make(map[[2]netip.AddrPort]int)}
		l.setPath(labPath)
		l.network = memnet.New(1, func(from, to netip.AddrPort) memnet.Path {
			l.mu.Lock()
			defer l.mu.Unlock()
			l.packets[[2]netip.AddrPort{from, to}]++
			return l.route(from, to)
		})
		test(t, l)
	})
}

// setRoute takes a function that is never called concurrently.
func (l *lab) setRoute(route func(from, to netip.AddrPort) memnet.Path) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.route = route
}

func (l *lab) setPath(p memnet.Path) {
	l.setRoute(func(_, _ netip.AddrPort) memnet.Path { return p })
}

// between counts the packets that two nodes have sent each other.
func (l *lab) between(a, b *labNode) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.packets[[2]netip.AddrPort{a.addr, b.addr}] + l.packets[[2]netip.AddrPort{b.addr, a.addr}]
}

func (l *lab) must(err error) {
	l.t.Helper()
	if err != nil {
		l.t.Fatal(err)
	}
}

func (l *lab) freshAddr() netip.AddrPort {
	l.hosts++
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, byte(l.hosts >> 8), byte(l.hosts)}), 7000)
}

type labNode struct {
	*earshot.Node
	addr netip.AddrPort
	conn *memnet.Conn
	log  testlog.Buffer
}

// node starts a node that has the lab's secret.
func (l *lab) node(id string, opts ...earshot.Option) *labNode {
	l.t.Helper()
	return l.start(id, l.freshAddr(), append(opts, earshot.WithSecret(labSecret))...)
}

func (l *lab) start(id string, addr netip.AddrPort, opts ...earshot.Option) *labNode {
	l.t.Helper()
	n := &labNode{addr: addr}
	var err error
	n.conn, err = l.network.Listen(addr)
	l.must(err)
	n.Node, err = earshot.New(id, append([]earshot.Option{
		earshot.WithPacketConn(n.conn),
		earshot.WithLogger(slog.New(slog.NewTextHandler(&n.log, nil))),
	}, opts...)...)
	l.must(err)
	l.t.Cleanup(n.kill)
	return n
}

func (n *labNode) kill() {
	n.conn.Close()
	n.Close()
}

func (n *labNode) peer() earshot.Peer { return earshot.Peer{ID: n.ID(), Addr: n.addr.String()} }

// about returns what Stats says of one peer.
func (n *labNode) about(id string) earshot.PeerStats {
	for _, p := range n.Stats().Peers {
		if p.ID == id {
			return p
		}
	}
	return earshot.PeerStats{}
}

// mesh makes each of the nodes list all the others.
func (l *lab) mesh(nodes ...*labNode) {
	l.t.Helper()
	var all []earshot.Peer
	for _, n := range nodes {
		all = append(all, n.peer())
	}
	for _, n := range nodes {
		l.must(n.SetPeers(all...))
	}
}

// exchange runs the next round on the nodes, and checks every result.
func (l *lab) exchange(within time.Duration, size int, nodes ...*labNode) {
	l.t.Helper()
	l.round++
	var plain []*earshot.Node
	for _, n := range nodes {
		plain = append(plain, n.Node)
	}
	checkedRound(l.t, l.round, within, size, plain)
}

// checkedRound runs one round on all the nodes at once. It fails the test
// unless each gets exactly its peers' payloads in time.
func checkedRound(t *testing.T, round uint64, within time.Duration, size int, nodes []*earshot.Node) {
	t.Helper()
	payload := func(id string) []byte {
		return append(bytes.Repeat([]byte(id[len(id)-1:]), size), fmt.Sprint(id, round)...)
	}
	ctx, cancel := context.WithTimeout(t.Context(), within)
	defer cancel()
	var wg sync.WaitGroup
	for _, n := range nodes {
		wg.Go(func() {
			want := make(map[string][]byte)
			for _, p := range n.Peers() {
				want[p.ID] = payload(p.ID)
			}
			got, err := n.Exchange(ctx, "lab", round, payload(n.ID()))
			if err != nil || !maps.EqualFunc(got, want, bytes.Equal) {
				t.Errorf("round %d: %s got %d of %d payloads, or wrong ones: %v", round, n.ID(), len(got), len(want), err)
			}
		})
	}
	wg.Wait()
	if t.Failed() {
		t.FailNow()
	}
}
