package rumor

import (
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/overlay"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/rounds"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// Gather gives every node's payload for a round to every node.
//
// Each node's share, its payload with its list of peers, streams over one
// spanning tree of the links, and so reaches each node once. A node is done when
// the shares that it has are closed under their lists, which takes no knowledge
// of the graph's size and no trust in the tree. Nothing is sent until some node
// first calls.
type Gather struct {
	env     proto.Env
	overlay *overlay.Overlay
	down    func(id string) bool

	peers *rounds.PeerList // this node and its peers
	tree  overlay.Spanning
	links overlay.Links[gatherLink]

	rounds map[rounds.ID]*round // the shares at hand
	cache  rounds.Budget[*round]
	own    *rounds.Store[ownState]

	copies, duplicates uint64 // shares received

	leaving bool // every link counts as part of the tree
	tickAt  proto.Time
}

// A gatherLink is what Gather keeps for one link.
type gatherLink struct {
	*overlay.Link
	child   bool
	joining bool // it has become a child, and is yet to be grafted
	admitAt proto.Time
	tell    bool        // it has not heard this node's rank
	turns   []*flow     // the rounds that have something to send
	forgets []wire.Part // sent before anything else

	aside *wire.Gather // a guest's rank

	sentLists map[uint64]uint32 // by digest, the index in the peer's table
	sentBytes int
	lists     []*rounds.PeerList // our table
	listBytes int
}

// NewGather returns a machine that has no peers yet. It sizes its bounds for
// payloads of up to maxPayload bytes, and asks down, which must not call back,
// whether a peer is known to be out of reach.
func NewGather(env proto.Env, maxPayload int, down func(id string) bool) *Gather {
	shared := overlay.Of(env)
	return &Gather{
		env: env, overlay: shared, down: down, peers: rounds.NewPeerList(rounds.JoinIDs([]string{env.ID})),
		links: overlay.NewLinks[gatherLink](shared), rounds: map[rounds.ID]*round{},
		own:   rounds.NewStore[ownState](maxPayload),
		cache: rounds.Budget[*round]{Limit: rounds.Limit(maxPayload)}, tickAt: proto.Never,
	}
}

// SetPeers replaces the node's peers, in the rounds under way too.
func (g *Gather) SetPeers(now proto.Time, peers []proto.Peer) {
	ids := append(make([]string, 0, len(peers)+1), g.env.ID)
	for _, p := range peers {
		ids = append(ids, p.ID)
	}
	slices.Sort(ids)
	g.peers = rounds.NewPeerList(rounds.JoinIDs(ids))
	for r := range g.cache.All() {
		g.contribute(r)
		g.advance(now, r)
	}
}

// LinkUp offers the peer a place in the tree, if there is one.
func (g *Gather) LinkUp(_ proto.Time, peer string) {
	g.welcome(g.links.Add(peer, func(l *overlay.Link) *gatherLink { return &gatherLink{Link: l} }))
}

func (g *Gather) welcome(l *gatherLink) {
	if g.tree.Term > 0 {
		g.tellRank(l)
	}
	if g.leaving {
		g.graft(l)
	}
}

// LinkDown mends the tree, if the link was in it.
func (g *Gather) LinkDown(_ proto.Time, peer string) {
	l := g.links.Remove(peer)
	if l == nil {
		return
	}
	for _, r := range g.rounds { // each only loses a flow, so order does not matter
		if i := slices.IndexFunc(r.flows, func(f *flow) bool { return f.link == l }); i >= 0 {
			g.setHas(r.flows[i], nil)
			g.charge(r, -flowOverhead)
			r.flows = slices.Delete(r.flows, i, i+1)
		}
	}
	g.moveInTree(func() { g.tree.Forget(g.overlay, l.Link) })
	*l = gatherLink{} // the shares that came over it still point here
}

// Tick retries, looks for peers that are down, and drops idle rounds.
func (g *Gather) Tick(now proto.Time) {
	if now < g.tickAt {
		return
	}
	g.tickAt = proto.Never
	for l := range g.links.All() {
		if l.joining {
			g.admit(now, l)
		}
	}
	for r := range g.cache.All() {
		if len(r.calls) == 0 && now-r.usedAt >= timers.GatherIdle {
			g.evict(r)
			continue
		}
		if r.failFast {
			g.contribute(r)
		}
		for _, c := range r.calls {
			c.poll(now)
		}
		g.advance(now, r)
	}
}

// Deadline is when Tick is next needed.
func (g *Gather) Deadline() proto.Time { return g.tickAt }

func (g *Gather) tickIn(now proto.Time, d time.Duration) { g.tickAt = min(g.tickAt, now+d) }

// GatherStats is what a Gather has received, and what it holds.
type GatherStats struct {
	Received, Duplicates uint64 // shares
	Rounds               int    // whose shares are at hand
	Bytes                int64  // charged for those, and for the node's own payloads
}

// Stats reports what the machine holds now.
func (g *Gather) Stats() GatherStats {
	return GatherStats{Received: g.copies, Duplicates: g.duplicates, Rounds: len(g.rounds), Bytes: g.cache.Used + g.own.Bytes()}
}
