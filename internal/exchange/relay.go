package exchange

import (
	"math"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	// maxHops is beyond any route that the schedule gives.
	maxHops = 7
	// A relay holds small payloads until it has all that come from the same
	// distance, so that a round costs one frame a link a hop. It holds them for
	// at most batchDelay, since nodes need not call at the same time. Under lag,
	// payloads that left together arrive far apart, so it waits batchLags of
	// that as well, up to maxBatchDelay in all.
	batchDelay    = 20 * time.Millisecond
	batchLags     = 4
	maxBatchDelay = time.Second
	batchedBytes  = 4 << 10
)

// A batch is what a relay holds back of one round, by the origins' distance.
type batch struct {
	held    *[maxHops + 1][]wire.Item
	passed  [maxHops + 1]int32
	flushAt proto.Time
}

type batches struct {
	holding  []*round
	expected [maxHops + 1]int32 // feeds with children, by distance
}

func (m *Machine) onPayloads(now proto.Time, l *link, frame *wire.Payloads) {
	r := m.round(roundID{frame.Name, frame.Round})
	for _, item := range frame.Items {
		switch f := m.feeds[item.Node]; {
		case f == m.self:
		case item.Gone:
			m.onGone(now, r, f, item)
		default:
			m.env.Counters.ExchangeCopies++
			if f != nil && f.comesBy(l) {
				m.onPayload(now, l, r, f, item)
			}
		}
	}
	if r.held != nil {
		for hops, expected := range m.batches.expected {
			if r.passed[hops] >= expected {
				m.release(r, hops)
			}
		}
	}
	m.trim(r.series)
}

func (m *Machine) onPayload(now proto.Time, l *link, r *round, f *feed, item wire.Item) {
	e := m.store.entry(r, f.key)
	e.current = max(e.current, item.Current)
	// A restarted origin may give another payload for a round. The later wins.
	duplicate := e.held && e.incarnation == f.card.Incarnation
	if !item.Fetched {
		m.notePosition(l, r.series, f, r.number, !duplicate)
	} else if l.Key == f.key { // a relay's answer may come from its cache
		m.notePosition(l, r.series, f, max(r.number, item.Current), false)
	}
	if duplicate {
		m.env.Counters.ExchangeDuplicates++
		return
	}
	if f.peer == "" && m.store.overfull() {
		// It is only passed on: once unasked, so that it cannot go round a loop.
		if e.wanted || e.sentAt == 0 {
			m.store.setWanted(r, e, false)
			m.forward(r, f, e, item)
		}
		return
	}
	m.store.charge(r, len(item.Payload)-len(e.payload))
	m.store.setWanted(r, e, false)
	e.payload, e.incarnation, e.heardAt = item.Payload, f.card.Incarnation, m.stamp()
	e.held, e.accepted = true, f.mutual()
	for _, c := range r.calls {
		c.retryAt = max(c.retryAt, now+c.backoff)
		c.collect(f)
	}
	if len(f.children) == 0 {
		return
	}
	r.passed[f.hops]++
	if item.Fetched || len(item.Payload) > batchedBytes {
		m.forward(r, f, e, item)
		return
	}
	if r.held == nil {
		r.held, r.flushAt = new([maxHops + 1][]wire.Item), now+min(batchDelay+batchLags*m.overlay.Lag(), maxBatchDelay)
		m.batches.holding = append(m.batches.holding, r)
		m.due(now, r.flushAt)
	}
	e.sentAt = math.MaxUint64
	r.held[f.hops] = append(r.held[f.hops], item)
}

// forward passes a payload to everyone who follows its origin through this node.
func (m *Machine) forward(r *round, f *feed, e *entry, item wire.Item) {
	e.sentAt = m.stamp()
	for _, l := range f.children {
		m.sendPayload(l, r, f, item)
	}
}

// sendPayload puts the card first if the link may have followed too late for it.
func (m *Machine) sendPayload(l *link, r *round, f *feed, item wire.Item) {
	if !f.fresh && f.roster != nil {
		m.sendCard(l, f.key)
	}
	m.sendItem(l, r.roundID, item)
}

// recount brings a feed's part in expected up to date.
func (b *batches) recount(f *feed) {
	if f.counted != nil {
		*f.counted--
		f.counted = nil
	}
	if len(f.children) > 0 && f.parent != nil {
		f.counted = &b.expected[f.hops]
		*f.counted++
	}
}

func (m *Machine) release(r *round, hops int) {
	if r.held == nil || r.held[hops] == nil {
		return
	}
	for _, item := range r.held[hops] {
		e := r.entries[item.Node]
		e.sentAt = 0
		if f := m.feeds[item.Node]; f != nil {
			m.forward(r, f, e, item)
		}
	}
	r.held[hops] = nil
	if !slices.ContainsFunc(r.held[:], func(items []wire.Item) bool { return items != nil }) {
		r.held = nil
		m.batches.holding = without(m.batches.holding, r)
	}
}

func (m *Machine) releaseAll(r *round) {
	for hops := range maxHops + 1 {
		m.release(r, hops)
	}
}

func (m *Machine) releaseLate(now proto.Time) {
	for len(m.batches.holding) > 0 && m.due(now, m.batches.holding[0].flushAt) {
		m.releaseAll(m.batches.holding[0])
	}
}
