package members

import (
	"slices"
	"time"
)

// A record shares the node's broadcasts with the application, and waits behind them while a
// slow link or reader sets the pace. So a member also hands urgent news to its neighbours by
// request, once the broadcast should have arrived. Each for which it is still news hands it
// on. The record of a busy node is handed on by all, since its broadcasts may have reached
// the near members and be queued for the far ones.

// busyBytes of retained broadcasts take a second on a line of 256 kbit/s. They are also under
// one window of flow control, so a node that has to wait is busy even with a small retention.
const busyBytes = 32 << 10

// busy reports whether the node has broadcasts of its own that a record could wait behind.
func (l *List) busy() bool {
	s := l.node.Stats().Broadcast
	return s.Sent > l.out.count+1 && s.RetainedBytes > busyBytes // one record may not be counted yet
}

// A bypass holds the records that are to go that way.
type bypass struct {
	at     time.Time // when this member's own is due; zero if it is not
	urgent bool      // it is due even if the node has accepted it
	out    map[*entry]*outbox
}

// An outbox has the records for one neighbour. Those that come during a request share the next.
type outbox struct {
	records map[run]record
	asking  bool
}

// expect notes that this member's record has changed.
func (b *bypass) expect(now time.Time, urgent bool) {
	at := now.Add(heldUp)
	if b.urgent = b.urgent || urgent; urgent {
		at = now.Add(overdue)
	}
	if b.at.IsZero() || at.Before(b.at) {
		b.at = at
	}
}

// takeHanded applies the records that a neighbour has handed over.
func (l *List) takeHanded(now time.Time, records []record, from run) {
	for _, r := range records {
		if e := l.byRun[r.Run]; e != nil && r.Seq > e.handed && (r.Seq > e.Seq || r.Busy) && r.ID == e.ID {
			e.handed = r.Seq
			l.take(now, r)
			l.handOn(r, from)
			l.wake()
		}
	}
}

// handOn queues a record for each neighbour but its owner and the one that it came from.
func (l *List) handOn(r record, from run) {
	own := &l.self.Report
	for _, other := range slices.Concat(own.Linked, own.Probed) {
		e := l.byRun[other]
		if e == nil || e.ended() || other == from || other == r.Run {
			continue
		}
		if l.bypass.out[e] == nil {
			l.bypass.out[e] = &outbox{records: map[run]record{}}
		}
		l.bypass.out[e].records[r.Run] = r.brief()
	}
}

// sendHanded makes the requests that are due. One that fails is not repeated, since the
// broadcast still comes in the end.
func (l *List) sendHanded(a *alarm) {
	b := &l.bypass
	if !b.at.IsZero() && a.due(b.at) {
		if b.urgent || l.out.sent < l.self.Seq {
			l.handOn(l.shown(), 0)
		}
		b.at, b.urgent = time.Time{}, false
	}
	for e, box := range b.out {
		if box.asking {
			continue
		}
		if len(box.records) == 0 || l.byRun[e.Run] != e {
			delete(b.out, e)
			continue
		}
		var q query
		size := 0
		for other, r := range box.records {
			if size < pageBytes {
				q.Handed, size = append(q.Handed, r), size+r.size()
				delete(box.records, other)
			}
		}
		q.add(e)
		box.asking = true
		l.ask(e.ID, q, probeTimeout, func(time.Time, answer, error) { box.asking = false })
	}
}
