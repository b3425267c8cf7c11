package integration

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/lab/memnet"
)

// A faultyConn is a socket whose next calls fail.
type faultyConn struct {
	net.PacketConn
	errno         syscall.Errno
	reads, writes atomic.Int64
}

func (c *faultyConn) ReadFrom(b []byte) (int, net.Addr, error) {
	if c.reads.Add(-1) >= 0 {
		return 0, nil, &net.OpError{Op: "read", Err: os.NewSyscallError("recvfrom", c.errno)}
	}
	return c.PacketConn.ReadFrom(b)
}

func (c *faultyConn) WriteTo(b []byte, to net.Addr) (int, error) {
	if c.writes.Add(-1) >= 0 {
		return 0, &net.OpError{Op: "write", Err: os.NewSyscallError("sendto", c.errno)}
	}
	return c.PacketConn.WriteTo(b, to)
}

func (l *lab) faultyNode(id string, errno syscall.Errno) (*labNode, *faultyConn) {
	addr := l.freshAddr()
	conn, err := l.network.Listen(addr)
	l.must(err)
	faulty := &faultyConn{PacketConn: conn, errno: errno}
	n := l.node(id, earshot.WithPacketConn(faulty))
	n.addr = addr
	return n, faulty
}

// await polls a condition, and returns how long it took to hold.
func (l *lab) await(within time.Duration, what string, holds func() bool) time.Duration {
	l.t.Helper()
	began := time.Now()
	for !holds() {
		if time.Since(began) > within {
			l.t.Fatalf("not within %v: %s", within, what)
		}
		time.Sleep(10 * time.Millisecond)
	}
	return time.Since(began)
}

func (l *lab) awaitLink(within time.Duration, a, b *labNode) time.Duration {
	l.t.Helper()
	return l.await(within, "a link", func() bool {
		return a.about(b.ID()).State == earshot.PeerLinked && b.about(a.ID()).State == earshot.PeerLinked
	})
}

func (l *lab) wantOneLink(nodes ...*labNode) {
	l.t.Helper()
	for _, n := range nodes {
		if s := n.Stats(); s.LinksOpened != 1 || s.Schedule.Links != 1 {
			l.t.Fatalf("%s has opened %d links and has %d; its log:\n%s", n.ID(), s.LinksOpened, s.Schedule.Links, &n.log)
		}
	}
}

func TestPassingSocketErrorsCostOnlyPackets(t *testing.T) {
	for _, errno := range []syscall.Errno{syscall.ENOBUFS, syscall.EPERM, syscall.ENETUNREACH, syscall.ECONNREFUSED, syscall.ENOMEM} {
		inLab(t, func(_ *testing.T, l *lab) {
			a, conn := l.faultyNode("a", errno)
			b := l.node("b")
			l.mesh(a, b)
			for _, failures := range []int64{0, 1, 5} {
				conn.writes.Store(failures)
				conn.reads.Store(4 * failures)
				l.exchange(3*time.Second, 10_000, a, b)
				time.Sleep(6 * time.Second)
			}
			l.wantOneLink(a, b)
		})
	}
}

func TestDialNamesTheErrorOfItsSends(t *testing.T) {
	inLab(t, func(_ *testing.T, l *lab) {
		a, conn := l.faultyNode("a", syscall.ENETUNREACH)
		conn.writes.Store(1 << 30)
		l.mesh(a, l.node("b"))
		time.Sleep(6 * time.Second)
		l.wantReason(a, "b", syscall.ENETUNREACH.Error())
	})
}

func TestDeadSocketStopsTheNode(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		a, conn := l.faultyNode("a", syscall.EBADF)
		l.mesh(a, l.node("b"))
		conn.reads.Store(1 << 30)
		select {
		case <-a.Done():
		case <-time.After(7 * time.Second):
			t.Fatal("the node is deaf, and has not stopped")
		}
		_, err := a.Request(t.Context(), "b", "echo", nil)
		if !errors.Is(err, net.ErrClosed) || !errors.Is(err, syscall.EBADF) || !errors.Is(a.Close(), syscall.EBADF) {
			t.Errorf("a call says %q, and Close %q", err, a.Close())
		}
		if log := a.log.String(); !strings.Contains(log, syscall.EBADF.Error()) {
			t.Errorf("the log does not say why:\n%s", log)
		}
	})
}

func TestRealSocketsDeadlinesAndClosing(t *testing.T) {
	for name, wrap := range map[string]func(*net.UDPConn) net.PacketConn{
		"raw":     func(c *net.UDPConn) net.PacketConn { return c },
		"wrapped": func(c *net.UDPConn) net.PacketConn { return &faultyConn{PacketConn: c} },
	} {
		t.Run(name, func(t *testing.T) {
			l := &lab{t: t}
			conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
			l.must(err)
			defer conn.Close()
			l.must(conn.SetDeadline(time.Now()))
			a, err := earshot.New("a", earshot.WithSecret(labSecret), earshot.WithPacketConn(wrap(conn)), earshot.WithPeers(earshot.Peer{ID: "b"}))
			l.must(err)
			defer a.Close()
			b, err := earshot.New("b", earshot.WithSecret(labSecret), earshot.WithListenAddr("127.0.0.1:0"),
				earshot.WithPeers(earshot.Peer{ID: "a", Addr: a.Addr().String()}))
			l.must(err)
			defer b.Close()
			for round := range uint64(2) {
				checkedRound(t, round, time.Minute, 100_000, []*earshot.Node{a, b})
				l.must(conn.SetDeadline(time.Now()))
			}
			l.must(conn.Close())
			<-a.Done()
			if err := a.SetPeers(); !errors.Is(err, net.ErrClosed) || !strings.Contains(err.Error(), "the socket failed") {
				t.Errorf("a call says %q", err)
			}
			l.must(a.Close())
		})
	}
}

