package integration

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/internal/lab/memnet"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/transport"
)

// startStreams has every node broadcast count messages, with a pause after
// each. The function that it returns waits until every node has had all of
// them, once and in order, and fails the test otherwise.
func startStreams(t *testing.T, nodes []*earshot.Node, count, size int, pause time.Duration) (wait func()) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Minute)
	payload := func(i int) []byte { return bytes.Repeat([]byte{byte(i)}, size) }
	var wg sync.WaitGroup
	t.Cleanup(wg.Wait)
	for _, n := range nodes {
		sub, err := n.Subscribe("stream")
		if err != nil {
			t.Fatal(err)
		}
		wg.Go(func() {
			defer sub.Close()
			next := make(map[string]int)
			for range count * len(nodes) {
				m, err := sub.Next(ctx)
				if err != nil || !bytes.Equal(m.Payload, payload(next[m.Origin])) {
					t.Errorf("%s, having had %v, got %d bytes from %q: %v", n.ID(), next, len(m.Payload), m.Origin, err)
					return
				}
				next[m.Origin]++
			}
		})
	}
	for _, n := range nodes {
		wg.Go(func() {
			for i := range count {
				if err := n.Broadcast(ctx, "stream", payload(i)); err != nil {
					t.Errorf("%s, broadcast %d: %v", n.ID(), i, err)
					return
				}
				time.Sleep(pause)
			}
		})
	}
	return func() {
		wg.Wait()
		cancel()
	}
}

func TestQUICManyWindowsBothWays(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "path:2")
		// Each way 16 MiB, which is 42 first windows, or 96 MiB, which is 6 of the largest.
		streams := startStreams(t, c.Nodes(), scaled(32, 192), 256<<10, 0)
		for round := range uint64(scaled(9, 51)) {
			checkedRound(t, round, time.Minute, 1_000_000, c.Nodes())
		}
		streams()
		if got := c.Node("0").Stats().LinksOpened; got != 1 {
			t.Errorf("%d links were opened", got)
		}
	})
}

func TestQUICPeerThatHearsNothing(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		a, b, stuck := l.node("a"), l.node("b"), l.node("stuck")
		l.mesh(a, b, stuck)
		l.exchange(time.Second, 10, a, b, stuck)
		// It still sends, heartbeats included, but takes nothing in.
		l.setRoute(func(_, to netip.AddrPort) memnet.Path {
			return memnet.Path{Delay: labPath.Delay, Cut: to == stuck.addr}
		})
		start := time.Now()
		startStreams(t, []*earshot.Node{a.Node, b.Node}, 100, 64<<10, 0)()
		if took := time.Since(start); took > 5*time.Second {
			t.Errorf("the others were held up for %v", took)
		}
		time.Sleep(10 * time.Second)
		l.setPath(labPath)
		l.exchange(5*time.Second, 10, a, b, stuck)
	})
}

// hung is a member whose process has stopped reading, while its QUIC still
// acknowledges packets.
type hung struct{ release <-chan struct{} }

func (hung) Admit(string) bool                          { return true }
func (hung) Refused(string, net.Addr, error)            {}
func (hung) LinkUp(*transport.Link)                     {}
func (hung) LinkDown(*transport.Link, error)            {}
func (hung) Next(*transport.Link, wire.Lane) wire.Frame { return nil }

func (h hung) Receive(*transport.Link, []wire.Frame) error {
	<-h.release
	return nil
}

func TestQUICPeerThatStopsReading(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		conn, err := l.network.Listen(l.freshAddr())
		l.must(err)
		stuck, err := transport.Listen(transport.Config{ID: "stuck", PacketConn: conn, Secrets: [][]byte{labSecret}}, hung{t.Context().Done()})
		l.must(err)
		t.Cleanup(func() { stuck.Close() })
		a, b := l.node("a"), l.node("b")
		l.must(a.SetPeers(b.peer(), earshot.Peer{ID: "stuck"}))
		l.must(b.SetPeers(a.peer()))
		l.must(stuck.Dial(t.Context(), "a", a.addr.String()))

		start := time.Now()
		startStreams(t, []*earshot.Node{a.Node, b.Node}, 50, 64<<10, 0)()
		if took, state := time.Since(start), a.about("stuck").State; took > time.Second || state != earshot.PeerLinked {
			t.Errorf("the others took %v, and the stuck peer is %v", took, state)
		}
		time.Sleep(5*time.Second - time.Since(start))
		l.wantReason(a, "stuck", "nothing heard")
	})
}

