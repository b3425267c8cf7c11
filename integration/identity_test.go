package integration

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/lab/memnet"
)

// settledMesh starts a full mesh, and waits until it has dropped its spare links.
func (l *lab) settledMesh(size int, opts ...earshot.Option) (nodes []*labNode) {
	for i := range size {
		nodes = append(nodes, l.node(fmt.Sprint("n", i), opts...))
	}
	l.mesh(nodes...)
	time.Sleep(6 * time.Second)
	return nodes
}

// another starts a process with the ID and the peers of a node, at a new address.
func (l *lab) another(n *labNode, opts ...earshot.Option) *labNode {
	return l.node(n.ID(), append(opts, earshot.WithPeers(n.Peers()...))...)
}

// wantAnswersFrom checks that the others' requests for a node's ID reach that very process.
func (l *lab) wantAnswersFrom(n *labNode, others []*labNode) {
	l.t.Helper()
	remove, err := n.Handle("who", func(context.Context, string, []byte) ([]byte, error) { return nil, nil })
	l.must(err)
	defer remove()
	ctx, cancel := context.WithTimeout(l.t.Context(), time.Second)
	defer cancel()
	for _, other := range others {
		if _, err := other.Request(ctx, n.ID(), "who", nil); err != nil {
			l.t.Fatalf("%s: %v", other.ID(), err)
		}
	}
}

func (l *lab) wantShutOut(n *labNode, by []*labNode) {
	l.t.Helper()
	if links := n.Stats().Schedule.Links; links != 0 {
		l.t.Errorf("the second %s has %d links", n.ID(), links)
	}
	l.wantReported(n, "duplicate ID")
	if !slices.ContainsFunc(by, func(n *labNode) bool { return strings.Contains(n.log.String(), "duplicate ID") }) {
		l.t.Error("nobody has reported the clash")
	}
}

func TestSecondProcessIsRefusedAtAnySize(t *testing.T) {
	for _, size := range []int{3, scaled(20, 40)} {
		inLab(t, func(t *testing.T, l *lab) {
			nodes := l.settledMesh(size)
			twin := l.another(nodes[0])
			for range 5 {
				time.Sleep(2 * time.Second)
				l.wantAnswersFrom(nodes[0], nodes[1:])
			}
			l.exchange(time.Second, 10, nodes...)
			if l.wantShutOut(twin, nodes); twin.Stats().LinksOpened != 0 {
				t.Errorf("among %d nodes, it has had a link", size)
			}
		})
	}
}

func TestOwnerKeepsItsIDThroughAnOutage(t *testing.T) {
	for _, size := range []int{3, 20} {
		t.Run(fmt.Sprint(size, " nodes"), func(t *testing.T) {
			inLab(t, func(t *testing.T, l *lab) {
				nodes := l.settledMesh(size)
				owner := nodes[0]
				cutOff := func() {
					l.setRoute(func(from, to netip.AddrPort) memnet.Path {
						return memnet.Path{Delay: labPath.Delay, Cut: from == owner.addr || to == owner.addr}
					})
				}
				cutOff()
				twin := l.another(owner)
				// The first outage could be a restart. By the others, the two have been seen together.
				for i, outage := range []int{1100, 3500, 3500, 3500} {
					cutOff()
					time.Sleep(time.Duration(outage) * time.Millisecond)
					l.setPath(labPath)
					time.Sleep(7 * time.Second)
					if twin.Stats().LinksOpened != 0 {
						t.Fatalf("the second process has had a link in outage %d", i)
					}
					l.wantAnswersFrom(owner, nodes[1:])
				}
				owner.kill()
				nodes[0] = twin
				l.exchange(15*time.Second, 10, nodes...)
			})
		})
	}
}

func TestSecondProcessDoesNotEndSlowLinks(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		owner := l.node("owner")
		l.setRoute(func(from, _ netip.AddrPort) memnet.Path {
			if from == owner.addr {
				return memnet.Path{Delay: 900 * time.Millisecond}
			}
			return labPath
		})
		nodes := append(l.settledMesh(19), owner)
		l.mesh(nodes...)
		time.Sleep(20 * time.Second)
		before := len(owner.log.String())
		twin := l.another(owner)
		time.Sleep(10 * time.Second)
		if log := owner.log.String()[before:]; strings.Contains(log, "reason=") {
			t.Errorf("the owner of the ID has lost links:\n%s", log)
		}
		l.wantShutOut(twin, nodes)
	})
}

