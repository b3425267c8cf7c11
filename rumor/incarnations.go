package rumor

import (
	"slices"

	"github.com/earshot-go/earshot/internal/overlay"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// The incarnations of one ID are delivered in the order in which they ran. A node
// that reports a new one first tells the peer what it has of the earlier ones, and
// the peer takes no more of the new one's messages until it has fetched those.
//
// The order needs no common clock. Mostly the node that brings an incarnation knows
// the one before it. Failing that, one that can still be reached came after one that
// cannot, and otherwise their uptimes decide.

const (
	// maxIntroduced is how many earlier incarnations go ahead of one report. A new
	// link hears of all the others too, in their own turn.
	maxIntroduced = 8
	// maxCompared is how many incarnations on either side of one are looked at, which
	// bounds the work for an ID that restarts without end.
	maxCompared = 64
)

// name records whose an origin is, and places it among that ID's incarnations.
func (b *Broadcast) name(o *origin, id string, reachable bool) {
	o.id, o.node = id, wire.KeyOf(id)
	all := b.byID[id]
	first, at := max(0, len(all)-maxCompared), len(all)
	if i := slices.IndexFunc(all[first:], func(other *origin) bool { return other.prior == o.key || other == b.self }); i >= 0 && o != b.self {
		at = first + i
	}
	for at > first && o != b.self && !o.follows(all[at-1], reachable) {
		at--
	}
	if o.succeeded = at < len(all); at > 0 {
		all[at-1].succeeded = true
	}
	if o.sole = len(all) == 0; !o.sole {
		all[0].sole = false
	}
	b.byID[id] = slices.Insert(all, at, o)
	b.pointTo(id)
}

// follows reports whether the origin ran after another incarnation of its ID.
func (o *origin) follows(other *origin, reachable bool) bool {
	switch {
	case o.prior == other.key:
		return true
	case reachable != (other.routed() || other.tree.Offered()):
		return reachable
	}
	return o.began >= other.began
}

// nameFrom names an origin from the first run of it that arrives. A later run that tells
// more of its place moves it.
func (b *Broadcast) nameFrom(now proto.Time, o *origin, l *link, r *wire.Run) {
	began := now
	switch {
	case r.Uptime > 0:
		began = birth(now, r.Uptime-1)
	case len(r.Gap) > 0:
		began = birth(now, r.Gap[0].Age)
	case len(r.Messages) > 0:
		began = birth(now, r.Messages[0].Age)
	}
	began -= l.HeldUp(now) // ages leave out the time on links
	reachable := o.routed() || o.tree.Offered()
	switch {
	case o.id == "":
		o.lender, o.prior, o.began = r.Lender, r.Prior, began
		b.name(o, r.ID, reachable)
	case o.prior == 0 && r.Prior != 0:
		o.prior, o.began = r.Prior, min(o.began, began)
		b.unname(o)
		b.name(o, o.id, reachable)
	}
}

// nameReported names the origins that a frame's runs are the first to name, before any of
// its messages is taken. One of those may have to wait for a run that comes after it.
func (b *Broadcast) nameReported(now proto.Time, l *link, runs []wire.Run) {
	for i := range runs {
		if o := b.byKey[runs[i].Origin]; o != nil && o.id == "" && runs[i].ID != "" {
			b.nameFrom(now, o, l, &runs[i])
		}
	}
}

// unname takes an origin out of the order of its ID's incarnations.
func (b *Broadcast) unname(o *origin) {
	others := slices.DeleteFunc(b.byID[o.id], func(other *origin) bool { return other == o })
	if b.byID[o.id] = others; len(others) > 0 {
		others[len(others)-1].succeeded = false
	}
}

// around returns the incarnations of the origin's ID just before and after it.
func (b *Broadcast) around(o *origin) (earlier, later []*origin) {
	if o.sole {
		return nil, nil
	}
	all := b.byID[o.id]
	for i, other := range slices.Backward(all) {
		if other == o {
			return all[max(0, i-maxCompared):i], all[i+1 : min(len(all), i+1+maxCompared)]
		}
	}
	return nil, nil
}

// mustWait reports whether the origin's next message has to wait for an earlier
// incarnation, of which a link has more to give. One that still sends beside it may never
// be done, and holds up only its first message.
func (b *Broadcast) mustWait(o *origin) bool {
	if o == b.self {
		return false
	}
	earlier, _ := b.around(o)
	return slices.ContainsFunc(earlier, func(e *origin) bool {
		return (e.active || e.touched) && e.idle < timers.StuckSweeps &&
			(o.have == 0 || e.last < o.began+timers.Repair) && b.fetchable(e)
	}) || o.have == 0 && b.mayFollowUnnamed(o)
}

// fetchable reports whether a link retains messages of the origin that this node lacks. A
// mere gap has no place in the order, and may be put off at each hop.
func (b *Broadcast) fetchable(o *origin) bool {
	return b.links.Any(func(l *link) bool { return o.at(l).have > max(o.have, o.at(l).floor) })
}

// mayFollowUnnamed reports whether the origin is new since a peer offered another, whose ID
// has yet to come. Only the first few are looked at, and each for a moment.
func (b *Broadcast) mayFollowUnnamed(o *origin) bool {
	for len(b.unnamed) > 0 && (b.unnamed[0].id != "" || b.unnamed[0].idle >= timers.HoldSweeps) {
		b.unnamed = b.unnamed[1:]
	}
	return o.id != "" && slices.ContainsFunc(b.unnamed[:min(len(b.unnamed), maxCompared)], func(e *origin) bool {
		return e.id == "" && e.since < o.since && e.active && e.idle < timers.HoldSweeps && b.source(e, nil) != nil
	})
}

// releaseLater gives room to the incarnations that may have waited for this one.
func (b *Broadcast) releaseLater(o *origin) {
	if !o.succeeded || b.fetchable(o) {
		return
	}
	_, later := b.around(o)
	for _, next := range later {
		if next.granted <= next.end {
			b.grant(next)
		}
	}
}

// superseded reports whether a message comes after one of a later incarnation on
// its topic.
func (b *Broadcast) superseded(o *origin, m *message) bool {
	if !o.succeeded {
		return false
	}
	_, later := b.around(o)
	// An incarnation that still sends, long after all the later ones have gone, is the
	// latest after all.
	outlived := func(next *origin) bool {
		return next.unreachable(m.born) && m.born >= max(next.last, next.began)+timers.Repair
	}
	if o.routed() && !slices.ContainsFunc(later, func(next *origin) bool { return !outlived(next) }) {
		b.unname(o)
		last := b.byID[o.id][len(b.byID[o.id])-1]
		last.succeeded, o.succeeded, o.prior = true, false, last.key
		b.byID[o.id] = append(b.byID[o.id], o)
		b.pointTo(o.id)
		return false
	}
	return slices.ContainsFunc(later, func(next *origin) bool { return next.used.last(m.topic)+next.dropped.last(m.topic) > 0 })
}

// head returns the start of a run that follows on from a message.
func (b *Broadcast) head(now proto.Time, o *origin, after uint64) wire.Run {
	run := wire.Run{Origin: o.key, ID: o.id, After: after}
	if after == 0 {
		run.Lender, run.Uptime = o.lender, age(now, o.began)+1
		if earlier, _ := b.around(o); len(earlier) > 0 {
			run.Prior = earlier[len(earlier)-1].key
		}
	}
	return run
}

// introduceEarlier tells the peer what it lacks of the incarnations before an
// origin of which it has nothing yet.
func (b *Broadcast) introduceEarlier(now proto.Time, f *wire.Rumor, o *origin, l *link) {
	if o.at(l).have > 0 {
		return
	}
	earlier, _ := b.around(o)
	for _, e := range earlier[max(0, len(earlier)-maxIntroduced):] {
		if c := e.at(l); e.log.len() > 0 && c.have < e.have && (c.told < e.have || !c.introduced && c.have == 0) {
			b.introduce(now, f, e, l)
			f.Reports = append(f.Reports, b.report(e, l))
		}
	}
}

// introduce says whose an origin is, ahead of messages that the peer must ask for.
func (b *Broadcast) introduce(now proto.Time, f *wire.Rumor, o *origin, l *link) {
	if c := o.at(l); !c.introduced && c.have == 0 && o.id != "" && (o.log.len() > 0 || o.have == 0) {
		c.introduced = true
		f.Runs = append(f.Runs, b.head(now, o, 0))
	}
}

// pointTo tells the overlay which tree leads to a node: that of its latest incarnation
// that has a route, or else of the latest.
func (b *Broadcast) pointTo(id string) {
	var tree *overlay.Tree
	all := b.byID[id]
	for _, o := range slices.Backward(all[max(0, len(all)-maxCompared):]) {
		if !o.retired && (tree == nil || !tree.Routed && o.routed()) {
			tree = &o.tree
		}
	}
	b.overlay.SetTree(id, tree)
}

// NextHop returns the linked peer that is one hop nearer to the latest incarnation
// of a node that has broadcast. While that has no route, it is the way that it was
// last reached. Following it never loops.
func (b *Broadcast) NextHop(id string) (peer string, ok bool) {
	if l := b.overlay.Parent(id); l != nil {
		return l.ID, true
	}
	return "", false
}
