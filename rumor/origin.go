package rumor

import (
	"crypto/sha256"
	"encoding/binary"
	"time"

	"github.com/earshot-go/earshot/internal/overlay"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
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
	retired   bool       // it has been gone for long
	forgotten bool       // it has left the table
	// hiddenFrom is the serial of the first subscription that was spared its gap
	// because it was long gone, or 0.
	hiddenFrom uint64

	// Its place among the incarnations of its ID.
	prior     uint64     // the key of the one before it, as told
	began     proto.Time // a time early in its life
	succeeded bool       // a later one is known
	sole      bool       // no other has been, which spares each message a look at them
	idle      int        // sweeps for which it has made a later one wait in vain

	// The log holds the messages after floor, up to have.
	log         queue[*message]
	floor, have uint64
	start, end  int64      // their offsets
	last        proto.Time // when message have was born
	used        topicMarks // of the messages that were ever in the log
	dropped     topicMarks // of those up to floor
	heapIndex   int        // in store.oldest, or -1
	// The last message that is not expendable, and the last such up to floor.
	vital, droppedVital uint64

	parent             *link // the link asked to push; without a route it is only a source
	former             *link // the parent before it, to go back to if the new one starts with a gap
	tree               overlay.Tree
	otherWay           otherWay
	moving             int        // sweeps for which it has sought a way round a parent that is going
	conferUntil        proto.Time // the end of its wait for a better way in, or 0
	lender             uint64     // the origin whose tree its first messages borrow, or 0
	stalledAt, awaited uint64     // have when the wait began, and what another link had then
	stalled            int        // sweeps spent behind some link
	retries            int        // parents given up since the node last had everything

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
	have, floor  uint64
	room         uint32
	known, wants bool
	otherWay     bool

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
	toldOtherWay           bool
	introduced             bool // the peer has been told whose the origin is
}

func originKey(id string, incarnation uint64) uint64 {
	sum := sha256.Sum256(append(binary.BigEndian.AppendUint64(nil, incarnation), id...))
	return max(binary.BigEndian.Uint64(sum[:]), 1) // 0 means no origin
}

func (b *Broadcast) addOrigin(now proto.Time, key uint64) *origin {
	o := &origin{
		sender: &sender{key: key}, since: now, tree: overlay.Tree{LostAt: now}, last: longAgo,
		cutoff: b.tombstones.horizon, heapIndex: -1, window: minWindow,
		cursors: make([]cursor, len(b.links.Slots())),
	}
	for i := range o.cursors {
		o.cursors[i].rerouted = true
	}
	b.origins, b.unnamed = append(b.origins, o), append(b.unnamed, o)
	b.byKey[key] = o
	b.collectAt = min(b.collectAt, now+timers.Collect)
	return o
}

func (o *origin) at(l *link) *cursor { return &o.cursors[l.Slot] }

func (o *origin) routed() bool { return o.tree.Routed }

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
	o.used.add(m)
	b.store.add(o, m)
	if !proto.Expendable(topic, payload) {
		o.vital, b.acceptedAt = m.seq, now
	}
	b.revive(o)
	superseded := b.superseded(o, m)
	for _, s := range b.topics[topic] {
		s.add(m, superseded)
		s.limit(now, o)
	}
}

// age and birth carry a time from one node's clock to another's.
func age(now, born proto.Time) uint64 { return uint64(max(now-born, 0) / time.Millisecond) }

func birth(now proto.Time, age uint64) proto.Time {
	return now - time.Duration(min(age, uint64(maxAge/time.Millisecond)))*time.Millisecond
}
