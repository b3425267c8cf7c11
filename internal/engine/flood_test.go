package engine_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	mib = 1 << 20
	// cacheBudget is the documented bound on other nodes' Exchange payloads.
	cacheBudget = 128 * mib
	// In these tests one member floods the engine, and another is honest.
	flooder, honest = "b", "c"
)

func heap() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

// flood runs an attack on an engine with two links. The engine must keep no more
// than the budget, and still complete a round with the honest member.
func flood(t *testing.T, budget int, attack func(r *rig)) *rig {
	t.Helper()
	cfg := engine.Defaults()
	cfg.LinkTimeout = 24 * time.Hour
	r := newRig(t, cfg, flooder, honest, "d")
	for _, id := range []string{flooder, honest} {
		r.link(id, 1)
		r.pass(time.Second)
		r.send(id, &wire.NodeInfos{Infos: []wire.NodeInfo{{Node: wire.KeyOf(id), ID: id, Incarnation: 1}}})
	}
	before := heap()
	attack(r)
	kept := heap() - before
	if t.Logf("keeps %.1f MiB", float64(kept)/mib); kept > budget {
		t.Errorf("that is over the budget of %d MiB", budget/mib)
	}

	r.send(honest, payloads("r", 7, wire.KeyOf(honest), []byte("hello")))
	c, err := r.Exchange(r.now, proto.Request{Name: "r", Round: 7, From: map[string]bool{honest: true}})
	if err != nil {
		t.Fatal(err)
	}
	// What a full cache has dropped is to be fetched at once.
	r.pass(50 * time.Millisecond)
	for _, f := range r.read(honest) {
		if fetch, ok := f.(*wire.Fetch); ok && fetch.Name == "r" && fetch.Round == 7 {
			r.send(honest, payloads("r", 7, wire.KeyOf(honest), []byte("hello")))
		}
	}
	if out := c.End(); string(out.Payloads[honest]) != "hello" {
		t.Errorf("afterwards a round with the honest member ends as %+v", out)
	}
	return r
}

func (r *rig) wantRefused(cause string) {
	r.t.Helper()
	if err := r.closed[flooder]; !errors.Is(err, proto.ErrProtocol) || !strings.Contains(err.Error(), cause) {
		r.t.Errorf("the link was closed with %v; want a violation, with %q", err, cause)
	}
}

func payloads(name string, round uint64, node wire.Key, payload []byte) *wire.Payloads {
	return &wire.Payloads{Name: name, Round: round, Items: []wire.Item{{Node: node, Payload: payload}}}
}

// strangers returns the nth batch of keys that belong to no node, ascending.
func strangers(batch, size int) []wire.Key {
	keys := make([]wire.Key, size)
	for i := range keys {
		keys[i] = wire.Key(batch*size + i + 1)
	}
	return keys
}

func routes(nodes []wire.Key, hops byte) *wire.Routes {
	return &wire.Routes{Nodes: nodes, Hops: bytes.Repeat([]byte{hops}, len(nodes))}
}

func longName(i int) string { return strings.Repeat("n", wire.MaxName-10) + strconv.Itoa(i) }

func TestEndlessNames(t *testing.T) {
	key := wire.KeyOf(flooder)
	for name, c := range map[string]struct {
		frames, budget int
		frame          func(name string) wire.Frame
	}{
		"empty payloads": {40_000, 24 * mib, func(name string) wire.Frame { return payloads(name, 0, key, nil) }},
		"large payloads": {400, cacheBudget + 4*mib, func(name string) wire.Frame { return payloads(name, 0, key, make([]byte, mib)) }},
		"fetches":        {40_000, 24 * mib, func(name string) wire.Frame { return &wire.Fetch{Name: name, Nodes: []wire.Key{wire.KeyOf("d")}} }},
	} {
		t.Run(name, func(t *testing.T) {
			flood(t, c.budget, func(r *rig) {
				r.send(flooder, &wire.Follow{Start: []wire.Key{wire.KeyOf("d")}})
				for i := range c.frames {
					r.send(flooder, c.frame(longName(i)))
				}
			})
		})
	}
}

