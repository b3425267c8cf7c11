package engine

import (
	"errors"
	"math/bits"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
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

const (
	// drainPoll is how often a draining link is looked at, if no frame crosses it.
	drainPoll = 50 * time.Millisecond
	// Routes get handoverTime and handoverTrips round trips to move off a link.
	// That covers the longest wait before a dial, the dial, and the news of it.
	handoverTime  = 3 * time.Second
	handoverTrips = 12
	// A route may move to a link that only seems to have one, and then come back. So
	// a link is sealed when routes have stayed off it for settleTime and settleTrips
	// round trips.
	settleTime  = drainPoll + 20*time.Millisecond
	settleTrips = 3
	// A node that is leaving asks its peers for a heartbeat every probeEvery. One
	// that says nothing for silenceTime and silenceTrips round trips is frozen or
	// dead, and is waited for only as long as something is open on its link.
	probeEvery   = 100 * time.Millisecond
	silenceTime  = 400 * time.Millisecond
	silenceTrips = 3
)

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
	sealAt         proto.Time // when routes will have stayed off it for long enough
	echoAt         proto.Time

	release         release
	held            bool
	retired         bool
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

// A release says whether a peer knows of draining.
type release uint8

const (
	releaseUnknown release = iota // its first Status has not come
	releaseOld
	releaseDrains
)

type laneSet uint32

const dataLanes laneSet = 1<<wire.Lanes - 1 - 1<<wire.LaneControl

func (s laneSet) has(lane wire.Lane) bool { return s&(1<<lane) != 0 }

func (e *Engine) linkState(id string) proto.LinkState {
	l := e.link(id)
	if l == nil {
		return proto.LinkState{}
	}
	return proto.LinkState{
		Going:   l.ours.going() || l.theirs.going(),
		Leaving: l.ours.Leaving, PeerLeaving: l.theirs.going() && l.theirs.Leaving,
		Sealed:   l.theirs.sealed() || l.ours.sealed() && !l.ours.Leaving,
		Refusing: l.retired || l.ours.Leaving && l.ours.sealed() && l.release == releaseOld,
		Drains:   l.release == releaseDrains, Held: l.held,
	}
}

// advance moves this end of a link to a stage.
func (e *Engine) advance(now proto.Time, l *link, stage wire.Stage) {
	l.ours.set(now, wire.Drain{Serial: l.ours.Serial + 1, Stage: stage, Leaving: e.drains.leaving && !l.retired})
	l.untold, l.finished, l.toAsk = true, false, 0
	if stage == wire.StageSealed {
		l.toAsk = l.lanes()
	}
	l.unanswered = l.toAsk
	e.host.Wake(l.id, wire.LaneControl)
	e.linkChanged(now, l)
}

// lanes returns the lanes that carry the machines' frames.
func (l *link) lanes() laneSet {
	if l.retired {
		return 1 << wire.LaneRequest
	}
	return dataLanes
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

func (e *Engine) onStatus(now proto.Time, l *link, f *wire.Status) {
	if l.release == releaseUnknown {
		if l.release = releaseOld; f.Drains {
			l.release = releaseDrains
		}
		e.linkChanged(now, l)
	}
}

// mustHold reports whether a link is to be kept from pruning. A released peer
// would close it with requests still open.
func (e *Engine) mustHold(now proto.Time, l *link) bool {
	return l.release == releaseOld && e.requests.Uses(now, l.id)
}

func (e *Engine) hold(now proto.Time, l *link) {
	if held := e.mustHold(now, l); held != l.held {
		l.held = held
		e.linkChanged(now, l)
	}
}

// linkChanged tells the schedule and the machines of a link's new state.
func (e *Engine) linkChanged(now proto.Time, l *link) {
	d := &e.drains
	if !l.listed && (l.ours.going() || l.theirs.going()) {
		l.listed, d.links, d.pollAt = true, append(d.links, l), min(d.pollAt, now+drainPoll)
	}
	l.ready, l.settled = 0, 0
	e.touch(l)
	if l.retired {
		e.requests.LinkChanged(now, l.id)
		return
	}
	e.schedule.LinkChanged(now, l.id)
	for _, m := range e.machines {
		if m, ok := m.(proto.Drainer); ok {
			m.LinkChanged(now, l.id)
		}
	}
}

// endDrain forgets the drain of a link that has ended. If the peer chose to end it
// and could not say so first, requests learn now that there may be another way.
func (e *Engine) endDrain(now proto.Time, l *link, reason error) {
	if proto.Planned(reason) {
		l.theirs.Stage, l.theirs.Leaving = wire.StageSealed, !errors.Is(reason, proto.ErrUnused)
		e.requests.LinkChanged(now, l.id)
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
		if d.pollAt = now + drainPoll; len(d.links) == 0 {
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
	case l.retired:
		e.reviewRetired(now, l)
	case l.ours.Leaving:
		e.probe(now, l)
		silent := now-max(l.heardAt, l.ours.began) >= e.silence(l)
		if !silent {
			e.drains.sealAt = max(e.drains.sealAt, l.sealAt)
		}
		if !l.ours.sealed() && (silent || e.maySeal(now, l, e.drains.sealAt)) {
			e.advance(now, l, wire.StageSealed)
			return
		}
		l.finished = e.idle(now, l) || silent && l.ready == dataLanes
	default:
		e.reviewPruned(now, l)
	}
}

func (e *Engine) maySeal(now proto.Time, l *link, at proto.Time) bool {
	return now >= at || e.overdue(now, l, l.ours.began)
}

// idle reports whether both ends have finished with a link that this one has
// sealed. A released peer never answers, so the last frames get time to arrive.
func (e *Engine) idle(now proto.Time, l *link) bool {
	flushed := l.unanswered == 0
	if l.release == releaseOld {
		flushed = now-l.ours.at >= drainPoll+silenceTrips*e.host.RTT(l.id)
	}
	return l.ours.sealed() && l.ready == dataLanes && flushed
}

func (e *Engine) silence(l *link) time.Duration { return silenceTime + silenceTrips*e.host.RTT(l.id) }

func (e *Engine) reviewPruned(now proto.Time, l *link) {
	e.hold(now, l)
	switch reach := e.schedule.Reach(l.key); {
	case !reach.Unused:
		e.advance(now, l, wire.StageOpen)
	case reach.Around == "": // a route comes, or the schedule keeps the link
	case !l.ours.sealed():
		if e.maySeal(now, l, l.sealAt) {
			e.advance(now, l, wire.StageSealed)
		}
	case e.idle(now, l):
		e.closeLink(now, l.id, proto.ErrUnused)
	}
}

// probe has the peer show that it is alive, and shows it the same.
func (e *Engine) probe(now proto.Time, l *link) {
	if now >= l.echoAt && len(l.control) == 0 && (!l.ours.sealed() || l.unanswered != 0 || l.retired) {
		l.echoAt = now + probeEvery
		e.send(l, &wire.Heartbeat{Echo: true})
	}
}

// overdue reports whether routes and queues have had their time, since then.
func (e *Engine) overdue(now proto.Time, l *link, since proto.Time) bool {
	return now-since >= handoverTime && now-since >= handoverTime+handoverTrips*e.host.RTT(l.id)
}

// askMachines finds out what work is left, and wakes the lanes whose markers or
// answers may go.
func (e *Engine) askMachines(now proto.Time, l *link) {
	var open, routed laneSet
	for lane, m := range e.lanes {
		if m, ok := m.(proto.Drainer); ok && l.lanes().has(wire.Lane(lane)) {
			work := m.Work(now, l.id)
			if work.Open {
				open |= 1 << lane
			}
			if work.Routed {
				routed |= 1 << lane
			}
		}
	}
	if routed != 0 && !l.ours.sealed() {
		l.sealAt = now + settleTime + settleTrips*e.host.RTT(l.id)
	}
	if l.theirs.Leaving || e.overdue(now, l, l.theirs.began) {
		routed = 0
	}
	l.ready = dataLanes &^ open
	l.settled = l.ready &^ routed
	if l.hasNews() {
		e.host.Wake(l.id, wire.LaneControl)
	}
	for lane := range wire.Lanes {
		if l.asks(lane) || l.answers(lane) {
			e.host.Wake(l.id, lane)
		}
	}
}

func (l *link) asks(lane wire.Lane) bool {
	return l.release != releaseOld && (l.toAsk & l.ready).has(lane)
}

func (l *link) answers(lane wire.Lane) bool { return (l.toAnswer & l.settled).has(lane) }

// hasNews reports whether the drain has a frame for the control lane. A peer that
// is leaving is answered there, since it has no use for what is queued for it.
func (l *link) hasNews() bool { return l.untold || l.theirs.Leaving && l.toAnswer&l.settled != 0 }

func (l *link) news() wire.Frame {
	if l.untold {
		l.untold = false
		return new(l.ours.Drain)
	}
	return l.answer(wire.Lane(bits.TrailingZeros32(uint32(l.toAnswer & l.settled))))
}

func (l *link) answer(lane wire.Lane) wire.Frame {
	l.toAnswer &^= 1 << lane
	return &wire.Drained{Serial: l.theirs.Serial, Lane: lane}
}

// nextOnLane returns the next frame of a lane's machine, and after its last one
// the drain's. If steady traffic keeps the lane full, those go ahead in the end.
func (e *Engine) nextOnLane(now proto.Time, l *link, lane wire.Lane) wire.Frame {
	asks, answers := l.asks(lane), l.answers(lane) && !l.theirs.Leaving
	late := asks && e.overdue(now, l, l.ours.at) || answers && e.overdue(now, l, l.theirs.at)
	if m := e.lanes[lane]; m != nil && !late && l.lanes().has(lane) {
		if f := m.Next(now, l.id, lane); f != nil {
			return f
		}
	}
	switch {
	case asks:
		l.toAsk &^= 1 << lane
		marker := l.ours.Drain
		marker.Ask = lane
		return &marker
	case answers:
		return l.answer(lane)
	}
	return nil
}
