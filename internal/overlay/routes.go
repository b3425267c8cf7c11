package overlay

import (
	"errors"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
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
	now       proto.Time // of the event at hand
	uneven    bool       // see Overlay.Uneven
	held      []*Route   // the first to be let go first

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
	offers []Metric // by slot: one more than what that link's peer offers, or 0 for nothing
	place  int      // in the log
	metric Metric
	pinned bool
	lostAt proto.Time // when it last ceased to lead anywhere, or its own link was pruned
	// While a route is held down it takes only offers that are less than it was itself.
	least     Metric
	heldUntil proto.Time // 0 if it is not
}

// Short reports whether the route is good enough to do without a link.
func (r *Route) Short() bool { return r.metric.short() }

// Going reports whether the route still serves, but by a link that drains.
func (r *Route) Going() bool { return r.Found() && r.metric&going != 0 }

// Found reports whether some link offers a way.
func (r *Route) Found() bool { return r.via != nil }

// Hops returns the number of links on the route.
func (r *Route) Hops() int { return r.metric.Hops() }

// Crossings returns how often the route goes from one region or zone to another.
func (r *Route) Crossings() int { return r.metric.Crossings() }

// Delay returns the round-trip time of its far links.
func (r *Route) Delay() time.Duration { return r.metric.Delay() }

// WayIn returns what the routes to all the nodes of one region or zone have in common.
func (r *Route) WayIn() Metric { return r.metric.rank() }

// A cursor is how much of the table one link has been told.
type cursor struct {
	*Link
	state  proto.LinkState // by which its offers were last priced
	toll   Toll
	read   int
	synced bool                // false until it has had the whole table
	aside  map[wire.Key]Metric // a guest's offers
}

// Len returns the size of the table.
func (t *Routes) Len() int { return len(t.byKey) }

// Reachable returns the number of nodes that have a route.
func (t *Routes) Reachable() int { return t.reachable }

// Pin returns the route to a peer, which stays in the table even when it leads nowhere.
func (t *Routes) Pin(key wire.Key) *Route {
	r := t.entry(key)
	r.pinned = true
	return r
}

// entry returns the route to a node, which it adds if need be.
func (t *Routes) entry(key wire.Key) *Route {
	r := t.byKey[key]
	if r == nil {
		r = &Route{key: key, metric: none}
		t.byKey[key] = r
	}
	return r
}

// Unpin is for a node that has ceased to be a peer.
func (t *Routes) Unpin(r *Route) {
	r.pinned, r.Err, r.Down = false, nil, false
	t.dropIdle(r)
}

// LinkUp starts to swap routes with a peer, whose route is pinned, or notes a guest.
func (t *Routes) LinkUp(peer string) {
	c := t.links.Add(peer, func(l *Link) *cursor { return &cursor{Link: l, toll: l.Toll()} })
	t.entry(c.Key).direct = c.Link
	t.Changed(c.Key)
}

// LinkDown withdraws what a link has offered.
func (t *Routes) LinkDown(now proto.Time, l *Link, reason error) {
	t.now = now
	t.noteEnd(now, l, reason)
	r := t.byKey[l.Key]
	t.forget(l)
	if r.direct = nil; errors.Is(reason, proto.ErrUnused) {
		r.lostAt = now
	}
	t.dropIdle(r)
	t.links.Remove(l.ID)
	t.Changed(l.Key)
}