func TestRoundsFarInTheFuture(t *testing.T) {
	flood(t, mib, func(r *rig) {
		for i := range uint64(20_000) {
			r.send(flooder, payloads("r", math.MaxUint64-i, wire.KeyOf(flooder), make([]byte, 1<<10)))
			r.send(flooder, &wire.Fetch{Name: "r", Round: 1<<40 + i, Nodes: []wire.Key{wire.KeyOf(self)}})
		}
		if rounds, _ := r.Rounds(); rounds > proto.KeptRounds {
			t.Errorf("keeps %d rounds of one name", rounds)
		}
	})
}

// A payload is charged for by its length, so it must not keep its frame alive.
func TestSmallPayloadsInLargeFrames(t *testing.T) {
	for name, encode := range map[string]func(f *wire.Payloads) []byte{
		"beside an item that is dropped": func(f *wire.Payloads) []byte {
			f.Items = append(f.Items, wire.Item{Node: 1, Payload: make([]byte, mib)})
			return wire.Append(nil, f)
		},
		"before a field that is skipped": func(f *wire.Payloads) []byte {
			b := wire.Append(nil, f)
			b[0]++
			return slices.Concat(b, []byte{0xc6, 0, mib >> 16, 0, 0}, make([]byte, mib))
		},
	} {
		t.Run(name, func(t *testing.T) {
			flood(t, mib, func(r *rig) {
				for i := range 50 {
					if err := r.feed(flooder, encode(payloads(longName(i), 0, wire.KeyOf(flooder), []byte{1}))); err != nil {
						t.Fatal(err)
					}
				}
			})
		})
	}
}

// A round that a call waits for is never dropped to make room.
func TestEndlessPayloadsToRelayInAnOpenRound(t *testing.T) {
	flood(t, 2*cacheBudget+4*mib, func(r *rig) {
		if _, err := r.Exchange(r.now, proto.Request{Name: "open"}); err != nil {
			t.Fatal(err)
		}
		nodes, relayed := strangers(0, 400), 0
		r.send(honest, &wire.Follow{Start: nodes})
		for _, node := range nodes {
			r.send(flooder, payloads("open", 0, node, make([]byte, mib)))
			for _, f := range r.read(honest) {
				if p, ok := f.(*wire.Payloads); ok && p.Items[0].Node == node {
					relayed++
				}
			}
		}
		if relayed != len(nodes) {
			t.Errorf("%d of %d payloads were passed on", relayed, len(nodes))
		}
	})
}

func TestEndlessRoutes(t *testing.T) {
	flood(t, 16*mib, func(r *rig) {
		for batch := range 5 {
			r.send(flooder, routes(strangers(batch, wire.MaxKeys), 1))
		}
		r.send(honest, routes([]wire.Key{wire.KeyOf("d")}, 1))
		if n, way := r.Plan().Routes, r.Status(wire.KeyOf("d")); n > wire.MaxKeys || way.Via != honest {
			t.Errorf("has %d routes, and reaches a peer as %+v", n, way)
		}
	})
}

func TestRouteChangesBeyondOneFrameAreAllPassedOn(t *testing.T) {
	flood(t, 32*mib, func(r *rig) {
		const size = wire.MaxKeys - 100
		told := map[wire.Key]bool{}
		listen := func() {
			r.pass(time.Second)
			for _, f := range r.read(honest) {
				if news, ok := f.(*wire.Routes); ok {
					if news.Reset {
						clear(told)
					}
					for i, node := range news.Nodes {
						told[node] = news.Hops[i] != math.MaxUint8
					}
				}
			}
		}
		r.send(flooder, routes(strangers(0, size), 1))
		r.send(flooder, routes(strangers(0, 200), 3))
		listen()
		r.send(flooder, routes(strangers(0, size), 2))
		r.send(flooder, routes(strangers(0, 1000), math.MaxUint8))
		fresh := strangers(100, 1000)
		r.send(flooder, routes(fresh, 1))
		listen()
		if i := slices.IndexFunc(fresh, func(node wire.Key) bool { return !told[node] }); i >= 0 {
			t.Errorf("new route %d was never passed on", i)
		}
	})
}

func TestRouteOfNoHopsDoesNotPassForALink(t *testing.T) {
	flood(t, mib, func(r *rig) {
		r.send(flooder, routes([]wire.Key{wire.KeyOf("d")}, 0))
		if s := r.Status(wire.KeyOf("d")); s.State == engine.Linked {
			t.Errorf("a peer with no link is %+v", s)
		}
	})
}

