package rumor

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

const (
	maxSubscriptions = 16384
	// catchUpBytes is how much a full subscription must read in each timers.HoldSweeps,
	// to be waited for. A retention under twice this asks for half of itself.
	catchUpBytes = 2 << 20
)

// A Delivery is a message, or a gap in place of some.
type Delivery struct {
	Origin      string // empty for a gap that stands for too many origins to list
	Incarnation uint64 // differs between the runs of one origin
	Seq         uint64 // of the message, or of the last one in the gap
	// GapFrom is 0 for a message. Otherwise the origin's messages on the topic
	// that are numbered from GapFrom to Seq were missed.
	GapFrom uint64
	Payload []byte // shared, and not to be changed
	// Superseded says that a later run of the origin has already been heard on
	// the topic.
	Superseded bool
}

// An entry is a queued message or gap.
type entry struct {
	*message
	gapFrom    uint64
	superseded bool
}

func gapEntry(from *sender, first, last uint64) entry {
	return entry{message: &message{from: from, seq: last}, gapFrom: first}
}

// A Subscription queues the messages of one topic for one reader.
type Subscription struct {
	b      *Broadcast
	topic  string
	ready  func()
	serial uint64
	opened proto.Time
	since  proto.Time // older messages are of no interest
	// soundFrom is when it opened, or was last told that origins were forgotten.
	soundFrom proto.Time
	closed    bool

	queue queue[entry]
	bytes int
	// What overflowed is older than the queue, and merges into one gap an origin.
	overflow queue[*Delivery]
	gaps     map[uint64]*Delivery

	waiting map[*origin]struct{} // origins held up; nil unless the queue is full
	order   []*origin            // the same, as they came
	sweeps  int                  // spent holding them up, since it last kept pace
	read    int                  // bytes read in those sweeps
	largest int                  // of the messages among them
	inHand  int                  // the message read just before, which it may still be working on
	lagging bool                 // too slow to be waited for
}

// Subscribe starts a subscription with what is retained, after a gap for what
// is not. With newOnly it leaves out whatever was broadcast before now. The
// machine calls ready, which must not call back, when Next has something.
func (b *Broadcast) Subscribe(now proto.Time, topic string, newOnly bool, ready func()) (*Subscription, error) {
	if b.subscriptions == maxSubscriptions {
		return nil, fmt.Errorf("the node already has %d subscriptions", maxSubscriptions)
	}
	b.serial++
	s := &Subscription{b: b, topic: topic, ready: ready, serial: b.serial, opened: now, since: now, soundFrom: now}
	b.topics[topic] = append(b.topics[topic], s)
	b.subscriptions++
	if newOnly {
		return s, nil
	}
	s.since = longAgo
	b.trim(now)
	s.replay()
	return s, nil
}

// replay queues the gaps and the retained messages, oldest first, and each ID's
// incarnations in their order.
func (s *Subscription) replay() {
	type dated struct {
		entry
		at proto.Time
	}
	var past []dated
	for _, id := range slices.Sorted(maps.Keys(s.b.byID)) {
		at := longAgo
		for _, o := range s.b.byID[id] {
			if gap, ok := s.gapFor(o, 1); !s.hides(o) && ok {
				past = append(past, dated{gap, at})
			}
			for i := range o.log.len() {
				if m := o.log.at(i); m.topic == s.topic {
					at = max(at, m.born)
					past = append(past, dated{entry{message: m}, at})
				}
			}
		}
	}
	slices.SortStableFunc(past, func(x, y dated) int { return cmp.Compare(x.at, y.at) })
	for _, e := range past {
		if e.gapFrom > 0 {
			s.push(e.entry)
		} else {
			s.add(e.message, false)
		}
	}
}

// Next takes the next delivery, if there is one.
func (s *Subscription) Next(now proto.Time) (d Delivery, ok bool) {
	switch {
	case s.overflow.len() > 0:
		d = *s.overflow.pop()
		delete(s.gaps, d.Incarnation)
	case s.queue.len() > 0:
		s.keepPace(s.queue.at(0).cost())
		d = s.pop()
	default:
		return d, false
	}
	if d.GapFrom > 0 {
		s.b.env.Counters.Gaps++
	}
	if s.bytes <= s.b.keep.Bytes-s.quota() {
		s.release(now)
		s.lagging = s.lagging && s.queue.len() > 0
	}
	if s.backlog() > 0 {
		s.ready() // for another reader of the same subscription
	}
	return d, true
}

// Close ends the subscription and drops its queue.
func (s *Subscription) Close(now proto.Time) {
	if s.closed {
		return
	}
	s.release(now)
	b := s.b
	b.subscriptions--
	b.topics[s.topic] = slices.DeleteFunc(b.topics[s.topic], func(t *Subscription) bool { return t == s })
	if len(b.topics[s.topic]) == 0 {
		delete(b.topics, s.topic)
	}
	*s = Subscription{b: b, closed: true}
}

func (s *Subscription) backlog() int { return s.overflow.len() + s.queue.len() }

