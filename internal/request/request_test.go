package request

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/earshot-go/earshot/internal/overlay"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// A network joins machines through the codec. Nodes are single letters.
type network struct {
	t     *testing.T
	now   proto.Time
	nodes map[string]*Machine
}

func newNetwork(t *testing.T, links ...string) *network {
	n := &network{t: t, nodes: map[string]*Machine{}}
	for _, l := range links {
		for _, id := range []string{l[:1], l[1:]} {
			if n.nodes[id] == nil {
				env := proto.Env{ID: id, Rand: rand.New(rand.NewPCG(1, uint64(id[0]))), Wake: func(string, wire.Lane) {}}
				n.nodes[id] = New(env)
			}
		}
		for _, ends := range [][2]string{{l[:1], l[1:]}, {l[1:], l[:1]}} {
			n.nodes[ends[0]].LinkUp(0, ends[1])
			n.nodes[ends[0]].links.Get(ends[1]).State.Drains = true
		}
	}
	n.now = timers.Unsettled
	return n
}

// route takes "ac" to "b" to mean that a reaches c through b.
func (n *network) route(routes map[string]string) {
	for ends, via := range routes {
		m, tree := n.nodes[ends[:1]], new(overlay.Tree)
		parent := m.links.Get(via).Link
		tree.Offer(parent).Place = overlay.Place{Routed: true, Seqno: 1}
		tree.Follow(0, nil, parent)
		m.overlay.SetTree(ends[1:], tree)
	}
}

func (n *network) run() {
	for moved := true; moved; {
		moved = false
		for _, id := range slices.Sorted(maps.Keys(n.nodes)) {
			m := n.nodes[id]
			for ; m.Deadline() <= n.now; moved = true {
				m.Tick(n.now)
			}
			for l := range m.links.All() {
				peer := l.ID
				for f := m.Next(n.now, peer, wire.LaneRequest); f != nil; f = m.Next(n.now, peer, wire.LaneRequest) {
					moved = true
					f, err := wire.Decode(wire.Append(nil, f))
					if err == nil {
						err = n.nodes[peer].Receive(n.now, id, f)
					}
					if err != nil {
						n.t.Fatal(err)
					}
				}
			}
		}
	}
}

// ask starts a request. The response is filled in when it comes.
func (n *network) ask(from, to string, payload []byte) (r *wire.Response, cancel func()) {
	r = new(wire.Response)
	return r, n.nodes[from].Start(n.now, to, "s", payload, func(got *wire.Response) {
		if r.ID != 0 {
			n.t.Error("a request was answered twice")
		}
		*r = *got
	})
}

func (n *network) expect(r *wire.Response, status wire.ReplyStatus, text string) {
	n.t.Helper()
	n.run()
	if r.ID == 0 || r.Status != status || !strings.Contains(r.Reason+string(r.Payload), text) {
		n.t.Errorf("got %+v, want status %d and %q", r, status, text)
	}
}

// idle checks that no request has left anything behind.
func (n *network) idle() {
	n.t.Helper()
	n.run()
	for id, m := range n.nodes {
		left := len(m.calls)
		for l := range m.links.All() {
			left += len(l.in) + len(l.out) + l.queued + len(l.seeks) + l.owedSeeks + len(l.reports)
		}
		for _, s := range m.services {
			left += len(s.running) + len(s.waiting) + s.queued
		}
		if left != 0 {
			n.t.Errorf("%s still holds state for requests", id)
		}
	}
}

// A desk is a service that answers when the test says so.
type desk struct {
	replies     []func([]byte, error)
	interrupted int
}

func (n *network) desk(id string) *desk {
	d := new(desk)
	_, err := n.nodes[id].Handle("s", func(_ string, _ []byte, reply func([]byte, error)) func() {
		d.replies = append(d.replies, reply)
		return func() { d.interrupted++ }
	})
	if err != nil {
		n.t.Fatal(err)
	}
	return d
}

func (d *desk) answer(payload []byte) {
	for len(d.replies) > 0 {
		reply := d.replies[0]
		d.replies = d.replies[1:]
		reply(payload, nil)
	}
}

func path(t *testing.T) *network {
	n := newNetwork(t, "ab", "bc", "cd")
	n.route(map[string]string{"ad": "b", "bd": "c"})
	return n
}

func TestTheAskedCanAskBackForAMinuteWithNoSearch(t *testing.T) {
	n := path(t)
	desks := map[string]*desk{"a": n.desk("a"), "d": n.desk("d")}
	ask := func(from, to string, searches int) {
		t.Helper()
		r, _ := n.ask(from, to, nil)
		n.run()
		desks[to].answer([]byte("here"))
		n.expect(r, wire.ReplyOK, "here")
		if got := len(n.nodes["b"].searches.seen.fresh); got != searches {
			t.Errorf("%d searches so far, want %d", got, searches)
		}
	}
	ask("a", "d", 0)
	ask("d", "a", 0)
	n.now += timers.Trail + 1
	ask("d", "a", 1)
	n.idle()
}

func TestASearchMendsAStaleTree(t *testing.T) {
	n := newNetwork(t, "ab", "bc", "bd", "de")
	n.route(map[string]string{"ae": "b", "be": "c", "de": "b"})
	r, _ := n.ask("a", "e", nil)
	n.expect(r, wire.ReplyNoHandler, "")
	n.idle()
}