func TestEndlessFollows(t *testing.T) {
	flood(t, 8*mib, func(r *rig) {
		r.send(flooder, &wire.Follow{Start: strangers(0, wire.MaxKeys)})
		r.send(flooder, &wire.Follow{Start: strangers(1, wire.MaxKeys)})
		r.pass(time.Second)
	}).wantRefused("follows too many")
}

// The member offers routes and follows them itself, so the engine follows back.
func TestEndlessChangesOfFollowsFromAMemberThatDoesNotRead(t *testing.T) {
	flood(t, mib, func(r *rig) {
		for batch := range 100 {
			nodes := strangers(batch, 1000)
			r.send(flooder, routes(nodes, 1))
			r.send(flooder, &wire.Follow{Start: nodes})
			r.pass(50 * time.Millisecond)
			r.send(flooder, &wire.Follow{Stop: nodes})
			r.send(flooder, routes(nodes, math.MaxUint8))
			r.pass(50 * time.Millisecond)
		}
	})
}

func TestEndlessPeerLists(t *testing.T) {
	flood(t, 10*mib, func(r *rig) {
		nodes := strangers(0, 40)
		r.send(flooder, &wire.Follow{Start: nodes})
		for i, node := range nodes {
			peerList := strangers(i, wire.MaxKeys)
			r.send(flooder, &wire.NodeInfos{Infos: []wire.NodeInfo{{Node: node, Digest: peerListDigest(peerList)}}})
			r.send(flooder, &wire.PeerList{Nodes: peerList})
		}
		r.send(flooder, &wire.PeerListRequest{Node: nodes[0]})
		r.pass(time.Second)
		if !slices.ContainsFunc(r.read(flooder), func(f wire.Frame) bool { _, ok := f.(*wire.PeerList); return ok }) {
			t.Error("the first peer list was not kept")
		}
	})
}

func peerListDigest(keys []wire.Key) uint64 {
	var b []byte
	for _, key := range keys {
		b = binary.BigEndian.AppendUint64(b, uint64(key))
	}
	return uint64(wire.KeyOf(string(b)))
}

func TestEndlessInfos(t *testing.T) {
	flood(t, mib, func(r *rig) {
		for version := range uint64(30_000) {
			r.send(flooder, &wire.NodeInfos{Infos: []wire.NodeInfo{{Node: wire.KeyOf("d"), ID: "d", Version: version, Digest: version}}})
		}
	})
}

func TestEndlessQuestionsFromAMemberThatDoesNotRead(t *testing.T) {
	for name, c := range map[string]struct {
		frames, budget int
		frame          func(i int) wire.Frame
	}{
		"heartbeats": {100_000, mib, func(int) wire.Frame { return &wire.Heartbeat{Echo: true} }},
		"restarts":   {20_000, mib, func(i int) wire.Frame { return &wire.Restarted{Node: wire.Key(i), Hops: 255} }},
		"calls":      {300, 12 * mib, func(i int) wire.Frame { return &wire.Gossip{Epoch: uint64(i)} }},
	} {
		t.Run(name, func(t *testing.T) {
			flood(t, c.budget+3*mib, func(r *rig) {
				r.send(flooder, routes(strangers(0, 20_000), 1)) // which each answer to a call lists
				for i := range c.frames {
					r.send(flooder, c.frame(i))
				}
			})
		})
	}
}

func TestEndlessFetchesFromAMemberThatDoesNotRead(t *testing.T) {
	flood(t, cacheBudget+(proto.KeptRounds+4)*mib, func(r *rig) {
		key := wire.KeyOf(honest)
		r.send(flooder, &wire.Follow{Start: []wire.Key{key}})
		for round := range uint64(300) {
			r.send(flooder, &wire.Fetch{Name: "big", Round: round, Nodes: []wire.Key{key}, Again: true})
			r.send(honest, payloads("big", round, key, make([]byte, mib)))
			r.send(flooder, &wire.PeerListRequest{Node: wire.KeyOf(self)})
		}
		if queued := r.Queued(flooder); queued < cacheBudget || queued > cacheBudget+2*mib {
			t.Errorf("%d bytes wait for the link", queued)
		}
	})
}

