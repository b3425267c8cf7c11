package exchange

import (
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// refetchGap merges the repeated fetches of all the nodes below a relay.
const refetchGap = 500 * time.Millisecond

// want fetches a payload from the feed's parent, now or when there is one. It
// asks one parent once, unless again says that the answer must have been lost.
func (m *Machine) want(now proto.Time, r *round, f *feed, again bool) {
	e := m.store.entry(r, f.key)
	if e.held {
		return
	}
	m.store.setWanted(r, e, true)
	if !f.fresh || e.askedOf == f.parentAt && (!again || now-e.askedAt < refetchGap) {
		return
	}
	e.askedOf, e.askedAt = f.parentAt, now
	m.sendFetch(f.parent, r.roundID, f.key, again || r.number < r.series.droppedBelow)
}

// fetchMissing asks a feed's parent for what this node's calls await.
func (m *Machine) fetchMissing(now proto.Time, f *feed) {
	for _, c := range m.calls {
		if c.missing[f.key] != nil {
			m.want(now, c.round, f, false)
		}
	}
}

// fetchWanted asks the new parents of some feeds for what is awaited here or below.
// It looks at no more than each entry once, however many the feeds are.
func (m *Machine) fetchWanted(now proto.Time, attached []*feed) {
	if len(attached) == 0 || len(m.store.wanting) == 0 {
		return
	}
	var isAttached map[wire.Key]struct{}
	for _, f := range attached {
		isAttached = mark(isAttached, f.key)
	}
	all := sortedKeys(isAttached)
	for _, r := range m.store.wanting {
		keys := all
		if len(r.entries) < len(all) {
			keys = sortedKeys(r.entries)
		}
		for _, key := range keys {
			if _, ok := isAttached[key]; ok && r.entries[key] != nil && r.entries[key].wanted {
				m.want(now, r, m.feeds[key], false)
			}
		}
	}
}

func (m *Machine) onFetch(now proto.Time, l *link, frame *wire.Fetch) {
	r := m.round(roundID{frame.Name, frame.Round})
	var queued map[wire.Key]struct{}
	resend := frame.Again && l.maySearch(now)
	if resend {
		queued = l.waiting(r.roundID)
	}
	next := m.store.find(roundID{r.name, r.number + 1})
	for _, key := range frame.Nodes {
		since, follows := l.follows[key]
		if _, onItsWay := queued[key]; onItsWay || !follows {
			continue
		}
		f, e := m.feeds[key], r.entries[key]
		item := wire.Item{Node: key, Fetched: true}
		if f == m.self {
			e, item.Current = r.own, r.series.current()
		}
		switch {
		case e != nil && e.held:
			if resend || since > e.sentAt {
				item.Payload, item.Current = e.payload, max(item.Current, e.current)
				if next != nil && next.entries[key] != nil && next.entries[key].held {
					item.Current = max(item.Current, next.number)
				}
				m.sendPayload(l, r, f, item)
				if f == m.self {
					m.noteServed(l, r.series)
				}
			}
		case f != m.self:
			m.tellPosition(r.series, f)
			m.want(now, r, f, frame.Again)
		case e == nil && r.series.gone(r.number, frame.Again):
			item.Gone = true
			m.sendItem(l, r.roundID, item)
		case e == nil:
			m.tellPosition(r.series, f)
		}
	}
	m.trim(r.series)
}

// gone reports whether this node will never give a payload for a round that it
// does not hold.
func (se *series) gone(number uint64, waited bool) bool {
	return number < se.goneBelow || waited && proto.Skipped(number, se.current(), se.resumeAt)
}

func (m *Machine) onGone(now proto.Time, r *round, f *feed, item wire.Item) {
	e := r.entries[item.Node]
	if f == nil || e == nil || !e.wanted {
		return
	}
	m.store.setWanted(r, e, false)
	for _, l := range f.children {
		m.sendItem(l, r.roundID, item)
	}
	for _, c := range r.calls {
		m.noteGone(now, c, f, item.Current)
	}
}
