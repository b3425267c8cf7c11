package faults

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/rumor"
)

const (
	// paceBytes is the most that a full subscription has to read in holdFor.
	paceBytes = 2 << 20
	// longestNap keeps a reader at the pace from falling behind after a large message.
	longestNap = 2 * time.Second
)

// A reader is a subscription, and what it has been told.
type reader struct {
	life    *life
	topic   int
	newOnly bool
	at      moment
	when    time.Duration
	sub     *rumor.Subscription
	// Until the storm ends, it waits for lag before it looks at what has come, and
	// then reads at speed times the pace, or with no pause if that is 0.
	lag   time.Duration
	speed float64
	woken bool

	last []uint64      // by origin: the last message that it had, or had a gap for
	runs map[*node]run // the latest run of each node that it has heard
	pace
}

// pace is how a reader stands with the documented pace, since its queue was last
// empty. lapsed errs towards excusing its gaps, and held towards letting it hold
// senders up.
type pace struct {
	since  proto.Time // by its node's clock, as are the takes
	takes  []take
	lapsed bool // it has fallen behind

	unread int           // no less than the bytes in its queue
	full   bool          // that reached the retention, and has not halved since
	held   time.Duration // the time spent full since it last kept the pace
}

type take struct {
	at   proto.Time
	cost int
}

// took returns the bytes read in the last while, and one message more: the largest
// that the reader may have been working on.
func (p *pace) took(now proto.Time, while time.Duration) int {
	sum, largest := 0, 0
	for _, t := range slices.Backward(p.takes) {
		if largest = max(largest, t.cost); t.at < now-while {
			break
		}
		sum += t.cost
	}
	return sum + largest
}

// look notes whether the reader has fallen behind while it was away.
func (r *reader) look(now proto.Time) {
	last := r.since
	if len(r.takes) > 0 {
		last = r.takes[len(r.takes)-1].at
	}
	r.lapsed = r.lapsed || now-last >= holdFor-holdSlack ||
		now-r.since >= holdFor-holdSlack && r.took(now, holdFor) < int(min(now-r.since, holdFor).Seconds()*r.rate())
}

func (r *reader) String() string {
	return fmt.Sprintf("%v's reader of %s (from %v, new only %t, lag %v, speed %v)",
		r.life, topics[r.topic], r.when, r.newOnly, r.lag, r.speed)
}

func (r *reader) read(origin *life) uint64 {
	if len(origin.sent) == 0 || origin.index >= len(r.last) {
		return 0
	}
	return r.last[origin.index]
}

// witness reports whether the reader stands for its node. Each life has one for
// each topic, which takes everything at once.
func (r *reader) witness() bool { return r == r.life.witnesses[r.topic] }

// keepsPace reports whether the reader has earned its last while. One large message
// earns as long as the pace would take over it.
func (r *reader) keepsPace(now proto.Time) bool {
	if len(r.takes) == 0 {
		return false
	}
	last := r.takes[len(r.takes)-1]
	return (now-last.at).Seconds() < max(holdFor.Seconds(), float64(last.cost)/r.rate()) &&
		r.took(now, holdFor) >= int((holdFor-holdSlack).Seconds()*r.rate())
}

// rate is the pace, in bytes a second.
func (r *reader) rate() float64 {
	return float64(min(paceBytes, r.life.node.retainBytes()/2)) / holdFor.Seconds()
}

// addReader gives a node a reader that may be slow, or want new messages only.
func (w *world) addReader(l *life, rng *rand.Rand) {
	r := &reader{life: l, topic: pick(rng, 0, 0, 1), newOnly: chance(rng, 30)}
	if chance(rng, 50) {
		r.speed = pick(rng, 0.2, 0.7, 1, 1, 1.2, 4)
	} else {
		r.lag = pick(rng, 0, 300*time.Millisecond, longestNap, w.Storm)
	}
	w.subscribe(r)
}

func (w *world) subscribe(r *reader) {
	l := r.life
	if l.leaving() {
		return
	}
	r.at, r.when = w.stamp(), w.now()
	wake := func() {
		if !r.woken {
			r.woken, r.since = true, l.node.Now()
			w.later(l, min(r.lag, w.left()), func() { w.read(r) })
		}
	}
	l.node.Do(func(now proto.Time, e *engine.Engine) {
		var err error
		if r.sub, err = e.Broadcast().Subscribe(now, topics[r.topic], r.newOnly, wake); err != nil {
			w.fail(Complete, "%v is refused: %v", r, err)
		}
		// It starts with what is retained, and holds nobody up until a message overfills it.
		for _, s := range e.Broadcast().Stats().Subscriptions {
			if s.Topic == topics[r.topic] {
				r.unread = s.Bytes
			}
		}
	})
	l.readers = append(l.readers, r)
}

func (r *reader) queue(bytes int) {
	r.unread += bytes
	r.full = r.full || r.unread >= r.life.node.retainBytes()
}

func (w *world) read(r *reader) {
	r.life.node.Do(func(now proto.Time, _ *engine.Engine) {
		r.look(now)
		for d, ok := r.sub.Next(now); ok; d, ok = r.sub.Next(now) {
			w.take(r, d)
			if d.GapFrom > 0 {
				continue
			}
			cost := message{topic: r.topic, payload: d.Payload}.cost()
			r.unread -= cost
			if r.unread <= r.life.node.retainBytes()/2 {
				r.full, r.held = false, 0
			}
			if r.speed > 0 && w.left() > 0 {
				r.takes = append(r.takes, take{now, cost})
				nap := time.Duration(min(float64(cost)/r.rate(), longestNap.Seconds()) / r.speed * float64(time.Second))
				w.later(r.life, min(nap, w.left()), func() { w.read(r) })
				return
			}
		}
		r.woken, r.pace = false, pace{}
	})
}

func (w *world) take(r *reader, d rumor.Delivery) {
	if w.plant.delivery == nil {
		w.checkDelivery(r, d)
		return
	}
	for _, d := range w.plant.delivery(r, d) {
		w.checkDelivery(r, d)
	}
}