func TestEndlessRequests(t *testing.T) {
	request := func(i int, to string, size int) *wire.Request {
		return &wire.Request{ID: uint64(i), From: longName(i), To: to, Service: "s", Hops: 9, Payload: make([]byte, size)}
	}
	t.Run("whose answers it does not read", func(t *testing.T) {
		flood(t, mib, func(r *rig) {
			for i := range 2000 {
				r.send(flooder, request(i, self, 0))
			}
		}).wantRefused("more than 1024 open requests")
	})
	t.Run("from ever new nodes", func(t *testing.T) {
		flood(t, 3*mib, func(r *rig) {
			for i := range 20_000 {
				r.send(flooder, request(i, self, 0))
				r.read(flooder)
			}
		})
	})
	t.Run("for a handler that is stuck", func(t *testing.T) {
		flood(t, 134*mib, func(r *rig) {
			var replies []func([]byte, error)
			if _, err := r.Requests().Handle("s", func(_ string, _ []byte, reply func([]byte, error)) func() {
				replies = append(replies, reply)
				return func() {}
			}); err != nil {
				t.Fatal(err)
			}
			for i := range 300 {
				r.send(flooder, request(i, self, mib))
			}
			r.wantBusy(flooder)
		})
	})
	t.Run("for a link that answers without reading", func(t *testing.T) {
		flood(t, 5*mib, func(r *rig) {
			for i := range 20_000 {
				r.send(flooder, request(i, honest, 0))
				r.send(honest, &wire.Response{ID: uint64(i)})
				r.read(flooder)
			}
			r.send(flooder, request(0, honest, 0))
			r.wantBusy(flooder)
		})
	})
}

func (r *rig) wantBusy(id string) {
	r.t.Helper()
	if !slices.ContainsFunc(r.read(id), func(f wire.Frame) bool {
		answer, ok := f.(*wire.Response)
		return ok && answer.Status == wire.ReplyBusy
	}) {
		r.t.Error("no request was refused as busy")
	}
}

func TestEndlessPositions(t *testing.T) {
	flood(t, 24*mib, func(r *rig) {
		nodes := strangers(0, wire.MaxItems)
		r.send(flooder, routes(nodes, 1))
		r.send(honest, &wire.Follow{Start: nodes})
		r.pass(time.Second)
		infos, news := new(wire.NodeInfos), new(wire.Positions)
		for _, node := range nodes {
			infos.Infos, news.Positions = append(infos.Infos, wire.NodeInfo{Node: node}), append(news.Positions, wire.Position{Node: node})
		}
		r.send(flooder, infos)
		for i := range 120 {
			news.Name = longName(i)
			r.send(flooder, news)
			r.pass(time.Second)
			r.read(honest)
		}
	})
}

// A link that is far behind is still sent a lost payload, but a run of repeated
// fetches searches its queue only once.
func TestRepeatedFetchesBehindALongQueue(t *testing.T) {
	flood(t, 2*mib, func(r *rig) {
		key := wire.KeyOf(self)
		r.send(flooder, &wire.Follow{Start: []wire.Key{key}})
		r.call(1)
		r.call(2)
		r.read(flooder)
		for range 2000 {
			r.send(flooder, &wire.PeerListRequest{Node: key})
		}
		resent := func(round uint64) bool {
			before := r.Queued(flooder)
			r.send(flooder, &wire.Fetch{Name: "x", Round: round, Nodes: []wire.Key{key}, Again: true})
			return r.Queued(flooder) > before
		}
		first, second := resent(1), resent(2)
		r.pass(time.Second)
		if later := resent(2); !first || second || !later {
			t.Errorf("answered the first fetch: %t, the second: %t, and a later one: %t", first, second, later)
		}
	})
}

func TestChildThatKeepsJoiningIsGraftedByTheTimer(t *testing.T) {
	flood(t, 2*mib, func(r *rig) {
		r.send(flooder, &wire.Gather{Child: true})
		r.send(flooder, new(wire.Gather))
		const rounds = 300
		for i := range uint64(rounds) {
			r.send(honest, &wire.Gather{Parts: []wire.Part{{Name: "g", Round: i, Step: wire.PartOpen}}})
		}
		opened := func() (parts int) {
			for _, f := range r.read(flooder) {
				if f, ok := f.(*wire.Gather); ok {
					parts += len(f.Parts)
				}
			}
			return parts
		}
		r.send(flooder, &wire.Gather{Child: true})
		atOnce := opened()
		r.pass(time.Second)
		if later := opened(); atOnce != 0 || later != rounds {
			t.Errorf("%d rounds were opened at once and %d later", atOnce, later)
		}
	})
}
