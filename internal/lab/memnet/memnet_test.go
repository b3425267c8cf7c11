package memnet

import (
	"net/netip"
	"testing"
	"testing/synctest"
	"time"
)

const size = 1000

func pair(t *testing.T, p Path) (a, b *Conn) {
	n := New(1, func(_, _ netip.AddrPort) Path { return p })
	listen := func(addr string) *Conn {
		c, err := n.Listen(netip.MustParseAddrPort(addr))
		if err != nil {
			t.Fatal(err)
		}
		return c
	}
	return listen("127.0.0.1:1"), listen("127.0.0.2:1")
}

// burst writes numbered packets.
func burst(t *testing.T, from, to *Conn, count int) {
	b := make([]byte, size)
	for i := range count {
		b[0] = byte(i)
		if _, err := from.WriteTo(b, to.LocalAddr()); err != nil {
			t.Fatal(err)
		}
	}
}

// drain reads for a second. It returns how many packets came, which must be the
// first of a burst, and when the last did.
func drain(t *testing.T, c *Conn) (count int, last time.Duration) {
	start := time.Now()
	if err := c.SetReadDeadline(start.Add(time.Second)); err != nil {
		t.Fatal(err)
	}
	for b := make([]byte, size); ; count++ {
		if _, _, err := c.ReadFrom(b); err != nil {
			return count, last
		}
		if last = time.Since(start); b[0] != byte(count) {
			t.Fatalf("packet %d came in place %d", b[0], count)
		}
	}
}

func TestPipesQueueThenDrop(t *testing.T) {
	const fast, slow = 8e6, 8e5 // 1 ms and 10 ms a packet
	for _, rates := range [][]int64{{slow}, {slow, fast}, {fast, slow}} {
		synctest.Test(t, func(t *testing.T) {
			p := Path{Delay: 5 * time.Millisecond}
			for _, rate := range rates {
				p.Pipes = append(p.Pipes, NewPipe(rate))
			}
			a, b := pair(t, p)
			for range 2 {
				burst(t, a, b, 50)
				if count, last := drain(t, b); count != 11 || last != 115*time.Millisecond {
					t.Errorf("rates %v: %d packets came, the last after %v", rates, count, last)
				}
			}
			if sent := a.network.Sent(); len(sent) != 1 || sent[Flow{a.addr, b.addr}] != 100*size {
				t.Errorf("rates %v: counted %v", rates, sent)
			}
		})
	}
}

func TestFreezeKeepsOneBufferEachWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := pair(t, Path{Delay: time.Millisecond})
		a.Freeze()
		burst(t, a, b, 500)
		burst(t, b, a, 500)
		a.Freeze()
		for _, want := range []int{0, socketBuffer / size} {
			for _, c := range []*Conn{a, b} {
				if count, _ := drain(t, c); count != want {
					t.Errorf("%v read %d packets, want %d", c.addr, count, want)
				}
			}
			a.Thaw()
		}

		a.Freeze()
		burst(t, b, a, 500)
		a.Thaw()
		if count, _ := drain(t, a); count != 500 {
			t.Errorf("%d of 500 packets came that were on their way at the thaw", count)
		}

		a.Freeze()
		burst(t, a, b, 1)
		a.Close()
		a.Thaw()
		if count, _ := drain(t, b); count != 0 {
			t.Error("a socket that was closed while frozen sent a packet")
		}
	})
}
