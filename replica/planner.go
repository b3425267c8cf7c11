package replica

import (
	"slices"
	"sync"
	"time"

	"github.com/earshot-go/earshot/internal/chans"
	"github.com/earshot-go/earshot/internal/near"
	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

const (
	// A replica keeps the latest few beacons that differed, as any one will do,
	// and more invitations, as each may have something of its own.
	maxBeacons     = 4
	maxInvitations = 64
	// busyIntervals is how long a replica goes without repair while writes flow.
	// Some are always in flight then, so a beacon that differs proves nothing.
	busyIntervals = 8
	// briskInterval is the longest interval that anything but routine beacons goes
	// by, so that a replica with a long one keeps no other waiting.
	briskInterval = 2 * time.Second
	// maxAttempts is how often a pull is tried before it is left to the next beacon.
	maxAttempts = 8
)

// A suspect is a replica that may have something that this one lacks.
type suspect struct {
	id      string
	summary mapwire.Summary
	invited bool // it has just pulled from this one
	crossed bool // its beacon crossed with this replica's
	// findings are those of that pull, and budget its last for a reply. They serve one try.
	findings mapwire.Findings
	budget   int
	// A pull that failed is tried again after a pause.
	attempts int
	due      time.Time
	// helper is a nearer replica that is fetching from it, and waited the last pause for that.
	helper string
	waited time.Duration
}

// A planner decides when to send a beacon, and whom a ready replica pulls from.
//
// A beacon is a broadcast of a replica's summary. Hearing one puts off sending
// one, as in Trickle (RFC 6206), so the whole cluster sends about one an interval
// however large it is. Whoever differs from a beacon pulls from its sender, and
// invites the sender to pull back. The beacon itself has just laid the route.
type planner struct {
	interval, brisk time.Duration
	replan, work    chan struct{} // wake the sender of beacons, and the puller

	mu                     sync.Mutex
	lastBeacon, nextBeacon time.Time
	owed                   beacon    // what the next one must say, whoever else speaks first
	answerBy               time.Time // when to answer a newcomer, if one has asked

	suspects            []suspect // oldest first
	doubt               bool      // a write may have been missed
	lastWrite, lastPull time.Time

	moved   time.Time // the last reply of the pull that is under way, if one is
	failing bool      // the last pull failed, and not because its peer had gone
	// sparing is since when far replicas have been spared, and spared is when one last was.
	sparing, spared time.Time
}

// A beacon is the reasons to send one, other than that it is time.
type beacon struct {
	urgent bool // there are writes that no broadcast carried
	hello  bool // this replica asks who else there is
	news   bool // its state or its clock has changed
	// withheld says that a write was just left to repair. The beacon stands for it when the node
	// shuts down, so it is sent even with nobody to hear it.
	withheld bool
}

func newPlanner(interval time.Duration) *planner {
	return &planner{
		interval: interval, brisk: min(interval, briskInterval), lastPull: time.Now(),
		replan: make(chan struct{}, 1), work: make(chan struct{}, 1),
	}
}

// beaconBy brings the next beacon forward, though never close to the last.
func (p *planner) beaconBy(at time.Time) {
	if earliest := p.lastBeacon.Add(p.brisk / 8); at.Before(earliest) {
		at = earliest
	}
	if at.Before(p.nextBeacon) {
		p.nextBeacon = at
		chans.Signal(p.replan)
	}
}

func (p *planner) putOffBeacon(now time.Time) {
	p.nextBeacon = now.Add(p.interval/2 + near.Stagger(p.interval*3/4))
}

// owe has a beacon sent soon.
func (p *planner) owe(now time.Time, b beacon) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.owed = beacon{p.owed.urgent || b.urgent, p.owed.hello || b.hello, p.owed.news || b.news, p.owed.withheld || b.withheld}
	p.beaconBy(now)
}

// tick says whether to send a beacon now, and when to ask again. Beacons wait until there
// is somebody to hear them.
func (p *planner) tick(now time.Time, audible bool) (b beacon, send bool, next time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	asked := !p.answerBy.IsZero() && !now.Before(p.answerBy)
	if asked || !now.Before(p.nextBeacon) {
		p.putOffBeacon(now)
		if send = audible || asked; send {
			b, p.owed, p.answerBy, p.lastBeacon = p.owed, beacon{}, time.Time{}, now
		} else if send = p.owed.withheld; send {
			b, p.owed.withheld, p.lastBeacon = beacon{urgent: true, withheld: true}, false, now
		}
	}
	if !p.answerBy.IsZero() && p.answerBy.Before(p.nextBeacon) {
		return b, send, p.answerBy
	}
	return b, send, p.nextBeacon
}

func (p *planner) wrote(now time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.lastWrite = now
}

func (p *planner) busy(now time.Time) bool { return now.Sub(p.lastWrite) < p.interval }

// missed notes that a broadcast was lost.
func (p *planner) missed() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.doubt = true
}

