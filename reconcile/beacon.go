package reconcile

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/chans"
	"github.com/earshot-go/earshot/internal/near"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

const (
	// beaconGap is the least time between two urgent beacons of one copy, and the most that
	// one waits in case another copy speaks first. Few copies wait less: gapPerCopy for each.
	beaconGap  = 250 * time.Millisecond
	gapPerCopy = 10 * time.Millisecond
	// broadcastWait is how long a broadcast may wait for room.
	broadcastWait = 5 * time.Second
)

// beacons decides when to send one.
//
// A beacon is a broadcast of a copy's summary. Hearing one puts off sending one, as in Trickle
// (RFC 6206), so the whole cluster sends about one an interval however large it is. Whoever
// differs from a beacon compares with its sender, or with a nearer copy.
type beacons struct {
	interval time.Duration
	copies   *copies
	wake     chan struct{}

	mu      sync.Mutex
	last    time.Time
	routine time.Time
	// When each other reason to send one is due, or zero.
	hello, answer, urgent time.Time
	peersUp               int
}

func newBeacons(interval time.Duration, known *copies) *beacons {
	b := &beacons{interval: interval, copies: known, wake: newSignal(), hello: time.Now()}
	b.putOff()
	return b
}

func (b *beacons) putOff() {
	b.routine = time.Now().Add(b.interval/2 + near.Stagger(b.interval*3/4))
}

// plan sets one of the reasons, unless it is set.
func (b *beacons) plan(reason *time.Time, earliest time.Time) {
	if reason.IsZero() {
		wait := near.Stagger(min(beaconGap, gapPerCopy*time.Duration(b.copies.count())))
		*reason = time.Now().Add(max(time.Until(earliest), 0) + wait)
		chans.Signal(b.wake)
	}
}

// urge has a beacon sent soon, since this copy has rows that others may lack.
func (b *beacons) urge() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.plan(&b.urgent, b.last.Add(beaconGap))
}

// greet has a beacon ask who else has the table.
func (b *beacons) greet() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.plan(&b.hello, b.last.Add(beaconGap))
}

// heard takes another copy's beacon. One from a copy with which comparisons fail cannot stand
// for this copy's, since the others would not get this copy's rows by way of it.
func (b *beacons) heard(note *tablewire.Note, ours tablewire.Summary, failing bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if note.Answer {
		b.answer = time.Time{}
	}
	if note.Hello {
		b.plan(&b.answer, time.Time{})
	}
	if note.Urgent && equal(note.Summary, ours) {
		b.urgent = time.Time{}
	}
	if note.Summary.Schema == ours.Schema && !note.Summary.Loading && (!failing || equal(note.Summary, ours)) {
		b.putOff()
	}
}

// next returns the beacon that is due, or else how long to wait. None is due with nobody to
// hear it. A copy that is unsteady, because it is scanning for the first time or fetching many
// rows, only greets and answers.
func (b *beacons) next(unsteady bool) (note *tablewire.Note, wait time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if wait = forever; b.peersUp == 0 {
		return nil, wait
	}
	reasons := []time.Time{b.hello, b.answer, b.urgent, b.routine}
	if unsteady {
		reasons, wait = reasons[:2], beaconGap
	}
	for _, due := range reasons {
		if !due.IsZero() {
			wait = min(wait, time.Until(due))
		}
	}
	if wait > 0 {
		return nil, wait
	}
	note = &tablewire.Note{Hello: !b.hello.IsZero(), Answer: !b.answer.IsZero(), Urgent: !b.urgent.IsZero() && !unsteady}
	if b.last, b.hello, b.answer = time.Now(), (time.Time{}), (time.Time{}); note.Urgent {
		b.urgent = time.Time{}
	}
	b.putOff()
	return note, 0
}

// audible reports whether any peer is in reach.
func (b *beacons) audible() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.peersUp > 0
}

func (b *beacons) setPeersUp(n int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.peersUp = n
	chans.Signal(b.wake)
}

func (s *Syncer) beacon() {
	for s.life.Err() == nil {
		note, wait := s.beacons.next(!s.scanner.isLoaded() || s.turns.fetching())
		if note == nil {
			waitFor(s.life, s.beacons.wake, wait)
			continue
		}
		if s.broadcast(note) {
			continue
		}
		if note.Urgent {
			s.beacons.urge()
		}
		if note.Hello {
			s.beacons.greet()
		}
	}
}

func (s *Syncer) broadcast(note *tablewire.Note) (sent bool) {
	note.Summary, note.Age = s.summary(), uint64(time.Since(s.started).Milliseconds())
	payload := wire.Marshal(nil, note)
	ctx, cancel := context.WithTimeout(s.life, broadcastWait)
	defer cancel()
	if s.node.Broadcast(ctx, s.channel, payload) != nil {
		return false
	}
	s.report.sent(len(note.Rows), len(payload))
	return true
}

// watchPeers follows which peers are in reach, and ends the syncer with its node.
func (s *Syncer) watchPeers() {
	defer s.end(errClosed)
	up, down := make(map[string]bool), make(map[string]bool)
	for p := range s.node.PeerEvents(s.life) {
		wasDown := down[p.ID]
		delete(up, p.ID)
		delete(down, p.ID)
		switch p.State {
		case earshot.PeerLinked, earshot.PeerRelayed:
			if up[p.ID] = true; wasDown {
				s.copies.regained(p.ID)
				s.beacons.urge() // a partition may have healed
			}
		case earshot.PeerDown:
			s.copies.lost(p.ID)
			fallthrough
		case earshot.PeerConnecting, earshot.PeerRefused, earshot.PeerOneSided:
			if !p.Guest { // which may never return, and sends a beacon if it does
				down[p.ID] = true
			}
		}
		s.beacons.setPeersUp(len(up))
	}
}

// listen reads the other copies' broadcasts. It never waits for the table.
func (s *Syncer) listen(sub *earshot.Subscription) {
	for {
		m, err := sub.Next(s.life)
		if _, gap := errors.AsType[*earshot.GapError](err); gap {
			s.suspects.doubt()
			continue
		}
		if err != nil {
			return
		}
		if m.Origin != s.node.ID() {
			s.hear(m.Origin, m.Payload)
		}
	}
}

func (s *Syncer) hear(from string, payload []byte) {
	var note tablewire.Note
	if err := wire.Unmarshal(payload, &note); err != nil {
		s.report.fail(asFailure(fmt.Errorf("a broadcast of %q: %w", from, err)))
		return
	}
	s.report.received(len(note.Rows), len(payload))
	s.heard(from, note.Summary)
	ours := s.summary()
	gap, late := s.copies.timed(from, time.Duration(note.Age)*time.Millisecond)
	switch {
	case note.Copies != 0:
		if _, hash := s.copies.inReach(); hash != note.Copies {
			s.introduce(from)
		}
	case len(note.Rows) == 0:
		s.beacons.heard(&note, ours, s.suspects.resting(from))
		if !note.Summary.Loading && !equal(note.Summary, ours) {
			s.suspects.beacon(suspect{id: from, summary: note.Summary}, note.Urgent || note.Answer, s.config.interval)
		}
	case note.Summary.Schema != ours.Schema:
	case s.inbox.add(from, note.Rows):
		s.suspects.flowing()
		if late && s.backlog.extend(len(payload), gap) {
			s.turns.stopFetching()
		}
	default:
		s.suspects.doubt()
	}
}
