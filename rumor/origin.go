package rumor

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	// overhead is what a message costs in memory beyond its topic and payload.
	overhead = 128
	// maxAge keeps sums of times from overflowing.
	maxAge  = 50 * 365 * 24 * time.Hour
	longAgo = -2 * maxAge
)

// A message never changes, so logs and subscriptions share it.
type message struct {
	from    *sender
	topic   string
	payload []byte
	seq     uint64
	end     int64      // the cost of the origin's messages up to this one
	born    proto.Time // never earlier than the truth: time on links is not counted
	suspect bool       // it may have been delivered before its origin was forgotten
}

func (m *message) cost() int { return len(m.topic) + len(m.payload) + overhead }

// A sender names an origin. It is apart from it so that an unread message does
// not keep a collected origin in memory.
type sender struct {
	key uint64
	id  string // empty until the first run
}

// An origin is one incarnation of a node that broadcasts.
type origin struct {
	*sender
	node      wire.Key   // of its ID
	since     proto.Time // when this node learnt of it
	cutoff    proto.Time // messages born by then are suspect
	collected bool

	// The log holds the messages after floor, up to have.
	log         queue[*message]
	floor, have uint64
	start, end  int64      // their offsets
	last        proto.Time // when message have was born
	dropped     dropped
	heapIndex   int // in store.oldest, or -1

	parent  *link // the link asked to push; without a route it is only a source
	guide   uint64
	epoch   uint32
	need    uint32
	depth   uint16     // 0 without a route
	least   uint16     // a parent in this epoch must be less deep than this
	lostAt  proto.Time // when the route was lost
	stalled int        // sweeps spent behind some link, with no progress
	retries int        // parents given up since the node last had everything

	window         int
	acked, granted int64 // the offsets of Have and Have+Room, as told to the parent
	granting       bool  // some parent has been told
	held           int   // subscriptions that it waits for
	active         bool
	touched, grew  bool   // within the frame being received
	owed           uint64 // what Drain hands on

	cursors []cursor // by link slot
}

// A cursor is what one link knows of one origin.
type cursor struct {
	// The peer's report.
	have, floor       uint64
	epoch, need, room uint32
	depth             uint16
	known, wants      bool
	leaving           bool

	sent uint64 // the last message sent, or known to be there
	told uint64 // the last message that the peer knows this node to have
	late bool   // the link is younger than the origin, so the peer may have much
	bulk bool   // the lane of the messages in flight

	silent   int8  // sweeps for which a report has been due
	stuck    uint8 // sweeps without progress or a reason
	lagging  bool  // no longer waited for
	prompted bool  // it has been asked since it last made progress
	waiting  bool  // it is ahead and has asked, so our next progress is urgent news

	inSmall, inBulk, noted bool // in the link's queues
	rerouted, dirty        bool // the peer lacks our route, or some other news
	ask, answer, rewind    bool // flags for the next report
	asked, answered        bool
}

func originKey(id string, incarnation uint64) uint64 {
	sum := sha256.Sum256(append(binary.BigEndian.AppendUint64(nil, incarnation), id...))
	return max(binary.BigEndian.Uint64(sum[:]), 1) // 0 means no origin
}

func (b *Broadcast) addOrigin(now proto.Time, key uint64) *origin {
	o := &origin{
		sender: &sender{key: key}, since: now, lostAt: now, last: longAgo,
		cutoff: b.graves.horizon, heapIndex: -1, window: minWindow,
		cursors: make([]cursor, len(b.links)),
	}
	for i := range o.cursors {
		o.cursors[i].rerouted = true
	}
	b.origins = append(b.origins, o)
	b.byKey[key] = o
	b.collectAt = min(b.collectAt, now+collectEvery)
	return o
}

func (o *origin) name(id string, guide uint64) { o.id, o.node, o.guide = id, wire.KeyOf(id), guide }

func (o *origin) at(l *link) *cursor { return &o.cursors[l.slot] }

func (o *origin) routed() bool { return o.depth > 0 }

// parked reports whether the first message is due to go, and a link needs it.
func (o *origin) parked() bool { return o.heapIndex < 0 && o.log.len() > 0 }

// message returns a retained message.
func (o *origin) message(seq uint64) *message { return o.log.at(int(seq - o.floor - 1)) }

// offset is the cost of the log up to seq, as far as it is retained.
func (o *origin) offset(seq uint64) int64 {
	switch {
	case seq <= o.floor:
		return o.start
	case seq >= o.have:
		return o.end
	}
	return o.message(seq).end
}

// after is the cost of the retained messages after seq.
func (o *origin) after(seq uint64) int { return int(o.end - o.offset(seq)) }

// accept appends the origin's next message, and hands it to subscriptions.
func (b *Broadcast) accept(now proto.Time, o *origin, topic string, payload []byte, born proto.Time) {
	o.have++
	o.last = max(o.last, born)
	m := &message{from: o.sender, topic: topic, payload: payload, seq: o.have, born: o.last, suspect: o.last <= o.cutoff}
	o.end += int64(m.cost())
	m.end = o.end
	o.window = min(o.window+m.cost(), maxWindow)
	b.store.add(o, m)
	for _, s := range b.topics[topic] {
		s.add(m)
		s.limit(now, o)
	}
}

// dropped remembers which topics an origin's expired messages were on, so that
// a gap alarms only the subscribers who missed something.
type dropped struct {
	topics []wire.TopicMark // by ascending Last
	others uint64           // no other topic has a message after this one
	born   proto.Time       // of the latest
}

func (d *dropped) add(m *message) {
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

func (d *dropped) index(topic uint64) int {
	for i, mark := range slices.Backward(d.topics) {
		if mark.Topic == topic {
			return i
		}
	}
	return -1
}

// last returns the last expired message that may be on the topic, or 0.
func (d *dropped) last(topic string) uint64 {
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

// age and birth carry a time from one node's clock to another's.
func age(now, born proto.Time) uint64 { return uint64(max(now-born, 0) / time.Millisecond) }

func birth(now proto.Time, age uint64) proto.Time {
	return now - time.Duration(min(age, uint64(maxAge/time.Millisecond)))*time.Millisecond
}
