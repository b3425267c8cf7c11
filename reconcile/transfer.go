package reconcile

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

const (
	// A transfer has two batches under way, or window once its budget has grown to wideBudget.
	window     = 8
	wideBudget = 256 << 10
)

// A transfer trades the rows that a session finds to differ, batch by batch. Each batch is
// merged as it comes, so one that is cut keeps what it has.
type transfer struct {
	*session
	group *errgroup.Group
	room  *semaphore.Weighted
	retry []lead // rows that have failed before go last, in batches of their own
}

// run reconciles what a gap shows to differ, and returns all that went wrong.
func (p *session) run(ctx context.Context, g gap) error {
	group, running := errgroup.WithContext(ctx)
	t := &transfer{session: p, group: group, room: semaphore.NewWeighted(window)}
	group.Go(func() error {
		if err := t.find(running, g); err != nil {
			return err
		}
		rand.Shuffle(len(t.retry), func(i, j int) { t.retry[i], t.retry[j] = t.retry[j], t.retry[i] })
		return t.trade(running, t.retry)
	})
	err := group.Wait()
	if err != nil && ctx.Err() == nil && !errors.Is(err, errHopeless) {
		p.reportFault(p.with, err)
	}
	return p.finish(err)
}

// add has rows traded. It waits while too many batches are under way.
func (t *transfer) add(ctx context.Context, leads []lead) error {
	fresh := leads[:0]
	for _, l := range leads {
		switch h, failed := t.before[l.id.Hi]; {
		case !failed:
			fresh = append(fresh, l)
		case t.sync || !time.Now().Before(h.until):
			if len(t.retry) < maxHeld {
				t.retry = append(t.retry, l)
			}
		default:
			t.mu.Lock()
			t.holds[l.id.Hi] = h
			t.mu.Unlock()
		}
	}
	return t.trade(ctx, fresh)
}

func (t *transfer) trade(ctx context.Context, leads []lead) error {
	for len(leads) > 0 {
		err := t.start(ctx, func(rows int) func() error {
			batch := leads[:min(rows, len(leads))]
			leads = leads[len(batch):]
			return func() error { return t.newBatch(batch).run(ctx) }
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// start waits for room, and then runs the batch that next returns for a number of rows.
func (t *transfer) start(ctx context.Context, next func(rows int) func() error) error {
	weight := int64(1)
	if t.currentBudget() < wideBudget {
		weight = window / 2
	}
	if t.room.Acquire(ctx, weight) != nil {
		return context.Cause(ctx)
	}
	work := next(t.access.rowsIn(t.currentBudget()))
	t.group.Go(func() error {
		defer t.room.Release(weight)
		return work()
	})
	return nil
}

// dump fills an empty table, which needs no list of what it lacks.
func (t *transfer) dump(ctx context.Context, extent uint32) error {
	for next := uint32(0); next < extent; {
		err := t.start(ctx, func(rows int) func() error {
			from, to := next, next+min(uint32(rows), extent-next)
			next = to
			return func() error { return t.dumpRange(ctx, from, to) }
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (t *transfer) dumpRange(ctx context.Context, from, to uint32) error {
	for from < to {
		reply, err := t.ask(ctx, &tablewire.Request{Op: tablewire.Dump, From: from, Count: to - from})
		if err != nil {
			return err
		}
		if reply.Next <= from {
			return malformed("a dump that makes no progress")
		}
		from = reply.Next
		b := &batch{session: t.session}
		b.addKeys(reply.Keys)
		if err := b.mergeDumped(ctx, reply.Rows); err != nil {
			return err
		}
		if err := b.run(ctx); err != nil {
			return err
		}
	}
	return nil
}

// mergeDumped merges the rows of a dump. Only one that is not kept as it came needs an item.
func (b *batch) mergeDumped(ctx context.Context, dumped []tablewire.Row) error {
	rows := make([]Row, len(dumped))
	for i, r := range dumped {
		rows[i] = Row(r)
	}
	results, err := b.access.merge(ctx, rows)
	if err != nil {
		return err
	}
	taken := 0
	for i, l := range results {
		if l.found && bytes.Equal(l.Version, rows[i].Version) || b.settle(&item{mode: tablewire.Take, theirs: rows[i]}, l, false) {
			taken++
		}
	}
	b.note(taken, 0)
	b.turns.move(b.attempt, b.fetching)
	return nil
}