func (s *Subscription) add(m *message, superseded bool) {
	switch {
	case m.born < s.since:
	case m.suspect:
		s.push(gapEntry(m.from, m.seq, m.seq))
	default:
		s.push(entry{message: m, superseded: superseded})
	}
}

func (s *Subscription) push(e entry) {
	s.queue.push(e)
	s.bytes += e.cost()
	if s.backlog() == 1 {
		s.ready()
	}
}

func (s *Subscription) pop() Delivery {
	e := s.queue.pop()
	s.bytes -= e.cost()
	return Delivery{
		Origin: e.from.id, Incarnation: e.from.key, Seq: e.seq, GapFrom: e.gapFrom, Payload: e.payload, Superseded: e.superseded,
	}
}

// limit acts on a queue that a message of o has overfilled: it holds o up, or
// if the reader has had its time, turns the oldest messages into gaps.
func (s *Subscription) limit(now proto.Time, o *origin) {
	full := s.b.keep.Bytes
	if s.bytes <= full {
		return
	}
	if s.lagging {
		s.shed(full)
		return
	}
	s.hold(now, o)
}

// overfills reports whether a subscription is too crowded for another message on
// the topic, and if so has it hold the origin up.
func (b *Broadcast) overfills(now proto.Time, o *origin, topic string) bool {
	for _, s := range b.holding {
		if s.bytes-b.keep.Bytes > b.keep.Bytes+crowdedAt && s.topic == topic {
			s.hold(now, o)
			return true
		}
	}
	return false
}

// hold takes away the origin's room until the reader has caught up.
func (s *Subscription) hold(now proto.Time, o *origin) {
	if s.waiting == nil {
		s.waiting = map[*origin]struct{}{}
		s.startWindow()
		s.b.holding = append(s.b.holding, s)
		s.b.startSweeps(now)
	}
	if _, ok := s.waiting[o]; !ok {
		s.waiting[o] = struct{}{}
		s.order = append(s.order, o)
		o.held++
	}
}

func (s *Subscription) quota() int { return min(s.b.keep.Bytes/2, catchUpBytes) }

// keepPace counts a message that was read. What counts is the reader's own pace,
// and not how far the queue has shrunk, which depends on the number of senders.
func (s *Subscription) keepPace(cost int) {
	s.read, s.largest, s.inHand = s.read+cost, max(s.largest, cost), cost
	if s.read >= s.quota() {
		s.startWindow()
	}
}

// startWindow starts the time in which the reader has to read its quota.
func (s *Subscription) startWindow() { s.sweeps, s.read, s.largest = 0, 0, s.inHand }

// sweep gives up on a reader that has not kept pace. The message that it is
// working on counts for it, and so does a first sweep that came early.
func (s *Subscription) sweep(now proto.Time) {
	switch s.sweeps++; {
	case s.sweeps < timers.HoldSweeps:
	case s.read+s.largest >= s.quota()-s.quota()/timers.HoldSweeps:
		if s.read == 0 { // it has spent this window on that one message
			s.inHand = max(0, s.inHand-s.quota())
		}
		s.startWindow()
	default:
		s.lagging = true
		s.release(now)
		s.shed(s.b.keep.Bytes)
	}
}

// release lets the origins that waited for this subscription go on.
func (s *Subscription) release(now proto.Time) {
	if s.waiting == nil {
		return
	}
	b := s.b
	for _, o := range s.order {
		o.held--
		b.grant(o)
	}
	s.waiting, s.order = nil, nil
	b.holding = slices.DeleteFunc(b.holding, func(t *Subscription) bool { return t == s })
	b.startSweeps(now)
	b.ready()
}

// shed turns the oldest entries into gaps until the rest fit, or one is left.
func (s *Subscription) shed(fit int) {
	for s.bytes > fit && s.queue.len() > 1 {
		d := s.pop()
		d.GapFrom, d.Payload, d.Superseded = cmp.Or(d.GapFrom, d.Seq), nil, false
		if s.gaps[d.Incarnation] == nil && len(s.gaps) >= maxOrigins {
			d = Delivery{GapFrom: 1, Seq: maxSeq}
		}
		if gap := s.gaps[d.Incarnation]; gap != nil {
			gap.Seq = d.Seq
			continue
		}
		if s.gaps == nil {
			s.gaps = map[uint64]*Delivery{}
		}
		gap := new(d)
		s.gaps[d.Incarnation] = gap
		s.overflow.push(gap)
	}
}

// allSubscriptions yields the subscriptions, by topic.
func (b *Broadcast) allSubscriptions(yield func(*Subscription) bool) {
	for _, topic := range slices.Sorted(maps.Keys(b.topics)) {
		for _, s := range b.topics[topic] {
			if !yield(s) {
				return
			}
		}
	}
}

func (b *Broadcast) subscriptionStats() []SubscriptionStats {
	var stats []SubscriptionStats
	for s := range b.allSubscriptions {
		stats = append(stats, SubscriptionStats{Topic: s.topic, Backlog: s.backlog(), Bytes: s.bytes})
	}
	return stats
}
