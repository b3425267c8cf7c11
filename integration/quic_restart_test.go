package integration

import (
	"context"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/lab/testca"
)

func TestQUICRestart(t *testing.T) {
	for _, tc := range []struct {
		name              string
		moves, cannotDial bool
	}{
		{name: "same address"},
		{name: "new address", moves: true},
		{name: "same address, and only its peers can dial", cannotDial: true},
	} {
		for _, downtime := range []time.Duration{0, 2500 * time.Millisecond, scaled(31*time.Second, 5*time.Minute)} {
			t.Run(fmt.Sprint(tc.name, " after ", downtime), func(t *testing.T) {
				inLab(t, func(_ *testing.T, l *lab) {
					a, m, z := l.node("a"), l.node("m"), l.node("z")
					l.mesh(a, m, z)
					l.exchange(time.Second, 10, a, m, z)
					m.kill()
					time.Sleep(downtime)
					addr, peers := m.addr, []earshot.Peer{a.peer(), z.peer()}
					if tc.moves {
						addr = l.freshAddr()
					}
					if tc.cannotDial {
						peers = []earshot.Peer{{ID: "a"}, {ID: "z"}}
					}
					m = l.start("m", addr, earshot.WithSecret(labSecret), earshot.WithPeers(peers...))
					l.exchange(2*time.Second, 10, a, m, z)
				})
			})
		}
	}
}

func TestQUICRestartWithCertificates(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		ca := testca.New(t)
		start := func(id string, addr netip.AddrPort) *labNode {
			return l.start(id, addr, earshot.WithTLS(ca.Config(id)))
		}
		a, m, z := start("a", l.freshAddr()), start("m", l.freshAddr()), start("z", l.freshAddr())
		l.mesh(a, m, z)
		l.exchange(time.Second, 10, a, m, z)
		// Each run has a new private key, so it cannot reset the old connections.
		for _, addr := range []netip.AddrPort{m.addr, l.freshAddr()} {
			m.kill()
			m = start("m", addr)
			l.must(m.SetPeers(a.peer(), z.peer()))
			l.exchange(2*time.Second, 10, a, m, z)
		}
	})
}

func TestQUICRestartAmongRelays(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		var nodes []*labNode
		for i := range 24 {
			nodes = append(nodes, l.node(fmt.Sprint(i)))
		}
		l.mesh(nodes...)
		l.exchange(2*time.Second, 10, nodes...)
		for i, addr := range []netip.AddrPort{nodes[0].addr, l.freshAddr()} {
			time.Sleep(5 * time.Second)
			old := nodes[i]
			if !relays(old.Node) {
				t.Fatalf("%s is linked to every peer", old.ID())
			}
			old.kill()
			nodes[i] = l.start(old.ID(), addr, earshot.WithSecret(labSecret), earshot.WithPeers(old.Peers()...))
			l.exchange(2*time.Second, 10, nodes...)
		}
	})
}

func TestQUICTwentyRestartsLeaveNoChurn(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		a, m, z := l.node("a"), l.node("m"), l.node("z")
		l.mesh(a, m, z)
		l.exchange(time.Second, 10, a, m, z)
		for range 20 {
			m.kill()
			m = l.start("m", m.addr, earshot.WithSecret(labSecret), earshot.WithPeers(a.peer(), z.peer()))
			l.exchange(2*time.Second, 10, a, m, z)
		}
		time.Sleep(5 * time.Second)
		dials := a.Stats().Dials + m.Stats().Dials + z.Stats().Dials
		time.Sleep(2 * time.Minute)
		l.exchange(20*time.Millisecond, 10, a, m, z)
		if more := a.Stats().Dials + m.Stats().Dials + z.Stats().Dials - dials; more != 0 {
			t.Errorf("%d dials after the last restart had settled", more)
		}
		// One link to the other survivor, and at most one to each of m's 21 runs.
		if got := max(a.Stats().LinksOpened, z.Stats().LinksOpened); got > 22 || m.Stats().LinksOpened != 2 {
			t.Errorf("a survivor opened %d links, and the last run of m %d", got, m.Stats().LinksOpened)
		}
	})
}

func TestQUICDeadLinkIsNoticed(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		a, b := l.node("a"), l.node("b")
		l.mesh(a, b)
		l.exchange(time.Second, 10, a, b)
		if got := a.about("b").State; got != earshot.PeerLinked {
			t.Fatalf("b is %v", got)
		}
		b.kill()
		time.Sleep(5 * time.Second)
		if got := a.about("b"); got.State == earshot.PeerLinked || got.Reason == "" {
			t.Errorf("after 5 s, b is %+v", got)
		}
	})
}

func TestQUICCloseIsNoticedAtOnce(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		a, b := l.node("a"), l.node("b")
		l.mesh(a, b)
		l.exchange(time.Second, 10, a, b)
		// What b gave to a round reaches a, though b closes straight away.
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		done := make(chan error)
		go func() {
			_, err := a.Exchange(ctx, "last", 1, nil)
			done <- err
		}()
		time.Sleep(100 * time.Millisecond)
		_, err := b.Exchange(ctx, "last", 1, make([]byte, 200_000))
		l.must(err)
		l.must(b.Close())
		l.must(<-done)
		time.Sleep(10 * time.Millisecond)
		l.wantReason(a, "b", "shut down")
	})
}
