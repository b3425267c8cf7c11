package integration

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
)

var anyGuest = earshot.WithGuests(func(string) bool { return true })

// guestOf starts a node that lists the hosts.
func (l *lab) guestOf(id string, hosts ...*labNode) *labNode {
	var opts []earshot.Option
	for _, host := range hosts {
		opts = append(opts, earshot.WithPeers(host.peer()))
	}
	return l.node(id, opts...)
}

// wantAllInTouch checks that each node gets a request and a broadcast from every other.
func (l *lab) wantAllInTouch(within time.Duration, nodes ...*labNode) {
	l.t.Helper()
	for _, n := range nodes {
		l.wantAnswersFrom(n, nodes)
	}
	l.wantAllHeard(within, nodes...)
}

func (l *lab) wantAllHeard(within time.Duration, nodes ...*labNode) {
	l.t.Helper()
	l.round++
	ctx, topic := endsAfter(l.t, within), fmt.Sprint("topic", l.round)
	var subs []*earshot.Subscription
	for _, n := range nodes {
		sub, err := n.Subscribe(topic)
		l.must(err)
		subs = append(subs, sub)
	}
	for _, n := range nodes {
		l.must(n.Broadcast(ctx, topic, nil))
	}
	for i, sub := range subs {
		for heard := range nodes {
			if _, err := sub.Next(ctx); err != nil {
				l.t.Fatalf("%s has heard %d of %d nodes: %v", nodes[i].ID(), heard, len(nodes), err)
			}
		}
	}
}

// gather runs a round, and checks that each node gets the payloads of just these.
func (l *lab) gather(within time.Duration, nodes ...*labNode) {
	l.t.Helper()
	l.round++
	var plain []*earshot.Node
	for _, n := range nodes {
		plain = append(plain, n.Node)
	}
	l.must(gatherAll(endsAfter(l.t, within), plain, l.round, tagged("gather")))
}

func TestGuestsCarryBroadcastsAndRequests(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		// Only the bridge joins a dense cluster to a pair.
		left, right := l.settledMesh(6, anyGuest, earshot.WithDirectLimit(2)), []*labNode{l.node("r0", anyGuest), l.node("r1")}
		l.mesh(right...)
		guests := []*labNode{l.guestOf("bridge", left[0], right[0]), l.guestOf("leaf", left[5])}
		for _, g := range guests {
			l.must(g.WaitReady(endsAfter(t, 100*time.Millisecond)))
		}
		l.wantAllInTouch(time.Second, slices.Concat(left, right, guests)...)
		time.Sleep(20 * time.Second)
		l.wantAllInTouch(time.Second, slices.Concat(left, right, guests)...)
		for _, g := range guests {
			if s := g.Stats(); int(s.LinksOpened) != len(s.Peers) {
				t.Errorf("%s has had %d links to %d hosts", s.ID, s.LinksOpened, len(s.Peers))
			}
		}
	})
}

func TestRoundsDoNotWaitForAGuest(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		// The guest is the short way between the ends of a path.
		var path []*labNode
		for i := range 6 {
			path = append(path, l.node(fmt.Sprint("n", i), anyGuest))
		}
		for i, n := range path {
			var peers []earshot.Peer
			for _, other := range path[max(i-1, 0):min(i+2, len(path))] {
				peers = append(peers, other.peer())
			}
			l.must(n.SetPeers(peers...))
		}
		guest := l.guestOf("guest", path[0], path[5])
		l.must(guest.WaitReady(t.Context()))
		_, err := guest.Gather(endsAfter(t, time.Second), "its own", 1, nil)
		missingFrom(t, err, context.DeadlineExceeded)
		for range 2 {
			l.exchange(50*time.Millisecond, 10, path...)
			l.gather(100*time.Millisecond, path...)
			guest.conn.Freeze()
		}
	})
}

func TestGuestBecomesAPeerOnTheSameLink(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		host := l.node("host", anyGuest)
		guest := l.guestOf("guest", host)
		sub := subscribeNews(t, host.Node)
		mustHandle(t, host.Node, "slow", slowEcho(2*time.Second))
		l.must(guest.WaitReady(t.Context()))
		// Every kind of call is under way at the guest when the host lists it.
		ctx := endsAfter(t, 2100*time.Millisecond)
		var calls sync.WaitGroup
		for _, n := range []*labNode{guest, host} {
			for _, call := range []roundCall{(*earshot.Node).Exchange, (*earshot.Node).Gather} {
				calls.Go(func() {
					if got, err := call(n.Node, ctx, "r", 1, []byte(n.ID())); err != nil || len(got[host.ID()])+len(got[guest.ID()]) == 0 {
						t.Errorf("%s got %q: %v", n.ID(), got, err)
					}
				})
			}
			if n == guest {
				calls.Go(func() {
					if _, err := guest.Request(ctx, "host", "slow", nil); err != nil {
						t.Error(err)
					}
				})
				time.Sleep(time.Second)
				sendNews(t, guest.Node, "before")
				l.must(host.SetPeers(guest.peer()))
				sendNews(t, guest.Node, "after")
			}
		}
		calls.Wait()
		expectNews(t, sub, "guest/1/before", "guest/2/after")
		l.wantOneLink(host, guest)
	})
}

