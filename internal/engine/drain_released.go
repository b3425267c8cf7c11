package engine

import (
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// A released node knows no Drain or Drained. It has a question of its own on three lanes,
// and those stand in for the markers and their answers:
//
//   - exchange: a Receipt with Ask, which one without answers;
//   - gather: a Gather frame with Ask, which one with Answer answers;
//   - request: a request for no node, whose refusal shows that the responses before it
//     were read.

// fallback is what a link keeps in case its peer is a released node.
type fallback struct {
	release  release
	held     bool
	markerID uint64  // of the request for no node
	owed     laneSet // the lanes on which the peer has asked, and is yet to be answered
	// rank is the last place in Gather's tree that the peer was sent. Every Gather frame
	// has one, so a marker or an answer repeats it.
	rank wire.Gather
}

// A release says whether a peer knows of draining.
type release uint8

const (
	releaseUnknown release = iota // its first Status has not come
	releaseOld
	releaseDrains
)

func (e *Engine) onStatus(now proto.Time, l *link, f *wire.Status) {
	if l.release == releaseUnknown {
		if l.release = releaseOld; f.Drains {
			l.release = releaseDrains
		}
		if l.release == releaseOld {
			l.toAsk = l.unanswered // it has ignored any markers so far
		}
		e.linkChanged(now, l)
	}
}

// mustHold reports whether a link is to be kept from pruning. A released peer
// would close it with requests still open.
func (e *Engine) mustHold(now proto.Time, l *link) bool {
	return l.release == releaseOld && e.requests.Uses(now, l.ID)
}

func (e *Engine) hold(now proto.Time, l *link) {
	if held := e.mustHold(now, l); held != l.held {
		l.held = held
		e.linkChanged(now, l)
	}
}

// askable returns the lanes on which the peer can be asked to confirm what it has
// read. A link to a released peer is pruned only when it has no requests to confirm.
func (l *link) askable() laneSet {
	switch {
	case l.release != releaseOld:
		return dataLanes
	case l.ours.Leaving || l.delisted:
		return 1<<wire.LaneRequest | l.confirm
	}
	return 0
}

func (l *link) noteRank(f wire.Frame) {
	if g, ok := f.(*wire.Gather); ok {
		l.rank = wire.Gather{Term: g.Term, Root: g.Root, Depth: g.Depth, Child: g.Child}
	}
}

// markerForReleased returns the frame that ends one of the askable lanes.
func (e *Engine) markerForReleased(l *link, lane wire.Lane) wire.Frame {
	if lane != wire.LaneRequest {
		return l.receipt(lane, true)
	}
	l.markerID = e.env.Rand.Uint64() | 1
	return &wire.Request{ID: l.markerID, From: e.cfg.ID, Kept: true}
}

// answerForReleased returns the answer that the peer is owed on a lane, or nil.
func (l *link) answerForReleased(lane wire.Lane) wire.Frame {
	if !(l.owed & l.lanes()).has(lane) {
		return nil
	}
	l.owed &^= 1 << lane
	return l.receipt(lane, false)
}

// receipt returns the question or the answer of the exchange or the gather lane.
func (l *link) receipt(lane wire.Lane, ask bool) wire.Frame {
	if lane == wire.LaneExchange {
		return &wire.Receipt{Ask: ask}
	}
	f := l.rank
	f.Ask, f.Answer = ask, !ask
	return &f
}

// receiveReleased looks in a frame for a released peer's question or answer. A question
// may overtake the peer's first Status, so it is answered whatever the release.
func (e *Engine) receiveReleased(l *link, f wire.Frame) {
	var lane wire.Lane
	var asks, answers bool
	switch f := f.(type) {
	case *wire.Receipt:
		lane, asks, answers = wire.LaneExchange, f.Ask, !f.Ask
	case *wire.Gather:
		lane, asks, answers = wire.LaneGather, f.Ask, f.Answer
	case *wire.Response:
		lane, answers = wire.LaneRequest, l.markerID != 0 && f.ID == l.markerID
	}
	if asks {
		l.owed |= 1 << lane
		e.host.Wake(l.ID, lane)
	}
	if answers {
		l.onDrained(&wire.Drained{Serial: l.ours.Serial, Lane: lane})
	}
}
