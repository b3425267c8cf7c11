package transport

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot/internal/lab/memnet"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

func inPair(t *testing.T, test func(t *testing.T, w *world, a, b *node)) {
	t.Helper()
	inWorld(t, func(t *testing.T, w *world) {
		a, b := w.node(Config{ID: "a"}), w.node(Config{ID: "b"})
		connect(t, a, b)
		test(t, w, a, b)
	})
}

// numbered returns payloads of many sizes that begin with their lane and index.
func numbered(lane wire.Lane) [][]byte {
	var payloads [][]byte
	for i, size := range []int{2, 100, 1200, firstChunk - 9, firstChunk, batchSize, 300 << 10, 2, 2, 5000} {
		p := bytes.Repeat([]byte{byte(i)}, size)
		p[0] = byte(lane)
		payloads = append(payloads, p)
	}
	return payloads
}

func wantNumbered(t *testing.T, n *node) {
	t.Helper()
	var want [wire.Lanes][][]byte
	total := 0
	for lane := range wire.Lanes {
		want[lane] = numbered(lane)
		total += len(want[lane])
	}
	for range total {
		p := payloadOf(<-n.got)
		if !bytes.Equal(p, want[p[0]][0]) {
			t.Fatalf("lane %d gave payload %d of %d bytes, want %d", p[0], p[1], len(p), want[p[0]][0][1])
		}
		want[p[0]] = want[p[0]][1:]
	}
}

func TestLanesKeepOrderUnderLoss(t *testing.T) {
	inPair(t, func(t *testing.T, w *world, a, b *node) {
		w.path.Store(&memnet.Path{Delay: time.Millisecond, Jitter: time.Millisecond, Loss: 0.1})
		for lane := range wire.Lanes {
			a.send("b", lane, numbered(lane)...)
		}
		wantNumbered(t, b)
		time.Sleep(time.Second)
		sent, _ := a.Traffic()
		if _, received := b.Traffic(); sent != received || sent < 2<<20 {
			t.Errorf("%d bytes sent, %d received", sent, received)
		}
	})
}

func TestControlOvertakesBulk(t *testing.T) {
	inPair(t, func(t *testing.T, _ *world, a, b *node) {
		a.send("b", wire.LaneBulk, make([]byte, 4<<20))
		time.Sleep(30 * time.Millisecond)
		a.send("b", wire.LaneControl, []byte("urgent"))
		start := time.Now()
		if p := payloadOf(<-b.got); string(p) != "urgent" || time.Since(start) > 20*time.Millisecond {
			t.Errorf("got %d bytes after %v", len(p), time.Since(start))
		}
	})
}

func TestCloseFlushes(t *testing.T) {
	inPair(t, func(t *testing.T, _ *world, a, b *node) {
		for lane := range wire.Lanes {
			a.queue("b", lane, numbered(lane)...)
		}
		start := time.Now()
		must(t, a.Close())
		if took := time.Since(start); took >= timers.Goodbye {
			t.Errorf("Close took %v: the goodbye was not acknowledged", took)
		}
		wantNumbered(t, b)
		wantError(t, <-a.downs, net.ErrClosed, "")
		wantError(t, <-b.downs, proto.ErrPeerClosed, "")
	})
}

func TestCloseDoesNotWaitForTheDead(t *testing.T) {
	inPair(t, func(t *testing.T, w *world, a, _ *node) {
		w.path.Store(&memnet.Path{Cut: true})
		a.send("b", wire.LaneBulk, make([]byte, 1<<20))
		start := time.Now()
		go a.Close()
		synctest.Wait()
		must(t, a.Close()) // a second call waits for the first
		if took := time.Since(start); took != timers.Goodbye || len(a.downs) != 1 {
			t.Errorf("Close took %v and left %d downs", took, len(a.downs))
		}
	})
}

func TestReasonsTravel(t *testing.T) {
	inPair(t, func(t *testing.T, _ *world, a, b *node) {
		for _, kind := range []error{proto.ErrUnused, proto.ErrNotListed, proto.ErrReplaced, proto.ErrRefused, proto.ErrProtocol} {
			a.link("b").Close(fmt.Errorf("%w: because\n%s", kind, make([]byte, 5000)))
			wantError(t, <-a.downs, kind, "because")
			wantError(t, <-b.downs, kind, "says: because?")
			connect(t, a, b)
		}
		a.send("b", wire.LaneRumor, []byte("poison"))
		wantError(t, <-a.downs, proto.ErrProtocol, "poisoned")
		wantError(t, <-b.downs, proto.ErrProtocol, "poisoned")
	})
}