func TestNodesJoinByOneSeedAtOnce(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		limit := earshot.WithDirectLimit(scaled(3, 16))
		nodes := []*labNode{l.node("seed", anyGuest, limit)}
		for i := range scaled(10, 50) {
			nodes = append(nodes, l.node(fmt.Sprint("n", i), anyGuest, limit, earshot.WithPeers(nodes[0].peer())))
		}
		l.wantAllHeard(300*time.Millisecond, nodes...)
		// The lists grow as news of each member would make them, at each node in its own time.
		var all []earshot.Peer
		var lists sync.WaitGroup
		for _, n := range nodes {
			all = append(all, n.peer())
		}
		for i, n := range nodes {
			lists.Go(func() {
				time.Sleep(time.Duration(i%10) * 3 * time.Millisecond)
				for known := range all {
					if time.Sleep(time.Millisecond); n.SetPeers(all[:known+1]...) != nil {
						t.Error("SetPeers failed")
					}
				}
			})
		}
		lists.Wait()
		l.wantAllHeard(300*time.Millisecond, nodes...)
		l.exchange(time.Second, 10, nodes...)
		l.gather(time.Second, nodes...)
		for _, n := range nodes {
			if s := n.Stats(); len(s.Refusals)+len(s.Guests) > 0 {
				t.Errorf("%s refused %v, and has the guests %v", s.ID, s.Refusals, s.Guests)
			}
		}
		nodes[0].kill()
		l.mesh(nodes[1:]...)
		l.exchange(time.Second, 10, nodes[1:]...)
	})
}

func TestGuestsAreRefused(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		var host *labNode
		var stuck atomic.Int32
		release, started := make(chan struct{}), make(chan struct{})
		defer close(release)
		host = l.node("host", earshot.WithGuests(func(id string) bool {
			switch <-started; id {
			case "panics":
				panic("no such table")
			case "exits":
				runtime.Goexit()
			case "blocks":
				stuck.Add(1)
				<-release
			case "listed":
				return host.SetPeers(earshot.Peer{ID: id}) != nil
			}
			return id == "welcome" && host.Stats().ID == "host"
		}))
		close(started)
		closed := l.node("closed")
		reasons := map[*labNode]string{
			l.guestOf("unwanted", host): "does not list",
			l.guestOf("panics", host):   "WithGuests failed",
			l.guestOf("exits", host):    "WithGuests failed",
			l.guestOf("blocks", host):   "took too long to decide",
			l.guestOf("any", closed):    "does not list",
		}
		l.start("outsider", l.freshAddr(), earshot.WithPeers(host.peer()), earshot.WithSecret([]byte(strings.Repeat("x", 32))))
		for _, id := range []string{"welcome", "listed"} {
			l.must(l.guestOf(id, host).WaitReady(endsAfter(t, 20*time.Millisecond)))
		}
		time.Sleep(25 * time.Second)
		for guest, words := range reasons {
			l.wantReason(guest, guest.Peers()[0].ID, words)
		}
		for _, words := range []string{"does not accept it as a guest", "no such table", "wrong secret"} {
			if !strings.Contains(host.log.String(), words) {
				t.Errorf("the host has not logged %q", words)
			}
		}
		if links := host.Stats().LinksOpened + closed.Stats().LinksOpened; links != 2 || stuck.Load() != 1 {
			t.Errorf("there were %d links, and %d calls that blocked", links, stuck.Load())
		}
		within(t, time.Second, "Close", host.Close)
	})
	if _, err := earshot.New("a", loneOptions(earshot.WithGuests(nil))...); err == nil {
		t.Error("a nil function is accepted")
	}
}

func TestShutdownOnAGuestsLink(t *testing.T) {
	for _, hostLeaves := range []bool{false, true} {
		inLab(t, func(t *testing.T, l *lab) {
			stays := l.node("host", anyGuest)
			leaves := l.guestOf("guest", stays)
			time.Sleep(time.Second)
			if hostLeaves {
				stays, leaves = leaves, stays
			}
			sub := subscribeNews(t, stays.Node)
			if _, err := leaves.Gather(endsAfter(t, time.Second), "r", 1, nil); errors.Is(err, context.DeadlineExceeded) == hostLeaves {
				t.Errorf("%s's Gather: %v", leaves.ID(), err)
			}
			sendNews(t, leaves.Node, "last words")
			l.must(leaves.Shutdown(endsAfter(t, time.Second)))
			expectNews(t, sub, leaves.ID()+"/1/last words")
		})
	}
}

func TestPeerBecomesAGuestAndIsTurnedOut(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		var banned atomic.Bool
		host := l.node("host", earshot.WithGuests(func(string) bool { return !banned.Load() }))
		guest := l.guestOf("guest", host)
		sub := subscribeNews(t, host.Node)
		for i := range 5 {
			l.must(host.SetPeers(guest.peer()))
			l.exchange(2*time.Second, 10, host, guest)
			l.gather(time.Second, host, guest)
			sendNews(t, guest.Node, "as a peer")
			l.must(host.SetPeers())
			sendNews(t, guest.Node, "as a guest")
			l.exchange(time.Millisecond, 10, host)
			l.gather(time.Millisecond, host)
			expectNews(t, sub, fmt.Sprintf("guest/%d/as a peer", 3*i+1), fmt.Sprintf("guest/%d/as a guest", 3*i+2))
			l.wantAllInTouch(time.Second, host, guest)
		}
		banned.Store(true)
		l.must(host.SetPeers(guest.peer()))
		l.must(host.SetPeers())
		time.Sleep(10 * time.Second)
		if l.wantReason(guest, "host", "does not list"); host.Stats().Schedule.Links != 0 {
			t.Errorf("the guests are %+v", host.Stats().Guests)
		}
	})
}
