package transport

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot/internal/lab/memnet"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// inBothOrders runs a test with each end as the one that chooses the link.
func inBothOrders(t *testing.T, test func(t *testing.T, w *world, x, y string)) {
	for _, ids := range [][2]string{{"a", "b"}, {"b", "a"}} {
		t.Run(ids[0]+ids[1], func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) { test(t, w, ids[0], ids[1]) })
		})
	}
}

func TestCrossedDialsMakeOneLink(t *testing.T) {
	for seed := range uint64(60) {
		synctest.Test(t, func(t *testing.T) {
			rng := rand.New(rand.NewPCG(seed, 0))
			w := newWorld(t, seed)
			w.path.Store(&memnet.Path{Delay: time.Millisecond, Jitter: 20 * time.Millisecond, Loss: 0.05 * float64(seed%2)})
			a, b := w.node(Config{ID: "a"}), w.node(Config{ID: "b"})
			var wg sync.WaitGroup
			for _, pair := range [][2]*node{{a, b}, {b, a}, {a, b}, {b, a}} {
				lag := time.Duration(rng.IntN(40)) * time.Millisecond
				wg.Go(func() {
					time.Sleep(lag)
					if err := pair[0].dial(pair[1]); err != nil {
						t.Errorf("seed %d: %v", seed, err)
					}
				})
			}
			wg.Wait()
			time.Sleep(5 * time.Second)
			for _, n := range []*node{a, b} {
				if n.upCount() != 1 || len(n.downs) != 0 || len(n.refused) != 0 {
					t.Fatalf("seed %d: %s saw %d ups, %d downs and %d refusals", seed, n.id, n.upCount(), len(n.downs), len(n.refused))
				}
			}
			a.send("b", wire.LaneRumor, []byte("hello"))
			<-b.got
		})
	}
}

func TestRestartReplacesTheLink(t *testing.T) {
	for name, limit := range map[string]time.Duration{"same address": 100 * time.Millisecond, "new address": time.Second} {
		t.Run(name, func(t *testing.T) {
			inBothOrders(t, func(t *testing.T, w *world, x, y string) {
				old, stayer := w.node(Config{ID: x, Incarnation: 1}), w.node(Config{ID: y})
				connect(t, old, stayer)
				old.conn.Close()
				cfg := Config{ID: x, Incarnation: 2}
				if name == "same address" {
					cfg.PacketConn = w.socketAt(old.Addr().String())
				}
				start := time.Now()
				reborn := w.node(cfg)
				must(t, reborn.dial(stayer))
				if took := time.Since(start); took > limit {
					t.Errorf("took %v, want at most %v", took, limit)
				}
				time.Sleep(100 * time.Millisecond)
				if got := stayer.link(x).Incarnation(); got != 2 || len(stayer.downs) != 1 {
					t.Errorf("linked to incarnation %d after %d downs", got, len(stayer.downs))
				}
			})
		})
	}
}

func TestRedialAfterALostClose(t *testing.T) {
	inBothOrders(t, func(t *testing.T, w *world, x, y string) {
		a, b := w.node(Config{ID: x}), w.node(Config{ID: y})
		connect(t, a, b)
		healthy := w.path.Swap(&memnet.Path{Cut: true})
		a.link(y).Close(errors.New("silent"))
		time.Sleep(time.Second)
		w.path.Store(healthy)
		connect(t, a, b)
		a.send(y, wire.LaneControl, []byte("hello"))
		<-b.got
	})
}

func TestSecondLiveNodeIsRefused(t *testing.T) {
	inBothOrders(t, func(t *testing.T, w *world, x, y string) {
		first, twin := w.node(Config{ID: x, Incarnation: 1}), w.node(Config{ID: x, Incarnation: 2})
		peer := w.node(Config{ID: y})
		connect(t, first, peer)
		wantError(t, twin.dial(peer), proto.ErrRefused, "duplicate ID")
		wantError(t, <-peer.refused, proto.ErrRefused, "duplicate ID")
		if peer.upCount() != 1 || twin.upCount() != 0 || len(peer.downs) != 0 {
			t.Error("the twin disturbed the link")
		}
	})
}

func TestMemberThatIsNotAPeer(t *testing.T) {
	inBothOrders(t, func(t *testing.T, w *world, x, y string) {
		a, b := w.node(Config{ID: x}), w.node(Config{ID: y})
		b.deaf.Store(true)
		wantError(t, a.dial(b), proto.ErrNotListed, "not a peer")
		wantError(t, <-b.refused, proto.ErrNotListed, "not a peer")
	})
}

func TestUnknownVersion(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		a := w.node(Config{ID: "a"})
		_, err := w.rawDial(a, "earshot/99")
		wantError(t, explain(err), proto.ErrRefused, "unknown protocol version")
		wantError(t, <-a.refused, proto.ErrVersion, "earshot/99")
	})
}

func TestDialGivesUpOnSilence(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		a := w.node(Config{ID: "a"})
		start := time.Now()
		wantError(t, a.Dial(t.Context(), "b", "127.9.9.9:1"), nil, "no answer")
		if took := time.Since(start); took != 2*time.Second {
			t.Errorf("gave up after %v", took)
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		wantError(t, a.Dial(ctx, "b", "127.9.9.9:1"), context.DeadlineExceeded, "")

		time.AfterFunc(time.Second, func() { a.Close() })
		wantError(t, a.Dial(t.Context(), "b", "127.9.9.9:1"), net.ErrClosed, "")
		wantError(t, a.Dial(t.Context(), "b", "127.9.9.9:1"), net.ErrClosed, "")
	})
}

func TestDialOutlastsASlowPath(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.path.Store(&memnet.Path{Delay: 800 * time.Millisecond})
		must(t, w.node(Config{ID: "b"}).dial(w.node(Config{ID: "a"})))
	})
}