func TestLostLinkIsNotAClosedNode(t *testing.T) {
	inPair(t, func(t *testing.T, w *world, a, _ *node) {
		w.path.Store(&memnet.Path{Cut: true})
		if err := <-a.downs; errors.Is(err, net.ErrClosed) {
			t.Errorf("%q matches net.ErrClosed", err)
		}
	})
}

func TestPeerThatStopsReading(t *testing.T) {
	inPair(t, func(t *testing.T, _ *world, a, _ *node) {
		for range 2000 { // b's handler blocks once its channel is full
			a.send("b", wire.LaneRumor, make([]byte, 1000))
		}
		l := a.link("b")
		for start := time.Now(); len(a.downs) == 0; time.Sleep(time.Second) {
			l.probe()
			if time.Since(start) > 2*a.stall+time.Second {
				t.Fatal("the link is still up")
			}
		}
		wantError(t, <-a.downs, nil, "stopped reading")
	})
}

func TestBadStreams(t *testing.T) {
	lane := []byte{byte(wire.LaneRumor)}
	for words, streams := range map[string][][]byte{
		"over the limit":  {append(lane, 255, 255, 255, 255)},
		"malformed":       {append(lane, 0, 0, 0, 0)},
		"inside a frame":  {append(lane, 0, 0, 0, 9, 1)},
		"opened twice":    {lane, lane},
		"lane 0 was":      {{0}},
		"handshake frame": {appendFrame(lane, &wire.LinkHello{})},
	} {
		t.Run(words, func(t *testing.T) {
			inPair(t, func(t *testing.T, _ *world, a, b *node) {
				for _, s := range streams {
					writeRaw(t, a.link("b"), s)
				}
				wantError(t, <-b.downs, proto.ErrProtocol, words)
			})
		})
	}
}

func writeRaw(t *testing.T, l *Link, b []byte) {
	stream, err := l.conn.OpenUniStream()
	must(t, err)
	_, err = stream.Write(b)
	must(t, err)
	must(t, stream.Close())
}

func TestLaterReleasesAreTolerated(t *testing.T) {
	inPair(t, func(t *testing.T, _ *world, a, b *node) {
		writeRaw(t, a.link("b"), bytes.Repeat([]byte{200}, 2<<20))
		unknownKind := []byte{byte(wire.LaneRumor), 0, 0, 0, 3, 0x91, 0xcc, 250}
		writeRaw(t, a.link("b"), appendFrame(unknownKind, frameOf([]byte("known"))))
		if p := payloadOf(<-b.got); string(p) != "known" || len(b.downs) != 0 {
			t.Errorf("got %q after %d downs", p, len(b.downs))
		}
	})
}

func TestDeframerTakesAnyCut(t *testing.T) {
	want := numbered(0)
	var stream []byte
	for _, p := range want {
		stream = appendFrame(stream, frameOf(p))
	}
	for seed := range uint64(20) {
		rng := rand.New(rand.NewPCG(seed, 0))
		var d deframer
		for b := stream; len(b) > 0; {
			n := min(len(b), 1+rng.IntN(1<<seed))
			must(t, d.feed(b[:n]))
			b = b[n:]
		}
		if len(d.frames) != len(want) {
			t.Fatalf("seed %d: %d frames, want %d", seed, len(d.frames), len(want))
		}
		for i, f := range d.frames {
			if !bytes.Equal(payloadOf(f), want[i]) {
				t.Fatalf("seed %d: frame %d differs", seed, i)
			}
		}
	}
}

func TestDeclaredLengthBuysNoMemory(t *testing.T) {
	d := deframer{lane: wire.LaneBulk}
	must(t, d.feed(binary.BigEndian.AppendUint32(nil, wire.MaxPayload)))
	for arrived := 0; arrived < 1<<20; arrived += 1000 {
		if cap(d.body) > max(firstChunk, 4*arrived) {
			t.Fatalf("%d bytes held for %d that arrived", cap(d.body), arrived)
		}
		must(t, d.feed(make([]byte, 1000)))
	}
}
