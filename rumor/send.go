package rumor

import (
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	// floodBytes is the most that goes to a peer that has not asked for it, and may get
	// it from other links too. Anything larger is announced instead.
	floodBytes = 8 << 10
	// bulkBytes is the unacknowledged backlog from which an origin moves to the
	// bulk lane, out of the way of the others.
	bulkBytes = 64 << 10
	// A frame stops growing at these sizes.
	smallFrame = 64 << 10
	bulkFrame  = 256 << 10
	// maxFrames bounds the answers about unknown origins that wait for a link.
	maxFrames = 8
)

// note queues the origin's report for the link, to be sent if it is still news.
func (b *Broadcast) note(o *origin, l *link) {
	if c := o.at(l); !c.noted {
		c.noted = true
		l.notes = append(l.notes, o)
	}
}

// tell sends the origin's report now.
func (b *Broadcast) tell(o *origin, l *link) {
	o.at(l).dirty = true
	b.note(o, l)
	b.flush(l)
}

func (b *Broadcast) flush(l *link) {
	l.urgent = true
	b.wake(l, wire.LaneRumor)
}

// send queues a frame that is not a Rumor.
func (b *Broadcast) send(l *link, f wire.Frame) {
	l.frames = append(l.frames, f)
	b.wake(l, wire.LaneRumor)
}

// ask sends the origin's report now, and has the peer answer with its own.
func (b *Broadcast) ask(o *origin, l *link) {
	if c := o.at(l); !c.asked {
		c.ask = true
		b.tell(o, l)
	}
}

// spread passes on that the origin's log has grown.
func (b *Broadcast) spread(o *origin) {
	for l := range b.links.All() {
		b.note(o, l)
		b.offer(o, l)
		if c := o.at(l); c.waiting {
			c.waiting = false
			b.flush(l)
		}
	}
}

// reoffer covers the messages that passed the link by just before it became
// part of the tree that they borrow.
func (b *Broadcast) reoffer(l *link) {
	l.reshaped = false
	for _, o := range l.notes {
		if !o.at(l).known {
			b.offer(o, l)
		}
	}
}

// offer queues the origin on the link if it has a run to send there.
func (b *Broadcast) offer(o *origin, l *link) {
	lane, ok := b.laneFor(o, l)
	c := o.at(l)
	switch {
	case !ok:
	case lane == wire.LaneBulk && !c.inBulk:
		c.inBulk = true
		l.bulk.push(o)
		b.wake(l, lane)
	case lane == wire.LaneRumor && !c.inSmall:
		c.inSmall = true
		l.small.push(o)
		b.wake(l, lane)
	}
}

// laneFor returns the lane on which the origin's next run may leave now. Where
// it takes a word from the peer to go on, it asks for one.
func (b *Broadcast) laneFor(o *origin, l *link) (wire.Lane, bool) {
	c := o.at(l)
	if c.sent >= o.have || !b.pushes(o, l) {
		return 0, false
	}
	backlog := o.after(c.have)
	bulk := backlog > bulkBytes
	switch {
	case !c.wants && (backlog > floodBytes && (backlog > minWindow || !b.soleWay(o, l)) || c.sent < o.floor || c.late && !c.known):
		if c.told < o.have {
			b.ask(o, l)
		}
		return 0, false
	case c.wants && o.offset(c.sent)-o.offset(c.have) >= int64(c.room):
		return 0, false
	case bulk != c.bulk && c.sent > c.have:
		// Lanes overtake each other, so one must empty before the other is used.
		if bulk {
			b.ask(o, l) // bulk runs have asked already
		}
		return 0, false
	case bulk:
		return wire.LaneBulk, true
	}
	return wire.LaneRumor, true
}

// soleWay reports whether a peer that has said nothing of the origin is known to get its
// first messages by this link alone: a settled tree or route of the peer's leads here.
func (b *Broadcast) soleWay(o *origin, l *link) bool {
	if o.at(l).known || l.Guest || o.since-l.upAt < timers.TreeSettled {
		return false
	}
	if o.lender == 0 {
		return o == b.self && b.overlay.Routes.OffersSelf() || b.overlay.Routes.Found(o.node)
	}
	lender := b.byKey[o.lender]
	return lender != nil && lender.routed() && (lender.parent == l || lender.tree.Offer(l.Link).Child)
}

// Next returns the next frame for the peer on the lane, or nil.
func (b *Broadcast) Next(now proto.Time, peer string, lane wire.Lane) wire.Frame {
	l := b.links.Get(peer)
	if l == nil {
		return nil
	}
	if lane == wire.LaneRumor && len(l.frames) > 0 {
		f := l.frames[0]
		l.frames = slices.Delete(l.frames, 0, 1)
		return f
	}
	if l.reshaped {
		b.reoffer(l)
	}
	var f wire.Rumor
	if lane == wire.LaneBulk {
		b.addRuns(now, &f, l, lane, &l.bulk, bulkFrame)
	} else {
		b.addRuns(now, &f, l, lane, &l.small, smallFrame)
		if l.urgent || len(f.Runs) > 0 && l.waited >= timers.RideSweeps {
			b.addNotes(now, &f, l)
		}
	}
	if len(f.Runs)+len(f.Reports) == 0 {
		return nil
	}
	return &wire.Rumor{Reports: f.Reports, Runs: f.Runs}
}

