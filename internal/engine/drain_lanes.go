package engine

import (
	"math/bits"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

type laneSet uint32

const dataLanes laneSet = 1<<wire.Lanes - 1 - 1<<wire.LaneControl

func (s laneSet) has(lane wire.Lane) bool { return s&(1<<lane) != 0 }

// lanes returns the lanes that carry the machines' frames.
func (l *link) lanes() laneSet {
	if l.delisted {
		return 1 << wire.LaneRequest
	}
	return dataLanes
}

// askMachines finds out what work is left, and wakes the lanes whose markers or
// answers may go.
func (e *Engine) askMachines(now proto.Time, l *link) {
	var open, routed laneSet
	l.confirm = 0
	for lane, m := range e.lanes {
		if m, ok := m.(proto.Drainer); ok && l.lanes().has(wire.Lane(lane)) {
			work := m.Work(now, l.ID)
			if work.Open {
				open |= 1 << lane
			}
			if work.Routed {
				routed |= 1 << lane
			}
			if work.Confirm {
				l.confirm |= 1 << lane
			}
		}
	}
	if routed != 0 && !l.ours.sealed() {
		l.sealAt = now + timers.DrainSettle(e.overlay.RTT(l.Link))
	}
	if l.ours.Leaving || e.overdue(now, l, l.theirs.began) {
		routed = 0
	}
	l.ready = dataLanes &^ open
	l.settled = l.ready &^ routed
	if l.hasNews() {
		e.host.Wake(l.ID, wire.LaneControl)
	}
	for lane := range wire.Lanes {
		if l.asks(lane) || l.answers(lane) {
			e.host.Wake(l.ID, lane)
		}
	}
}

func (l *link) asks(lane wire.Lane) bool { return (l.toAsk & l.ready & l.askable()).has(lane) }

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
// the drain's. If steady traffic keeps the lane full, those go ahead in the end. A
// machine that must not be overtaken says that it has work open.
func (e *Engine) nextOnLane(now proto.Time, l *link, lane wire.Lane) wire.Frame {
	if f := l.answerForReleased(lane); f != nil {
		return f
	}
	asks, answers := l.asks(lane), l.answers(lane) && !l.theirs.Leaving
	late := asks && e.overdue(now, l, l.ours.at) || answers && e.overdue(now, l, l.theirs.at)
	if m := e.lanes[lane]; m != nil && !late && l.lanes().has(lane) {
		if f := m.Next(now, l.ID, lane); f != nil {
			l.noteRank(f)
			return f
		}
	}
	switch {
	case asks:
		l.toAsk &^= 1 << lane
		if l.release == releaseOld {
			return e.markerForReleased(l, lane)
		}
		marker := l.ours.Drain
		marker.Ask = lane
		return &marker
	case answers:
		return l.answer(lane)
	}
	return nil
}
