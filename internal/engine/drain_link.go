package engine

import (
	"errors"
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// Either end of a link may drain it, and both may at once. The end that does:
//
//  1. says that the link is going, and waits until no machine routes over it;
//  2. seals it, so that the other end starts nothing more;
//  3. ends each lane with a marker, once the lane's machine has nothing open.
//
// The other end answers a marker once its own machine has nothing open. With every
// answer in, the link is finished.

// drains is the engine's part in all the links that drain.
type drains struct {
	leaving bool
	links   []*link // those that either end drains
	touched []*link // of those, the ones to look at in this instant
	pruned  []*link // given up by the schedule in this Tick
	pollAt  proto.Time
	// sealAt is when a node that is leaving may seal its links. A route that leaves
	// one of them may come back by another.
	sealAt proto.Time
}

func (d *drains) deadline() proto.Time {
	if len(d.touched) > 0 {
		return 0
	}
	return d.pollAt
}

// A drain is the progress of one link.
type drain struct {
	ours, theirs progress
	untold       bool // the peer has not been sent ours
	// Our markers that are to be sent and that await an answer, and the peer's.
	toAsk, unanswered, toAnswer laneSet
	// ready has the lanes whose machines have nothing open, and settled those whose
	// machines route nothing over the link either.
	ready, settled laneSet
	confirm        laneSet    // the lanes whose answers even a silent peer is waited for
	sealAt         proto.Time // when routes will have stayed off it for long enough
	echoAt         proto.Time

	fallback
	delisted        bool
	listed, touched bool // in drains.links and drains.touched
	finished        bool
}

// progress is how far one end has got.
type progress struct {
	wire.Drain
	began, at proto.Time // when it ceased to be open, and reached this stage
}

func (p *progress) going() bool  { return p.Stage != wire.StageOpen }
func (p *progress) sealed() bool { return p.Stage >= wire.StageSealed }

func (p *progress) set(now proto.Time, to wire.Drain) {
	if !p.going() || to.Stage <= wire.StageGoing {
		p.began = now
	}
	p.Drain, p.at = wire.Drain{Serial: to.Serial, Stage: to.Stage, Leaving: to.Leaving}, now
}

// state returns what the machines are told of the drain.
func (l *link) state() proto.LinkState {
	return proto.LinkState{
		Going:   l.ours.going() || l.theirs.going(),
		Leaving: l.ours.Leaving, PeerLeaving: l.theirs.going() && l.theirs.Leaving,
		Sealed:   l.theirs.sealed() || l.ours.sealed() && !l.ours.Leaving,
		Refusing: l.delisted || l.ours.Leaving && l.ours.sealed() && l.release == releaseOld,
		Drains:   l.release == releaseDrains, Held: l.held,
	}
}

// advance moves this end of a link to a stage.
func (e *Engine) advance(now proto.Time, l *link, stage wire.Stage) {
	l.ours.set(now, wire.Drain{Serial: l.ours.Serial + 1, Stage: stage, Leaving: e.drains.leaving && !l.delisted})
	l.untold, l.finished, l.toAsk = true, false, 0
	if stage == wire.StageSealed {
		l.toAsk = l.lanes()
	}
	l.unanswered = l.toAsk
	e.host.Wake(l.ID, wire.LaneControl)
	e.linkChanged(now, l)
}

func (e *Engine) onDrain(now proto.Time, l *link, f *wire.Drain) {
	if f.Serial > l.theirs.Serial {
		l.theirs.set(now, *f)
		l.release, l.toAnswer = releaseDrains, 0
		e.linkChanged(now, l)
	}
	if f.Serial == l.theirs.Serial && l.theirs.sealed() && dataLanes.has(f.Ask) {
		l.toAnswer |= 1 << f.Ask
		l.ready, l.settled = l.ready&^(1<<f.Ask), l.settled&^(1<<f.Ask)
	}
}

func (l *link) onDrained(f *wire.Drained) {
	if f.Serial == l.ours.Serial && !l.toAsk.has(f.Lane) {
		l.unanswered &^= 1 << f.Lane
	}
}

// linkChanged tells the schedule and the machines of a link's new state.
func (e *Engine) linkChanged(now proto.Time, l *link) {
	d := &e.drains
	l.State = l.state()
	if !l.listed && (l.ours.going() || l.theirs.going()) {
		l.listed, d.links, d.pollAt = true, append(d.links, l), min(d.pollAt, now+timers.DrainPoll)
	}
	l.ready, l.settled = 0, 0
	e.touch(l)
	if l.delisted {
		return
	}
	e.schedule.LinkChanged(now, l.ID)
	for _, m := range e.machines {
		if m, ok := m.(proto.Drainer); ok {
			m.LinkChanged(now, l.ID)
		}
	}
}

// endDrain forgets the drain of a link that has ended. If the peer chose to end it
// and could not say so first, requests learn now that there may be another way.
func (e *Engine) endDrain(l *link, reason error) {
	if proto.Planned(reason) {
		l.theirs.Stage, l.theirs.Leaving = wire.StageSealed, !errors.Is(reason, proto.ErrUnused)
		l.State = l.state()
	}
	e.unlist(l)
}

func (e *Engine) unlist(l *link) {
	if l.listed {
		l.listed = false
		e.drains.links = slices.DeleteFunc(e.drains.links, func(other *link) bool { return other == l })
	}
}

// touch has a draining link looked at in this instant.
func (e *Engine) touch(l *link) {
	if l.listed && !l.touched {
		l.touched, e.drains.touched = true, append(e.drains.touched, l)
	}
}

func (e *Engine) tickDrains(now proto.Time) {
	d := &e.drains
	for _, l := range d.pruned {
		e.advance(now, l, wire.StageGoing)
	}
	d.pruned = nil
	if now >= d.pollAt {
		if d.pollAt = now + timers.DrainPoll; len(d.links) == 0 {
			d.pollAt = proto.Never
		}
		for _, l := range d.links {
			e.touch(l)
		}
	}
	for len(d.touched) > 0 {
		touched := d.touched
		d.touched = nil
		for _, l := range touched {
			if l.touched = false; l.listed {
				e.review(now, l)
			}
		}
	}
}

// review takes a draining link as far as it can go.
func (e *Engine) review(now proto.Time, l *link) {
	if !l.ours.going() && !l.theirs.going() {
		e.unlist(l)
		return
	}
	e.askMachines(now, l)
	if !l.ours.going() {
		return
	}
	switch {
	case l.delisted:
		e.reviewDelisted(now, l)
	case l.ours.Leaving:
		e.probe(now, l)
		silent := min(l.SilentFor(now), now-l.ours.began) >= timers.DrainSilence(e.overlay.RTT(l.Link))
		if !silent {
			e.drains.sealAt = max(e.drains.sealAt, l.sealAt)
		}
		if !l.ours.sealed() && (silent || e.maySeal(now, l, e.drains.sealAt)) {
			e.advance(now, l, wire.StageSealed)
			return
		}
		confirmed := l.confirm&(l.unanswered|^l.ready) == 0
		l.finished = e.idle(now, l) || silent && confirmed && !e.requests.Uses(now, l.ID)
	default:
		e.reviewPruned(now, l)
	}
}

func (e *Engine) maySeal(now proto.Time, l *link, at proto.Time) bool {
	return now >= at || e.overdue(now, l, l.ours.began)
}

// idle reports whether both ends have finished with a link that this one has
// sealed. A released peer cannot be asked on every lane, so the last frames get time
// to arrive.
func (e *Engine) idle(now proto.Time, l *link) bool {
	flushed := l.unanswered == 0
	if l.release == releaseOld {
		flushed = l.unanswered&l.askable() == 0 && now-l.ours.at >= timers.DrainFlush(e.overlay.RTT(l.Link))
	}
	return l.ours.sealed() && l.ready == dataLanes && flushed
}

func (e *Engine) reviewPruned(now proto.Time, l *link) {
	e.hold(now, l)
	switch {
	case !e.schedule.Reach(l.Key).Unused:
		e.advance(now, l, wire.StageOpen)
	case !e.overlay.HasDetour(l.Link): // a route comes, or the schedule keeps the link
	case !l.ours.sealed():
		if e.maySeal(now, l, l.sealAt) {
			e.advance(now, l, wire.StageSealed)
		}
	case e.idle(now, l):
		e.closeLink(now, l.ID, proto.ErrUnused)
	}
}

// probe has the peer show that it is alive, and shows it the same.
func (e *Engine) probe(now proto.Time, l *link) {
	if now >= l.echoAt && len(l.control) == 0 && (!l.ours.sealed() || l.unanswered != 0 || l.delisted) {
		l.echoAt = now + timers.DrainProbe
		e.send(l, &wire.Heartbeat{Echo: true})
	}
}

// overdue reports whether routes and queues have had their time, since then.
func (e *Engine) overdue(now proto.Time, l *link, since proto.Time) bool {
	return now-since >= timers.Handover(0) && now-since >= timers.Handover(e.overlay.RTT(l.Link))
}
