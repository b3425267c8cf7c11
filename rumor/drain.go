package rumor

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

var errLost = errors.New("some broadcasts expired before any peer received them")

// maxStranded bounds the absent nodes that a node takes over from others.
const maxStranded = 4 * wire.MaxStranded

// drain is the progress of handing messages on before the node stops.
type drain struct {
	started   bool
	startedAt proto.Time
	now       proto.Time // of the last sweep since then
	handed    uint64     // the last own message that any peer has acknowledged
	parted    uint64     // the same, of the peers that have since left in good order
	confirmed bool       // since it started, a peer has said that it has them all
	lost      bool       // an own message was given up before that
	pruneAt   proto.Time
	// absent has the nodes that may come back for messages, by ID.
	absent map[string]absence
}

// An absence is that of a peer whose link has ended, or of a node that a peer named as
// it closed.
type absence struct {
	since   proto.Time
	behind  bool   // it lacked some message then
	parted  bool   // it left in good order, so nothing is owed to it
	namedBy string // the peer that named it, if all that is known of it comes from there
}

// Flush is for a node that is closing. It sends the acknowledgements that were
// waiting for company, and tells its peers whom it leaves without some message.
func (b *Broadcast) Flush() {
	ids, _ := b.stranded()
	for l := range b.links.All() {
		if slices.ContainsFunc(b.active, func(o *origin) bool { return o.cutsOff(l) }) && !l.leaving {
			ids = append(ids, l.ID)
		}
	}
	for l := range b.links.All() {
		if len(l.notes) > 0 {
			b.flush(l)
		}
		if len(ids) > 0 {
			b.send(l, &wire.Stranded{IDs: ids[:min(len(ids), wire.MaxStranded)]})
		}
	}
}

// cutsOff reports whether the link's peer depends on this node for more than a
// goodbye gives time for.
func (o *origin) cutsOff(l *link) bool {
	c := o.at(l)
	return c.wants && c.have < o.have && o.after(c.have) > floodBytes
}

// Drain starts to hand on the messages that this node holds, and has every
// linked peer confirm what it has of them.
func (b *Broadcast) Drain(now proto.Time) {
	if b.drain.started {
		return
	}
	b.drain.started, b.drain.startedAt, b.drain.now = true, now, now
	for _, o := range b.origins {
		o.owed = o.have
		for l := range b.links.All() {
			if o == b.self || o.log.len() > 0 || b.holds(o, l) {
				c := o.at(l)
				c.asked, c.answered = false, false
				b.ask(o, l)
				b.activate(now, o)
			}
		}
	}
	b.startSweeps(now)
}

// track notes what a frame from l means for the drain. A peer that is leaving too
// takes this node's word for what it has, so all of that must be handed on.
func (b *Broadcast) track(o *origin, l *link) {
	switch c := o.at(l); {
	case !b.drain.started:
		return
	case o == b.self:
		b.drain.confirmed = b.drain.confirmed || c.answered && c.have >= o.owed
	case l.leaving:
		if o.owed = o.have; !c.answered {
			b.ask(o, l)
		}
	}
	b.prompt(o)
}

// noteAbsence records what a peer had when its link ended.
func (b *Broadcast) noteAbsence(now proto.Time, l *link) {
	switch reach := b.reach(l.ID); {
	case parted(reach), l.Guest && l.State.PeerLeaving: // of a guest, the overlay keeps no reason
		if b.self != nil {
			b.drain.parted = max(b.drain.parted, b.self.at(l).have)
		}
		if len(b.drain.absent) < maxStranded {
			b.addAbsence(now, l.ID, absence{since: now, parted: true})
		}
	case broken(reach):
		a := absence{since: now, behind: b.behind(l, func(*cursor) bool { return true })}
		if b.behind(l, func(c *cursor) bool { return c.lagging }) {
			a.since = l.laggedAt
		}
		b.addAbsence(now, l.ID, a)
	}
}

func (b *Broadcast) addAbsence(now proto.Time, id string, a absence) {
	b.drain.absent[id], b.drain.pruneAt = a, min(b.drain.pruneAt, now+timers.Absence)
}

// behind reports whether the peer lacks a retained message that is not expendable,
// of an origin whose cursor passes the test.
func (b *Broadcast) behind(l *link, test func(*cursor) bool) bool {
	return slices.ContainsFunc(b.origins, func(o *origin) bool {
		c := o.at(l)
		return max(o.floor, c.have) < o.vital && test(c)
	})
}

func (b *Broadcast) reach(id string) proto.Reach { return b.overlay.Reach(wire.KeyOf(id)) }

// parted reports whether a peer has said goodbye, or is no longer one.
func parted(r proto.Reach) bool {
	return errors.Is(r.Err, proto.ErrPeerClosed) || errors.Is(r.Err, proto.ErrNotListed)
}

// broken reports whether a peer's link failed. The peer may be alive and waiting.
func broken(r proto.Reach) bool { return r.Err != nil && !parted(r) }

// onStranded takes over the nodes that a closing peer has left behind.
func (b *Broadcast) onStranded(now proto.Time, l *link, f *wire.Stranded) {
	for _, id := range f.IDs {
		a, known := b.drain.absent[id]
		switch {
		case id == b.env.ID || b.links.Get(id) != nil:
		case known:
			a.behind = true
			b.drain.absent[id] = a
		case len(b.drain.absent) < maxStranded:
			b.addAbsence(now, id, absence{since: now, behind: true, namedBy: l.ID})
		}
	}
}