func TestCloseUnderLoad(t *testing.T) {
	for run := range scaled(25, 200) {
		synctest.Test(t, func(t *testing.T) {
			before := goleak.IgnoreCurrent()
			c := earshottest.New(t, "clique:3")
			var wg sync.WaitGroup
			for _, n := range c.Nodes() {
				for name, call := range closeLoad(t, n) {
					wg.Go(func() {
						var err error
						for i := uint64(0); err == nil; i++ {
							err = call(i)
						}
						if !errors.Is(err, net.ErrClosed) {
							t.Errorf("run %d: %s on %s: %v", run, name, n.ID(), err)
						}
					})
				}
			}
			// From the middle of the handshakes to the middle of the traffic.
			for i, n := range c.Nodes() {
				wg.Go(func() {
					time.Sleep(time.Duration(run%25+i*(run%3)) * time.Millisecond)
					began := time.Now()
					if err := n.Close(); err != nil || time.Since(began) > time.Second {
						t.Errorf("run %d: Close returned %v after %v", run, err, time.Since(began))
					}
				})
			}
			wg.Wait()
			// The sockets are still open, so closing them cannot hide a reader.
			synctest.Wait()
			if err := goleak.Find(before); err != nil {
				t.Errorf("run %d: %v", run, err)
			}
		})
	}
}

// closeLoad returns calls to make over and over, until they fail.
func closeLoad(t *testing.T, n *earshot.Node) map[string]func(i uint64) error {
	ctx, payload := t.Context(), make([]byte, 3000)
	sub, err := n.Subscribe("load")
	if err != nil {
		t.Fatal(err)
	}
	if _, err := n.Handle("stall", func(ctx context.Context, _ string, _ []byte) ([]byte, error) {
		<-ctx.Done()
		return nil, ctx.Err()
	}); err != nil {
		t.Fatal(err)
	}
	return map[string]func(uint64) error{
		"Request": func(uint64) error {
			time.Sleep(time.Millisecond)
			if _, err := n.Request(ctx, n.Peers()[0].ID, "stall", payload); errors.Is(err, net.ErrClosed) {
				return err
			}
			return nil // the peer closed first
		},
		"Exchange": func(i uint64) error {
			_, err := n.Exchange(ctx, "load", i, payload)
			return err
		},
		"Gather": func(i uint64) error {
			_, err := n.Gather(ctx, "load", i, payload)
			return err
		},
		"Broadcast": func(uint64) error {
			time.Sleep(time.Millisecond)
			return n.Broadcast(ctx, "load", payload)
		},
		"Next": func(uint64) error {
			_, err := sub.Next(ctx)
			return err
		},
	}
}

func TestQUICSlicesAreNotShared(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// With a low limit the nodes relay, and so hold each other's payloads.
		c := earshottest.New(t, "clique:12", earshottest.WithOptions(earshot.WithDirectLimit(1)))
		var checked atomic.Int64
		checkAndSpoil := func(where, origin string, payload []byte) {
			if checked.Add(1); string(payload) != "from "+origin {
				t.Errorf("%s: the payload of %s is %q", where, origin, payload)
			}
			clear(payload)
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		var wg sync.WaitGroup
		for i, n := range c.Nodes() {
			mine := func() []byte { return fmt.Append(nil, "from ", n.ID()) }
			wg.Go(func() {
				time.Sleep(time.Duration(i) * time.Second)
				buf := mine()
				err := n.Broadcast(ctx, "topic", buf)
				clear(buf)
				for range 2 { // a repeated call gives the same result
					buf = mine()
					heard, err1 := n.Exchange(ctx, "name", 1, buf)
					all, err2 := n.Gather(ctx, "name", 1, buf)
					clear(buf)
					for id, p := range heard {
						checkAndSpoil("Exchange", id, p)
					}
					for id, p := range all {
						checkAndSpoil("Gather", id, p)
					}
					sub, err3 := n.Subscribe("topic")
					for j := 0; err3 == nil && j < len(c.IDs()); j++ {
						var m earshot.Message
						m, err3 = sub.Next(ctx)
						checkAndSpoil("Next", m.Origin, m.Payload)
					}
					err = errors.Join(err, err1, err2, err3)
				}
				if err != nil {
					t.Error(err)
				}
			})
		}
		wg.Wait()
		if !slices.ContainsFunc(c.Nodes(), relays) {
			t.Error("no node relays")
		}
		if want := int64(12 * 2 * (11 + 12 + 12)); checked.Load() != want {
			t.Errorf("checked %d payloads, want %d", checked.Load(), want)
		}
	})
}

// relays reports whether the node reaches any peer through another.
func relays(n *earshot.Node) bool {
	return slices.ContainsFunc(n.Stats().Peers, func(p earshot.PeerStats) bool { return p.State == earshot.PeerRelayed })
}
