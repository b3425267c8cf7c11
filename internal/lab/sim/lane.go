package sim

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	// window is the most bytes in flight on a lane before it takes no more.
	window = 1 << 20
	// batch is the most bytes that wait to leave on a lane before it takes no more.
	batch = 64 << 10
	// prefix is the length prefix of a frame.
	prefix = 4
)

// A lane is one ordered stream from one end of a link.
type lane struct {
	awake    bool
	flights  []flight // in order
	inFlight int      // the bytes taken from the engine that have not arrived
	busyTill proto.Time

	backlog [][]byte // the frames that have not left in full
	begun   int      // the bytes of the first that have
	unsent  int
}

// A flight is bytes that arrive together, and the frames that they complete.
type flight struct {
	at     proto.Time
	frames [][]byte
	bytes  int
}

// pull takes frames from the engine while the lane's window has room.
func (e *end) pull(id wire.Lane) {
	n, s, l := e.node, e.node.sim, &e.lanes[id]
	p := e.path()
	direct, room := l.unsent == 0 && p.plain(), window-l.inFlight
	if !direct && !n.closing {
		room = min(room, batch-l.unsent)
	}
	out := flight{frames: s.frames[:0]}
	for !e.closed && e.open && out.bytes < room {
		f := n.Engine.Next(n.Now(), e.other.node.ID, id)
		if f == nil {
			l.awake = false
			break
		}
		s.report(Sent, n, e.other.node, f, nil)
		s.buffer = wire.Append(s.buffer[:0], f)
		if len(s.buffer) > id.MaxFrame() {
			panic(fmt.Sprintf("seed %d: a %T of %d bytes does not fit lane %d", s.Seed, f, len(s.buffer), id))
		}
		out.frames, out.bytes = append(out.frames, bytes.Clone(s.buffer)), out.bytes+prefix+len(s.buffer)
	}
	if out.bytes == 0 {
		return
	}
	s.frames, out.frames = out.frames, slices.Clone(out.frames)
	clear(s.frames)
	n.BytesOut += out.bytes
	l.inFlight += out.bytes
	if !direct {
		l.backlog, l.unsent = append(l.backlog, out.frames...), l.unsent+out.bytes
		e.transmit()
		return
	}
	out.at = max(l.busyTill, s.now) + s.travel(p, p, out.bytes)
	e.launch(id, out)
}

// refill has the lane pull again, if the engine may have more for it.
func (e *end) refill(id wire.Lane) {
	if e.lanes[id].awake && !e.closed {
		e.node.awake = append(e.node.awake, woken{e, id})
		e.node.stir()
	}
}

func (e *end) launch(id wire.Lane, out flight) {
	s, l := e.node.sim, &e.lanes[id]
	e.sent += onWire(out.bytes)
	if l.flights = append(l.flights, out); len(l.flights) == 1 {
		s.at(out.at, arrival, func() { e.land(id) })
	}
}

// land delivers the lane's oldest flight, or tries again later.
func (e *end) land(id wire.Lane) {
	from, to, s, l := e.node, e.other.node, e.node.sim, &e.lanes[id]
	switch {
	case e.other.closed:
		// A restarted process answers with a stateless reset.
		if to.Up() && !to.Moved && s.passes(from, to) && s.passes(to, from) {
			e.lost(e.other.delay(), errReset)
		}
		*l = lane{awake: l.awake, busyTill: l.busyTill}
		return
	case !s.passes(from, to):
		if !e.closed {
			s.After(retransmit, func() { e.land(id) })
		}
		return
	}
	to.handle(func() {
		if !e.other.open && !e.other.closed {
			s.After(max(e.path().Delay, time.Microsecond), func() { e.land(id) }) // behind the hello
			return
		}
		f := l.flights[0]
		if l.flights[0] = (flight{}); len(l.flights) == 1 {
			l.flights = l.flights[:0]
		} else {
			l.flights = l.flights[1:]
		}
		e.count(f.bytes)
		e.other.receive(f)
		if l.inFlight -= f.bytes; l.unsent == 0 {
			e.refill(id)
		}
		if len(l.flights) > 0 {
			s.at(max(l.flights[0].at, s.now), arrival, func() { e.land(id) })
		}
		if l.unsent > 0 {
			e.resume()
		}
	})
}

func (e *end) receive(f flight) {
	n, from, s := e.node, e.other.node, e.node.sim
	for _, b := range f.frames {
		if e.closed {
			return
		}
		n.BytesIn += prefix + len(b)
		frame, err := wire.Decode(b)
		if err != nil {
			panic(fmt.Sprintf("seed %d: node %s sent a frame that does not decode: %v", s.Seed, from.ID, err))
		}
		if s.Tap != nil {
			frame = s.Tap(from.Index, n.Index, frame, prefix+len(b))
		}
		if frame != nil {
			n.Engine.Receive(n.Now(), from.ID, frame)
		}
	}
}