// offered returns, sorted, the routes for which a link has an offer.
func (t *Routes) offered(l *Link, keep func(*Route) bool) []wire.Key {
	var keys []wire.Key
	for key, r := range t.byKey {
		if r.offerOf(l) != none && keep(r) {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return keys
}

// offerOf returns what the link's peer offers for the route.
func (r *Route) offerOf(l *Link) Metric {
	if l.Slot >= len(r.offers) {
		return none
	}
	return r.offers[l.Slot] - 1
}

// price returns the metric of the route by way of the link.
func (r *Route) price(l *Link) Metric {
	offer := r.offerOf(l)
	if offer == none {
		return none
	}
	if m := l.extend(offer); m.within(horizon) && (m&going == 0 || !l.State.Sealed) {
		return m
	}
	return none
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
		t.offer(t.byKey[key], l, none)
	}
}

// OffersSelf reports whether this node asks for relays.
func (t *Routes) OffersSelf() bool { return t.self.metric == 0 }

// OfferSelf starts or stops advertising this node.
func (t *Routes) OfferSelf(now proto.Time, on bool) {
	if on == t.OffersSelf() {
		return
	}
	if t.self.metric = 0; !on {
		t.self.metric = none
		t.moving.mark(now, t.self.key) // the news may overtake the link that replaces a route
	}
	t.record(t.self)
}

// Learn takes in a peer's routes.
func (t *Routes) Learn(now proto.Time, l *Link, f *wire.Routes) {
	t.now = now
	if l.Guest {
		t.links.Of(l).putAside(f)
		return
	}
	t.learnMoving(now, l, f)
	if f.Reset {
		t.forget(l)
	}
	for i, key := range f.Nodes {
		t.take(l, key, offerIn(f, i))
	}
}

// take takes in one of them.
func (t *Routes) take(l *Link, key wire.Key, offer Metric) {
	if offer.Hops() == 0 && key != l.Key {
		offer = hops().set(offer, 1) // no hops means the peer itself, whatever it claims
	}
	// A full table costs only speed: peers are always in it, and one that no relay
	// offers is dialled.
	if t.byKey[key] == nil && (offer == none || key == t.self.key || len(t.byKey) >= wire.MaxKeys-1) {
		return
	}
	r := t.entry(key)
	t.offer(r, l, offer)
	t.dropIdle(r)
}

func offerIn(f *wire.Routes, i int) Metric {
	price := uint64(0)
	switch {
	case f.Hops[i] == withdrawn, !f.Priced && f.Hops[i] >= horizon:
		return none
	case len(f.Prices) > 0:
		price = f.Prices[i]
	case f.Priced:
		price = Metric(0).Price()
	}
	return Priced(price, int(f.Hops[i]))
}

// offer records what a link offers for a route, and keeps the current choice unless
// another is strictly better.
func (t *Routes) offer(r *Route, l *Link, offer Metric) {
	if l.Slot >= len(r.offers) {
		if offer == none {
			return
		}
		r.offers = append(r.offers, make([]Metric, len(t.links.Slots())-len(r.offers))...)
	}
	r.offers[l.Slot] = offer + 1
	switch metric := r.price(l); {
	case metric < r.metric && r.feasible(l):
		t.choose(r, l, metric)
	case r.via == l && metric != r.metric:
		t.holdDown(r, metric)
		via, metric := t.best(r, nil)
		t.choose(r, via, metric)
	}
}

// holdDown starts to hold a route that is about to get much worse. The other links may
// have their offers from this node, and with so many steps between the prices, they would
// take long to count up to the truth. So for a moment the route keeps to Babel's
// feasibility condition, while the bad news spreads. A mere hop count needs no such help.
func (t *Routes) holdDown(r *Route, worse Metric) {
	if t.uneven && r.heldUntil == 0 && worse.rank() > r.metric.rank() {
		r.least, r.heldUntil = r.metric&^troubled, t.now+timers.HoldDown
		if via, _ := t.best(r, r.via); via == nil {
			t.moving.mark(t.now, r.key)
		}
		// A peer that is leaving goes once no route needs it, so it must not be left for a loop.
		// The route still serves, and can wait for the news to cross the far links and return.
		if worse != none && r.via.State.PeerLeaving {
			r.heldUntil += t.farthest() * 2
		}
		i := len(t.held)
		for i > 0 && t.held[i-1].heldUntil > r.heldUntil {
			i--
		}
		t.held = slices.Insert(t.held, i, r)
	}
}

// farthest returns the longest round trip of the node's links.
func (t *Routes) farthest() (longest time.Duration) {
	for c := range t.links.All() {
		longest = max(longest, c.Delay())
	}
	return longest
}

func (r *Route) feasible(l *Link) bool {
	return r.heldUntil == 0 || l == r.via || r.offerOf(l)&^troubled < r.least
}

// Tick ends the holds and drops the marks that have run out. It returns when it is next due.
func (t *Routes) Tick(now proto.Time) proto.Time {
	for t.now = now; len(t.held) > 0 && t.held[0].heldUntil <= now; {
		r := t.held[0]
		t.held, r.heldUntil = t.held[1:], 0
		if via, metric := t.best(r, nil); metric < r.metric {
			t.choose(r, via, metric)
		}
		t.dropIdle(r)
	}
	if len(t.held) > 0 {
		return min(t.held[0].heldUntil, t.moving.expire(now))
	}
	return t.moving.expire(now)
}

// dropIdle takes a route that nothing needs out of the table.
func (t *Routes) dropIdle(r *Route) {
	if !r.pinned && r.direct == nil && r.via == nil && r.heldUntil == 0 {
		delete(t.byKey, r.key)
	}
}

func (t *Routes) choose(r *Route, via *Link, metric Metric) {
	if r.via == nil {
		t.reachable++
	}
	if via == nil {
		t.reachable--
	}
	if via == nil && r.via != nil {
		r.lostAt = t.now
	}
	worthTelling := r.metric.within(horizon-1) || metric.within(horizon-1)
	r.via, r.metric = via, metric
	t.dropIdle(r)
	if worthTelling {
		t.record(r)
	}
	t.Changed(r.key)
}

// best returns the best offer of any link but one. Where ties start depends on the key,
// which spreads the relaying over the links.
func (t *Routes) best(r *Route, except *Link) (via *Link, metric Metric) {
	metric = none
	for i := range r.offers {
		slot := (i + int(r.key>>40)) % len(r.offers)
		if l := t.links.Slots()[slot]; r.offers[slot] != 0 && l != except && r.feasible(l) {
			if m := r.price(l); m < metric {
				via, metric = l, m
			}
		}
	}
	return via, metric
}

// Spare reports whether a link's peer would have a short route without it, with that
// many hops to spare, and one that is about as quick.
func (t *Routes) Spare(l *Link, margin uint64) bool {
	_, m := t.best(t.byKey[l.Key], l)
	return m != none && m&suspect == 0 && hops().add(m, margin).short() && m.asQuickAs(l.extend(0))
}

// Matched reports whether a link's peer has another route that differs only in its hops.
func (t *Routes) Matched(l *Link) bool {
	_, m := t.best(t.byKey[l.Key], l)
	return m.rank() <= l.extend(0).rank()
}

// Carries reports whether a link is the way to its own peer.
func (t *Routes) Carries(l *Link) bool {
	via, _ := t.nextHop(t.byKey[l.Key])
	return via == l
}

// Direct returns the delay that a link to a node would have, if the node is in the same
// region as the peer of a link that is at hand.
func (t *Routes) Direct(l *Link, r *Route) (time.Duration, bool) {
	offer := r.offerOf(l)
	return l.extend(0).Delay(), r.key == l.Key || offer != none && offer.Crossings() == 0
}

// Guess returns how far away a node seems to be, whatever its route. A node that is near
// is about as far from each of this one's links as this one is.
func (t *Routes) Guess(r *Route) time.Duration {
	var sum, count time.Duration
	for c := range t.links.All() {
		if offer := r.offerOf(c.Link); offer != none && c.Far() {
			sum, count = sum+(offer.Delay()-c.extend(0).Delay()).Abs(), count+1
		}
	}
	if count == 0 {
		return r.Delay()
	}
	return sum / count
}

// Found reports whether any link offers a route to the node.
func (t *Routes) Found(node wire.Key) bool {
	r := t.byKey[node]
	return r != nil && r.Found()
}

// LostAt returns when the way to a peer was last lost, or 0 if the peer has said goodbye.
// A route may be missing for a moment while it changes, since nodes that turn to each
// other withdraw their offers.
func (t *Routes) LostAt(node wire.Key) proto.Time {
	if r := t.byKey[node]; r != nil && !errors.Is(r.Err, proto.ErrPeerClosed) {
		return r.lostAt
	}
	return 0
}

// Offers reports whether a link's peer has a route to the node that does not lead
// through this one.
func (t *Routes) Offers(l *Link, node wire.Key) bool {
	r := t.byKey[node]
	return r != nil && r.offerOf(l) != none
}

// Close returns, sorted, the nodes that a new link to this one would bring within a
// short route.
func (t *Routes) Close() []wire.Key { return t.within(shortRoute - 1) }

// within returns, sorted, the nodes whose routes are within that many hops.
func (t *Routes) within(most int) []wire.Key {
	keys := make([]wire.Key, 0, t.reachable)
	for key, r := range t.byKey {
		if r.metric.within(most) {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return keys
}
