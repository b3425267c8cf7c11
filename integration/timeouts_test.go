package integration

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/lab/memnet"
)

// chatter has a node send requests of a size to another, whatever becomes of them.
func (l *lab) chatter(from, to *labNode, size int) {
	var calls sync.WaitGroup
	l.t.Cleanup(calls.Wait)
	calls.Go(func() {
		for ctx := l.t.Context(); ctx.Err() == nil; time.Sleep(400 * time.Millisecond) {
			calls.Go(func() { _, _ = from.Request(ctx, to.ID(), "nobody", make([]byte, size)) })
		}
	})
}

func TestOutageDoesNotEndALink(t *testing.T) {
	cut := func(when func(from netip.AddrPort, a *labNode) bool) func(*lab, *labNode, memnet.Path, time.Duration) {
		return func(l *lab, a *labNode, path memnet.Path, d time.Duration) {
			l.setRoute(func(from, _ netip.AddrPort) memnet.Path { return memnet.Path{Delay: path.Delay, Cut: when(from, a)} })
			time.Sleep(d)
			l.setPath(path)
		}
	}
	for name, outage := range map[string]func(*lab, *labNode, memnet.Path, time.Duration){
		"lost":     cut(func(netip.AddrPort, *labNode) bool { return true }),
		"lost out": cut(func(from netip.AddrPort, a *labNode) bool { return from == a.addr }),
		"lost in":  cut(func(from netip.AddrPort, a *labNode) bool { return from != a.addr }),
		"held": func(_ *lab, a *labNode, _ memnet.Path, d time.Duration) {
			a.conn.Freeze()
			time.Sleep(d)
			a.conn.Thaw()
		},
	} {
		for _, delay := range []time.Duration{time.Millisecond, 100 * time.Millisecond} {
			for senders := range 3 {
				t.Run(fmt.Sprint(name, ", ", delay, ", senders ", senders), func(t *testing.T) {
					inLab(t, func(_ *testing.T, l *lab) {
						path, random := memnet.Path{Delay: delay}, rand.New(rand.NewPCG(1, uint64(senders)))
						l.setPath(path)
						a, b := l.node("a"), l.node("b")
						l.mesh(a, b)
						l.awaitLink(2*time.Second, a, b)
						// Enough to fill a congestion window, after which QUIC sends only its probes.
						for _, pair := range [][2]*labNode{{a, b}, {b, a}}[:senders] {
							l.chatter(pair[0], pair[1], 20_000)
						}
						for i := range scaled(4, 40) {
							time.Sleep(5*time.Second + time.Duration(random.Int64N(int64(time.Second))))
							outage(l, a, path, time.Duration([]int{3500, 2500, 3500, 1900}[i%4])*time.Millisecond)
						}
						time.Sleep(10 * time.Second)
						l.wantOneLink(a, b)
					})
				})
			}
		}
	}
}

func TestDeadLinkIsNoticedInTime(t *testing.T) {
	var worst time.Duration
	for i := range scaled(8, 80) {
		inLab(t, func(_ *testing.T, l *lab) {
			l.setPath(memnet.Path{Delay: []time.Duration{time.Millisecond, 100 * time.Millisecond}[i/2%2]})
			a, b := l.node("a"), l.node("b")
			if l.mesh(a, b); i%2 == 1 {
				l.chatter(b, a, 20_000)
			}
			time.Sleep(3*time.Second + time.Duration(i)*137*time.Millisecond)
			b.kill()
			worst = max(worst, l.await(5*time.Second, "b is down", func() bool { return a.about("b").State == earshot.PeerDown }))
		})
	}
	t.Logf("noticed within %v", worst)
}

func TestEndsWithDifferentTimeoutsStayLinked(t *testing.T) {
	for _, timeouts := range [][2]time.Duration{{100 * time.Millisecond, 4 * time.Second}, {10 * time.Minute, 4 * time.Second}, {time.Minute, 2 * time.Second}} {
		inLab(t, func(_ *testing.T, l *lab) {
			a, b := l.node("a", earshot.WithLinkTimeout(timeouts[0])), l.node("b", earshot.WithLinkTimeout(timeouts[1]))
			l.mesh(a, b)
			time.Sleep(30 * time.Second)
			l.wantOneLink(a, b)
		})
	}
}

