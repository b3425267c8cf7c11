package transport

import (
	"time"

	"github.com/earshot-go/earshot/internal/share"
	"github.com/earshot-go/earshot/internal/wire"
)

// A link may spend half of one core on decoding, on all its lanes together. The
// control lane has as much again to itself, so that heartbeats never wait for the
// others. Past that the link is not read, and QUIC makes its peer wait.
const (
	decodeParts = 2
	// A frame counts as at least frameCost: 500,000 a second.
	frameCost = time.Microsecond
	// An honest peer sends few frames on the control lane, and few that are for the
	// transport or of an unknown kind: 20,000 a second.
	rareFrameCost = 25 * time.Microsecond
	// discardCost is for each KiB of an unknown lane, and each such stream: 20 MB a second.
	discardCost = rareFrameCost
	// A lane that has had to pause reads only pacedRead bytes at a time, so that its
	// pauses are many and short.
	pacedRead = 4 << 10
)

// pace charges a lane's account for what was just read, and reports whether the
// lane had to pause.
func (l *Link) pace(lane wire.Lane, least, took time.Duration) bool {
	account := &l.dataShare
	if lane == wire.LaneControl {
		account = &l.controlShare
	}
	pause := account.Charge(time.Now(), least, took, decodeParts, l.t.longestPause)
	share.Pause(pause, l.ctx.Done())
	return pause > 0
}

// isOwn reports whether a frame is one that a link which is up takes for itself.
func isOwn(f wire.Frame) bool {
	switch f.(type) {
	case *wire.LinkProbe, *wire.LinkGoodbye:
		return true
	}
	return false
}

// A discard throws away an unknown lane, at the link's pace.
type discard struct{ l *Link }

func (d discard) Write(b []byte) (int, error) {
	d.l.pace(wire.Lanes, discardCost*time.Duration(len(b))>>10, 0)
	return len(b), nil
}
