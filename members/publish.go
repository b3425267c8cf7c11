package members

import (
	"context"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/chans"
	"github.com/earshot-go/earshot/internal/wire"
)

// A publisher decides when this member's record changes. Every change is broadcast to every
// node, so only news that changes somebody's list goes out at once.
type publisher struct {
	// turn is held by a call that changes the record, until the node has had time to take it.
	turn    chan struct{}
	changed chan struct{} // wakes the goroutine that broadcasts

	sent    uint64        // the number of the last record that the node has accepted
	profile uint64        // the version of its profile
	count   uint64        // how many it has accepted
	sending chan struct{} // closed and replaced whenever the node accepts one

	newcomers []record // to go with the next
	quiet     quiet
	withheld  withholding

	waiting     time.Time // since when the record is out of date; zero if it is not
	pressing    time.Time // the same, for news that others need
	publishedAt time.Time
	pause       time.Duration
	born        uint64 // what the record's Born is to be
	joinedAt    time.Time
}

// succeed makes this run count as later than another of its ID. Only a new run may do so,
// or an old one that comes back from a pause would take the ID from its successor.
func (l *List) succeed(now time.Time, born uint64) {
	if now.Sub(l.out.joinedAt) < longGrace && born >= l.out.born {
		l.out.born = born + 1
	}
}

// review publishes the report if that is due. needed says that it has a member that no
// published one leads to.
func (l *List) review(a *alarm, r report, needed bool) {
	p, published := &l.out, &l.self.Report
	if l.self.State != alive || p.publishedAt.IsZero() && l.joinQuietly(a, r) {
		return
	}
	if l.mayDisclose(a, r) {
		p.withheld.on = false
		l.publish(a.now, true)
		return
	}
	introduces := l.owesIntroduction(r)
	if l.self.Quiet && !introduces && p.born == l.self.Born && !r.withdraws(published) && l.staysQuiet(a, r, needed) {
		return
	}
	needed = needed || introduces || p.publishedAt.IsZero() || p.born != l.self.Born || l.self.Quiet
	if !needed && slices.Equal(r.Linked, published.Linked) && slices.Equal(r.Probed, published.Probed) {
		p.waiting, p.pressing = time.Time{}, time.Time{}
		return
	}
	if p.waiting.IsZero() {
		p.waiting = a.now
	}
	if needed && p.pressing.IsZero() {
		if p.pressing = a.now; a.now.Sub(p.publishedAt) > calm {
			p.pause = firstPause
		}
	}
	if introduces {
		p.pause = min(p.pause, introductionPause(len(l.listed)))
	}
	if a.due(p.waiting.Add(calm)) || needed && a.due(p.pressing.Add(p.pause)) || r.withdraws(published) && a.due(p.publishedAt.Add(firstPause)) {
		p.pause = min(2*p.pause, calm)
		l.publish(a.now, needed)
	}
}

// withdraws reports whether a member that an earlier report vouched for may have failed.
func (r *report) withdraws(earlier *report) bool {
	return slices.ContainsFunc(r.Lost, earlier.vouchesFor) ||
		slices.ContainsFunc(earlier.Probed, func(other run) bool { return !r.vouchesFor(other) })
}

// publish numbers the record anew, with the latest report, and has it broadcast.
// needed says that it changes somebody's list.
func (l *List) publish(now time.Time, needed bool) {
	l.self.Quiet, l.out.quiet = false, quiet{}
	r := l.observe(&alarm{now: now})
	r.Spare = l.hasSpare(r)
	l.self.Busy = l.busy()
	l.bypass.expect(now, l.self.State != alive || r.withdraws(&l.self.Report) || needed && l.self.Busy)
	l.self.Seq, l.self.Born, l.self.Report = l.self.Seq+1, l.out.born, r
	l.introduce(r)
	l.out.publishedAt, l.out.waiting, l.out.pressing = now, time.Time{}, time.Time{}
	chans.Signal(l.out.changed)
	l.wake()
}

// change makes a caller's change to the record, unless f returns false. It then waits a
// little for the node to take it, so that the next change is an event of its own.
func (l *List) change(ctx context.Context, f func() bool) error {
	select {
	case l.out.turn <- struct{}{}:
		defer func() { <-l.out.turn }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	err := errClosed
	l.locked(func(now time.Time) {
		if l.self.State != alive {
			return
		}
		if err = nil; f() {
			l.publish(now, true)
		}
	})
	if err == nil {
		l.awaitSent(ctx)
	}
	return err
}

// awaitSent waits until the node has accepted the present record, or is taken to be held up.
func (l *List) awaitSent(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, heldUp)
	defer cancel()
	l.mu.Lock()
	defer l.mu.Unlock()
	for seq := l.self.Seq; l.out.sent < seq && ctx.Err() == nil; l.mu.Lock() {
		sending := l.out.sending
		l.mu.Unlock()
		select {
		case <-sending:
		case <-l.node.Done():
			cancel()
		case <-ctx.Done():
		}
	}
}

// broadcast gives the node each record, or only the latest while the node makes it wait. It
// outlasts the list until the last record is taken, since the node's links stay up, and the
// neighbours would otherwise vouch for this run for ever.
func (l *List) broadcast() {
	for {
		select {
		case <-l.out.changed:
		case <-l.node.Done():
			return
		}
		l.mu.Lock()
		r, newcomers, sent, known := l.shown(), l.out.newcomers, l.out.sent, l.out.profile
		l.out.newcomers = nil
		l.mu.Unlock()
		if r.Seq == sent {
			continue
		}
		if l.node.Broadcast(context.Background(), name, encode(r, newcomers, known, l.node.MaxPayload())) != nil {
			l.stop() // the node is shutting down, and the links that it closes say nothing of others
			return
		}
		l.mu.Lock()
		close(l.out.sending)
		l.out.count++
		l.out.sent, l.out.profile, l.out.sending = r.Seq, r.Profile.Version, make(chan struct{})
		l.mu.Unlock()
		if r.State != alive {
			return
		}
	}
}

// encode leaves out of a broadcast what its receivers know, and what would make it too large.
func encode(r record, newcomers []record, knownProfile uint64, limit int) []byte {
	if r.ID = ""; r.Profile.Version == knownProfile || r.State != alive || r.size() > limit {
		r = r.brief()
	}
	if r.size() > limit {
		r.Report, r.Omits = report{}, r.Omits|omitsReport
	}
	b, size := bulletin{Self: r}, r.size()
	for _, other := range newcomers {
		if size += other.size(); size <= limit { // the members ask for the rest
			b.Newcomers = append(b.Newcomers, other)
		}
	}
	return wire.Marshal(nil, &b)
}
