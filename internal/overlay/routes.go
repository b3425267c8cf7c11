package overlay

import (
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	// shortRoute is the longest route that a node settles for. Superstep's spanner meets
	// it on graphs of thousands of nodes.
	shortRoute = 4
	// horizon is the longest route that is used at all, when a direct link cannot be had.
	// It bounds how far news of a node travels.
	horizon = 6
	// unreachable is the hop count of no route.
	unreachable = 255
)

// Routes holds distance-vector routes, with poisoned reverse, to the nodes within the
// horizon that ask for relays.
type Routes struct {
	// Quiet holds routes back while discovery runs: they are neither used nor passed on.
	Quiet bool
	// Changed is told of each node to which the way may have changed.
	Changed func(wire.Key)

	byKey     map[wire.Key]*Route
	self      *Route
	links     Links[cursor]
	reachable int
	moving    moving

	// log lists changed routes, and each link reads it through its cursor. A route that
	// changed twice counts only at its later place.
	log  []*Route
	base int // the place of log[0]
}

// A Route is the way to one node.
type Route struct {
	// Err says why the last link or dial to a peer ended, and Down that trying has failed
	// since the peer was last within reach. The schedule keeps them.
	Err  error
	Down bool

	key    wire.Key
	direct *Link // to the node itself
	via    *Link
	offers []uint8 // by slot: the hops through that link, or 0 for none
	place  int     // in the log
	hops   uint8
	pinned bool
}

// Short reports whether the route is good enough to do without a link.
func (r *Route) Short() bool { return r.hops <= shortRoute }

// Found reports whether some link offers a way.
func (r *Route) Found() bool { return r.via != nil }

// A cursor is how much of the table one link has been told.
type cursor struct {
	*Link
	priced proto.LinkState // the state by which its offers were last priced
	read   int
	synced bool // false until it has had the whole table
}

// Len returns the size of the table.
func (t *Routes) Len() int { return len(t.byKey) }

// Reachable returns the number of nodes that have a route.
func (t *Routes) Reachable() int { return t.reachable }

// Pin returns the route to a peer, which stays in the table even when it leads nowhere.
func (t *Routes) Pin(key wire.Key) *Route {
	r := t.byKey[key]
	if r == nil {
		r = &Route{key: key, hops: unreachable}
		t.byKey[key] = r
	}
	r.pinned = true
	return r
}

// Unpin is for a node that has ceased to be a peer.
func (t *Routes) Unpin(r *Route) {
	if r.pinned, r.Err, r.Down = false, nil, false; r.via == nil {
		delete(t.byKey, r.key)
	}
}

// LinkUp starts to swap routes with a peer, whose route is pinned.
func (t *Routes) LinkUp(peer string) {
	c := t.links.Add(peer, func(l *Link) *cursor { return &cursor{Link: l} })
	t.byKey[c.Key].direct = c.Link
	t.Changed(c.Key)
}

// LinkDown withdraws what a link has offered.
func (t *Routes) LinkDown(now proto.Time, l *Link, reason error) {
	t.noteEnd(now, l, reason)
	t.byKey[l.Key].direct = nil
	t.forget(l)
	t.links.Remove(l.ID)
	t.Changed(l.Key)
}