// pruneAbsent drops those who are back within reach, or no longer of concern. A route to
// a node that has just crashed proves nothing, so each gets some time first.
func (b *Broadcast) pruneAbsent(now proto.Time) {
	maps.DeleteFunc(b.drain.absent, func(id string, a absence) bool {
		if a.parted || a.namedBy != "" {
			// A peer that is back answers for its own peers again.
			namer := b.links.Get(a.namedBy)
			relayed := a.namedBy != "" && namer == nil && now-a.since >= timers.Repair && b.reach(a.namedBy).Via != ""
			if now-a.since >= b.keep.Age || relayed || namer != nil && namer.upAt > a.since && now-namer.upAt >= timers.Hold {
				return true
			}
		}
		return !a.parted && now-a.since >= timers.Hold && b.accountedFor(id, a)
	})
	if b.drain.pruneAt = now + timers.Absence; len(b.drain.absent) == 0 {
		b.drain.pruneAt = proto.Never
	}
}

func (b *Broadcast) accountedFor(id string, a absence) bool {
	r := b.reach(id)
	routed := slices.ContainsFunc(b.byID[id][max(0, len(b.byID[id])-1):], (*origin).routed)
	return a.parted || r.Via != "" || a.namedBy != "" && routed || a.namedBy == "" && !broken(r)
}

// stranded returns, sorted, the nodes that lack a message which this node retains,
// and are absent or stuck. The time is when the last of them became so.
func (b *Broadcast) stranded() (ids []string, since proto.Time) {
	if b.store.messages == 0 {
		return nil, 0
	}
	since = longAgo
	for id, a := range b.drain.absent {
		if (a.behind || b.acceptedAt > a.since) && !b.accountedFor(id, a) {
			ids, since = append(ids, id), max(since, a.since)
		}
	}
	for l := range b.links.All() {
		if !l.leaving && b.behind(l, func(c *cursor) bool { return c.lagging }) {
			ids, since = append(ids, l.ID), max(since, l.laggedAt)
		}
	}
	slices.Sort(ids)
	return ids, since
}

// backedUp reports whether a peer that stays has confirmed, since Drain, that it has
// the origin's messages.
func (b *Broadcast) backedUp(o *origin) bool {
	return o.log.len() == 0 || b.links.Any(func(l *link) bool {
		return !l.leaving && l.answered && o.at(l).have >= o.owed
	})
}

// handedOn reports whether every responsive peer has what it is owed of the origin.
// One that is leaving too must also have heard that this node counts on it.
func (b *Broadcast) handedOn(o *origin) bool {
	return b.released(o) >= o.owed && !b.links.Any(func(l *link) bool {
		return l.leaving && o.log.len() > 0 && !o.at(l).answered && b.drain.now < b.drain.startedAt+timers.Hold
	})
}

// Drained reports whether the node may stop. Every responsive peer must have what
// the node held at Drain. Its own messages must be with a peer that has said so
// since, or that has left in good order. What an absent or stuck node lacks must be
// with a peer that stays. With true comes an error if that cannot be had. Expendable
// messages are owed to responsive peers alone.
func (b *Broadcast) Drained() (bool, error) {
	if slices.ContainsFunc(b.origins, func(o *origin) bool { return !b.handedOn(o) }) {
		return false, nil
	}
	if o := b.self; o != nil {
		// What has expired is no longer promised to be held.
		if !b.drain.confirmed && b.drain.parted < o.vital && o.floor < o.vital {
			return false, nil
		}
		if b.drain.lost || b.drain.handed < o.droppedVital {
			return true, errLost
		}
	}
	ids, since := b.stranded()
	switch {
	case len(ids) == 0 || !slices.ContainsFunc(b.origins, func(o *origin) bool { return !b.backedUp(o) }):
		return true, nil
	case b.drain.now < since+timers.Repair || b.awaitsAnswer():
		return false, nil
	}
	const shown = 8
	return true, fmt.Errorf("no peer that stays holds the broadcasts that these nodes still lack: %q", ids[:min(len(ids), shown)])
}

// awaitsAnswer reports whether a peer that stays may yet confirm what it has.
func (b *Broadcast) awaitsAnswer() bool {
	return b.drain.now < b.drain.startedAt+timers.Repair && b.links.Any(func(l *link) bool { return !l.leaving })
}

// LinkChanged has the trees choose again, when a link has a new toll.
func (b *Broadcast) LinkChanged(now proto.Time, peer string) {
	l := b.links.Get(peer)
	if l == nil {
		return
	}
	if l.leaving = l.leaving || l.State.PeerLeaving; l.toll == l.Toll() {
		return
	}
	l.toll = l.Toll()
	for _, o := range b.origins {
		if o.routed() && (o.parent == l || o.tree.Moving || o.tree.Improves(l.Link)) {
			b.reroute(now, o)
			b.activate(now, o)
		}
	}
}

// Work reports whether a tree is still being moved off the link.
func (b *Broadcast) Work(_ proto.Time, peer string) proto.Work {
	l := b.links.Get(peer)
	return proto.Work{Routed: l != nil && l.State.Avoid() && slices.ContainsFunc(b.active, func(o *origin) bool {
		return o.parent == l && o.tree.Moving && o.moving < timers.MoveSweeps
	})}
}
