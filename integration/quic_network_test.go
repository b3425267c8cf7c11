package integration

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/internal/lab/memnet"
)

func TestQUICNodeThatCanOnlyDialOut(t *testing.T) {
	for _, id := range []string{"a", "z"} { // on either side of the gateway's ID
		inLab(t, func(_ *testing.T, l *lab) {
			edge, gateway, inner := l.node(id), l.node("gateway"), l.node("inner")
			// Its firewall lets in only replies, for 30 s after the last packet out.
			var lastOut time.Time
			l.setRoute(func(from, to netip.AddrPort) memnet.Path {
				if from == edge.addr {
					lastOut = time.Now()
				}
				return memnet.Path{Delay: labPath.Delay, Cut: to == edge.addr && time.Since(lastOut) > 30*time.Second}
			})
			l.must(gateway.SetPeers(earshot.Peer{ID: id}, inner.peer()))
			l.must(inner.SetPeers(gateway.peer()))
			l.must(edge.SetPeers(gateway.peer()))
			l.exchange(time.Second, 10, edge, gateway, inner)
			time.Sleep(2 * time.Minute)
			l.exchange(100*time.Millisecond, 10, edge, gateway, inner)
		})
	}
}

func TestQUICFirewalledEdge(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		a, b, c := l.node("a"), l.node("b"), l.node("c")
		l.setRoute(func(from, to netip.AddrPort) memnet.Path {
			return memnet.Path{Delay: labPath.Delay, Cut: from != c.addr && to != c.addr}
		})
		l.mesh(a, b, c)
		l.exchange(5*time.Second, 10, a, b, c)
		for range 10 {
			time.Sleep(3 * time.Second)
			l.exchange(100*time.Millisecond, 10, a, b, c)
		}
		if got := a.about("b"); got.State != earshot.PeerRelayed || got.Via != "c" {
			t.Errorf("a says of b: %+v", got)
		}
	})
}

func TestQUICNobodyDialsANonPeer(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		const size = 8
		var ring []*labNode
		for i := range size {
			ring = append(ring, l.node(fmt.Sprint(i)))
		}
		for i, n := range ring {
			l.must(n.SetPeers(ring[(i+1)%size].peer(), ring[(i+size-1)%size].peer()))
		}
		l.exchange(time.Second, 10, ring...)
		l.must(ring[0].Broadcast(t.Context(), "news", []byte("hello")))
		ring[4].kill() // a shortcut would now help
		time.Sleep(time.Minute)
		for i, a := range ring {
			for j, b := range ring[:i] {
				if peers := i-j == 1 || i-j == size-1; peers != (l.between(a, b) > 0) {
					t.Errorf("%d packets between %d and %d", l.between(a, b), i, j)
				}
			}
		}
	})
}

func TestQUICLossAndReordering(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "barbell:8", earshottest.WithLoss(0.2), earshottest.WithDelay(2*time.Millisecond, 10*time.Millisecond))
		streams := startStreams(t, c.Nodes(), 20, 2000, 200*time.Millisecond)
		for round := range uint64(10) {
			checkedRound(t, round, time.Minute, 5000, c.Nodes())
		}
		streams()
	})
}

func TestQUICSmallMTU(t *testing.T) {
	for _, mtu := range []int{1232, 1200} {
		inLab(t, func(_ *testing.T, l *lab) {
			l.setPath(memnet.Path{Delay: labPath.Delay, MTU: mtu})
			a, b := l.node("a"), l.node("b")
			l.mesh(a, b)
			l.exchange(100*time.Millisecond, 10, a, b)
			l.exchange(time.Second, 500_000, a, b)
		})
	}
}

func TestQUICOverIPv6(t *testing.T) {
	var nodes []*earshot.Node
	var peers []earshot.Peer
	for _, id := range []string{"a", "b"} {
		conn, err := net.ListenPacket("udp6", "[::1]:0")
		if err != nil {
			t.Skipf("no IPv6 loopback: %v", err)
		}
		defer conn.Close()
		n, err := earshot.New(id, earshot.WithPacketConn(conn), earshot.WithSecret(labSecret))
		if err != nil {
			t.Fatal(err)
		}
		defer n.Close()
		nodes, peers = append(nodes, n), append(peers, earshot.Peer{ID: id, Addr: n.Addr().String()})
	}
	for _, n := range nodes {
		if err := n.SetPeers(peers...); err != nil {
			t.Fatal(err)
		}
	}
	checkedRound(t, 1, time.Minute, 100_000, nodes)
}

