package integration

import (
	"context"
	"net"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/lab/memnet"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/transport"
)

// A flooder is a member that sends frames without end on some lanes.
type flooder struct {
	frame func(i uint64) wire.Frame
	lanes []wire.Lane
	sent  atomic.Uint64
	downs atomic.Int32
}

func (*flooder) Admit(string) bool                           { return true }
func (*flooder) Refused(string, net.Addr, error)             {}
func (*flooder) Receive(*transport.Link, []wire.Frame) error { return nil }
func (f *flooder) LinkDown(*transport.Link, error)           { f.downs.Add(1) }

func (f *flooder) LinkUp(l *transport.Link) {
	for _, lane := range f.lanes {
		l.Wake(lane)
	}
}

func (f *flooder) Next(_ *transport.Link, lane wire.Lane) wire.Frame {
	if !slices.Contains(f.lanes, lane) {
		return nil
	}
	return f.frame(f.sent.Add(1))
}

// start links to a node that lists "flooder".
func (f *flooder) start(t testing.TB, cfg transport.Config, to *earshot.Node) (stop func()) {
	cfg.ID, cfg.Secrets = "flooder", [][]byte{labSecret}
	tr, err := transport.Listen(cfg, f)
	if err != nil {
		t.Fatal(err)
	}
	if err := tr.Dial(t.Context(), to.ID(), to.Addr().String()); err != nil {
		t.Fatal(err)
	}
	return func() {
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		_ = tr.CloseContext(ended) // it has no end of frames to flush
	}
}

var dataLanes = []wire.Lane{wire.LaneExchange, wire.LaneRumor, wire.LaneBulk, wire.LaneGather, wire.LaneRequest}

func echo(_ context.Context, _ string, payload []byte) ([]byte, error) { return payload, nil }

func TestFloodIsSlowedAndOthersFlow(t *testing.T) {
	for name, c := range map[string]struct {
		frame  wire.Frame
		lanes  []wire.Lane
		honest bool
		rate   float64
	}{
		"on the control lane":      {new(wire.Heartbeat), []wire.Lane{wire.LaneControl}, true, 20_000},
		"on all lanes":             {new(wire.Receipt), dataLanes, true, 166_667},
		"with nobody else to hear": {new(wire.Receipt), dataLanes, false, 500_000},
	} {
		t.Run(name, func(t *testing.T) {
			inLab(t, func(t *testing.T, l *lab) {
				a, b := l.node("a"), l.node("b")
				l.must(a.SetPeers(b.peer(), earshot.Peer{ID: "flooder"}))
				l.must(b.SetPeers(a.peer()))
				_, err := a.Handle("echo", echo)
				l.must(err)
				time.Sleep(2 * time.Second)
				conn, err := l.network.Listen(l.freshAddr())
				l.must(err)
				f := &flooder{frame: func(uint64) wire.Frame { return c.frame }, lanes: c.lanes}
				defer f.start(t, transport.Config{PacketConn: conn}, a.Node)()

				const span = 400 * time.Millisecond
				pass := func() (frames uint64) {
					before := a.Stats().FramesReceived
					for end := time.Now().Add(span); time.Now().Before(end); time.Sleep(4 * labPath.Delay) {
						if c.honest {
							_, err := b.Request(endsAfter(t, 3*labPath.Delay), "a", "echo", nil)
							l.must(err)
						}
					}
					return a.Stats().FramesReceived - before
				}
				pass()
				if rate := float64(pass()) / span.Seconds(); rate < 0.85*c.rate || rate > 1.15*c.rate {
					t.Errorf("%.0f frames were taken a second, want %.0f", rate, c.rate)
				}
				if f.downs.Load() > 0 {
					t.Error("the link was closed")
				}
			})
		})
	}
}

