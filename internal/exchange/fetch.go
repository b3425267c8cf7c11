package exchange

import (
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/rounds"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// want fetches a payload from the origin's parent, now or when there is one. It
// asks one parent once, unless again says that the answer must have been lost.
func (m *Machine) want(now proto.Time, r *round, o *origin, again bool) {
	e := m.store.entry(r, o.key)
	if e.held {
		return
	}
	m.store.setWanted(r, e, true)
	if !o.fresh && !o.firstParent() || e.askedOf == o.parentAt && (!again || now-e.askedAt < timers.Refetch+timers.Due(o.metric.Delay())) {
		return
	}
	e.askedOf, e.askedAt = o.parentAt, now
	m.sendFetch(o.parent, r.ID, o.key, again || r.Number < r.series.droppedBelow)
}

// fetchMissing asks an origin's parent for what this node's calls await.
func (m *Machine) fetchMissing(now proto.Time, o *origin) {
	for _, c := range m.calls {
		if c.missing[o.key] != nil {
			m.want(now, c.round, o, false)
		}
	}
}

// fetchWanted asks the new parents of some origins for what is awaited here or below.
// It looks at no more than each entry once, however many the origins are.
func (m *Machine) fetchWanted(now proto.Time, attached []*origin) {
	if len(attached) == 0 || len(m.store.wanting) == 0 {
		return
	}
	var isAttached map[wire.Key]struct{}
	for _, o := range attached {
		isAttached = mark(isAttached, o.key)
	}
	all := sortedKeys(isAttached)
	for _, r := range m.store.wanting {
		keys := all
		if len(r.entries) < len(all) {
			keys = sortedKeys(r.entries)
		}
		for _, key := range keys {
			if _, ok := isAttached[key]; ok && r.entries[key] != nil && r.entries[key].wanted {
				m.want(now, r, m.origins[key], false)
			}
		}
	}
}

func (m *Machine) onFetch(now proto.Time, l *link, frame *wire.Fetch) {
	r := m.round(rounds.At(frame.Name, frame.Round))
	var queued map[wire.Key]struct{}
	resend := frame.Again && l.maySearch(now)
	if resend {
		queued = l.waiting(r.ID)
	}
	next := m.store.rounds[rounds.At(r.Name, r.Number+1)]
	for _, key := range frame.Nodes {
		since, follows := l.follows[key]
		if _, onItsWay := queued[key]; onItsWay || !follows {
			continue
		}
		o, e := m.origins[key], r.entries[key]
		item := wire.Item{Node: key, Fetched: true}
		if o == m.self {
			e, item.Current = &r.ownEntry, m.store.own.Current(r.Name)
		}
		switch {
		case e != nil && e.held:
			if resend || since > e.sentAt {
				item.Payload, item.Current = e.payload, max(item.Current, e.current)
				if next != nil && next.entries[key] != nil && next.entries[key].held {
					item.Current = max(item.Current, next.Number)
				}
				m.sendPayload(l, r, o, item)
				if o == m.self {
					m.noteServed(l, r.series)
				}
			}
		case o != m.self:
			m.tellPosition(r.series, o)
			m.want(now, r, o, frame.Again)
		case r.own == nil && m.store.own.Gone(r.ID, frame.Again):
			item.Gone = true
			m.sendItem(l, r.ID, item)
		case r.own == nil:
			m.tellPosition(r.series, o)
		}
	}
	m.trim(r)
}

func (m *Machine) onGone(now proto.Time, r *round, o *origin, item wire.Item) {
	e := r.entries[item.Node]
	if o == nil || e == nil || !e.wanted {
		return
	}
	m.store.setWanted(r, e, false)
	for _, l := range o.children {
		m.sendItem(l, r.ID, item)
	}
	for _, c := range r.calls {
		m.noteGone(now, c, o, item.Current)
	}
}
