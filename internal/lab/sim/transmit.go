package sim

import (
	"math"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// A sender feeds a link's frames into a path that is thin or lossy. It cuts them
// into trains of packets, and keeps to its share of each queue, as congestion
// control does once it has settled.
type sender struct {
	own     Bottleneck
	sharing []*Bottleneck // the ones that count it among their senders
	trains  []train       // those still in a queue, oldest first
	queued  int           // their bytes
	turn    wire.Lane     // the last lane served, the control lane aside
	dueAt   proto.Time    // when transmit next runs, or 0
}

type train struct {
	leaves proto.Time
	bytes  int
}

// transmit sends what the queues have room for, and runs again when they have more.
func (e *end) transmit() {
	s := e.node.sim
	p, back := e.path(), e.other.path()
	e.own.Bandwidth, e.own.Queue = p.ownRate(back), p.Queue
	for len(e.trains) > 0 && e.trains[0].leaves <= s.now {
		e.queued -= e.trains[0].bytes
		e.trains = slices.Delete(e.trains, 0, 1)
	}
	e.share(p.Via)
	size, room := e.limits(p)
	for !e.closed || s.now < e.lingerTill {
		id, at := e.nextLane()
		if at == proto.Never {
			break
		}
		if at <= s.now && e.queued > 0 && e.queued >= room {
			at = e.trains[0].leaves
		}
		if at > s.now {
			e.transmitAt(at)
			return
		}
		e.sendTrain(id, size, p, back)
	}
	e.share(nil)
}

func (e *end) transmitAt(at proto.Time) {
	if e.dueAt != 0 && e.dueAt <= at {
		return
	}
	e.dueAt = at
	e.node.sim.at(at, arrival, func() {
		if e.dueAt == at {
			e.dueAt = 0
			e.resume()
		}
	})
}

// resume transmits, unless the process is frozen.
func (e *end) resume() {
	if n := e.node; n.Paused() && !e.closed {
		e.share(nil)
		e.transmitAt(n.resumeAt)
		return
	}
	e.transmit()
}

func (e *end) share(via []*Bottleneck) {
	for _, b := range e.sharing {
		b.senders--
	}
	for _, b := range via {
		b.senders++
	}
	e.sharing = via
}

// limits returns the size of a train, and the bytes that the link may have queued.
// A train is a quarter of that, so a long queue costs no more events than a short one.
func (e *end) limits(p Path) (size, room int) {
	size, room = math.MaxInt, math.MaxInt
	limit := func(b *Bottleneck, senders int) {
		if b.Bandwidth > 0 {
			share := b.Queue / time.Duration(senders)
			size = min(size, max(packet, b.carries(max(share/4, time.Millisecond))))
			room = min(room, b.carries(share))
		}
	}
	limit(&e.own, 1)
	for _, b := range p.Via {
		limit(b, b.senders)
	}
	return size, room
}

// nextLane returns the lane to serve and when it can be: the control lane first,
// and the others in turn. A lane whose packets are overdue sends no more.
func (e *end) nextLane() (next wire.Lane, at proto.Time) {
	now, at := e.node.sim.now, proto.Never
	for i := range wire.Lanes {
		id := wire.LaneControl
		if i > 0 {
			id = 1 + (e.turn+i-1)%(wire.Lanes-1)
		}
		l := &e.lanes[id]
		if l.unsent > 0 && (len(l.flights) == 0 || l.flights[0].at >= now) && max(l.busyTill, now) < at {
			next, at = id, max(l.busyTill, now)
		}
	}
	return next, at
}

func (e *end) sendTrain(id wire.Lane, size int, p, back Path) {
	s, l := e.node.sim, &e.lanes[id]
	if id != wire.LaneControl {
		e.turn = id
	}
	out := flight{bytes: min(size, l.unsent)}
	l.unsent, l.begun = l.unsent-out.bytes, l.begun+out.bytes
	whole := 0
	for ; whole < len(l.backlog) && prefix+len(l.backlog[whole]) <= l.begun; whole++ {
		l.begun -= prefix + len(l.backlog[whole])
	}
	out.frames, l.backlog = l.backlog[:whole:whole], l.backlog[whole:]

	leaves, dropped := e.own.carry(s.now, out.bytes)
	for _, b := range p.Via {
		left, full := b.carry(s.now, out.bytes)
		leaves, dropped = max(leaves, left), dropped || full
	}
	if out.at = leaves + s.travel(p, back, out.bytes); dropped {
		out.at += p.resend(back)
	}
	if leaves > s.now {
		s.queuedTill = max(s.queuedTill, leaves)
		e.trains, e.queued = append(e.trains, train{leaves, out.bytes}), e.queued+out.bytes
	}
	e.launch(id, out)
	if l.unsent == 0 {
		l.backlog = nil
		e.refill(id)
	}
}
