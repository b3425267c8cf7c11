package exchange

import (
	"math"
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/rounds"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	// maxHops is beyond any route that the schedule gives.
	maxHops = 7
	// A relay holds small payloads until it has all that come from the same
	// distance, so that a round costs one frame a link a hop.
	batchedBytes = 4 << 10
)

// A batch is what a relay holds back of one round, by the origins' distance.
type batch struct {
	held    *[maxHops + 1][]wire.Item
	passed  [maxHops + 1]int32
	flushAt proto.Time
}

type batches struct {
	holding  []*round
	expected [maxHops + 1]int32 // origins with children, by distance
}

func (m *Machine) onPayloads(now proto.Time, l *link, frame *wire.Payloads) {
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
	if r.held != nil {
		for hops, expected := range m.batches.expected {
			if r.passed[hops] >= expected {
				m.release(r, hops)
			}
		}
	}
	m.trim(r.series)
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
	e.held, e.accepted = true, o.mutual()
	for _, c := range r.calls {
		c.retryAt = max(c.retryAt, now+c.backoff)
		c.collect(o)
	}
	if len(o.children) == 0 {
		return
	}
	r.passed[o.hops]++
	if item.Fetched || len(item.Payload) > batchedBytes {
		m.forward(r, o, e, item)
		return
	}
	if r.held == nil {
		r.held, r.flushAt = new([maxHops + 1][]wire.Item), now+timers.RelayBatch(m.overlay.Lag())
		m.batches.holding = append(m.batches.holding, r)
		m.due(now, r.flushAt)
	}
	e.sentAt = math.MaxUint64
	r.held[o.hops] = append(r.held[o.hops], item)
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
	if o.counted != nil {
		*o.counted--
		o.counted = nil
	}
	if len(o.children) > 0 && o.parent != nil {
		o.counted = &b.expected[o.hops]
		*o.counted++
	}
}

func (m *Machine) release(r *round, hops int) {
	if r.held == nil || r.held[hops] == nil {
		return
	}
	for _, item := range r.held[hops] {
		e := r.entries[item.Node]
		e.sentAt = 0
		if o := m.origins[item.Node]; o != nil {
			m.forward(r, o, e, item)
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
