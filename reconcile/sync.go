package reconcile

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/near"
	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

const (
	// maxPasses is how often Sync compares with one copy while some rows fail and others do
	// not. A row may need another to be there first.
	maxPasses = 8
	// worthCatchingUp is the size of a difference that a far copy should rather get near itself.
	worthCatchingUp = 4 << 10
)

// Sync scans this table, has every copy in reach scan its own, and reconciles with each.
//
// It returns nil only if there was such a copy, and each of them and this one has merged every
// row that any had when Sync was called. If nothing is written meanwhile, they are then equal.
// A copy that is out of reach is passed over; with none in reach the error matches [ErrNoCopy].
//
// After any other error, the rows and copies that it does not name or count have still been
// reconciled, unless the context ended, a scan of this table failed, or the error says otherwise.
// Copies converge without Sync. It is for tests, and for moments such as before a shutdown.
func (s *Syncer) Sync(ctx context.Context) error {
	if s == nil || s.node == nil {
		return errNotStarted
	}
	if ctx == nil {
		return errors.New("reconcile: nil context")
	}
	ctx, cancel := s.within(ctx)
	defer cancel()
	if err := s.syncAll(ctx); err != nil {
		if ctx.Err() != nil && !errors.Is(err, ctx.Err()) && !errors.Is(err, errClosed) {
			err = joinErrors([]error{err, ctx.Err()})
		}
		return fmt.Errorf("reconcile: sync %q: %w", s.name, err)
	}
	return nil
}

// A syncCall is the state of one call of Sync.
type syncCall struct {
	*Syncer
	done    []string                     // the copies that have been reconciled with, in order
	theirs  map[string]tablewire.Summary // the last that was seen of each
	failed  map[string]error
	skipped map[string]error // a row that a copy's scan has left out
	visited time.Time        // when the last visit ended
	cut     bool             // the context ended before every copy had been visited
}

func (s *Syncer) syncAll(ctx context.Context) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	defer s.turns.beginSync()()
	scan, roll := s.scanner.hurry(), s.newRollCall()
	roll.askMore(ctx)
	if err := scan.wait(ctx); err != nil {
		return err
	}
	c := &syncCall{Syncer: s, theirs: make(map[string]tablewire.Summary), failed: make(map[string]error), skipped: make(map[string]error)}
	var errs []error
	if scan.skipped != nil {
		errs = append(errs, scan.skipped)
	}
	c.visitAll(ctx, roll)
	// The first copies lack what the later ones had.
	for _, id := range slices.Clone(c.done[:max(len(c.done)-1, 0)]) {
		if !equal(c.theirs[id], s.summary()) {
			c.reconcileAndNote(ctx, presence{id: id})
		}
	}
	for _, id := range slices.Sorted(maps.Keys(c.failed)) {
		if err := joinErrors([]error{c.skipped[id], c.failed[id]}); err != nil {
			errs = append(errs, fmt.Errorf("copy %q: %w", id, err))
		}
	}
	if roll.answered == 0 && (len(roll.asking) == 0 || s.copies.countInReach() == 0) {
		errs = append(errs, ErrNoCopy)
	}
	if c.cut {
		errs = append(errs, context.Cause(ctx))
	}
	return joinErrors(errs)
}

// visitAll reconciles with each copy that answers the roll call, the nearest first.
func (c *syncCall) visitAll(ctx context.Context, roll *rollCall) {
	var present []presence
	for wait := time.Duration(0); ctx.Err() == nil; {
		present = append(present, roll.wait(ctx, wait)...)
		if len(present) > 0 {
			var next int
			if next, wait = c.choose(present, roll); wait <= 0 {
				c.visit(ctx, present[next])
				present = slices.Delete(present, next, next+1)
			}
		} else if wait = min(roll.patience(), beaconGap); len(roll.asking) > 0 {
			wait = beaconGap
		} else if wait <= 0 {
			return
		}
	}
	c.cut = true
	for id := range roll.asking {
		c.failed[id] = errors.New("it has not answered")
	}
}

