package transport

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/share"
	"github.com/earshot-go/earshot/internal/wire"
)

// A Link is an authenticated connection to one peer. Its methods never block
// and never call the handler, so they may be called under the handler's locks.
type Link struct {
	t           *Transport
	conn        *quic.Conn
	socket      socket
	control     *quic.Stream
	peer        string
	incarnation uint64
	serial      uint64
	preferred   bool // over a link to another incarnation at another address
	guest       bool
	announced   bool // LinkUp has returned; guarded by t.mu

	ctx      context.Context // its cause is why the link ended
	cancel   context.CancelCauseFunc
	up, down chan struct{} // closed after LinkUp and LinkDown
	readers  sync.WaitGroup
	writing  sync.WaitGroup

	controlShare, dataShare share.Account // see pace

	mu     sync.Mutex
	lanes  [wire.Lanes]lane
	sealed bool // no writer may start

	askProbe, replyProbe bool          // owed on the control lane
	probed               chan struct{} // closed by the reply; nil if none is awaited

	flow      *flow // nil before start
	repeating bool

	finished int               // inbound streams read to their end
	goodbye  *wire.LinkGoodbye // from the peer
}

// A lane is the state of one lane, in both directions.
type lane struct {
	out     sendStream // nil until first used; belongs to the running writer
	queued  int        // bytes given to out since a write last waited; the writer's too
	writing bool       // a writer is running, or it is the pump's turn
	woken   bool       // since the writer last began to pull
	reading bool       // the peer has opened its stream
}

func (t *Transport) newLink(conn *quic.Conn, via *quic.Transport) *Link {
	socket, _ := via.Conn.(socket)
	l := &Link{t: t, conn: conn, socket: socket, up: make(chan struct{}), down: make(chan struct{})}
	l.ctx, l.cancel = context.WithCancelCause(context.Background())
	return l
}

// Peer returns the authenticated ID of the other end.
func (l *Link) Peer() string { return l.peer }

// Incarnation returns the other end's [Config.Incarnation].
func (l *Link) Incarnation() uint64 { return l.incarnation }

// Guest reports whether it was [Config.Guest] that admitted the other end.
func (l *Link) Guest() bool { return l.guest }

// RemoteAddr returns the address from which the other end's packets come.
func (l *Link) RemoteAddr() net.Addr { return l.conn.RemoteAddr() }

// RTT returns the smoothed round-trip time.
func (l *Link) RTT() time.Duration { return l.conn.ConnectionStats().SmoothedRTT }

// LatestRTT returns the latest sample of it.
func (l *Link) LatestRTT() time.Duration { return l.conn.ConnectionStats().LatestRTT }

// Lag returns how far the round-trip time is above the least that was seen.
func (l *Link) Lag() time.Duration {
	stats := l.conn.ConnectionStats()
	return max(stats.SmoothedRTT-stats.MinRTT, 0)
}

// Losses returns how many packets the link has sent, and how many of those were lost.
func (l *Link) Losses() (sent, lost uint64) {
	stats := l.conn.ConnectionStats()
	return stats.PacketsSent, stats.PacketsLost
}

// Traffic returns the bytes of the link's packets so far.
func (l *Link) Traffic() (sent, received uint64) {
	stats := l.conn.ConnectionStats()
	return stats.BytesSent, stats.BytesReceived
}

func (l *Link) remote() netip.AddrPort { return addrPort(l.conn.RemoteAddr()) }

// Repeat sends the link's last packet again, for a link that has gone silent. QUIC doubles
// its pauses, so after an outage it can stay silent for as long again. Any packet that gets
// through wakes both ends, and one that had arrived before is ignored.
func (l *Link) Repeat() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.sealed || l.repeating {
		return
	}
	if to := l.remote(); to != l.flow.addr { // a NAT has moved the peer
		l.t.flows.close(l.flow)
		l.flow = l.t.flows.open(to)
	}
	b, oob := l.flow.lastPacket()
	to := l.flow.addr
	if l.repeating = len(b) > 0 && to.IsValid(); l.repeating {
		l.writing.Go(func() {
			l.socket.resend(b, oob, net.UDPAddrFromAddrPort(to))
			l.mu.Lock()
			defer l.mu.Unlock()
			l.repeating = false
		})
	}
}

