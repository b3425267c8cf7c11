package schedule

import (
	"slices"

	"github.com/earshot-go/earshot/internal/wire"
)

const (
	// shortRoute is the longest route that a node settles for. Superstep's
	// spanner meets it on graphs of thousands of nodes.
	shortRoute = 4
	// horizon is the longest route that is used at all, when a direct link
	// cannot be had. It bounds how far news of a node travels.
	horizon = 6
	// unreachable is the hop count of no route.
	unreachable = 255
)

// A table holds distance-vector routes, with poisoned reverse, to the nodes
// within the horizon that ask for relays.
type table struct {
	routes    map[wire.Key]*route
	self      *route
	slots     []*link // nil where free
	reachable int
	changed   func(wire.Key)

	// log lists changed routes, and each link reads it through its cursor. A
	// route that changed twice counts only at its later place.
	log  []*route
	base int // the place of log[0]
}

type route struct {
	key    wire.Key
	via    *link
	offers []uint8 // by slot: the hops through that link, or 0 for none
	place  int     // in the log
	hops   uint8
	pinned bool
}

// A cursor is how much of the table one link has been told.
type cursor struct {
	slot   int
	read   int
	synced bool // false until it has had the whole table
}

func newTable(self wire.Key, changed func(wire.Key)) table {
	return table{
		routes:  map[wire.Key]*route{},
		self:    &route{key: self, hops: unreachable},
		changed: changed,
	}
}

// pin returns the route to a peer, which stays in the table even when it leads
// nowhere.
func (t *table) pin(key wire.Key) *route {
	r := t.routes[key]
	if r == nil {
		r = &route{key: key, hops: unreachable}
		t.routes[key] = r
	}
	r.pinned = true
	return r
}

func (t *table) unpin(r *route) {
	if r.pinned = false; r.via == nil {
		delete(t.routes, r.key)
	}
}

func (t *table) attach(l *link) {
	if l.slot = slices.Index(t.slots, nil); l.slot < 0 {
		l.slot = len(t.slots)
		t.slots = append(t.slots, nil)
	}
	t.slots[l.slot] = l
}

func (t *table) detach(l *link) {
	t.forget(l)
	t.slots[l.slot] = nil
}

// forget withdraws every offer of a link.
func (t *table) forget(l *link) {
	var lost []wire.Key
	for key, r := range t.routes {
		if r.via == l {
			lost = append(lost, key)
		} else if l.slot < len(r.offers) {
			r.offers[l.slot] = 0
		}
	}
	slices.Sort(lost)
	for _, key := range lost {
		t.offer(t.routes[key], l, 0)
	}
}

// offerSelf starts or stops advertising this node, and reports whether that is
// a change.
func (t *table) offerSelf(on bool) bool {
	hops := uint8(unreachable)
	if on {
		hops = 0
	}
	if t.self.hops == hops {
		return false
	}
	t.self.hops = hops
	t.record(t.self)
	return true
}

func (t *table) learn(l *link, f *wire.Routes) {
	if f.Reset {
		t.forget(l)
	}
	for i, key := range f.Nodes {
		var hops uint8
		if f.Hops[i] < horizon {
			hops = f.Hops[i] + 1
		}
		if hops == 1 && key != l.peer.Key {
			hops = 2 // one hop means a link, whatever the sender claims
		}
		r := t.routes[key]
		if r == nil {
			// A full table costs only speed: peers are always in it, and one
			// that no relay offers is dialled.
			if hops == 0 || key == t.self.key || len(t.routes) >= wire.MaxKeys-1 {
				continue
			}
			r = &route{key: key, hops: unreachable}
			t.routes[key] = r
		}
		t.offer(r, l, hops)
	}
}

// offer records what a link offers for a route, and keeps the current choice
// unless another is strictly shorter.
func (t *table) offer(r *route, l *link, hops uint8) {
	if l.slot >= len(r.offers) {
		if hops == 0 {
			return
		}
		r.offers = append(r.offers, make([]uint8, len(t.slots)-len(r.offers))...)
	}
	r.offers[l.slot] = hops
	via := l
	hops = l.price(r, hops)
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
			delete(t.routes, r.key)
		}
	}
	worthTelling := min(r.hops, hops) < horizon
	r.via, r.hops = via, hops
	if worthTelling {
		t.record(r)
	}
	t.changed(r.key)
}

// best returns the shortest offer of any link but one. Where ties start depends
// on the key, which spreads the relaying over the links.
func (t *table) best(r *route, except *link) (via *link, hops uint8) {
	hops = unreachable
	for i := range r.offers {
		slot := (i + int(r.key>>40)) % len(r.offers)
		if l := t.slots[slot]; r.offers[slot] != 0 && l != except {
			if h := l.price(r, r.offers[slot]); h != 0 && h < hops {
				via, hops = l, h
			}
		}
	}
	return via, hops
}

func (t *table) record(r *route) {
	if len(t.log) >= 2*len(t.routes)+64 {
		t.compact()
	}
	r.place = t.base + len(t.log)
	t.log = append(t.log, r)
}

// compact drops the older half of the log. A link that has not read that far
// gets the whole table again, which is no longer than what it missed.
func (t *table) compact() {
	half := len(t.log) / 2
	t.base += half
	t.log = slices.Delete(t.log, 0, half)
	for _, l := range t.slots {
		if l != nil && l.read < t.base {
			l.synced = false
		}
	}
}

// within returns, sorted, the nodes that are at most that many hops away.
func (t *table) within(hops uint8) []wire.Key {
	keys := make([]wire.Key, 0, t.reachable)
	for key, r := range t.routes {
		if r.hops <= hops {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return keys
}

func (t *table) pending(l *link) bool { return !l.synced || l.read < t.base+len(t.log) }

// next returns what a link has not yet been told, or nil.
func (t *table) next(l *link) *wire.Routes {
	if !t.pending(l) {
		return nil
	}
	// The whole table fits a frame, and changes need not.
	l.synced = l.synced && t.base+len(t.log)-l.read <= wire.MaxKeys
	f := &wire.Routes{Reset: !l.synced && l.read > 0}
	most := t.reachable + 1
	if l.synced {
		most = t.base + len(t.log) - l.read
	}
	f.Nodes, f.Hops = make([]wire.Key, 0, most), make([]byte, 0, most)
	add := func(r *route) {
		hops := l.advertised(r, r == t.self)
		if r.via == l || hops >= horizon {
			hops = unreachable
		}
		if r.key != l.peer.Key && (l.synced || hops != unreachable) && len(f.Nodes) < wire.MaxKeys {
			f.Nodes, f.Hops = append(f.Nodes, r.key), append(f.Hops, hops)
		}
	}
	if l.synced {
		for i, r := range t.log[l.read-t.base:] {
			if r.place == l.read+i {
				add(r)
			}
		}
	} else {
		add(t.self)
		for _, key := range t.within(horizon - 1) {
			add(t.routes[key])
		}
	}
	l.synced, l.read = true, t.base+len(t.log)
	if len(f.Nodes) == 0 && !f.Reset {
		return nil
	}
	return f
}
