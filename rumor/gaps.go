package rumor

import (
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// topicMarks remember which topics some of an origin's messages were on, so that a
// gap alarms only the subscribers who missed something.
type topicMarks struct {
	topics []wire.TopicMark // by ascending Last
	others uint64           // no other topic has a message after this one
	born   proto.Time       // of the latest
}

func (d *topicMarks) add(m *message) {
	mark := wire.TopicMark{Topic: topicKey(m.topic), Last: m.seq}
	if i := d.index(mark.Topic); i >= 0 {
		d.topics = slices.Delete(d.topics, i, i+1)
	} else if len(d.topics) == wire.MaxGapTopics {
		d.others = max(d.others, d.topics[0].Last)
		d.topics = slices.Delete(d.topics, 0, 1)
	}
	d.topics = append(d.topics, mark)
	d.born = m.born
}

func (d *topicMarks) index(topic uint64) int {
	for i, mark := range slices.Backward(d.topics) {
		if mark.Topic == topic {
			return i
		}
	}
	return -1
}

// last returns the last message that may be on the topic, or 0.
func (d *topicMarks) last(topic string) uint64 {
	if i := d.index(topicKey(topic)); i >= 0 {
		return d.topics[i].Last
	}
	return d.others
}

// topicKey is FNV-1a. A collision can only make a gap too wide.
func topicKey(topic string) uint64 {
	h := uint64(14695981039346656037)
	for i := range len(topic) {
		h = (h ^ uint64(topic[i])) * 1099511628211
	}
	return h
}

// gap returns what a peer is sent in place of the origin's expired messages.
func (b *Broadcast) gap(now proto.Time, o *origin) wire.Gap {
	d := &o.dropped
	g := wire.Gap{To: o.floor, Age: age(now, d.born), Others: d.others, Topics: slices.Clone(d.topics)}
	if b.forgot > longAgo {
		g.Forgot = age(now, b.forgot) + 1
	}
	return g
}

// onGap gives up the messages that l no longer has, unless another link has them
// or is going to.
func (b *Broadcast) onGap(now proto.Time, o *origin, l *link, g *wire.Gap) {
	if other := b.source(o, l); other != nil && o.at(other).floor < g.To {
		if o.parent == l || o.parent == nil {
			b.abandon(now, o, other)
		}
		return
	}
	if former := o.former; l == o.parent && o.promises(former) {
		b.abandon(now, o, former)
		o.former = nil
		return
	}
	if l != o.parent && o.promises(o.parent) || b.putOffGap(now, o, g) {
		return
	}
	b.store.empty(o)
	from := o.have + 1
	o.floor, o.have, o.grew = g.To, g.To, true
	o.last = max(o.last, birth(now, g.Age))
	o.dropped = topicMarks{topics: g.Topics, others: g.Others, born: o.last}
	b.reportGap(o, from)
	if g.Forgot > 0 && b.longGone(o, now) {
		b.reportForgotten(now, birth(now, g.Forgot-1))
	}
	b.tell(o, l)
}

// reportGap tells the subscriptions of the origin's expired messages, from the one
// given. Those from which the origin was hidden are told of all of them.
func (b *Broadcast) reportGap(o *origin, from uint64) {
	hiddenFrom := o.hiddenFrom
	o.hiddenFrom = 0
	for s := range b.allSubscriptions {
		if from == 1 || hiddenFrom != 0 && s.serial >= hiddenFrom {
			s.addPast(o)
		} else {
			s.addGap(o, from)
		}
	}
}

// revive notes that the origin is not gone, and reports the gaps that were left
// out because it seemed to be.
func (b *Broadcast) revive(o *origin) {
	if o.retired = false; o.hiddenFrom != 0 {
		b.reportGap(o, o.have+1)
	}
}

// reportForgotten is for a node that has been cut off for long from one that has
// had to forget origins, with messages up to the given time. Nobody can say whose
// those were, so each subscription that was open then gets one gap with no origin.
func (b *Broadcast) reportForgotten(now, until proto.Time) {
	b.forgot = max(b.forgot, until)
	for s := range b.allSubscriptions {
		if s.soundFrom <= until {
			s.soundFrom = now + 1
			s.pushGap(gapEntry(new(sender), 1, maxSeq))
		}
	}
}

// addPast queues a gap for all of the origin's expired messages, unless it was
// long gone when the subscription began.
func (s *Subscription) addPast(o *origin) {
	if !s.hides(o) {
		s.addGap(o, 1)
	}
}

// hides reports whether the subscription is spared the origin, and notes if it is.
func (s *Subscription) hides(o *origin) bool {
	if o.hiddenFrom != 0 && s.serial >= o.hiddenFrom {
		return true
	}
	hidden := s.b.longGone(o, s.opened)
	if hidden {
		o.hiddenFrom = s.serial
	}
	return hidden
}

func (s *Subscription) addGap(o *origin, from uint64) {
	if e, ok := s.gapFor(o, from); ok {
		s.pushGap(e)
	}
}

// gapFor returns a gap if any of the origin's expired messages, from the one
// given, was on the topic.
func (s *Subscription) gapFor(o *origin, from uint64) (entry, bool) {
	if last := o.dropped.last(s.topic); last >= from && o.dropped.born >= s.since {
		return gapEntry(o.sender, from, last), true
	}
	return entry{}, false
}

func (s *Subscription) pushGap(e entry) {
	s.push(e)
	// Gaps use up no window, so holding their origin would not bound them.
	s.shed(2*s.b.keep.Bytes + maxExcess)
}
