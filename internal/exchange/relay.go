package exchange

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/overlay"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/rounds"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	// A relay holds small payloads until it has all that come from the same distance, so
	// that a round costs one frame a link a hop.
	batchedBytes = 4 << 10
	// sameDelay is the most by which the round trips to origins of one distance differ.
	sameDelay = 16 * time.Millisecond
)

// A distance is how far away an origin is, in the steps that batches go by. A payload's
// hops grow at each relay, so no batch waits for itself.
type distance struct{ hops, delay uint16 }

func distanceOf(m overlay.Metric) distance {
	return distance{uint16(m.Hops()), uint16(m.Delay() / sameDelay)}
}

// A batch is what a relay holds back of one round, by the origins' distance.
type batch struct {
	waves   []wave
	holding bool
	flushAt proto.Time
}

// A wave is the payloads of one round that come from one distance.
type wave struct {
	distance
	passed int
	held   []wire.Item
}

func (b *batch) wave(d distance) *wave {
	i := slices.IndexFunc(b.waves, func(w wave) bool { return w.distance == d })
	if i < 0 {
		i, b.waves = len(b.waves), append(b.waves, wave{distance: d})
	}
	return &b.waves[i]
}

type batches struct {
	holding  []*round
	expected map[distance]int // origins with children
}

func (m *Machine) onPayloads(now proto.Time, l *link, frame *wire.Payloads) {
	l.listing = cmp.Or(l.listing, Mutual) // a host says otherwise before its first payload
	r := m.round(rounds.At(frame.Name, frame.Round))
	for _, item := range frame.Items {
		switch o := m.origins[item.Node]; {
		case o == m.self:
		case item.Gone:
			m.onGone(now, r, o, item)
		default:
			m.env.Counters.ExchangeCopies++
			if o != nil && o.comesBy(l) {
				m.onPayload(now, l, r, o, item)
			}
		}
	}
	m.release(r, func(w *wave) bool { return w.passed >= m.batches.expected[w.distance] })
	m.trim(r)
}

func (m *Machine) onPayload(now proto.Time, l *link, r *round, o *origin, item wire.Item) {
	e := m.store.entry(r, o.key)
	e.current = max(e.current, item.Current)
	// A restarted origin may give another payload for a round. The later wins.
	duplicate := e.held && e.incarnation == o.info.Incarnation
	if !item.Fetched {
		m.notePosition(l, r.series, o, r.Number, !duplicate)
	} else if l.Key == o.key { // a relay's answer may come from its cache
		m.notePosition(l, r.series, o, max(r.Number, item.Current), false)
	}
	if duplicate {
		m.env.Counters.ExchangeDuplicates++
		return
	}
	if o.peer == "" && m.store.overfull() {
		// It is only passed on: once unasked, so that it cannot go round a loop.
		if e.wanted || e.sentAt == 0 {
			m.store.setWanted(r, e, false)
			m.forward(r, o, e, item)
		}
		return
	}
	m.store.charge(r, len(item.Payload)-len(e.payload))
	m.store.setWanted(r, e, false)
	e.payload, e.incarnation, e.heardAt = item.Payload, o.info.Incarnation, m.stamp()
	e.held, e.accepted = true, o.mutual() || l == o.parent && o.vouches()
	for _, c := range r.calls {
		c.retryAt = max(c.retryAt, now+c.backoff)
		c.collect(o)
	}
	if len(o.children) == 0 {
		return
	}
	w := r.wave(distanceOf(o.metric))
	w.passed++
	if item.Fetched || len(item.Payload) > batchedBytes {
		m.forward(r, o, e, item)
		return
	}
	if !r.holding {
		r.holding, r.flushAt = true, now+timers.RelayBatch(m.overlay.Lag())
		m.batches.holding = append(m.batches.holding, r)
		m.due(now, r.flushAt)
	}
	e.sentAt = math.MaxUint64
	w.held = append(w.held, item)
}

// forward passes a payload to everyone who follows its origin through this node.
func (m *Machine) forward(r *round, o *origin, e *entry, item wire.Item) {
	e.sentAt = m.stamp()
	for _, l := range o.children {
		m.sendPayload(l, r, o, item)
	}
}

// sendPayload puts the NodeInfo first if the link may have followed too late for it.
func (m *Machine) sendPayload(l *link, r *round, o *origin, item wire.Item) {
	if !o.fresh && o.peerList != nil {
		m.sendInfo(l, o.key)
	}
	m.sendItem(l, r.ID, item)
}

// recount brings an origin's part in expected up to date.
func (b *batches) recount(o *origin) {
	if o.counted != (distance{}) {
		if b.expected[o.counted]--; b.expected[o.counted] == 0 {
			delete(b.expected, o.counted)
		}
	}
	if o.counted = (distance{}); len(o.children) > 0 && o.parent != nil {
		if b.expected == nil {
			b.expected = map[distance]int{}
		}
		o.counted = distanceOf(o.metric)
		b.expected[o.counted]++
	}
}

// release sends on the waves of a round that are ready.
func (m *Machine) release(r *round, ready func(*wave) bool) {
	if !r.holding {
		return
	}
	r.holding = false
	for i := range r.waves {
		w := &r.waves[i]
		if w.held != nil && !ready(w) {
			r.holding = true
			continue
		}
		for _, item := range w.held {
			e := r.entries[item.Node]
			e.sentAt = 0
			if o := m.origins[item.Node]; o != nil {
				m.forward(r, o, e, item)
			}
		}
		w.held = nil
	}
	if !r.holding {
		m.batches.holding = without(m.batches.holding, r)
	}
}

func (m *Machine) releaseAll(r *round) { m.release(r, func(*wave) bool { return true }) }

func (m *Machine) releaseLate(now proto.Time) {
	for len(m.batches.holding) > 0 && m.due(now, m.batches.holding[0].flushAt) {
		m.releaseAll(m.batches.holding[0])
	}
}