// choose returns which copy to visit next, or how long to wait for a nearer one.
func (c *syncCall) choose(present []presence, roll *rollCall) (next int, wait time.Duration) {
	ours := c.summary()
	if i := slices.IndexFunc(present, func(p presence) bool { return p.err != nil || equal(p.reply.Summary, ours) }); i >= 0 {
		return i, 0
	}
	v := c.view()
	distance := func(id string) near.Distance {
		d, _ := v.distance(id)
		return d
	}
	// Copies whose distance is not known stay in the order in which they answered.
	best := distance(present[0].id)
	for i, p := range present {
		if d := distance(p.id); d.Cost > 0 && d.Nearer(best) {
			next, best = i, d
		}
	}
	for id := range roll.asking {
		if d := distance(id); d.Cost > 0 && d.Nearer(best) {
			return next, nearWait - time.Since(present[next].at)
		}
	}
	return next, 0
}

// visit reconciles with a copy that has answered the roll call.
func (c *syncCall) visit(ctx context.Context, p presence) {
	c.report.update(func(s *Stats) { s.Comparisons++ })
	if c.failed[p.id] = p.err; p.err != nil {
		if ctx.Err() == nil {
			c.reportFault(p.id, p.err)
		}
		return
	}
	if len(p.reply.Failures) > 0 {
		c.skipped[p.id] = fromWire(p.reply.Failures[0])
	}
	c.reconcileAndNote(ctx, p)
}

func (c *syncCall) reconcileAndNote(ctx context.Context, p presence) {
	var whole bool
	c.done = slices.DeleteFunc(c.done, func(id string) bool { return id == p.id })
	if whole, c.failed[p.id] = c.reconcile(ctx, p); whole {
		c.done = append(c.done, p.id)
	}
}

// reconcile also reports whether it went through the whole difference. If the copy has not
// just answered, it is asked afresh.
func (c *syncCall) reconcile(ctx context.Context, other presence) (whole bool, err error) {
	reply := other.reply
	if reply != nil && equal(reply.Summary, c.summary()) {
		c.theirs[other.id] = reply.Summary
		c.agreed(other.id)
		return true, nil
	}
	select {
	case c.turns.sessions <- struct{}{}:
		defer func() { <-c.turns.sessions }()
	case <-ctx.Done():
		return false, fmt.Errorf("waiting for another call of Sync: %w", context.Cause(ctx))
	}
	if other.at.Before(c.visited) { // it may have fetched those rows meanwhile
		reply = nil
	}
	for pass := 1; ; pass++ {
		p := c.newSession(other.id)
		p.sync = true
		g, err := c.begin(ctx, p, reply, pass == 1)
		if err != nil {
			if ctx.Err() == nil {
				c.reportFault(other.id, err)
			}
			return false, err
		}
		err = p.run(ctx, g)
		c.theirs[other.id], c.visited = p.theirs, time.Now()
		if p.cut || p.first[failed] == nil || p.taken+p.given == 0 || pass == maxPasses {
			return !p.cut, err
		}
		reply = nil
	}
}

// begin returns the gap to a copy, after that has had the chance to narrow it from near by.
func (c *syncCall) begin(ctx context.Context, p *session, reply *tablewire.Reply, mayCatchUp bool) (g gap, err error) {
	if reply == nil {
		if reply, err = p.compare(ctx); err != nil {
			return g, err
		}
	}
	if p.theirs = reply.Summary; reply.Summary.Loading {
		return g, errRestarted
	}
	if g, err = p.measure(ctx, reply); err != nil || !mayCatchUp || g.size() < c.access.rowsIn(worthCatchingUp) {
		return g, err
	}
	var sources []tablewire.Name
	for _, id := range slices.Backward(c.done) {
		if len(sources) < maxHelpers && id != p.with {
			sources = append(sources, tablewire.Name(id))
		}
	}
	if d, known := c.view().distance(p.with); len(sources) == 0 || known && !(near.Distance{}).Nearer(d) {
		return g, nil
	}
	// It takes as long as the transfer does, so it has no timeout of its own.
	after, err := c.call(ctx, p.with, &tablewire.Request{Op: tablewire.CatchUp, Sync: true, Nodes: sources})
	if err != nil || after.Summary == reply.Summary {
		return g, err
	}
	return p.measure(ctx, after)
}
