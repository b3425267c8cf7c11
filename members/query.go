package members

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/wire"
)

// An answer is what came of a query.
type answer struct {
	from *entry // nil if the table is full
	news bool   // a record has changed, or is no longer stale
	more bool
}

// ask sends a query in the background, and takes the reply. Then it calls done with the list locked.
func (l *List) ask(id string, q query, timeout time.Duration, done func(now time.Time, a answer, err error)) {
	q.From = l.self.Run
	asked, known := l.moments, slices.Clone(l.byID[id])
	l.tasks.Go(func() {
		ctx, cancel := context.WithTimeout(l.life, timeout)
		defer cancel()
		began := time.Now()
		r, err := l.request(ctx, id, q)
		l.locked(func(now time.Time) {
			var a answer
			if err == nil {
				a = l.takeReply(now, r, asked)
				l.out.withheld.roundTrip = max(l.out.withheld.roundTrip, now.Sub(began))
			} else if errors.Is(err, earshot.ErrNoHandler) {
				for _, e := range known {
					e.gone = true
				}
			}
			done(now, a, err)
		})
	})
}

// greeting returns a query that introduces this member. Large metadata is left to the broadcast,
// or to be fetched, since the query may have to be repeated.
func (l *List) greeting() query {
	r := l.shown()
	if len(r.Profile.Meta) > smallMeta {
		r = r.brief()
	}
	return query{Self: r}
}

func (l *List) request(ctx context.Context, id string, q query) (reply, error) {
	b, err := l.node.Request(ctx, id, name, wire.Marshal(nil, &q))
	if err != nil {
		return reply{}, err
	}
	return decodeReply(b)
}

// takeReply applies a reply to a query that began at a moment.
func (l *List) takeReply(now time.Time, r reply, asked uint64) answer {
	a := answer{more: r.More}
	added := map[run]bool{}
	for _, record := range r.Records {
		known := l.byRun[record.Run] != nil
		a.news = l.take(now, record) || a.news
		if e := l.byRun[record.Run]; e != nil && !known {
			added[e.Run] = true
			l.markStale(e)
		}
	}
	for _, current := range r.Current {
		if e := l.byRun[current]; e != nil && e.Seq != 0 && e.ID != l.self.ID && (e.stale <= asked || added[current]) {
			a.news = a.news || e.stale != 0
			e.stale, e.gone = 0, e.gone && current != r.From
		}
	}
	if e := l.byRun[r.From]; e != nil && e.Seq != 0 {
		a.from = e
	}
	return a
}

// serve answers a query.
func (l *List) serve(ctx context.Context, from string, payload []byte) ([]byte, error) {
	q, err := decodeQuery(payload)
	if err != nil {
		return nil, err
	}
	if q.Leaving {
		l.mu.Lock()
		l.takeHanded(time.Now(), q.Handed, q.From)
		l.mu.Unlock()
		return wire.Marshal(nil, new(reply)), l.awaitEnd(ctx, q.From)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	if q.Self.Run != 0 && q.Self.ID == from {
		l.take(now, q.Self)
	}
	l.takeHanded(now, q.Handed, q.From)
	if e := l.byRun[q.From]; q.Watching && e != nil && e.ID == from {
		l.watchedBy(now, e)
	}
	r := l.answer(q)
	return wire.Marshal(nil, &r), nil
}

func (l *List) answer(q query) reply {
	type held struct{ seq, version uint64 }
	has := make(map[run]held, len(q.Runs))
	for i, r := range q.Runs {
		has[r] = held{q.Seqs[i], q.Versions[i]}
	}
	r, size := reply{From: l.self.Run}, 0
	offer := func(record *record, current bool) {
		if theirs := has[record.Run]; record.Seq > theirs.seq {
			if size >= int(min(cmp.Or(q.Page, pageBytes), pageBytes)) {
				r.More = true
				return
			}
			if record.Profile.Version == theirs.version {
				record = new(record.brief())
			}
			r.Records, size = append(r.Records, *record), size+record.size()
		}
		if current {
			r.Current = append(r.Current, record.Run)
		}
	}
	offer(new(l.shown()), true)
	consider := func(e *entry) { offer(&e.record, (e.listed || e.Profile.Pending) && l.reachable(e) && e.stale == 0) }
	for other := range has {
		if e := l.byRun[other]; e != nil {
			consider(e)
		}
	}
	if q.All {
		for other, e := range l.byRun {
			if _, known := has[other]; !known && (e.listed || e.vouched == l.walks) && !l.yetToIntroduce(e) {
				consider(e)
			}
		}
	}
	return r
}

// awaitEnd waits for the last record of a run.
func (l *List) awaitEnd(ctx context.Context, r run) error {
	for {
		l.mu.Lock()
		e, ends := l.byRun[r], l.ends
		ended := e != nil && e.State != alive
		l.mu.Unlock()
		if ended {
			return nil
		}
		select {
		case <-ends:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
