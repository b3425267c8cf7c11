// Package schedule decides which links a node holds, and how it reaches the
// peers that it is not linked to.
//
// A node with few edges, or one left with few once its sparser neighbours have
// taken theirs, is peeled: all its edges are links. The rest form the dense
// core. They keep the links that their strategy called, which form a spanner,
// and learn routes of a few hops over it. When something changes, only the nodes
// that lose a short route act: they dial whoever is out of reach.
//
// The package also holds the DirectExchange rule and the spanner constructions
// of the paper by Censor-Hillel, Haeupler, Kelner and Maymounkov. It has no
// sockets, goroutines or clock.
//
// Applications do not need this package. [Cache] and [SpannerBuilder] are seams,
// which an earshot.Node and package local drive, and their signatures have internal
// types. [Peeling] stands alone, for those who study the algorithm.
package schedule

import (
	"errors"
	"time"

	"github.com/earshot-go/earshot/internal/overlay"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// A Cache is one node's cached schedule, and the machine that repairs it.
type Cache struct {
	env     proto.Env
	self    wire.Key
	overlay *overlay.Overlay
	routes  *overlay.Routes
	act     proto.Links
	limit   int  // a node with this many edges left is peeled
	relay   bool // false if every edge is to be direct, whatever the limit

	peers  []*peer // sorted by ID
	byKey  map[wire.Key]*peer
	links  overlay.Links[link]
	guests overlay.Links[link]

	level       uint8
	discovering bool
	hasNearLink bool
	repair      repair
	regions     regions
	deadline    proto.Time
	reviewedAt  proto.Time
	churn       time.Duration // a longer pause between reviews, while routes keep changing
}

type peer struct {
	proto.Peer
	link *link
	*overlay.Route
	own bool // this end keeps the link, as part of the spanner

	seemedNear bool          // it was dialled as one of this node's region, and has not proved to be
	measured   bool          // a link to it, or to a node near it, has been tried
	direct     time.Duration // the delay of that link

	dialing  bool
	called   bool // the dial is the strategy's, so a route does not end it
	hadLink  bool
	failures uint8

	dialedAt   proto.Time
	retryAt    proto.Time
	unlinkedAt proto.Time
	farAt      proto.Time // since when it has had no short route; Never if it has one
	nearAt     proto.Time // when it last gained a short route or lost its link
	prunedAt   proto.Time // when its link was last closed as unused; 0 if never
}

type link struct {
	*overlay.Link
	peer   *peer // nil for a guest
	upAt   proto.Time
	among  int // how many peers the node had then
	theirs wire.Status
	ours   wire.Status
	told   bool       // ours has been sent
	far    bool       // when last looked at
	dropAt proto.Time // when it may be closed; Never while it is wanted
	// aloneAt is since when a link that is being pruned has been the only short
	// way to its peer, or Never.
	aloneAt proto.Time
}

// New returns an empty schedule. Nodes with at most limit edges left are
// peeled. Without relay, the node links to every peer and offers no route to
// itself, so its payloads pass through no one else.
func New(env proto.Env, act proto.Links, limit int, relay bool) *Cache {
	shared := overlay.Of(env)
	shared.Routes.Changed = act.Rerouted
	c := &Cache{
		env: env, self: wire.KeyOf(env.ID), overlay: shared, routes: &shared.Routes, act: act, limit: limit, relay: relay,
		byKey: map[wire.Key]*peer{}, links: overlay.NewLinks[link](shared), guests: overlay.NewLinks[link](shared),
		deadline: proto.Never,
	}
	shared.Partners.Changed = c.soon
	return c
}

// SetPeers replaces the peers, which are sorted by ID. The links of removed
// peers must be down already.
func (c *Cache) SetPeers(now proto.Time, peers []proto.Peer) {
	old, oldByKey := c.peers, c.byKey
	c.peers, c.byKey = make([]*peer, len(peers)), make(map[wire.Key]*peer, len(peers))
	for i, given := range peers {
		p := oldByKey[given.Key]
		switch {
		case p == nil:
			p = &peer{Peer: given, Route: c.routes.Pin(given.Key), unlinkedAt: now, farAt: proto.Never}
		case p.Addr != given.Addr:
			c.cancelDial(p)
			p.Addr, p.failures, p.retryAt, p.Down = given.Addr, 0, 0, false
		}
		c.peers[i], c.byKey[p.Key] = p, p
	}
	for _, p := range old {
		if c.byKey[p.Key] == nil {
			c.cancelDial(p)
			c.routes.Unpin(p.Route)
		}
	}
	c.deadline = now
}

// Discover says whether the strategy is running. While it is, no link is closed
// and repair waits. With fresh, the links of earlier runs are given up.
func (c *Cache) Discover(now proto.Time, running, fresh bool) {
	if fresh {
		for _, p := range c.peers {
			p.own = false
		}
	}
	c.discovering, c.routes.Quiet = running, running && c.links.Len() == 0
	if !c.routes.Quiet {
		c.speak()
	}
	c.repair.progressAt = now
	c.deadline = now
}

// speak ends the quiet, and lets routes be used.
func (c *Cache) speak() {
	c.routes.Quiet = false
	for _, p := range c.peers {
		c.act.Rerouted(p.Key)
	}
}

// Connect dials an unlinked peer that the strategy calls. It reports false if the
// peer cannot be dialled.
func (c *Cache) Connect(now proto.Time, node wire.Key) bool {
	p := c.byKey[node]
	if p == nil || p.Addr == "" {
		return false
	}
	if p.called = true; !p.dialing {
		c.dial(now, p)
	}
	return true
}

// Adopt adds the links that the strategy has called to the spanner.
func (c *Cache) Adopt(called []wire.Key) {
	room := c.budget() - c.owned()
	for _, node := range called {
		if p := c.byKey[node]; room > 0 && p != nil && p.link != nil && !p.own {
			p.own = true
			room--
		}
	}
}

// LinkUp records a link to a peer.
func (c *Cache) LinkUp(now proto.Time, id string) {
	p := c.byKey[wire.KeyOf(id)]
	if p.dialing {
		c.repair.observe(now, p)
		c.cancelDial(p)
	}
	c.hold(c.links.Add(id, func(l *overlay.Link) *link { return c.newLink(now, l) }))
	c.routes.LinkUp(id)
	c.soon(now)
}

func (c *Cache) newLink(now proto.Time, l *overlay.Link) *link {
	return &link{
		Link: l, far: l.Far(), upAt: now, among: len(c.peers), dropAt: proto.Never, aloneAt: proto.Never,
		theirs: wire.Status{Keep: true, Quiet: true},
	}
}

// hold gives a link to its peer.
func (c *Cache) hold(l *link) {
	p := c.byKey[l.Key]
	l.peer, p.link = p, l
	p.Err, p.Down, p.hadLink = nil, false, true
}

// LinkDown records the end of a link, and why it ended.
func (c *Cache) LinkDown(now proto.Time, id string, reason error) {
	if guest := c.guests.Remove(id); guest != nil {
		c.routes.LinkDown(now, guest.Link, reason)
		c.soon(now)
		return
	}
	l := c.links.Remove(id)
	p := l.peer
	p.link, p.unlinkedAt, p.nearAt = nil, now, now
	switch {
	case errors.Is(reason, proto.ErrReplaced):
	case errors.Is(reason, proto.ErrUnused):
		p.prunedAt, p.hadLink, p.own = now, false, false
	default:
		p.Err, p.own = reason, false
		p.Down = errors.Is(reason, proto.ErrPeerClosed) || errors.Is(reason, proto.ErrNotListed)
		if now-l.upAt >= timers.Stable {
			p.failures = 0
		}
		c.backOff(now, p)
		c.regions.refresh()
	}
	c.routes.LinkDown(now, l.Link, reason)
	c.soon(now)
}

// LinkChanged says that the link to a peer has a new cost or health, or has begun or
// ceased to drain.
func (c *Cache) LinkChanged(now proto.Time, id string) {
	l := c.linkTo(id)
	if l.Guest {
		l.far = l.Far()
		c.routes.LinkChanged(now, l.Link)
		c.soon(now)
		return
	}
	l.peer.own = l.peer.own && !l.State.PeerLeaving
	if l.far != l.Far() {
		if l.far = l.Far(); now-l.upAt >= 2*timers.Trial { // a new link's first price is no change
			c.regions.refresh()
		}
		if l.far {
			l.peer.noteFar()
		}
	}
	c.routes.LinkChanged(now, l.Link)
	c.soon(now)
}

// Receive handles a frame from a linked peer, and ignores one of another kind.
func (c *Cache) Receive(now proto.Time, id string, f wire.Frame) {
	l := c.linkTo(id)
	switch f := f.(type) {
	case *wire.Status:
		c.overlay.HearTerms(now, l.Link, f.Terms)
		if l.theirs = *f; c.routes.Quiet && !f.Quiet && !l.Guest {
			c.speak()
		}
	case *wire.Routes:
		c.routes.Learn(now, l.Link, f)
	default:
		return
	}
	c.soon(now)
}

// Next returns the next control frame for a linked peer, or nil.
func (c *Cache) Next(id string) wire.Frame {
	l := c.linkTo(id)
	// The peer needs the terms to price the routes.
	if status := c.status(l); !l.told && (status.Delay > 0 || status.Zone != "") {
		status.Quiet = true
		l.ours, l.told = status, true
		return &status
	}
	// Otherwise routes go first, so that a status that is no longer quiet shows that they have come.
	if f := c.routes.Next(l.Link); f != nil {
		return f
	}
	if status := c.status(l); !l.told || status != l.ours {
		l.ours, l.told = status, true
		return &status
	}
	return nil
}

// Deadline returns when Tick is next due.
func (c *Cache) Deadline() proto.Time { return c.deadline }

// Tick reviews the schedule: it peels, dials, and closes links.
func (c *Cache) Tick(now proto.Time) {
	if now < c.deadline {
		return
	}
	switch {
	case c.overlay.Uneven():
		c.churn = timers.Churn(c.churn, now-c.reviewedAt)
	case c.routes.Moving():
		c.churn = min(timers.Churn(c.churn, now-c.reviewedAt), timers.Reshape(c.overlay.Pace(c.routes.Len())))
	default:
		c.churn = 0
	}
	c.deadline, c.reviewedAt = proto.Never, now
	c.level = c.peel()
	c.overlay.Inland = c.overlay.Inland && !c.direct()
	c.hasNearLink = c.links.Any(func(l *link) bool { return !l.Far() })
	c.routes.OfferSelf(now, c.needsRelays(now))
	c.due(now, c.routes.Tick(now))
	c.mend(now)
	c.linkPartners(now)
	for _, p := range c.peers {
		if l := p.link; l != nil {
			c.prune(now, l)
			c.tell(l)
		}
	}
	for l := range c.guests.All() {
		c.tell(l)
	}
}

// tell wakes a link for which Next has something.
func (c *Cache) tell(l *link) {
	if !l.told || c.status(l) != l.ours || c.routes.Pending(l.Link) {
		c.env.Wake(l.ID, wire.LaneControl)
	}
}

// Reach returns the way to a node, which need not be a peer.
func (c *Cache) Reach(node wire.Key) proto.Reach {
	reach := c.overlay.Reach(node)
	if p := c.byKey[node]; p != nil && p.link != nil {
		reach.Unused = p.link.State.Pruned() && !c.wanted(p.link)
	}
	return reach
}

// Offers reports whether a linked peer has a route to the node that does not lead
// through this one.
func (c *Cache) Offers(id string, node wire.Key) bool {
	l := c.links.Get(id)
	return l != nil && (c.routes.Offers(l.Link, node) || node == c.self && l.theirs.Relayed)
}

// Reached returns, sorted, the nodes that a new link to this one would bring
// within a short route.
func (c *Cache) Reached() []wire.Key { return c.routes.Close() }

// Plan summarises the schedule.
func (c *Cache) Plan() proto.Plan {
	return proto.Plan{Discovering: c.discovering, Peeled: c.direct(), Routes: c.routes.Reachable()}
}

func (c *Cache) status(l *link) wire.Status {
	if l.Guest {
		return c.guestStatus(l)
	}
	// A far link that carries its peer's payloads is a region's way in. A gateway needs only one.
	carries := !l.Far() || c.routes.Carries(l.Link)
	keep := c.direct() || c.discovering || l.peer.own || l.State.Held || c.overlay.Partners.Has(l.ID) ||
		l.Far() && carries && c.hasNearLink && !c.routes.Matched(l.Link)
	return wire.Status{
		Keep: keep, Level: c.level, Quiet: c.routes.Quiet, Drains: true, Relayed: !carries, Terms: c.overlay.Terms(l.Link),
	}
}

// soon asks for a review, which a burst of events shares.
func (c *Cache) soon(now proto.Time) {
	c.deadline = min(c.deadline, max(now, c.reviewedAt+max(c.overlay.Pace(c.routes.Len()), c.churn)))
}

// due reports whether the time has come, and otherwise asks for a review then.
func (c *Cache) due(now, at proto.Time) bool {
	if at > now {
		c.deadline = min(c.deadline, at)
	}
	return at <= now
}

func (c *Cache) jitter(span time.Duration) time.Duration {
	return time.Duration(c.env.Rand.Int64N(int64(span) + 1))
}