func TestListedAddressWinsOverAnEarlierLink(t *testing.T) {
	inLab(t, func(_ *testing.T, l *lab) {
		// The listed one cannot dial, so only a's own check can find it.
		listed, a := l.node("b", earshot.WithPeers(earshot.Peer{ID: "a"})), l.node("a", earshot.WithPeers(earshot.Peer{ID: "b"}))
		stray := l.node("b", earshot.WithPeers(a.peer()))
		listed.conn.Freeze()
		l.must(a.SetPeers(listed.peer()))
		l.awaitLink(time.Second, a, stray)
		listed.conn.Thaw()
		time.Sleep(3 * time.Second)
		l.wantAnswersFrom(listed, []*labNode{a})
		l.wantShutOut(stray, []*labNode{a})
	})
}

func TestRestartAtANewAddressIsNoClash(t *testing.T) {
	for _, timeout := range []time.Duration{4 * time.Second, 2 * time.Minute} {
		inLab(t, func(t *testing.T, l *lab) {
			nodes := l.settledMesh(scaled(20, 40), earshot.WithLinkTimeout(timeout))
			for i := range scaled(2, 10) {
				nodes[i].kill()
				nodes[i] = l.another(nodes[i], earshot.WithLinkTimeout(timeout))
				began := time.Now()
				l.exchange(2*time.Second, 10, nodes...)
				t.Logf("back after %v", time.Since(began))
				l.mesh(nodes...)
				time.Sleep(4 * time.Second)
			}
			for _, n := range nodes {
				if log := n.log.String(); strings.Contains(log, "duplicate ID") {
					t.Fatalf("%s reported a clash:\n%s", n.ID(), log)
				}
			}
		})
	}
}

func TestSetPeersMovesAnID(t *testing.T) {
	for _, size := range []int{2, 20} {
		for _, canDial := range []bool{true, false} {
			inLab(t, func(_ *testing.T, l *lab) {
				nodes := l.settledMesh(size)
				old := nodes[0]
				if nodes[0] = l.another(old); !canDial {
					peers := old.Peers()
					for i := range peers {
						peers[i].Addr = ""
					}
					l.must(nodes[0].SetPeers(peers...))
				}
				time.Sleep(time.Second)
				for _, n := range nodes[1:] {
					peers := n.Peers()
					peers[0] = nodes[0].peer()
					l.must(n.SetPeers(peers...))
				}
				for range 3 {
					time.Sleep(2 * time.Second)
					l.wantAnswersFrom(nodes[0], nodes[1:])
				}
				l.exchange(time.Second, 10, nodes...)
				l.wantShutOut(old, nodes[1:])
			})
		}
	}
}

func TestNewNameForTheSameProcessKeepsItsLink(t *testing.T) {
	inLab(t, func(_ *testing.T, l *lab) {
		var dns labResolver
		nodes := l.settledMesh(2, earshot.WithResolver(&dns))
		for _, addr := range []netip.Addr{nodes[1].addr.Addr(), l.freshAddr().Addr()} {
			dns.set(addr)
			l.must(nodes[0].SetPeers(earshot.Peer{ID: "n1", Addr: fmt.Sprintf("at-%s.test:7000", addr)}))
			time.Sleep(10 * time.Second)
			l.wantOneLink(nodes...)
		}
	})
}

// An eventLog has the events that nodes have had since they first saw each peer.
type eventLog struct {
	mu     sync.Mutex
	states map[[2]string][]earshot.PeerState // by watcher and peer
}

func (e *eventLog) watch(t *testing.T, n *labNode) {
	go func() {
		seen := map[string]bool{}
		for p := range n.PeerEvents(t.Context()) {
			e.mu.Lock()
			if key := [2]string{n.ID(), p.ID}; seen[p.ID] {
				e.states[key] = append(e.states[key], p.State)
			}
			seen[p.ID] = true
			e.mu.Unlock()
		}
	}()
}

func TestEventsAreAboutThePeer(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		nodes := l.settledMesh(scaled(22, 40))
		events := eventLog{states: map[[2]string][]earshot.PeerState{}}
		for _, n := range nodes {
			events.watch(t, n)
		}
		gone := map[string]bool{}
		for i, stop := range []func(*labNode){
			(*labNode).kill,
			func(n *labNode) { l.must(n.Close()) },
			func(n *labNode) { l.must(n.Shutdown(t.Context())) },
			(*labNode).kill,
		} {
			time.Sleep(7 * time.Second)
			gone[nodes[i].ID()] = true
			stop(nodes[i])
		}
		time.Sleep(15 * time.Second)
		events.mu.Lock()
		defer events.mu.Unlock()
		for _, n := range nodes[len(gone):] {
			for _, p := range n.Peers() {
				states := events.states[[2]string{n.ID(), p.ID}]
				if down := slices.Index(states, earshot.PeerDown); gone[p.ID] && (down < 0 || down != len(states)-1) || !gone[p.ID] && down >= 0 {
					t.Errorf("%s saw %s (gone: %t) as %v", n.ID(), p.ID, gone[p.ID], states)
				}
			}
		}
	})
}
