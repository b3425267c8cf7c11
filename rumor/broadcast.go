package rumor

import (
	"math"
	"time"

	"github.com/earshot-go/earshot/internal/overlay"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// Retention bounds the messages that a node keeps for others to catch up from.
// A zero field takes its default: 64 MiB, and five minutes.
type Retention struct {
	Bytes int
	Age   time.Duration
}

// Routes is what Broadcast asks of the cached schedule. The answers only save
// copies and time, so they may be out of date.
type Routes interface {
	// Offers reports whether a linked peer has a route to the node that does
	// not lead through this one.
	Offers(peer string, node wire.Key) bool
	Plan() proto.Plan
}

// Broadcast delivers every node's messages to every node, in order.
//
// Each incarnation of a sender is an origin with a numbered log. For each
// origin a node picks one link as its parent, which pushes the log to it, and
// now and then tells its other links how far it has got. That is enough to
// shorten the tree, and to notice a parent that has stopped. A new origin has
// no tree yet, so its first messages borrow the tree of one nearby, or failing
// that follow the schedule's routes to it backwards.
type Broadcast struct {
	env    proto.Env
	keep   Retention
	routes Routes
	ready  func()

	overlay *overlay.Overlay
	links   overlay.Links[link]

	self    *origin // nil until the first message
	origins []*origin
	byKey   map[uint64]*origin
	byID    map[string][]*origin // the incarnations, in the order in which they ran
	unnamed []*origin            // the ones that are only known from reports, or lately were
	active  []*origin            // the ones that sweep looks at
	touched []*origin            // the ones in the frame being received

	store      store
	acceptedAt proto.Time // when the latest message came that is not expendable
	tombstones tombstones
	forgot     proto.Time // when the latest message of a forgotten origin was born
	drain      drain

	topics        map[string][]*Subscription
	subscriptions int
	serial        uint64          // of the latest subscription
	holding       []*Subscription // the ones that senders wait for

	sweepAt, collectAt, batchAt proto.Time
}

// A link is what waits to be sent to one peer.
type link struct {
	*overlay.Link
	small, bulk         queue[*origin] // origins with a run to send, served in turn
	notes               []*origin      // origins whose report may be news
	waited              int            // sweeps since the oldest note
	urgent              bool           // the notes should leave now
	reshaped            bool           // it has joined a tree since the last reoffer
	pacer               pacer
	upAt                proto.Time
	laggedAt            proto.Time   // when this node last gave up waiting for it
	moving, movedLately bool         // data has crossed it in the last sweep, and in the last hold
	toll                overlay.Toll // by which the trees last chose
	answered            bool         // it has answered since Drain
	leaving             bool         // the peer is shutting down

	frames                []wire.Frame // those other than Rumor, which are few
	digestsSent, compared bool         // of the retired origins
}

// base returns the overlay's link, or nil for nil.
func (l *link) base() *overlay.Link {
	if l == nil {
		return nil
	}
	return l.Link
}

// NewBroadcast returns a machine that has no links yet. It calls ready, which
// must not call back, when a refused Publish is worth trying again.
func NewBroadcast(env proto.Env, keep Retention, routes Routes, ready func()) *Broadcast {
	if keep.Bytes <= 0 {
		keep.Bytes = 64 << 20
	}
	if keep.Age <= 0 {
		keep.Age = timers.Retention
	}
	keep.Bytes = min(keep.Bytes, math.MaxInt/4)
	keep.Age = min(keep.Age, maxAge)
	shared := overlay.Of(env)
	return &Broadcast{
		env: env, keep: keep, routes: routes, ready: ready,
		overlay: shared, links: overlay.NewLinks[link](shared),
		byKey:      map[uint64]*origin{},
		byID:       map[string][]*origin{},
		topics:     map[string][]*Subscription{},
		tombstones: tombstones{byKey: map[uint64]*tombstone{}, horizon: longAgo}, forgot: longAgo,
		drain:   drain{pruneAt: proto.Never, absent: map[string]absence{}},
		sweepAt: proto.Never, collectAt: proto.Never, batchAt: proto.Never,
	}
}

// Publish takes over payload as this node's next message. It reports false,
// and takes nothing, while that would overrun a peer or a subscription.
func (b *Broadcast) Publish(now proto.Time, topic string, payload []byte) bool {
	o := b.self
	if o == nil {
		lender := b.pickLender(now)
		o = b.addOrigin(now, originKey(b.env.ID, b.env.Incarnation))
		o.lender, o.cutoff, o.began = lender, longAgo, b.overlay.AwakeSince(now)
		o.tree.Plant()
		b.self = o
		b.name(o, b.env.ID, true)
	}
	if b.room(o) == 0 {
		return false
	}
	b.env.Counters.Broadcasts++
	b.accept(now, o, topic, payload, now)
	b.spread(o)
	b.activate(now, o)
	b.trim(now)
	return true
}

// LinkUp tells the peer of every origin, so that either end can catch up.
func (b *Broadcast) LinkUp(now proto.Time, peer string) {
	b.trim(now)
	l := b.links.Add(peer, func(l *overlay.Link) *link { return &link{Link: l, upAt: now, toll: l.Toll()} })
	delete(b.drain.absent, peer)
	for _, o := range b.origins {
		for l.Slot >= len(o.cursors) {
			o.cursors = append(o.cursors, cursor{})
		}
		*o.at(l) = cursor{late: true, rerouted: true, ask: b.drain.started}
		if o.retired {
			b.sendDigests(l)
			continue
		}
		b.tell(o, l)
		b.activate(now, o)
	}
}

// LinkDown finds another parent for the origins that came over the link.
func (b *Broadcast) LinkDown(now proto.Time, peer string) {
	l := b.links.Get(peer)
	if l == nil {
		return
	}
	b.noteAbsence(now, l)
	b.links.Remove(peer)
	for _, o := range b.origins {
		*o.at(l) = cursor{}
		if o.tree.Forget(l.Link); o.former == l {
			o.former = nil
		}
		if o.parent == l {
			o.parent = nil
			b.reroute(now, o)
			b.activate(now, o)
		}
		b.store.unpark(o)
	}
	b.trim(now)
	b.ready()
}

// Tick does what has come due.
func (b *Broadcast) Tick(now proto.Time) {
	if now >= b.sweepAt {
		b.sweep(now)
	}
	if now >= b.batchAt {
		b.sendBatches(now)
	}
	b.trim(now)
	if now >= b.drain.pruneAt {
		b.pruneAbsent(now)
	}
	if now >= b.collectAt {
		b.collect(now)
	}
}

// Deadline is when Tick is next needed.
func (b *Broadcast) Deadline() proto.Time {
	deadline := min(b.sweepAt, b.collectAt, b.batchAt, b.drain.pruneAt)
	if len(b.store.oldest) > 0 {
		// Late by a little, so that one tick expires many messages.
		deadline = min(deadline, b.store.oldest[0].log.at(0).born+b.keep.Age+timers.Sweep)
	}
	return deadline
}

// Stats is what a Broadcast holds.
type Stats struct {
	Origins       int // but for the retired
	Unconfirmed   int // own messages that no peer has acknowledged
	Messages      int
	Bytes         int                 // as counted against Retention.Bytes
	Subscriptions []SubscriptionStats // by topic
}

// SubscriptionStats is what one subscription has yet to read.
type SubscriptionStats struct {
	Topic   string
	Backlog int // messages and gaps
	Bytes   int
}

// Stats reports what the machine holds now.
func (b *Broadcast) Stats() Stats {
	s := Stats{
		Messages: b.store.messages, Bytes: b.store.bytes, Subscriptions: b.subscriptionStats(),
	}
	for _, o := range b.origins {
		if !o.retired {
			s.Origins++
		}
	}
	if b.self != nil {
		s.Unconfirmed = int(b.self.have - b.drain.handed)
	}
	return s
}

func (b *Broadcast) wake(l *link, lane wire.Lane) { b.env.Wake(l.ID, lane) }
