package engine

import (
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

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
		return 1 << wire.LaneRequest
	}
	return 0
}

// markerForReleased returns a request for no node. A released peer refuses it, and
// so shows that it has read the responses that went before.
func (e *Engine) markerForReleased(l *link) wire.Frame {
	l.markerID = e.env.Rand.Uint64() | 1
	return &wire.Request{ID: l.markerID, From: e.cfg.ID, Kept: true}
}

func (l *link) noteRefusedMarker(f wire.Frame) {
	if r, ok := f.(*wire.Response); ok && l.markerID != 0 && r.ID == l.markerID {
		l.onDrained(&wire.Drained{Serial: l.ours.Serial, Lane: wire.LaneRequest})
	}
}
