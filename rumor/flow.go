package rumor

import (
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// Backpressure works hop by hop. A node keeps what any linked peer still lacks,
// even beyond its retention, and as that excess grows it grants its parent less
// room. At the origin, no room makes Publish wait. Since every link is waited for,
// and not only the children, a node can change its parent at any time and miss
// nothing. A node waits only for peers that are further behind than itself, so
// the waits form no cycle.

const (
	// An origin's window grows with what arrives and decays when it is quiet,
	// so that many idle origins cannot all spend a large one at once.
	minWindow  = 64 << 10
	calmWindow = 2 * minWindow
	maxWindow  = 8 << 20
	// ackBytes is how much progress is worth a frame of its own.
	ackBytes = minWindow / 4
)

// holds reports whether the origin's log is kept for the link's sake.
func (b *Broadcast) holds(o *origin, l *link) bool {
	c := o.at(l)
	return c.have < o.have && !c.lagging && (c.known || o.log.len() > 0)
}

// blocks reports whether the link is all that keeps this node from dropping a
// message, or from stopping.
func (b *Broadcast) blocks(o *origin, l *link) bool {
	return b.holds(o, l) && (o.parked() && o.at(l).have <= o.floor || o.at(l).have < o.owed)
}

// prompt asks the links that block the origin how far they are. A peer that is
// not a child would otherwise say so only with its next notes.
func (b *Broadcast) prompt(o *origin) {
	for l := range b.links.All() {
		if b.blocks(o, l) && !o.at(l).wants && !o.at(l).prompted {
			o.at(l).prompted = true
			b.ask(o, l)
		}
	}
}

// released returns the last message that no link is waiting for.
func (b *Broadcast) released(o *origin) uint64 {
	seq := o.have
	for l := range b.links.All() {
		if b.holds(o, l) {
			seq = min(seq, o.at(l).have)
		}
	}
	return seq
}

// room is how many more bytes of the origin this node will take. Any room at
// all admits one message, however large.
func (b *Broadcast) room(o *origin) int {
	if o.held > 0 || b.refuses(o) || o.conferUntil != 0 && o.parent != nil && o.parent.Far() {
		return 0
	}
	room := max(min(o.window, b.keep.Bytes/2/max(len(b.active), 1)), minWindow)
	if excess := b.store.bytes - b.keep.Bytes; excess > 0 {
		room -= min(excess, o.after(b.released(o)))
	}
	return max(room, 0)
}

// refuses reports whether the node takes none of the origin's messages for now,
// not even those that it had made room for. Their sender keeps them.
func (b *Broadcast) refuses(o *origin) bool {
	return b.store.crowded && o.key >= b.store.firstKey || b.mustWait(o)
}

// paced reports whether the node has a reason to be behind that will pass.
func (b *Broadcast) paced(o *origin) bool {
	return o != b.self && (o.parent != nil && o.parent.movedLately || b.room(o) == 0 || o.otherWay.sought)
}

// grant keeps the parent supplied with room.
func (b *Broadcast) grant(o *origin) {
	if o.parent == nil || !o.granting {
		return
	}
	room := b.room(o)
	switch more := o.end + int64(room) - o.granted; {
	case more >= ackBytes && room > 0, o.end-o.acked >= ackBytes:
		b.tell(o, o.parent)
	case more != 0 || room == 0: // repeating "no room" shows that we are alive
		o.at(o.parent).dirty = true
		b.note(o, o.parent)
	}
}

func (b *Broadcast) activate(now proto.Time, o *origin) {
	if !o.active {
		o.active = true
		b.active = append(b.active, o)
	}
	b.startSweeps(now)
}

func (b *Broadcast) startSweeps(now proto.Time) { b.sweepAt = min(b.sweepAt, now+timers.Sweep) }

// sweep advances every wait by one step.
func (b *Broadcast) sweep(now proto.Time) {
	b.sweepAt = proto.Never
	b.drain.now = now
	b.readMeters(now)
	for _, s := range slices.Clone(b.holding) {
		s.sweep(now)
	}
	for _, o := range b.active {
		o.active = b.sweepOrigin(now, o)
	}
	b.active = slices.DeleteFunc(b.active, func(o *origin) bool { return !o.active })
	busy := len(b.active)+len(b.holding) > 0 || b.drain.started
	for l := range b.links.All() {
		if len(l.notes) == 0 || l.urgent {
			continue
		}
		busy = true
		if l.waited++; l.waited >= timers.NoteSweeps {
			b.flush(l)
		}
	}
	if busy {
		b.startSweeps(now)
	}
	b.ready()
}

// readMeters notes on which links data has moved since the last sweep.
func (b *Broadcast) readMeters(now proto.Time) {
	for l := range b.links.All() {
		still := now - b.overlay.MovedAt(now, l.Link)
		l.moving, l.movedLately = still < timers.Sweep, still < timers.Hold
	}
}

// sweepOrigin reports whether anything is still unfinished.
func (b *Broadcast) sweepOrigin(now proto.Time, o *origin) bool {
	o.window = max(o.window-o.window/4, minWindow)
	if now >= o.conferUntil {
		o.conferUntil = 0
	}
	busy := o.window > minWindow || o.held > 0 || o.conferUntil != 0
	for l := range b.links.All() {
		if b.watchPeer(now, o, l) {
			busy = true
		}
	}
	if b.store.unpark(o) {
		b.trim(now)
	}
	if o != b.self {
		b.reroute(now, o)
		busy = b.watchParent(now, o) || busy
		b.grant(o)
	}
	if o.tree.Moving && o.moving < timers.MoveSweeps {
		o.moving, busy = o.moving+1, true
	}
	if o.id == "" || o.succeeded && !b.paced(o) && b.source(o, nil) != nil {
		o.idle++
	}
	return busy
}

// watchPeer counts one sweep against a peer that this node is waiting for, and
// gives up on one that has had its time. It reports whether there is such a wait.
func (b *Broadcast) watchPeer(now proto.Time, o *origin, l *link) bool {
	c := o.at(l)
	if l.moving && (c.sent > c.have || c.inSmall || c.inBulk) {
		c.silent, c.stuck, c.lagging = min(c.silent, 0), 0, false
		return true
	}
	blocks := b.blocks(o, l)
	if !blocks && (!b.holds(o, l) || !b.pushes(o, l)) {
		c.silent, c.stuck = 0, 0
		return false
	}
	if l.moving { // its answer may be queued behind other data
		c.silent = min(c.silent, timers.NoteSweeps-1)
	}
	c.silent++
	c.stuck++
	if c.silent >= timers.HoldSweeps || c.stuck >= timers.StuckSweeps {
		c.lagging, l.laggedAt = true, now
	} else if blocks && c.silent%timers.NoteSweeps == 0 {
		b.ask(o, l)
	}
	b.offer(o, l)
	return true
}