// The host sends the mapped port's packets to the old inner address, until they have
// stopped for 30 s.
func TestStalePortMappingExpires(t *testing.T) {
	for _, id := range []string{"a", "z"} {
		for _, start := range []time.Duration{0, 25 * time.Second, 60 * time.Second} {
			inLab(t, func(t *testing.T, l *lab) {
				time.Sleep(start)
				dialler, m := l.node(id), l.node("m", earshot.WithPeers(earshot.Peer{ID: id}))
				l.must(dialler.SetPeers(m.peer()))
				l.awaitLink(time.Second, dialler, m)
				m.kill()
				stale, last := true, time.Now()
				l.setRoute(func(_, _ netip.AddrPort) memnet.Path {
					stale, last = stale && time.Since(last) < 30*time.Second, time.Now()
					return memnet.Path{Delay: labPath.Delay, Cut: stale}
				})
				m = l.start("m", m.addr, earshot.WithSecret(labSecret), earshot.WithPeers(earshot.Peer{ID: id}))
				t.Logf("linked after %v", l.awaitLink(3*time.Minute, dialler, m))
			})
		}
	}
}

func TestLongOutageHealsSoon(t *testing.T) {
	var worst time.Duration
	for _, timeout := range []time.Duration{4 * time.Second, 2 * time.Minute} {
		inLab(t, func(_ *testing.T, l *lab) {
			a, b := l.node("a", earshot.WithLinkTimeout(timeout)), l.node("b", earshot.WithLinkTimeout(timeout))
			l.mesh(a, b)
			for i := range scaled(8, 40) {
				l.setPath(memnet.Path{Cut: true})
				time.Sleep(2*timeout + 100*time.Second + time.Duration(i)*11300*time.Millisecond)
				l.setPath(labPath)
				worst = max(worst, l.awaitLink(5*time.Second, a, b))
			}
		})
	}
	t.Logf("healed within %v", worst)
}

// A countingResolver answers by a function of the number of lookups so far.
type countingResolver struct {
	answer func(ctx context.Context, host string, count int) ([]netip.Addr, error)
	mu     sync.Mutex
	counts map[string]int
}

func (r *countingResolver) LookupNetIP(ctx context.Context, _, host string) ([]netip.Addr, error) {
	return r.answer(ctx, host, r.add(host, 1))
}

func (r *countingResolver) add(host string, n int) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.counts == nil {
		r.counts = map[string]int{}
	}
	r.counts[host] += n
	return r.counts[host]
}

func TestSlowResolverYieldsALink(t *testing.T) {
	for _, delay := range []time.Duration{6 * time.Second, 30 * time.Second} {
		inLab(t, func(_ *testing.T, l *lab) {
			b := l.node("b", earshot.WithPeers(earshot.Peer{ID: "a"}))
			dns := &countingResolver{answer: func(ctx context.Context, _ string, _ int) ([]netip.Addr, error) {
				select {
				case <-time.After(delay):
					return []netip.Addr{b.addr.Addr()}, nil
				case <-ctx.Done():
					return nil, ctx.Err()
				}
			}}
			a := l.node("a", earshot.WithResolver(dns), earshot.WithPeers(earshot.Peer{ID: "b", Addr: "b.test:7000"}))
			l.awaitLink(delay+time.Second, a, b)
		})
	}
}

func TestFailingNameIsOneEventAndFewLookups(t *testing.T) {
	for name, fault := range map[string]func(host string, count int) error{
		"absent": func(host string, _ int) error {
			return &net.DNSError{Name: host, Err: "no such host", IsNotFound: true}
		},
		"server down": func(host string, count int) error {
			how := []string{"i/o timeout", "connection refused"}[count%2]
			return &net.DNSError{Name: host, Err: fmt.Sprintf("read udp 127.0.0.1:%d: %s", 40000+count, how)}
		},
		"another resolver": func(_ string, count int) error { return fmt.Errorf("query %d failed", count) },
	} {
		t.Run(name, func(t *testing.T) {
			inLab(t, func(t *testing.T, l *lab) {
				b := l.node("b", earshot.WithPeers(earshot.Peer{ID: "a"}))
				var mended atomic.Bool
				dns := &countingResolver{answer: func(_ context.Context, host string, count int) ([]netip.Addr, error) {
					if mended.Load() {
						return []netip.Addr{b.addr.Addr()}, nil
					}
					return nil, fault(host, count)
				}}
				a := l.node("a", earshot.WithResolver(dns), earshot.WithPeers(earshot.Peer{ID: "b", Addr: "b.test:7000"}))
				const span = 9 * time.Minute
				time.Sleep(span)
				lookups, lines := dns.add("b.test", 0), strings.Count(a.log.String(), "level=WARN")
				if t.Logf("%d lookups", lookups); lookups > int(span/(5*time.Second)) || lines != 1 {
					t.Errorf("%d lookups and %d warnings in %v", lookups, lines, span)
				}
				mended.Store(true)
				l.awaitLink(7500*time.Millisecond, a, b)
			})
		})
	}
}
