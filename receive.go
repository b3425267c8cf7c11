package earshot

import (
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/share"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/transport"
)

const (
	// A link holds the node's lock for one turn, and the frame then in hand.
	turnTime   = 200 * time.Microsecond
	turnFrames = 128
	// A link's share of the lock is one part in lockParts of the time. It is held to
	// that only for the sake of a link that is within its own share, and has brought
	// work within contendedFor. Links that are all busy just take turns.
	lockParts    = 3
	contendedFor = 250 * time.Millisecond
	// A frame counts as at least frameCost, and each broadcast in it as messageCost
	// more, since it has to be kept, delivered and passed on as well.
	frameCost   = 2 * time.Microsecond
	messageCost = 2 * time.Microsecond
)

// A link is a connection that the engine knows of.
type link struct {
	*transport.Link
	lockShare share.Account
}

// contention knows when the last two light links to bring work did so.
type contention struct {
	last        *link
	at, otherAt proto.Time
	several     bool // otherAt is set
}

// note records that a light link has brought work.
func (c *contention) note(now proto.Time, l *link) {
	if c.last != l {
		c.last, c.otherAt, c.several = l, c.at, c.last != nil
	}
	c.at = now
}

// against reports whether any other light link has brought work lately.
func (c *contention) against(now proto.Time, l *link) bool {
	if c.last == l {
		return c.several && now-c.otherAt < contendedFor
	}
	return c.last != nil && now-c.at < contendedFor
}

// Receive hands frames to the engine in turns. A link that is over its share waits
// here, unread, and so in the end does its peer.
func (e events) Receive(l *transport.Link, frames []wire.Frame) error {
	for len(frames) > 0 {
		taken, pause := e.n.takeTurn(l, frames)
		frames = frames[taken:]
		share.Pause(pause, e.n.Done())
	}
	return nil
}

// takeTurn handles the first few frames, and returns how many, and how long the
// link must then pause.
func (n *Node) takeTurn(from *transport.Link, frames []wire.Frame) (taken int, pause time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	l := n.linkOf(from)
	if l == nil || n.closed {
		return len(frames), 0 // a node that is closing reads on, so that the peer gets to see its goodbye
	}
	now := n.now()
	var least time.Duration
	var working bool
	for _, f := range frames[:min(len(frames), turnFrames)] {
		if taken > 0 && (n.now()-now >= turnTime || n.linkOf(from) == nil) {
			break
		}
		cost, work := weigh(f)
		taken, least, working = taken+1, least+cost, working || work
		n.eng.Receive(now, l.Peer(), f)
	}
	n.settle(now)
	end := n.now()
	at := n.started.Add(end)
	pause = l.lockShare.Charge(at, least, end-now, lockParts, n.longestPause)
	if working && l.lockShare.Light(at) {
		n.contention.note(end, l)
	}
	if pause > 0 && !n.contention.against(end, l) {
		l.lockShare.Waive(at)
		return taken, 0
	}
	return taken, pause
}

// weigh returns the least that a frame counts for, and whether it is work that other
// links should make way for. Heartbeats, a link's status and acknowledgements are not.
func weigh(f wire.Frame) (cost time.Duration, work bool) {
	switch f := f.(type) {
	case *wire.Heartbeat, *wire.Status:
		return frameCost, false
	case *wire.Rumor:
		for _, run := range f.Runs {
			cost += time.Duration(len(run.Messages)) * messageCost
		}
		return frameCost + cost, cost > 0
	}
	return frameCost, true
}
