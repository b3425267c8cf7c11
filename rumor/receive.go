package rumor

import (
	"errors"
	"fmt"
	"math"

	"github.com/earshot-go/earshot/internal/overlay"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// maxSeq leaves room to count on from any number that a peer may send.
const maxSeq = math.MaxInt64

// Receive handles a frame from a linked peer. It keeps the payloads.
func (b *Broadcast) Receive(now proto.Time, peer string, frame wire.Frame) error {
	l := b.links.Get(peer)
	if l == nil {
		return nil
	}
	switch f := frame.(type) {
	case *wire.Rumor:
		return b.onRumor(now, l, f)
	case *wire.Retired:
		return b.onRetired(now, l, f)
	case *wire.Stranded:
		b.onStranded(now, l, f)
	}
	return nil
}

func (b *Broadcast) onRumor(now proto.Time, l *link, f *wire.Rumor) error {
	reshaped, err := b.apply(now, l, f)
	for _, o := range b.touched {
		b.settle(now, o, l)
	}
	clear(b.touched)
	b.touched = b.touched[:0]
	if reshaped {
		b.reoffer(l)
	}
	b.trim(now)
	if b.self != nil && len(f.Reports) > 0 {
		b.ready()
	}
	return err
}

// apply records what the frame says. It reports whether the link may have
// joined some tree.
func (b *Broadcast) apply(now proto.Time, l *link, f *wire.Rumor) (reshaped bool, err error) {
	var rerouted []*origin
	var unknown []wire.Progress
	defer func() {
		// After the runs, which decide whether a new parent has more to give.
		for _, o := range rerouted {
			b.reroute(now, o)
		}
	}()
	for i := range f.Reports {
		s := &f.Reports[i]
		if s.Have > maxSeq || s.Floor > s.Have {
			return false, fmt.Errorf("a report retains messages %d to %d", s.Floor, s.Have)
		}
		o, err := b.touch(now, s.Origin, s.Have, s.Depth > 0)
		if err != nil {
			return false, err
		}
		if o == nil {
			if s.Flags&wire.ProgressAsk != 0 {
				unknown = append(unknown, b.reportUnknown(s.Origin))
			}
			continue
		}
		t, was, offer := &o.tree, *o.tree.Offer(l.Link), offerOf(s)
		*t.Offer(l.Link) = offer
		reshaped = reshaped || offer.Child && !was.Child || was.Routed && !offer.Routed
		moved := offer.Seqno != was.Seqno || offer.Routed != was.Routed || offer.Metric != was.Metric
		b.onReport(o, l, s)
		if !t.Routed || t.Moving || offer.Need > 0 || moved && (l == o.parent || !offer.Routed || t.Improves(l.Link)) {
			rerouted = append(rerouted, o)
		}
	}
	if len(unknown) > 0 && len(l.frames) < maxFrames {
		b.send(l, &wire.Rumor{Reports: unknown})
	}
	b.nameReported(now, l, f.Runs)
	for i := range f.Runs {
		if err := b.onRun(now, l, &f.Runs[i]); err != nil {
			return false, err
		}
	}
	return reshaped, nil
}

func offerOf(s *wire.Progress) overlay.Offer {
	place := overlay.Place{Routed: s.Depth > 0, Seqno: s.Seqno, Need: s.Need}
	if place.Routed {
		place.Metric = overlay.Priced(s.Price, int(s.Depth)-1)
	}
	return overlay.Offer{Place: place, Child: s.Flags&wire.ProgressWant != 0}
}

// touch returns the origin that a frame names, to be settled after the frame.
// It returns nil for a forgotten origin of which the peer has nothing new.
func (b *Broadcast) touch(now proto.Time, key, have uint64, routed bool) (*origin, error) {
	o := b.byKey[key]
	if o == nil {
		var err error
		if o, err = b.admit(now, key, have, routed); o == nil {
			return nil, err
		}
	}
	if !o.touched {
		o.touched = true
		b.touched = append(b.touched, o)
	}
	return o, nil
}

func (b *Broadcast) onReport(o *origin, l *link, s *wire.Progress) {
	c := o.at(l)
	have := s.Have
	if o == b.self {
		have = min(have, o.have)
		b.drain.handed = max(b.drain.handed, have)
	}
	if have > c.have || s.Flags&wire.ProgressPaced != 0 {
		c.stuck, c.lagging = 0, false
	}
	c.prompted = c.prompted && have <= c.have
	if s.Flags&wire.ProgressRewind != 0 {
		c.have, c.sent = have, have
	}
	c.have, c.sent = max(c.have, have), max(c.sent, have)
	c.floor, c.room, c.otherWay = s.Floor, s.Room, s.Flags&wire.ProgressOtherWay != 0
	c.known, c.wants, c.silent = true, s.Flags&wire.ProgressWant != 0, 0
	if c.sent == c.have && b.blocks(o, l) {
		c.silent = -timers.NoteSweeps // it owes no report until it is asked again
	}
	l.leaving = l.leaving || s.Flags&wire.ProgressLeaving != 0
	if s.Flags&wire.ProgressAnswer != 0 {
		c.asked, c.answered, l.answered = false, true, b.drain.started
	}
	if s.Flags&wire.ProgressAsk != 0 {
		c.answer, c.waiting = true, have > o.have
		b.tell(o, l)
	}
}

func (b *Broadcast) onRun(now proto.Time, l *link, r *wire.Run) error {
	seq, err := checkRun(r)
	if err != nil {
		return fmt.Errorf("a run from origin %q %w", r.ID, err)
	}
	count := uint64(len(r.Messages))
	b.env.Counters.BroadcastCopies += count
	o, err := b.touch(now, r.Origin, seq+count, false)
	if o == nil || o == b.self {
		b.env.Counters.BroadcastDuplicates += count
		return err
	}
	if o.id == "" || r.After == 0 {
		b.nameFrom(now, o, l, r)
	}
	if seq+count == 0 {
		return nil
	}
	c := o.at(l)
	c.have, c.sent, c.dirty = max(c.have, seq+count), max(c.sent, seq+count), true
	b.note(o, l)
	if r.After <= o.have && seq > o.have {
		if c.floor = max(c.floor, seq); !b.mustWait(o) {
			b.onGap(now, o, l, &r.Gap[0])
		}
	}
	if seq > o.have {
		b.rewind(o, l, r)
		return nil
	}

	duplicates := min(o.have-seq, count)
	b.env.Counters.BroadcastDuplicates += duplicates
	if duplicates > 0 && c.rerouted && o.routed() {
		b.flush(l) // it pushes because it does not know that we have a parent
	}
	topic := ""
	for i, m := range r.Messages {
		if !m.Same {
			topic = m.Topic
		}
		if uint64(i) < duplicates {
			continue
		}
		if b.refuses(o) || b.overfills(now, o, topic) {
			b.rewind(o, l, r)
			return nil
		}
		b.accept(now, o, topic, m.Payload, birth(now, m.Age))
		o.grew = true
	}
	if r.Ack {
		b.flush(l)
	}
	return nil
}

// rewind has the link send again what this node has not taken of a run.
func (b *Broadcast) rewind(o *origin, l *link, r *wire.Run) {
	if o.at(l).rewind = true; l == o.parent || r.Ack {
		b.flush(l)
	}
}

// checkRun returns the number of the message before the run's first.
func checkRun(r *wire.Run) (uint64, error) {
	seq := r.After
	for _, g := range r.Gap {
		last := uint64(0)
		for _, mark := range g.Topics {
			last = max(last, mark.Last)
		}
		if g.To <= r.After || max(last, g.Others) != g.To {
			return 0, fmt.Errorf("has an inconsistent gap from %d to %d", r.After, g.To)
		}
		seq = g.To
	}
	switch {
	case r.ID == "":
		return 0, errors.New("has no ID")
	case seq > maxSeq-wire.MaxRunMessages:
		return 0, fmt.Errorf("starts at message %d", seq)
	}
	return seq, nil
}

// settle acts on what a frame from l said about the origin.
func (b *Broadcast) settle(now proto.Time, o *origin, l *link) {
	if o.grew {
		o.idle, o.retired, o.otherWay = 0, false, otherWay{}
		b.spread(o)
		b.releaseLater(o)
	} else {
		b.offer(o, l)
	}
	if l == o.parent && o.at(l).have > o.have && !o.granting {
		b.tell(o, l) // it has more, and has not heard that we want it
	}
	o.touched, o.grew = false, false
	b.track(o, l)
	if b.store.unpark(o) {
		b.trim(now)
	}
	b.grant(o)
	b.activate(now, o)
}
