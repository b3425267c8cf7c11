package overlay

import (
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// Reach returns what the table of routes knows of the way to a node.
func (o *Overlay) Reach(node wire.Key) proto.Reach {
	t := &o.Routes
	switch r := t.byKey[node]; {
	case r == nil:
		return proto.Reach{Moving: t.moving.has(node)}
	case r.direct != nil:
		return proto.Reach{Via: r.direct.ID, Hops: 1, Moving: r.direct.State.Pruned()}
	case r.via == nil || t.Quiet:
		return proto.Reach{Err: r.Err, Down: r.Down, Moving: t.moving.has(node)}
	default:
		return proto.Reach{Via: r.via.ID, Hops: int(r.hops), Err: r.Err, Moving: t.moving.has(node)}
	}
}

// NextHop returns the link by which a node's payloads should come, or nil, and how far
// away the node then is. It goes round a link to the node that is being pruned.
func (o *Overlay) NextHop(node wire.Key) (*Link, Metric) {
	t := &o.Routes
	switch r := t.byKey[node]; {
	case r == nil:
	case r.direct != nil:
		if via, hops := o.around(r); via != nil {
			return via, FromHops(int(hops))
		}
		return r.direct, FromHops(1)
	case r.via != nil && !t.Quiet:
		return r.via, FromHops(int(r.hops))
	}
	return nil, 0
}

func (o *Overlay) around(r *Route) (*Link, uint8) {
	if r == nil || r.direct == nil || !r.direct.State.Pruned() {
		return nil, 0
	}
	return o.Routes.best(r, r.direct)
}

// HasDetour reports whether a route leads round a link that is being pruned.
func (o *Overlay) HasDetour(l *Link) bool {
	via, _ := o.around(o.Routes.byKey[l.Key])
	return via != nil
}

// IsPeer reports whether this node lists another.
func (o *Overlay) IsPeer(node wire.Key) bool {
	r := o.Routes.byKey[node]
	return r != nil && r.pinned
}

// Toward returns the link on which a request for a node leaves, or nil. It is never the
// one that the request came by, and one that is going is the last resort. It also
// reports whether a link on the way drains.
func (o *Overlay) Toward(now proto.Time, id string, from *Link) (best *Link, moving bool) {
	direct := o.byID[id]
	if direct != nil && !direct.State.Avoid() {
		return direct, false
	}
	key, trail := wire.KeyOf(id), o.Trails.Find(now, id)
	reach := o.Reach(key)
	around, _ := o.around(o.Routes.byKey[key])
	moving = reach.Moving || trail.Moving
	for _, l := range [...]*Link{around, direct, o.byID[reach.Via], o.byID[trail.Peer], o.Parent(id)} {
		switch {
		case l == nil:
		case l.State.Avoid():
			if moving = true; best == nil && !l.State.Sealed && l != from {
				best = l
			}
		case l != from:
			return l, moving
		}
	}
	return best, moving
}

// NoteTrail notes that a link leads to a node. One that is going does not replace a
// trail that will last.
func (o *Overlay) NoteTrail(now proto.Time, id string, l *Link) {
	if l.State.Avoid() {
		if other := o.byID[o.Trails.Find(now, id).Peer]; other != nil && !other.State.Avoid() {
			return
		}
	}
	o.Trails.Set(id, Trail{Peer: l.ID, Until: now + timers.Trail})
}