// Close ends the link, and frames in flight may be lost. LinkDown follows, with
// the first reason given. The other end is told the reason too.
func (l *Link) Close(reason error) {
	if reason == nil {
		reason = errors.New("link closed")
	}
	l.cancel(reason)
}

// start announces a link that has been claimed, and sets it going.
func (l *Link) start() {
	t := l.t
	l.control.SetPriority(0, false)
	l.lanes[wire.LaneControl] = lane{out: l.control, reading: true}
	l.flow = t.flows.open(l.remote())
	t.unanswered.forget(l.flow.addr)
	t.handler.LinkUp(l)

	t.mu.Lock()
	l.announced = true
	for _, d := range t.dials[l.peer] {
		if !d.confirms {
			d.cancel(errSpare)
		}
	}
	t.mu.Unlock()
	close(l.up)

	l.readers.Go(func() {
		if l.read(l.control, wire.LaneControl) {
			l.Close(violation(errors.New("the control lane ended")))
		}
	})
	t.tasks.Go(l.run)
}

// run takes the peer's lanes as they open, and winds the link up at its end.
func (l *Link) run() {
	for {
		stream, err := l.conn.AcceptUniStream(l.ctx)
		if err != nil {
			l.Close(explain(err))
			break
		}
		l.readers.Go(func() { l.readLane(stream) })
	}
	reason := context.Cause(l.ctx)
	if l.t.ctx.Err() != nil {
		reason = errClosed
	}
	hangUp(l.conn, reason)
	l.seal()
	l.t.flows.close(l.flow)
	l.readers.Wait()
	l.t.handler.LinkDown(l, reason)

	l.t.mu.Lock()
	delete(l.t.links, l.peer)
	l.t.mu.Unlock()
	close(l.down)
}

// seal waits for the running writers, and lets no other start.
func (l *Link) seal() {
	l.mu.Lock()
	l.sealed = true
	l.mu.Unlock()
	l.writing.Wait()
}

// probe asks the peer for a sign of life, which closes the channel.
func (l *Link) probe() <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.probed == nil {
		l.probed = make(chan struct{})
	}
	l.askProbe = true
	l.wake(wire.LaneControl)
	return l.probed
}

// intercept handles a frame if it is the transport's own.
func (l *Link) intercept(f wire.Frame) bool {
	switch f := f.(type) {
	case *wire.LinkProbe:
		l.mu.Lock()
		defer l.mu.Unlock()
		if !f.Reply {
			l.replyProbe = true
			l.wake(wire.LaneControl)
		} else if l.probed != nil {
			close(l.probed)
			l.probed = nil
		}
	case *wire.LinkGoodbye:
		l.mu.Lock()
		defer l.mu.Unlock()
		l.goodbye = f
	case *wire.LinkHello, *wire.LinkChosen:
		l.Close(violation(errors.New("a handshake frame on a link that is up")))
	default:
		return false
	}
	return true
}

// sayGoodbye flushes every lane and then says that nothing will follow. Closing
// the connection at once would throw away what is still in flight, so that is
// left to the peer, or to the timer in Transport.Close.
func (l *Link) sayGoodbye() {
	<-l.up
	for lane := range wire.Lanes {
		l.Wake(lane)
	}
	l.seal()
	var goodbye wire.LinkGoodbye
	for lane := wire.LaneControl + 1; lane < wire.Lanes; lane++ {
		if out := l.lanes[lane].out; out != nil && out.Close() == nil {
			goodbye.Streams++
		}
	}
	if err := l.write(l.control, appendFrame(nil, &goodbye)); err != nil {
		l.Close(err)
	}
}

// acknowledgeGoodbye closes the link if the peer has said goodbye, and all that
// it sent has been handed on. The caller has just read n streams to their end.
func (l *Link) acknowledgeGoodbye(n int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.finished += n
	if l.goodbye != nil && l.finished >= int(l.goodbye.Streams) {
		l.Close(proto.ErrPeerClosed)
	}
}
