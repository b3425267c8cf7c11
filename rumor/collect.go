package rumor

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// An origin that has been gone for long is retired. It stays in the table, so that a
// node that was cut off while it ran is told of the gap however late it returns.
// When there are too many, the oldest shrink to tombstones, and then go altogether.

const (
	maxOrigins    = 16384
	maxRetired    = 4096
	maxTombstones = 4096
)

// tombstones remember how far the latest forgotten origins had got, so that one
// that returns carries on from there, with no repeat and no false gap.
type tombstones struct {
	byKey map[uint64]*tombstone
	order queue[*tombstone]
	// horizon is when the last origin to lose its tombstone was forgotten. An
	// unknown origin's messages from before then may have been delivered once.
	horizon proto.Time
}

type tombstone struct {
	*sender
	have, hiddenFrom uint64
	began, at        proto.Time
}

func (t *tombstones) add(stone *tombstone) {
	if t.order.len() == maxTombstones {
		old := t.order.pop()
		if t.byKey[old.key] == old {
			delete(t.byKey, old.key)
			t.horizon = old.at
		}
	}
	t.byKey[stone.key] = stone
	t.order.push(stone)
}

// admit adds an origin that a peer has named. It returns nil if the origin was
// forgotten and the peer has neither news of it nor a route to it.
func (b *Broadcast) admit(now proto.Time, key, have uint64, routed bool) (*origin, error) {
	stone := b.tombstones.byKey[key]
	if !routed && (have == 0 || stone != nil && have <= stone.have) {
		return nil, nil
	}
	if key == 0 || b.self == nil && key == originKey(b.env.ID, b.env.Incarnation) {
		return nil, fmt.Errorf("origin %d cannot have broadcast", key)
	}
	if len(b.origins) >= maxOrigins {
		b.forget(now, func(o *origin) bool { return o.unreachable(now) && !o.touched })
	}
	if len(b.origins) >= maxOrigins {
		return nil, fmt.Errorf("more than %d origins of broadcasts", maxOrigins)
	}
	o := b.addOrigin(now, key)
	if stone == nil {
		return o, nil
	}
	delete(b.tombstones.byKey, key)
	o.have, o.floor, o.cutoff = stone.have, stone.have, longAgo
	o.began, o.hiddenFrom = stone.began, stone.hiddenFrom
	o.dropped = topicMarks{others: stone.have, born: longAgo}
	b.name(o, stone.id, routed)
	for l := range b.links.All() {
		// we have forgotten what they told us, and they do not know
		o.at(l).late, o.at(l).rewind = true, true
		b.ask(o, l)
	}
	return o, nil
}

// reportUnknown answers a peer that has asked about an origin which is not in the table.
func (b *Broadcast) reportUnknown(key uint64) wire.Progress {
	s := wire.Progress{Origin: key, Flags: wire.ProgressAnswer}
	if stone := b.tombstones.byKey[key]; stone != nil {
		s.Have, s.Floor = stone.have, stone.have
	}
	return s
}

func (o *origin) unreachable(now proto.Time) bool {
	return !o.routed() && now-o.tree.LostAt >= timers.Repair
}

// longGone reports whether the origin, as far as is known, had been gone for so
// long at that time that a subscription need not hear of it.
func (b *Broadcast) longGone(o *origin, at proto.Time) bool {
	return !o.routed() && o.log.len() == 0 && at-o.last >= b.keep.Age+timers.Retire && !o.tree.Offered()
}

// collect retires the origins that are long gone, and forgets the oldest of those.
func (b *Broadcast) collect(now proto.Time) {
	var retired []*origin
	for _, o := range b.origins {
		if gone := o.unreachable(now) && b.longGone(o, now); gone != o.retired {
			o.retired = gone
			b.pointTo(o.id)
		}
		if o.retired && o.have > 0 {
			retired = append(retired, o)
		}
	}
	excess := map[*origin]bool{}
	if len(retired) > maxRetired {
		slices.SortStableFunc(retired, func(x, y *origin) int { return cmp.Compare(x.last, y.last) })
		for _, o := range retired[:len(retired)-maxRetired] {
			excess[o] = true
		}
	}
	b.unnamed = slices.DeleteFunc(b.unnamed, func(o *origin) bool { return o.id != "" || !o.active })
	b.forget(now, func(o *origin) bool { return o.retired && o.have == 0 || excess[o] })
	b.collectAt = proto.Never
	if len(b.origins) > 0 {
		b.collectAt = now + timers.Collect
	}
}

// forget takes origins out of the table.
func (b *Broadcast) forget(now proto.Time, which func(*origin) bool) {
	before := len(b.origins)
	b.origins = slices.DeleteFunc(b.origins, func(o *origin) bool {
		if !which(o) {
			return false
		}
		b.store.empty(o)
		if o.have > 0 {
			b.tombstones.add(&tombstone{o.sender, o.have, cmp.Or(o.hiddenFrom, b.serial+1), o.began, now})
			b.forgot = max(b.forgot, o.last)
		}
		delete(b.byKey, o.key)
		*o = origin{sender: o.sender, forgotten: true, heapIndex: -1}
		return true
	})
	if len(b.origins) == before {
		return
	}
	for id, all := range b.byID {
		if b.byID[id] = slices.DeleteFunc(all, isForgotten); len(b.byID[id]) == 0 {
			delete(b.byID, id)
		}
		if len(b.byID[id]) < len(all) {
			b.pointTo(id)
		}
	}
	b.active, b.unnamed = slices.DeleteFunc(b.active, isForgotten), slices.DeleteFunc(b.unnamed, isForgotten)
	for l := range b.links.All() {
		l.dropForgotten()
	}
}

func isForgotten(o *origin) bool { return o.forgotten }

// dropForgotten keeps the queues of a link that is not being read in bounds.
func (l *link) dropForgotten() {
	l.notes = slices.DeleteFunc(l.notes, isForgotten)
	for _, q := range []*queue[*origin]{&l.small, &l.bulk} {
		for range q.len() {
			if o := q.pop(); !o.forgotten {
				q.push(o)
			}
		}
	}
}

// retiredDigests sums up the retired origins, and how far each had got.
func (b *Broadcast) retiredDigests() []uint64 {
	digests := make([]uint64, wire.RetiredBuckets)
	for _, o := range b.origins {
		if o.retired {
			digests[o.key%wire.RetiredBuckets] += (o.key | 1) * (2*o.have + 1)
		}
	}
	return digests
}

// onRetired reports the retired origins on which the peer may differ.
func (b *Broadcast) onRetired(now proto.Time, l *link, f *wire.Retired) error {
	if l.compared || len(f.Digests) != wire.RetiredBuckets {
		return fmt.Errorf("a list of %d digests of retired origins was not expected", len(f.Digests))
	}
	l.compared = true
	b.sendDigests(l)
	ours := b.retiredDigests()
	for _, o := range b.origins {
		bucket := o.key % wire.RetiredBuckets
		switch c := o.at(l); {
		case !o.retired || c.known:
		case ours[bucket] == f.Digests[bucket]:
			c.known, c.have, c.floor, c.sent, c.told = true, o.have, o.have, o.have, o.have
		default:
			b.tell(o, l)
			b.activate(now, o)
		}
	}
	return nil
}

func (b *Broadcast) sendDigests(l *link) {
	if !l.digestsSent {
		l.digestsSent = true
		b.send(l, &wire.Retired{Digests: b.retiredDigests()})
	}
}