func TestAnAnswerOverrulesASearchThatFailed(t *testing.T) {
	n := newNetwork(t, "ab", "ad", "ce")
	n.route(map[string]string{"ac": "b"})
	r, _ := n.ask("a", "c", nil)
	n.expect(r, wire.ReplyUnreachable, "found no route")
	for _, via := range []string{"b", "d"} {
		for _, ends := range [][2]string{{via, "c"}, {"c", via}} {
			n.nodes[ends[0]].LinkUp(n.now, ends[1])
			n.nodes[ends[0]].links.Get(ends[1]).State.Drains = true
		}
		r, _ = n.ask("a", "c", nil)
		n.run()
		n.now += timers.LastResend
		n.expect(r, wire.ReplyNoHandler, "")
		n.nodes[via].LinkDown(n.now, "c")
		n.nodes["c"].LinkDown(n.now, via)
	}
}

func TestASeekOfTooManyBytesIsRefused(t *testing.T) {
	b := newNetwork(t, "ab").nodes["b"]
	seek := &wire.Seek{ID: 1, To: "c", Also: slices.Repeat([]string{strings.Repeat("x", wire.MaxID)}, 20)}
	if err := b.Receive(0, "a", seek); !errors.Is(err, proto.ErrProtocol) {
		t.Error(err)
	}
}

func TestADeadLinkTellsBothEnds(t *testing.T) {
	n := path(t)
	d := n.desk("d")
	r, _ := n.ask("a", "d", nil)
	n.run()
	n.nodes["b"].LinkDown(0, "c")
	n.nodes["c"].LinkDown(0, "b")
	n.expect(r, wire.ReplyUnreachable, `from "b" to "c" went down`)
	if d.interrupted != 1 {
		t.Errorf("the server was interrupted %d times", d.interrupted)
	}
	d.answer(nil)
	n.idle()
}

func TestALoopIsCaught(t *testing.T) {
	n := newNetwork(t, "ab", "bc", "cd", "db")
	n.route(map[string]string{"az": "b", "bz": "c", "cz": "d", "dz": "b"})
	r, _ := n.ask("a", "z", nil)
	n.expect(r, wire.ReplyUnreachable, "found no route")
	n.idle()
}

func TestTheHopLimit(t *testing.T) {
	n := path(t)
	b := n.nodes["b"]
	if err := b.Receive(0, "a", &wire.Request{ID: 1, From: "a", To: "d"}); err != nil {
		t.Fatal(err)
	}
	r, _ := b.Next(0, "a", wire.LaneRequest).(*wire.Response)
	n.expect(r, wire.ReplyUnreachable, "hop limit")
}

func TestCallersWhoGiveUpDoNotPileUpWork(t *testing.T) {
	n := path(t)
	d := n.desk("d")
	for range 3 * maxOpen {
		r, cancel := n.ask("a", "d", []byte("x"))
		n.run()
		cancel()
		cancel()
		n.expect(r, wire.ReplyCanceled, "")
	}
	if len(d.replies) != maxRunning || d.interrupted != maxRunning {
		t.Errorf("%d started and %d were interrupted, want %d", len(d.replies), d.interrupted, maxRunning)
	}
	d.answer(nil)
	n.idle()
}

func TestQueuesAreBounded(t *testing.T) {
	large := make([]byte, wire.MaxRequest)
	for _, tc := range []struct {
		name, to          string
		request, response []byte
		fit               int
	}{
		{"requests on a link", "b", nil, nil, maxOpen},
		{"bytes on a link", "b", large, nil, maxQueued / len(large)},
		{"responses on a link", "b", nil, large, maxQueued / len(large)},
		{"requests at a service", "a", nil, nil, maxRunning + maxOpen},
		{"bytes at a service", "a", large, nil, maxRunning + maxQueued/len(large)},
	} {
		t.Run(tc.name, func(t *testing.T) {
			n := newNetwork(t, "ab")
			d := n.desk(tc.to)
			responses := make([]*wire.Response, tc.fit+1)
			for i := range responses {
				responses[i], _ = n.ask("a", tc.to, tc.request)
			}
			n.run()
			d.answer(tc.response)
			n.expect(responses[tc.fit-1], wire.ReplyOK, "")
			n.expect(responses[tc.fit], wire.ReplyBusy, "full")
			n.idle()
		})
	}
}

func TestAPeerThatBreaksTheLimitsLosesItsLink(t *testing.T) {
	b := newNetwork(t, "ab").nodes["b"]
	send := func(id int) error {
		return b.Receive(0, "a", &wire.Request{ID: uint64(id), From: strconv.Itoa(id), To: "b"})
	}
	for id := range maxOpen {
		if err := send(id); err != nil {
			t.Fatal(err)
		}
		if err := send(id); !errors.Is(err, proto.ErrProtocol) {
			t.Fatalf("a repeated ID: %v", err)
		}
	}
	if err := send(maxOpen); !errors.Is(err, proto.ErrProtocol) {
		t.Errorf("one request too many: %v", err)
	}
}