// offered returns, sorted, the routes for which a link has an offer.
func (t *Routes) offered(l *Link, keep func(*Route) bool) []wire.Key {
	var keys []wire.Key
	for key, r := range t.byKey {
		if r.offerOf(l) != 0 && keep(r) {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return keys
}

func (r *Route) offerOf(l *Link) uint8 {
	if l.Slot >= len(r.offers) {
		return 0
	}
	return r.offers[l.Slot]
}

// forget withdraws every offer of a link.
func (t *Routes) forget(l *Link) {
	lost := t.offered(l, func(r *Route) bool {
		if r.via != l {
			r.offers[l.Slot] = 0
		}
		return r.via == l
	})
	for _, key := range lost {
		t.offer(t.byKey[key], l, 0)
	}
}

// OffersSelf reports whether this node asks for relays.
func (t *Routes) OffersSelf() bool { return t.self.hops == 0 }

// OfferSelf starts or stops advertising this node.
func (t *Routes) OfferSelf(now proto.Time, on bool) {
	if on == t.OffersSelf() {
		return
	}
	if t.self.hops = 0; !on {
		t.self.hops = unreachable
		t.moving.mark(now, t.self.key) // the news may overtake the link that replaces a route
	}
	t.record(t.self)
}

// Learn takes in a peer's routes.
func (t *Routes) Learn(now proto.Time, l *Link, f *wire.Routes) {
	t.learnMoving(now, l, f)
	if f.Reset {
		t.forget(l)
	}
	for i, key := range f.Nodes {
		var hops uint8
		if f.Hops[i] < horizon {
			hops = f.Hops[i] + 1
		}
		if hops == 1 && key != l.Key {
			hops = 2 // one hop means a link, whatever the sender claims
		}
		r := t.byKey[key]
		if r == nil {
			// A full table costs only speed: peers are always in it, and one that no relay
			// offers is dialled.
			if hops == 0 || key == t.self.key || len(t.byKey) >= wire.MaxKeys-1 {
				continue
			}
			r = &Route{key: key, hops: unreachable}
			t.byKey[key] = r
		}
		t.offer(r, l, hops)
	}
}

// offer records what a link offers for a route, and keeps the current choice unless
// another is strictly shorter.
func (t *Routes) offer(r *Route, l *Link, hops uint8) {
	if l.Slot >= len(r.offers) {
		if hops == 0 {
			return
		}
		r.offers = append(r.offers, make([]uint8, len(t.links.Slots())-len(r.offers))...)
	}
	r.offers[l.Slot] = hops
	via := l
	hops = price(l, r, hops)
	switch {
	case hops != 0 && hops < r.hops:
	case r.via == l && hops != r.hops:
		via, hops = t.best(r, nil)
	default:
		return
	}
	if r.via == nil {
		t.reachable++
	}
	if via == nil {
		t.reachable--
		if !r.pinned {
			delete(t.byKey, r.key)
		}
	}
	worthTelling := min(r.hops, hops) < horizon
	r.via, r.hops = via, hops
	if worthTelling {
		t.record(r)
	}
	t.Changed(r.key)
}

// best returns the shortest offer of any link but one. Where ties start depends on the
// key, which spreads the relaying over the links.
func (t *Routes) best(r *Route, except *Link) (via *Link, hops uint8) {
	hops = unreachable
	for i := range r.offers {
		slot := (i + int(r.key>>40)) % len(r.offers)
		if l := t.links.Slots()[slot]; r.offers[slot] != 0 && l != except {
			if h := price(l, r, r.offers[slot]); h != 0 && h < hops {
				via, hops = l, h
			}
		}
	}
	return via, hops
}

// Spare reports whether a link's peer would have a short route without it, with that
// many hops to spare.
func (t *Routes) Spare(l *Link, margin uint8) bool {
	_, hops := t.best(t.byKey[l.Key], l)
	return hops <= shortRoute-margin
}

// Offers reports whether a link's peer has a route to the node that does not lead
// through this one.
func (t *Routes) Offers(l *Link, node wire.Key) bool {
	r := t.byKey[node]
	return r != nil && r.offerOf(l) != 0
}

// Close returns, sorted, the nodes that a new link to this one would bring within a
// short route.
func (t *Routes) Close() []wire.Key { return t.within(shortRoute - 1) }

// within returns, sorted, the nodes that are at most that many hops away.
func (t *Routes) within(hops uint8) []wire.Key {
	keys := make([]wire.Key, 0, t.reachable)
	for key, r := range t.byKey {
		if r.hops <= hops {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return keys
}