func TestEachEndWaitsForItsOwnTimeout(t *testing.T) {
	const s = time.Second
	for _, c := range []struct{ own, other, want time.Duration }{
		{2 * s, 45 * s, 2 * s}, {9 * s, 4 * s, 9 * s}, {45 * s, 2 * s, 12 * s}, {120 * s, 10 * s, 30 * s},
	} {
		inLab(t, func(t *testing.T, l *lab) {
			a, b := l.node("a", earshot.WithLinkTimeout(c.own)), l.node("b", earshot.WithLinkTimeout(c.other))
			l.mesh(a, b)
			time.Sleep(10 * s)
			b.kill()
			beat := min(c.own, c.other) / 4
			took := l.await(c.want+beat, "the link ends", func() bool { return a.about("b").State != earshot.PeerLinked })
			if took < c.want-beat {
				t.Errorf("with %v here and %v there, the link ended after %v", c.own, c.other, took)
			}
		})
	}
}

func TestLongTimeoutDoesNotSlowTheLiving(t *testing.T) {
	long := earshot.WithLinkTimeout(2 * time.Minute)
	t.Run("a peer that cannot dial starts late and restarts", func(t *testing.T) {
		inLab(t, func(_ *testing.T, l *lab) {
			addr := l.freshAddr()
			a := l.node("a", long, earshot.WithPeers(earshot.Peer{ID: "b", Addr: addr.String()}))
			time.Sleep(14 * time.Second)
			for range 2 {
				b := l.start("b", addr, long, earshot.WithSecret(labSecret), earshot.WithPeers(earshot.Peer{ID: "a"}))
				l.awaitLink(2*time.Second, a, b)
				time.Sleep(3 * time.Second)
				b.kill()
			}
		})
	})
	t.Run("half of the peers are dead", func(t *testing.T) {
		inLab(t, func(t *testing.T, l *lab) {
			var nodes []*labNode
			for i := range 24 {
				if nodes = append(nodes, l.node(fmt.Sprint(i), long)); i >= 12 {
					nodes[i].kill()
				}
			}
			living := nodes[:12]
			for _, n := range living {
				var peers []earshot.Peer
				for _, p := range nodes {
					peers = append(peers, p.peer())
				}
				l.must(n.SetPeers(peers...))
			}
			t.Logf("in reach after %v", l.await(12*time.Second, "the living reach each other", func() bool { return inReach(living) }))
		})
	})
	t.Run("hubs and leaves", func(t *testing.T) {
		inLab(t, func(t *testing.T, l *lab) {
			// The middle nodes peel only after the leaves, and the hubs have called them by then.
			const hubs, middle, leaves = 18, 4, 6
			var nodes []*labNode
			for i := range hubs + middle + leaves {
				nodes = append(nodes, l.node(fmt.Sprint(i), long))
			}
			layer := func(i int) int { return min(i/hubs, 1) + i/(hubs+middle) }
			for i, n := range nodes {
				var peers []earshot.Peer
				for j, p := range nodes {
					if sum := layer(i) + layer(j); sum == 0 || sum == 3 || sum == 1 && (i+j)%hubs < 13 {
						peers = append(peers, p.peer())
					}
				}
				l.must(n.SetPeers(peers...))
			}
			began := time.Now()
			ctx, cancel := context.WithTimeout(t.Context(), 7*time.Second)
			defer cancel()
			for _, n := range nodes {
				l.must(n.WaitReady(ctx))
			}
			t.Logf("ready after %v", time.Since(began))
		})
	})
}

// inReach reports whether each of the nodes has all the others as linked or relayed.
func inReach(nodes []*labNode) bool {
	for _, n := range nodes {
		hops := map[string]int{n.ID(): 1}
		for _, p := range n.Stats().Peers {
			hops[p.ID] = p.Hops
		}
		for _, other := range nodes {
			if hops[other.ID()] == 0 {
				return false
			}
		}
	}
	return true
}
