package rumor

import (
	"bytes"
	"fmt"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/rounds"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// shareOverhead is charged for each share, beside its bytes.
const shareOverhead = 192

// An ownRound is a round that this node has called.
type ownRound = rounds.Own[ownState]

type ownState struct {
	version  uint32 // of its share
	failFast bool
	finished bool // a call has had every node's payload
}

// A round is the shares at hand for one name and number.
type round struct {
	rounds.ID
	log      []*share // as they came; nil where one was replaced
	shares   map[string]*share
	lists    map[uint64]*rounds.PeerList
	flows    []*flow
	calls    []*call
	closure  *closure // nil without a call
	failFast bool     // some node wants to hear who is down
	disowned bool     // this node has taken back a former run's claim to have reached it
	offered  int      // of the log, to the tree's links

	openedAt, usedAt, wantedAt proto.Time
	account                    rounds.Account
}

// A share is one node's contribution to a round.
type share struct {
	wire.Share // its List means nothing here, since each link has a table of its own
	peers      *rounds.PeerList
	from       *flow // where it came from
	index      int32 // in the log
	member     bool  // of the closure
	doubted    bool  // in its doubtful
}

func (s *share) cost() int64 { return int64(shareOverhead + len(s.ID) + len(s.Payload) + len(s.Down)) }

// replaces orders the shares of one node. Only different incarnations of it can
// tie on the version, and the live one then raises its version.
func (s *share) replaces(old *share) bool {
	switch {
	case old == nil:
		return true
	case s.Version != old.Version:
		return s.Version > old.Version
	case s.Gone != old.Gone:
		return old.Gone
	}
	return s.Tag > old.Tag
}

// open returns the round, which it starts to gather if it is not at hand.
func (g *Gather) open(now proto.Time, id rounds.ID) *round {
	r := g.rounds[id]
	if r == nil {
		r = &round{ID: id, openedAt: now, wantedAt: longAgo, shares: map[string]*share{}, lists: map[uint64]*rounds.PeerList{}}
		g.rounds[id] = r
		g.charge(r, rounds.Overhead)
		for l := range g.links.All() {
			if g.inTree(l) {
				// There is nothing yet that the peer could already have.
				f := g.flow(r, l)
				f.eager = true
				g.offer(f)
			}
		}
	}
	r.usedAt = now
	g.cache.Touch(&r.account, r)
	return r
}

func (g *Gather) charge(r *round, bytes int64) { g.cache.Charge(&r.account, bytes) }

// add puts a share in the round, in place of any other from its node.
func (g *Gather) add(r *round, s, old *share) {
	if old != nil {
		r.log[old.index] = nil
		g.charge(r, shareOverhead-old.cost())
	}
	if peers := r.lists[s.peers.Digest]; peers != nil {
		s.peers = peers
	} else {
		r.lists[s.peers.Digest] = s.peers
		g.charge(r, int64(len(s.peers.IDList)))
	}
	s.index = int32(len(r.log))
	r.log, r.shares[s.ID] = append(r.log, s), s
	r.failFast = r.failFast || s.FailFast
	g.charge(r, s.cost())
	if r.closure != nil {
		r.closure.add(s, old)
	}
}

// contribute brings this node's share of the round up to date.
func (g *Gather) contribute(r *round) {
	old, own := r.shares[g.env.ID], g.own.Find(r.ID)
	s := &share{Share: wire.Share{ID: g.env.ID}, peers: g.peers}
	switch current := g.own.Current(r.Name); {
	case own != nil:
		s.Payload, s.FailFast, s.Version = own.Payload, own.State.failFast, own.State.version
		s.Current = current - r.Number + 1
	case old != nil && !old.Gone: // from before a restart, or since given up
		s.Payload = old.Payload
		if r.disowned { // only once, since that run may still be alive and repeat its claim
			s.Current = old.Current
		}
		r.disowned = r.disowned || old.Current > 0
	case g.own.Gone(r.ID, r.usedAt-r.openedAt >= timers.GatherWanted):
		s.Gone, s.Current = true, current
	case old != nil: // gone, by an earlier incarnation's word
		s.Gone, s.Current = true, old.Current
	default:
		return
	}
	if r.failFast || s.FailFast {
		s.Down = g.downPeers(r)
	}
	if old != nil {
		if s.sameAs(old) {
			return
		}
		s.Version = max(s.Version, old.Version+1)
	}
	if own != nil {
		own.State.version = s.Version
	}
	s.Tag = rounds.Digest(fmt.Appendf(nil, "%d %d %d %t %t %q %q", g.env.Incarnation, s.Version, s.peers.Digest, s.Gone, s.FailFast, s.ID, s.Down))
	g.add(r, s, old)
}

// sameAs reports whether t can stand for s. It may lag in the round that it says
// the node has reached, but not overstate it.
func (s *share) sameAs(t *share) bool {
	fair := s.Gone || t.Current <= s.Current && (t.Current > 0 || s.Current == 0)
	return fair && s.Gone == t.Gone && s.FailFast == t.FailFast && s.peers.Digest == t.peers.Digest &&
		bytes.Equal(s.Down, t.Down) && bytes.Equal(s.Payload, t.Payload)
}

func (g *Gather) downPeers(r *round) rounds.IDList {
	var down []string
	for id := range g.peers.All() {
		if r.shares[string(id)] == nil && string(id) != g.env.ID && g.down(string(id)) {
			down = append(down, string(id))
		}
	}
	return rounds.JoinIDs(down)
}

// advance passes on the round's new shares, and ends the calls that have enough.
func (g *Gather) advance(now proto.Time, r *round) {
	if r.offered < len(r.log) {
		r.offered = len(r.log)
		for _, f := range r.flows {
			g.offer(f)
		}
	}
	for _, c := range r.calls {
		c.check(now)
	}
	if own := g.own.Find(r.ID); r.failFast && (own == nil || !own.State.finished) {
		g.tickIn(now, timers.GatherPoll)
	}
	// Each node tells its links when it drops the round, so they had best do so together.
	g.tickIn(now, max(r.usedAt+timers.GatherIdle-now, timers.GatherWanted))
}

// trim brings the shares at hand back within budget. A round stays while it has
// a call, or is this node's own and still being passed on.
func (g *Gather) trim() {
	for r := range g.cache.Over(g.cache.Limit) {
		if len(r.calls) == 0 && (!g.called(r) || !g.pending(r) || g.cache.Used > g.cache.Limit+maxRoundBytes) {
			g.evict(r)
		}
	}
}

// called reports whether this node has called the round, and still keeps its payload.
func (g *Gather) called(r *round) bool { return g.own.Find(r.ID) != nil }

func (g *Gather) evict(r *round) {
	g.cache.Release(&r.account)
	delete(g.rounds, r.ID)
	g.forget(r)
}

// retire drops what a new round of a name has made needless: the own payloads beyond
// the bounds, and the shares of earlier rounds that are over.
func (g *Gather) retire(name string) {
	for _, own := range g.own.DropOld(name) {
		if r := g.rounds[own.ID]; r != nil {
			g.evict(r)
		}
	}
	kept := g.own.Rounds(name)
	for _, own := range kept[:len(kept)-1] {
		if r := g.rounds[own.ID]; r != nil && len(r.calls) == 0 && own.State.finished && !g.pending(r) {
			g.evict(r)
		}
	}
	g.own.DropExcess()
}
