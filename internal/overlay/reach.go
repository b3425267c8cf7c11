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
		return proto.Reach{Via: r.direct.ID, Hops: 1, Moving: r.direct.State.Pruned(), Cost: r.direct.held, Far: r.direct.Far()}
	case r.via == nil || t.Quiet:
		return proto.Reach{Err: r.Err, Down: r.Down, Moving: t.moving.has(node)}
	default:
		return proto.Reach{
			Via: r.via.ID, Hops: r.metric.Hops(), Err: r.Err, Moving: t.moving.has(node),
			Cost: o.Cost(r.metric), Far: r.Crossings() > 0,
		}
	}
}

// NextHop returns the link by which a node's payloads should come, or nil, and the metric
// of that way. It need not be a link to the node itself, even where there is one.
func (o *Overlay) NextHop(node wire.Key) (*Link, Metric) {
	return o.Routes.nextHop(o.Routes.byKey[node])
}

func (t *Routes) nextHop(r *Route) (via *Link, metric Metric) {
	if metric = none; r == nil {
		return nil, 0
	}
	if r.direct != nil {
		via, metric = r.direct, r.direct.extend(0)
	}
	if r.via != nil && r.via != r.direct && !t.Quiet && r.metric < metric {
		via, metric = r.via, r.metric
	}
	if via == nil {
		return nil, 0
	}
	return via, metric
}

// around returns the way to a linked peer without its link, if that is clearly better for
// one request: the link is in trouble, or is the slower by far.
func (t *Routes) around(r *Route) *Link {
	if r == nil || r.direct == nil {
		return nil
	}
	direct := r.direct.extend(0)
	via, metric := t.best(r, r.direct)
	if r.direct.State.Pruned() || metric&troubled < direct&troubled || metric&troubled == 0 && !direct.asQuickAs(metric) && metric < direct {
		return via
	}
	return nil
}

// HasDetour reports whether a route leads round a link that is being pruned.
func (o *Overlay) HasDetour(l *Link) bool { return o.Routes.around(o.Routes.byKey[l.Key]) != nil }

// IsPeer reports whether this node lists another.
func (o *Overlay) IsPeer(node wire.Key) bool {
	r := o.Routes.byKey[node]
	return r != nil && r.pinned
}

// Stalled reports whether the link is suspect, and has brought nothing since.
func (l *Link) Stalled() bool { return l.suspect && l.HeardAt <= l.alarmedAt }

// Toward returns the link on which a request for a node leaves, or nil. It is never the
// one that the request came by, and one that is going or suspect is the last resort. It
// also reports whether a link on the way drains.
func (o *Overlay) Toward(now proto.Time, id string, from *Link) (best *Link, moving bool) {
	direct := o.byID[id]
	if direct != nil && !direct.Avoid() && !direct.Far() {
		return direct, false
	}
	key, trail := wire.KeyOf(id), o.Trails.Find(now, id)
	reach, route := o.Reach(key), o.Routes.byKey[key]
	moving = reach.Moving || trail.Moving
	first, second, parent := o.byID[reach.Via], o.byID[trail.Peer], o.Parent(id)
	if second != nil && second != from && !second.Stalled() && !second.State.Avoid() {
		// The trail may be a search's answer to a tree that is stale, or to a route that stalls.
		if parent = nil; first != nil && route.metric&suspect != 0 {
			first, second = second, first
		}
	}
	for _, l := range [...]*Link{o.Routes.around(route), direct, first, second, parent} {
		switch {
		case l == nil:
		case l.State.Avoid():
			if moving = true; best == nil && !l.State.Sealed && l != from {
				best = l
			}
		case l.suspect && l != direct:
			if (best == nil || best.Stalled()) && l != from {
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