// BenchmarkFlood reports how many requests an honest member gets answered during a
// flood, as a part of those with no flood. All three share the process's cores.
func BenchmarkFlood(b *testing.B) {
	frames := func(lanes []wire.Lane, frame func(uint64) wire.Frame) func(*testing.B, *earshot.Node) func() {
		return func(b *testing.B, to *earshot.Node) func() {
			return (&flooder{frame: frame, lanes: lanes}).start(b, transport.Config{ListenAddr: "127.0.0.1:0"}, to)
		}
	}
	calls := func(call func(context.Context, *earshot.Node, uint64)) func(*testing.B, *earshot.Node) func() {
		return func(b *testing.B, to *earshot.Node) func() {
			n := loopbackNode(b, "flooder", earshot.Peer{ID: to.ID(), Addr: to.Addr().String()})
			ctx, cancel := context.WithCancel(b.Context())
			var wg sync.WaitGroup
			wg.Go(func() {
				for i := uint64(0); ctx.Err() == nil; i++ {
					call(ctx, n, i)
				}
			})
			return func() { cancel(); wg.Wait(); n.Close() }
		}
	}
	for _, c := range []struct {
		name  string
		start func(*testing.B, *earshot.Node) (stop func())
	}{
		{"heartbeats", frames([]wire.Lane{wire.LaneControl}, func(uint64) wire.Frame { return &wire.Heartbeat{Echo: true} })},
		{"probes", frames(dataLanes, func(uint64) wire.Frame { return new(wire.LinkProbe) })},
		{"receipts", frames(dataLanes, func(uint64) wire.Frame { return &wire.Receipt{Ask: true} })},
		{"names", frames(dataLanes, func(i uint64) wire.Frame { return &wire.Fetch{Name: strconv.FormatUint(i, 36)} })},
		{"Broadcast", calls(func(ctx context.Context, n *earshot.Node, _ uint64) { _ = n.Broadcast(ctx, "t", nil) })},
		{"Request", calls(func(ctx context.Context, n *earshot.Node, _ uint64) { _, _ = n.Request(ctx, "a", "echo", nil) })},
		{"Exchange", calls(func(ctx context.Context, n *earshot.Node, i uint64) {
			_, _ = n.Exchange(ctx, "x", i, nil, earshot.From())
		})},
	} {
		b.Run(c.name, func(b *testing.B) {
			var quiet, flooded float64
			for b.Loop() {
				a := loopbackNode(b, "a", earshot.Peer{ID: "b"}, earshot.Peer{ID: "flooder"})
				honest := loopbackNode(b, "b", earshot.Peer{ID: "a", Addr: a.Addr().String()})
				if _, err := a.Handle("echo", echo); err != nil {
					b.Fatal(err)
				}
				if err := honest.WaitReady(b.Context()); err != nil {
					b.Fatal(err)
				}
				answered := func() (count float64) {
					for start := time.Now(); time.Since(start) < time.Second; count++ {
						if _, err := honest.Request(b.Context(), "a", "echo", nil); err != nil {
							b.Fatal(err)
						}
					}
					return count
				}
				quiet += answered()
				stop := c.start(b, a)
				answered() // the flood fills its windows, and uses up its burst
				flooded += answered()
				stop()
				honest.Close()
				a.Close()
			}
			b.ReportMetric(flooded/quiet, "flooded/quiet")
		})
	}
}

func TestTinyBroadcastsYieldOnlyToOtherWork(t *testing.T) {
	const messages = 60_000
	for _, asked := range []bool{false, true} {
		inLab(t, func(t *testing.T, l *lab) {
			l.setPath(memnet.Path{Delay: 100 * time.Microsecond})
			sender, a, b := l.node("sender"), l.node("a"), l.node("b")
			l.must(a.SetPeers(sender.peer(), b.peer()))
			l.must(sender.SetPeers(a.peer()))
			l.must(b.SetPeers(a.peer()))
			_, err := a.Handle("echo", echo)
			l.must(err)
			time.Sleep(2 * time.Second)
			start := time.Now()
			go func() {
				for range messages {
					if err := sender.Broadcast(t.Context(), "t", nil); err != nil {
						t.Error(err)
						return
					}
				}
			}()
			for ; b.Stats().Broadcast.Received < messages && time.Since(start) < time.Second; time.Sleep(time.Millisecond) {
				if asked {
					_, err := b.Request(endsAfter(t, 10*time.Millisecond), "a", "echo", nil)
					l.must(err)
				}
			}
			// At 166,667 a second, less the allowance for a burst, they take 260 ms.
			if took := time.Since(start); took > 350*time.Millisecond || asked != (took > 200*time.Millisecond) {
				t.Errorf("with requests: %t; the broadcasts took %v", asked, took)
			}
		})
	}
}

// BenchmarkBusyLinks has honest members send tiny broadcasts through one node as fast
// as they can, to a member that only listens.
func BenchmarkBusyLinks(b *testing.B) {
	for _, senders := range []int{1, 2} {
		b.Run("senders="+strconv.Itoa(senders), func(b *testing.B) {
			hub := loopbackNode(b, "hub", earshot.Peer{ID: "0"}, earshot.Peer{ID: "1"}, earshot.Peer{ID: "2"})
			var nodes []*earshot.Node
			for i := range 3 {
				nodes = append(nodes, loopbackNode(b, strconv.Itoa(i), earshot.Peer{ID: "hub", Addr: hub.Addr().String()}))
			}
			if err := hub.WaitReady(b.Context()); err != nil {
				b.Fatal(err)
			}
			for i := 0; b.Loop(); i++ {
				if err := nodes[i%senders].Broadcast(b.Context(), "t", labSecret); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func loopbackNode(b *testing.B, id string, peers ...earshot.Peer) *earshot.Node {
	n, err := earshot.New(id, earshot.WithListenAddr("127.0.0.1:0"), earshot.WithSecret(labSecret), earshot.WithPeers(peers...))
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { n.Close() })
	return n
}
