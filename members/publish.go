package members

import (
	"context"
	"errors"
	"net"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/wire"
)

// A publisher decides when this member's record is broadcast. Every broadcast reaches every
// node, so only news that changes somebody's list goes out at once.
type publisher struct {
	// turn is held from the making of a record until the node has accepted it.
	turn chan struct{}

	busy        bool      // a goroutine is about to publish the report
	waiting     time.Time // since when the record is out of date; zero if it is not
	pressing    time.Time // the same, for news that others need
	publishedAt time.Time
	pause       time.Duration
	profile     uint64 // the version that was last broadcast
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

// review starts a broadcast if one is due. needed says that the report has a member that
// no published one leads to.
func (l *List) review(a *alarm, r report, needed bool) {
	p, published := &l.out, &l.self.Report
	withdrawn := slices.ContainsFunc(r.Lost, published.vouchesFor) ||
		slices.ContainsFunc(published.Probed, func(other run) bool { return !r.vouchesFor(other) })
	needed = needed || p.profile == 0 || p.born != l.self.Born
	if p.busy || l.self.State != alive {
		return
	}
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
	if a.due(p.waiting.Add(calm)) || needed && a.due(p.pressing.Add(p.pause)) || withdrawn && a.due(p.publishedAt.Add(firstPause)) {
		p.busy, p.pause = true, min(2*p.pause, calm)
		l.tasks.Go(l.publishReport)
	}
}

func (l *List) publishReport() {
	err := l.publish(l.life, func(*record) bool { return true })
	if errors.Is(err, net.ErrClosed) {
		l.stop() // the node is shutting down, and the links that it closes say nothing of others
	}
	l.locked(func(time.Time) { l.out.busy = false })
}

// publish broadcasts the next record, with the latest report and whatever change makes of it.
// If change returns false, or after an error, the record stays as it was.
func (l *List) publish(ctx context.Context, change func(*record) bool) error {
	select {
	case l.out.turn <- struct{}{}:
		defer func() { <-l.out.turn }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	l.mu.Lock()
	next, known := l.self, l.out.profile
	next.Seq, next.Born, next.Report = next.Seq+1, l.out.born, l.observe(&alarm{now: time.Now()})
	next.Report.Spare = l.hasSpare(next.Report)
	l.mu.Unlock()
	if next.State != alive {
		return errClosed
	}
	if !change(&next) {
		return nil
	}
	if err := l.node.Broadcast(ctx, name, encode(next, known, l.node.MaxPayload())); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	updated := next.Profile.Version != l.self.Profile.Version
	l.self, l.out.profile = next, next.Profile.Version
	l.out.publishedAt, l.out.waiting, l.out.pressing = time.Now(), time.Time{}, time.Time{}
	if next.State == left {
		l.announce(Left, &l.self)
	} else if updated {
		l.announce(Updated, &l.self)
	}
	l.wake()
	return nil
}

// encode leaves out of a broadcast what its receivers know, and what would make it too large.
func encode(r record, knownProfile uint64, limit int) []byte {
	if r.ID = ""; r.State != alive {
		r.Report = report{}
	}
	if r.Profile.Version == knownProfile || r.State != alive || r.size() > limit {
		r.Profile, r.Omits = profile{Version: r.Profile.Version}, omitsProfile
	}
	if r.size() > limit {
		r.Report, r.Omits = report{}, r.Omits|omitsReport
	}
	return wire.Marshal(nil, &r)
}