func (b *Broadcast) addRuns(now proto.Time, f *wire.Rumor, l *link, lane wire.Lane, turns *queue[*origin], space int) {
	for turns.len() > 0 && space > 0 && !full(f) {
		o := turns.pop()
		c := o.at(l)
		if lane == wire.LaneBulk {
			c.inBulk = false
		} else {
			c.inSmall = false
		}
		if next, ok := b.laneFor(o, l); ok && next == lane {
			if c.bulk = lane == wire.LaneBulk; !c.bulk && c.sent == 0 {
				b.introduceEarlier(now, f, o, l)
				c.introduced = true
			}
			run, cost := b.nextRun(now, o, c, space)
			run.Ack = c.bulk || b.drain.started
			f.Runs, space = append(f.Runs, run), space-cost
			if !c.bulk {
				c.told = max(c.told, c.sent)
				if c.rerouted {
					f.Reports = append(f.Reports, b.report(o, l))
				}
			}
		}
		b.offer(o, l)
	}
}

// nextRun advances the cursor by at least one message or a gap.
func (b *Broadcast) nextRun(now proto.Time, o *origin, c *cursor, space int) (run wire.Run, cost int) {
	run = b.head(now, o, c.sent)
	if c.sent < o.floor {
		run.Gap = []wire.Gap{b.gap(now, o)}
		cost = overhead + 20*len(o.dropped.topics)
		c.sent = o.floor
		if o == b.self && b.drain.handed < o.droppedVital {
			b.drain.lost = true
		}
	}
	from := o.offset(c.sent)
	limit := from + int64(space)
	if c.wants {
		limit = min(limit, o.offset(c.have)+int64(c.room))
	}
	last := c.sent
	for last < o.have && o.offset(last) < limit {
		last++
	}
	run.Messages = make([]wire.Message, last-c.sent)
	topic := ""
	for i := range run.Messages {
		c.sent++
		m := o.message(c.sent)
		run.Messages[i] = wire.Message{Age: age(now, m.born), Payload: m.payload, Same: m.topic == topic}
		if m.topic != topic {
			topic, run.Messages[i].Topic = m.topic, m.topic
		}
	}
	return run, cost + int(o.offset(last)-from)
}

// full reports whether a frame may lack room for one more origin, with the earlier
// incarnations that go ahead of it.
func full(f *wire.Rumor) bool {
	return len(f.Runs)+maxIntroduced >= wire.MaxRuns || len(f.Reports)+maxIntroduced >= wire.MaxReports
}

func (b *Broadcast) addNotes(now proto.Time, f *wire.Rumor, l *link) {
	for i, o := range l.notes {
		if full(f) {
			l.notes, l.urgent = slices.Delete(l.notes, 0, i), true
			return
		}
		c := o.at(l)
		c.noted = false
		if c.dirty || c.rerouted || c.told < o.have {
			if b.introduceEarlier(now, f, o, l); c.late || c.ask || o.succeeded || l.Far() || o.have == 0 {
				b.introduce(now, f, o, l)
			}
			f.Reports = append(f.Reports, b.report(o, l))
		}
	}
	clear(l.notes)
	l.notes, l.urgent, l.waited = l.notes[:0], false, 0
}

// report returns the origin's report for the link, and counts it as sent.
func (b *Broadcast) report(o *origin, l *link) wire.Progress {
	c := o.at(l)
	t := &o.tree
	s := wire.Progress{Origin: o.key, Have: o.have, Floor: o.floor, Seqno: t.Seqno}
	if t.Routed {
		s.Depth, s.Price = uint16(t.Metric.Hops()+1), t.Metric.Price()
	}
	if !t.Routed || t.Moving || l == o.parent {
		s.Need = t.Need
	}
	if l == o.parent {
		room := b.room(o)
		s.Flags, s.Room = wire.ProgressWant, uint32(room)
		o.acked, o.granted, o.granting = o.end, o.end+int64(room), true
		if c.rewind {
			s.Flags |= wire.ProgressRewind
			c.rewind = false
		}
	}
	if c.ask {
		s.Flags |= wire.ProgressAsk
		c.asked = true
	}
	if b.drain.started {
		s.Flags |= wire.ProgressLeaving
	}
	if c.have > o.have && b.paced(o) {
		s.Flags |= wire.ProgressPaced
	}
	if c.toldOtherWay = b.claimsOtherWay(o, l); c.toldOtherWay {
		s.Flags |= wire.ProgressOtherWay
	}
	if c.answer {
		s.Flags |= wire.ProgressAnswer
	}
	c.told, c.dirty, c.rerouted, c.ask, c.answer = o.have, false, false, false, false
	return s
}
