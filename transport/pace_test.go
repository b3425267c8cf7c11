package transport

import (
	"bytes"
	"sync/atomic"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/memnet"
	"github.com/earshot-go/earshot/internal/wire"
)

// pour writes the bytes to a lane again and again, until the link ends.
func pour(t *testing.T, l *Link, lane wire.Lane, unit []byte, written *atomic.Int64) {
	stream, err := l.conn.OpenUniStream()
	must(t, err)
	_, err = stream.Write([]byte{byte(lane)})
	must(t, err)
	chunk := bytes.Repeat(unit, 1+4096/len(unit))
	go func() {
		for {
			if _, err := stream.Write(chunk); err != nil {
				return
			}
			written.Add(int64(len(chunk)))
		}
	}()
}

func TestFramesThatNobodyTakesAreReadAtALimitedRate(t *testing.T) {
	for name, frame := range map[string][]byte{
		"unknown kinds": {0, 0, 0, 3, 0x91, 0xcc, 250},
		"probes":        appendFrame(nil, new(wire.LinkProbe)),
	} {
		t.Run(name, func(t *testing.T) {
			inPair(t, func(t *testing.T, _ *world, a, b *node) {
				for lane := wire.LaneControl + 1; lane < wire.Lanes; lane++ {
					pour(t, a.link("b"), lane, frame, new(atomic.Int64))
				}
				time.Sleep(3 * time.Second)
				_, before := b.Traffic()
				time.Sleep(3 * time.Second)
				_, after := b.Traffic()
				if rate := int(after-before) / len(frame) / 3; rate < 18_000 || rate > 22_000 {
					t.Errorf("%d frames were read a second, want 20,000", rate)
				}
				if len(b.downs) > 0 {
					t.Errorf("the link was closed: %v", <-b.downs)
				}
			})
		})
	}
}

func TestUnknownLanesAreReadAtALimitedRate(t *testing.T) {
	inPair(t, func(t *testing.T, w *world, a, _ *node) {
		w.path.Store(&memnet.Path{Delay: 100 * time.Microsecond})
		var written atomic.Int64
		for lane := range wire.Lane(3) {
			pour(t, a.link("b"), 200+lane, []byte{0}, &written)
		}
		time.Sleep(300 * time.Millisecond)
		// The allowance for a burst is another 100 ms, and QUIC's window holds some.
		if mb := written.Load() / 1e6; mb < 6 || mb > 12 {
			t.Errorf("%d MB were taken in 300 ms, at 20 MB a second", mb)
		}
	})
}

func TestControlLaneDoesNotWaitForAFloodOnAnother(t *testing.T) {
	inPair(t, func(t *testing.T, _ *world, a, b *node) {
		pour(t, a.link("b"), wire.LaneRumor, []byte{0, 0, 0, 3, 0x91, 0xcc, 250}, new(atomic.Int64))
		time.Sleep(time.Second)
		for range 10 {
			start := time.Now()
			a.send("b", wire.LaneControl, []byte("alive"))
			if <-b.got; time.Since(start) > 15*time.Millisecond {
				t.Fatalf("a control frame took %v", time.Since(start))
			}
		}
	})
}
