package integration

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
)

// recordEvents returns a function that lets some time pass, and checks the node's events since
// its last call. Each is wanted as "role state: the start of the reason".
func recordEvents(t *testing.T, n *labNode) (want func(after time.Duration, events ...string)) {
	var mu sync.Mutex
	var got []string
	go func() {
		for e := range n.PeerEvents(t.Context()) {
			if e.State != earshot.PeerConnecting {
				mu.Lock()
				got = append(got, fmt.Sprintf("%s %s: %s.", map[bool]string{false: "peer", true: "guest"}[e.Guest], e.State, e.Reason))
				mu.Unlock()
			}
		}
	}()
	return func(after time.Duration, events ...string) {
		t.Helper()
		time.Sleep(after)
		mu.Lock()
		defer mu.Unlock()
		if !slices.EqualFunc(got, events, strings.HasPrefix) {
			t.Errorf("%s's events are %q, want %q", n.ID(), got, events)
		}
		got = nil
	}
}

func TestEventsAndStatsOfAGuest(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		const moment = 100 * time.Millisecond
		host := l.node("host", anyGuest)
		guest := l.guestOf("guest", host)
		atHost, atGuest := recordEvents(t, host), recordEvents(t, guest)
		atHost(moment, "guest linked: .")
		atGuest(0, "peer linked: .")
		atGuest(3*time.Second, "peer linked: it does not list this node, and has it as a guest.")
		recordEvents(t, host)(moment, "guest linked: .")
		s := host.Stats()
		if len(s.Peers) != 0 || len(host.Peers()) != 0 || len(s.Guests) != 1 || !s.Schedule.Ready {
			t.Fatalf("the host's Stats: %+v", s)
		}
		if g := s.Guests[0]; g.ID != "guest" || g.Addr != guest.addr.String() || !g.Guest || g.State != earshot.PeerLinked || g.RTT == 0 {
			t.Errorf("the guest's Stats: %+v", g)
		}

		l.must(host.SetPeers(guest.peer()))
		atHost(moment, "peer linked: .")
		atGuest(0, "peer linked: .")
		if guests := host.Stats().Guests; len(guests) != 0 {
			t.Errorf("a peer is still a guest: %+v", guests)
		}
		l.must(host.SetPeers())
		atHost(moment, "peer removed: .", "guest linked: .")
		l.must(guest.SetPeers())
		atHost(moment, "guest down: it does not list this node")
		l.must(guest.SetPeers(host.peer()))
		atHost(moment, "guest linked: .")

		guest.kill()
		guest = l.another(guest)
		atHost(2*time.Second, "guest down: link replaced", "guest linked: .")
		guest.kill()
		atHost(6*time.Second, "guest down: nothing heard")
		if s := host.Stats(); len(s.Guests) != 0 || s.Schedule.Links != 0 || strings.Contains(host.log.String(), "WARN") {
			t.Errorf("the host is left with %+v, and has logged %s", s, host.log.String())
		}
	})
}

func TestGuestsRoundsNameTheHost(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		host := l.node("host", anyGuest)
		guest := l.guestOf("guest", host)
		for _, call := range []roundCall{(*earshot.Node).Exchange, (*earshot.Node).Gather} {
			if got, err := call(host.Node, t.Context(), "r", 1, []byte("for peers")); err != nil || got["guest"] != nil {
				t.Errorf("the host got %q: %v", got, err)
			}
			for _, opts := range [][]earshot.RoundOption{{earshot.FailFast()}, nil} {
				got, err := call(guest.Node, endsAfter(t, 2*time.Second), "r", 1, []byte("x"), opts...)
				if got["host"] != nil || errors.Is(err, earshot.ErrPeersDown) != (opts != nil) {
					t.Errorf("with %d options, the guest got %q: %v", len(opts), got, err)
				}
				wantWords(t, err, `missing "host"`)
				wantWords(t, err, "has it as a guest")
			}
		}
	})
}

func TestSecondProcessUnderAGuestsIDIsRefused(t *testing.T) {
	inLab(t, func(_ *testing.T, l *lab) {
		host := l.node("host", anyGuest)
		guest := l.guestOf("guest", host)
		time.Sleep(time.Second)
		twin := l.another(guest)
		time.Sleep(5 * time.Second)
		l.wantAnswersFrom(guest, []*labNode{host})
		l.wantShutOut(twin, []*labNode{host})
	})
}
