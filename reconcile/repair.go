package reconcile

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/earshot-go/earshot/internal/chans"
	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

const (
	// A difference of over smallGap IDs, or of over smallGift bytes, is large: it is worth
	// waiting a while so as not to move it twice.
	smallGap = 512
	// smallGift is the most bytes of rows that a periodic comparison sends unasked. Beyond it
	// the other copy is invited to fetch, so that it can choose a near source, and only one.
	smallGift = 64 << 10
	// turnWait is how long a large difference waits for its turn.
	turnWait = 30 * time.Second
	// A suspect that has to wait is looked at again after firstPoll, and then ever more rarely.
	firstPoll = 20 * time.Millisecond
	lastPoll  = time.Second
)

var (
	// errLater says that a suspect has to wait for other copies.
	errLater   = errors.New("it is not this copy's turn")
	errStalled = errors.New("an earlier comparison with that copy has not ended")
)

// repair compares with one suspect after another.
func (s *Syncer) repair() {
	select {
	case <-s.scanner.loaded:
	case <-s.life.Done():
	}
	for s.life.Err() == nil {
		if wait := s.suspects.wait(s.summary()); wait > 0 {
			waitFor(s.life, s.suspects.wake, wait)
			continue
		}
		ctx, a := s.turns.begin(s.life)
		if a == nil {
			waitFor(s.life, s.suspects.wake, beaconGap)
			continue
		}
		next, ok := s.suspects.take(s.summary())
		if !ok || !s.tasks.start(func() { s.follow(ctx, a, next) }) {
			s.turns.end(a)
		}
	}
}

// follow deals with one suspect, by way of nearer copies if there are any.
func (s *Syncer) follow(ctx context.Context, a *attempt, far suspect) {
	defer chans.Signal(s.suspects.wake)
	defer s.turns.end(a)
	done, err := s.tryNear(ctx, a, &far)
	if !done && err == nil {
		err = s.reconcileWith(ctx, a, far)
	}
	if errors.Is(err, errLater) || errors.Is(context.Cause(ctx), errPreempted) {
		far.waits++
		pause := backOff(firstPoll, lastPoll, far.waits)
		far.due = time.Now().Add(pause/2 + rand.N(pause/2))
		s.suspects.add(far)
	}
}

// reconcileWith makes one periodic comparison.
func (s *Syncer) reconcileWith(ctx context.Context, a *attempt, other suspect) error {
	if !s.turns.engage(a, other.id) {
		return errStalled
	}
	p := s.newSession(other.id)
	p.attempt = a
	reply, err := p.compare(ctx)
	if err == nil && reply.Summary.Loading {
		return nil // it sends a beacon when it has loaded
	}
	var g gap
	if err == nil {
		g, err = p.measure(ctx, reply)
	}
	if err != nil {
		if ctx.Err() == nil {
			if s.suspects.failed(other.id, rest{}, false); !outOfReach(err) {
				s.reportFault(other.id, err)
			}
		}
		return err
	}
	large, busy := g.size() > min(smallGap, s.access.rowsIn(smallGift)), reply.State&tablewire.Busy != 0
	behind := int64(g.ours.Digest.Count)-int64(g.theirs.Digest.Count) > int64(g.size()/2)
	switch {
	case large && behind && !other.invited:
		return p.tell(ctx, tablewire.Invite)
	case large && (reply.State&tablewire.Fetching != 0 || s.backlog.holds()), large && busy && time.Since(other.since) < turnWait:
		return errLater
	case large || busy:
		p.allowance = 0
	default:
		p.allowance = smallGift
	}
	p.contest, p.fetching = other.invited && !busy, large
	s.turns.move(a, large)
	err = p.run(ctx, g)
	s.turns.move(a, false)
	if ctx.Err() != nil {
		return err
	}
	moved, cut := p.taken+p.given > 0, p.cut
	if err == nil && len(p.holds) == 0 {
		s.suspects.succeeded(other.id)
	} else {
		s.suspects.failed(other.id, rest{whileSame: !cut, ours: s.index.digest(), theirs: g.theirs.Digest}, moved)
	}
	if cut && moved && !outOfReach(err) {
		s.suspects.add(suspect{id: other.id})
	}
	if p.given > 0 || p.taken > 0 && other.invited {
		s.beacons.urge() // other copies may lack those rows too
	}
	switch {
	case cut:
	case p.left && (!other.invited || moved):
		_ = p.tell(ctx, tablewire.Invite) // or else the next beacon has the same effect
	case large:
		_ = p.tell(ctx, tablewire.Done) // or else the turn runs out
	}
	return err
}

func (p *session) tell(ctx context.Context, op tablewire.Op) error {
	_, err := p.ask(ctx, &tablewire.Request{Op: op})
	return err
}