func TestDialPatienceFollowsTheLinkTimeout(t *testing.T) {
	for timeout, want := range map[time.Duration]time.Duration{
		time.Second: 2 * time.Second, time.Minute: 30 * time.Second, time.Hour: time.Minute,
	} {
		inWorld(t, func(t *testing.T, w *world) {
			start := time.Now()
			wantError(t, w.node(Config{ID: "a", LinkTimeout: timeout}).Dial(t.Context(), "b", "127.9.9.9:1"), nil, "no answer")
			if took := time.Since(start); took != want {
				t.Errorf("with a link timeout of %v, gave up after %v", timeout, took)
			}
		})
	}
}

func TestCancelledDialIsNoFailureAtTheOtherEnd(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.path.Store(&memnet.Path{Delay: 10 * time.Millisecond})
		a, b := w.node(Config{ID: "a"}), w.node(Config{ID: "b"})
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		time.AfterFunc(35*time.Millisecond, cancel) // a has chosen the link, and b has yet to hear
		wantError(t, b.Dial(ctx, "a", a.Addr().String()), context.Canceled, "")
		wantError(t, <-a.downs, proto.ErrUnused, "")
	})
}

type fixedResolver []netip.Addr

func (r fixedResolver) LookupNetIP(context.Context, string, string) ([]netip.Addr, error) {
	return r, nil
}

func TestDialTriesEveryAddress(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.node(Config{ID: "other", PacketConn: w.socketAt("127.1.0.2:7000")})
		w.node(Config{ID: "b", PacketConn: w.socketAt("127.1.0.3:7000")})
		var addrs fixedResolver
		for _, ip := range []string{"127.1.0.1", "127.1.0.2", "::ffff:127.1.0.3", "127.1.0.4"} {
			addrs = append(addrs, netip.MustParseAddr(ip))
		}
		a := w.node(Config{ID: "a", Resolver: addrs})
		start := time.Now()
		must(t, a.Dial(t.Context(), "b", "b.example:7000"))
		if took := time.Since(start); took > 2*timers.Stagger {
			t.Errorf("took %v", took)
		}
		wantError(t, a.Dial(t.Context(), "c", "c.example:7000"), proto.ErrRefused, "another node")
		wantError(t, w.node(Config{ID: "d", Resolver: fixedResolver{}}).Dial(t.Context(), "b", "b.example:7000"), nil, "no address")
	})
}

func TestStrangersAreBounded(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		hub, early, late := w.node(Config{ID: "hub"}), w.node(Config{ID: "early"}), w.node(Config{ID: "late"})
		connect(t, early, hub)
		w.path.Store(&memnet.Path{Delay: 100 * time.Microsecond})
		cfg, err := anonymousTLS()
		must(t, err)
		// crowd opens connections from one host that never say hello.
		crowd := func(host, tries int) (held int) {
			tr := w.rawTransport(w.socketAt(fmt.Sprintf("127.2.0.%d:1", host)))
			for range tries {
				if _, err := tr.Dial(t.Context(), hub.Addr(), cfg, nil); err == nil {
					held++
				}
			}
			return held
		}
		if held := crowd(1, 220); held != maxUnproven+maxPerHost {
			t.Fatalf("one host holds %d places", held)
		}
		must(t, w.node(Config{ID: "meanwhile"}).dial(hub))
		time.Sleep(time.Millisecond)
		if held := crowd(2, 40) + crowd(3, 40); held != maxStrangers-maxUnproven-maxPerHost {
			t.Fatalf("two more hosts hold %d places", held)
		}
		wantError(t, late.dial(hub), nil, "busy")
		early.send("hub", wire.LaneControl, []byte("still linked"))
		<-hub.got

		time.Sleep(hub.strangerTimeout + time.Second)
		connect(t, late, hub)
		hub.gate.mu.Lock()
		defer hub.gate.mu.Unlock()
		if hub.gate.inside != 0 || len(hub.gate.byHost) != 0 {
			t.Errorf("%d places are still held, by %v", hub.gate.inside, hub.gate.byHost)
		}
	})
}

func TestBadHello(t *testing.T) {
	for name, b := range map[string][]byte{
		"huge length": {255, 255, 255, 255},
		"garbage":     {0, 0, 0, 2, 0xc1, 0xc1},
		"wrong kind":  appendFrame(nil, &wire.LinkChosen{}),
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				a := w.node(Config{ID: "a"})
				conn, err := w.rawDial(a, protocol)
				must(t, err)
				stream, err := conn.OpenStream()
				must(t, err)
				_, err = stream.Write(b)
				must(t, err)
				wantError(t, <-a.refused, proto.ErrProtocol, "")
				<-conn.Context().Done()
				wantError(t, explain(context.Cause(conn.Context())), proto.ErrProtocol, "")
			})
		})
	}
}

func TestLinkThatIsPrunedDoesNotGiveUpItsID(t *testing.T) {
	inBothOrders(t, func(t *testing.T, w *world, x, y string) {
		first, twin := w.node(Config{ID: x, Incarnation: 1}), w.node(Config{ID: x, Incarnation: 2})
		var peer *node
		// Like the node's own, this Vet leaves an ID that has a link to the transport.
		peer = w.node(Config{ID: y, Vet: func(_ context.Context, id string, run uint64, _ net.Addr) (bool, error) {
			if l := peer.linkTo(id); l != nil {
				l.Close(proto.ErrUnused)
				<-l.down
			} else if run == 2 {
				return false, proto.ErrDuplicateID
			}
			return false, nil
		}})
		connect(t, first, peer)
		wantError(t, twin.dial(peer), proto.ErrRefused, "duplicate ID")
	})
}