// labResolver gives whatever answer it was last told to.
type labResolver struct {
	mu     sync.Mutex
	answer []netip.Addr
}

func (r *labResolver) set(answer ...netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.answer = answer
}

func (r *labResolver) LookupNetIP(context.Context, string, string) ([]netip.Addr, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.answer == nil {
		return nil, errors.New("no such host")
	}
	return r.answer, nil
}

func TestQUICNameIsResolvedAfresh(t *testing.T) {
	inLab(t, func(_ *testing.T, l *lab) {
		var dns labResolver
		a := l.node("a", earshot.WithResolver(&dns), earshot.WithPeers(earshot.Peer{ID: "b", Addr: "b.example:7000"}))
		b := l.node("b", earshot.WithPeers(earshot.Peer{ID: "a"}))
		time.Sleep(3 * time.Second)
		l.wantReason(a, "b", "no such host")
		dns.set(l.freshAddr().Addr())
		time.Sleep(6500 * time.Millisecond) // a failing name's pause, a redial's, and the dial
		l.wantReason(a, "b", "no answer")
		dns.set(b.addr.Addr())
		l.exchange(4*time.Second, 10, a, b)
	})
}

func TestQUICRemovedPeerIsNeverDialledAgain(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		a, b, c := l.node("a"), l.node("b"), l.node("c")
		l.must(a.SetPeers(b.peer(), c.peer()))
		l.must(b.SetPeers(earshot.Peer{ID: "a"}))
		l.must(c.SetPeers(earshot.Peer{ID: "a"}))
		l.exchange(time.Second, 10, a, b, c)
		c.kill()
		time.Sleep(6 * time.Second) // b is linked, and c is being redialled
		l.must(a.SetPeers())
		time.Sleep(100 * time.Millisecond)
		l.wantReason(b, "a", "does not list")
		before := l.between(a, b) + l.between(a, c)
		time.Sleep(5 * time.Minute)
		if sent := l.between(a, b) + l.between(a, c) - before; sent != 0 {
			t.Errorf("%d packets after the removal", sent)
		}
	})
}

func TestQUICHubOf300(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		hub := l.node("hub")
		nodes := []*labNode{hub}
		var spokes []earshot.Peer
		for i := range 300 {
			nodes = append(nodes, l.node(fmt.Sprint("spoke", i)))
			spokes = append(spokes, earshot.Peer{ID: nodes[i+1].ID()})
		}
		l.must(hub.SetPeers(spokes...))
		for _, n := range nodes[1:] {
			l.must(n.SetPeers(hub.peer()))
		}
		l.exchange(3*time.Second, 10, nodes...)
		if got := hub.Stats().LinksOpened; got != 300 {
			t.Errorf("the hub opened %d links", got)
		}
	})
}

// To a node, a starved processor looks like a very slow network. Given a link
// timeout to match, it must wait for its handshakes and not start more.
func TestQUICSlowStartMakesNoDialStorm(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "clique:24", earshottest.WithDelay(2*time.Second, 0),
			earshottest.WithOptions(earshot.WithLinkTimeout(2*time.Minute)))
		time.Sleep(3 * time.Second) // no round trip has ended yet
		for _, n := range c.Nodes() {
			if dials := n.Stats().Dials; dials != 1 {
				t.Fatalf("%s has made %d dials", n.ID(), dials)
			}
		}
		checkedRound(t, 1, 5*time.Minute, 10, c.Nodes())
	})
}

func TestQUICTenIdleMinutes(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		a, b := l.node("a"), l.node("b")
		l.mesh(a, b)
		l.exchange(time.Second, 10, a, b)
		for _, pair := range [][2]*labNode{{a, b}, {b, a}} {
			sub, err := pair[1].Subscribe(pair[0].ID())
			l.must(err)
			time.Sleep(10 * time.Minute)
			ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
			l.must(pair[0].Broadcast(ctx, pair[0].ID(), []byte("awake")))
			_, err = sub.Next(ctx)
			cancel()
			l.must(err)
		}
		l.exchange(20*time.Millisecond, 10, a, b)
		if got := a.Stats().LinksOpened; got != 1 {
			t.Errorf("%d links were opened", got)
		}
	})
}