// heard acts on another replica's beacon.
func (p *planner) heard(now time.Time, s suspect, urgent bool, ours mapwire.Summary) {
	p.mu.Lock()
	defer p.mu.Unlock()
	theirs := s.summary
	equal := theirs.Sum == ours.Sum
	waiting, newcomer := ours.State&mapwire.Waiting != 0, ours.Ready && !theirs.Ready
	switch {
	case newcomer, theirs.State&mapwire.Hello != 0 && (ours.Ready || waiting || !equal && ours.Sum != sum{}):
		// A newcomer needs to hear from someone, and will invite whoever that is.
		if p.answerBy.IsZero() {
			p.answerBy = now.Add(p.brisk/8 + near.Stagger(p.brisk/8))
			chans.Signal(p.replan)
		}
	case theirs.Ready && (equal || theirs.Sum != sum{}), waiting && theirs.State&mapwire.Waiting != 0:
		p.answerBy = time.Time{} // it has heard this one too
	}
	if newcomer {
		return
	}
	if p.owed == (beacon{}) {
		p.putOffBeacon(now)
	}
	if ours.Ready && !equal && (urgent || p.doubt || !p.busy(now) || now.Sub(p.lastPull) >= busyIntervals*p.interval) {
		// Of two whose beacons have crossed, one waits a little to be invited.
		if !urgent && now.Sub(p.lastBeacon) < p.brisk/8 && theirs.Writer < ours.Writer {
			s.due, s.crossed = now.Add(p.brisk/2), true
		}
		p.add(s)
	}
}

// suspect has this replica pull from another.
func (p *planner) suspect(s suspect) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.add(s)
}

func (p *planner) add(s suspect) {
	p.suspects = slices.DeleteFunc(p.suspects, func(o suspect) bool { return o.id == s.id && (o.invited == s.invited || o.crossed) })
	p.suspects = append(p.suspects, s)
	// Each kind has its own bound, so that beacons push out no invitation.
	room := maxBeacons
	if s.invited {
		room = maxInvitations
	}
	for i, o := range slices.Backward(p.suspects) {
		if o.invited == s.invited {
			if room--; room < 0 {
				p.suspects = slices.Delete(p.suspects, i, i+1)
				break
			}
		}
	}
	chans.Signal(p.work)
}

// later puts off a suspect that a nearer replica is fetching from.
func (p *planner) later(now time.Time, s suspect) {
	s.waited = min(max(2*s.waited, nearWait/8), nearWait)
	s.due = now.Add(s.waited)
	p.suspect(s)
}

// idleTime returns how long the puller may sleep if nothing wakes it.
func (p *planner) idleTime(now time.Time) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	idle := briskInterval / 2
	for _, s := range p.suspects {
		if s.due.After(now) {
			idle = min(idle, s.due.Sub(now))
		}
	}
	return idle
}

// pulling notes that a pull has begun, or has had a reply.
func (p *planner) pulling() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.moved = time.Now()
}

func (p *planner) pullEnded(failed bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.moved, p.failing = time.Time{}, failed
}

// progress tells near replicas whether this one is worth waiting for.
func (p *planner) progress(now time.Time, ready bool) mapwire.State {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch pulling := !p.moved.IsZero(); {
	case p.failing || pulling && now.Sub(p.moved) >= stallTime:
		return mapwire.Stalled
	case pulling || ready && slices.ContainsFunc(p.suspects, func(s suspect) bool { return s.attempts == 0 }):
		return mapwire.Fetching
	}
	return 0
}

// maySpare says no once in each spareTime, for as long as it is asked that often.
func (p *planner) maySpare(now time.Time) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if now.Sub(p.spared) > spareTime+2*busyIntervals*p.interval {
		p.sparing = now
	}
	if p.spared = now; now.Sub(p.sparing) < spareTime {
		return true
	}
	p.sparing = now
	return false
}

// nextSuspect returns whom to pull from. pulled, failed or later must follow.
func (p *planner) nextSuspect(now time.Time, ours sum) (s suspect, ok bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.suspects = slices.DeleteFunc(p.suspects, func(s suspect) bool { return s.summary.Writer != 0 && s.summary.Sum == ours })
	next := slices.IndexFunc(p.suspects, func(s suspect) bool { return !now.Before(s.due) })
	if next < 0 {
		return s, false
	}
	s, p.moved = p.suspects[next], now
	p.suspects, p.doubt = slices.Delete(p.suspects, next, next+1), false
	return s, true
}

// pulled notes that this replica now has all that the suspect had.
func (p *planner) pulled(now time.Time, s suspect, changed bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.lastPull = now; changed && !p.busy(now) && s.invited {
		p.beaconBy(now.Add(p.brisk / 4)) // the others may lack it too
	}
}

// failed notes a pull that did not end. One that got somewhere counts as a first attempt.
func (p *planner) failed(now time.Time, s suspect, changed bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.doubt = true; changed {
		s.attempts = 0
	}
	s.due = now.Add(briskInterval / 2 << s.attempts)
	if s.attempts++; s.attempts < maxAttempts && len(p.suspects) < maxBeacons &&
		!slices.ContainsFunc(p.suspects, func(o suspect) bool { return o.id == s.id }) {
		p.suspects = append(p.suspects, s)
	}
}
