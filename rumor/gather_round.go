package rumor

import (
	"bytes"
	"cmp"
	"container/list"
	"fmt"
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

const (
	// minBudget is the least that own payloads, and again the shares at hand,
	// may take. Each round is charged enough to bound their number at 16,384.
	minBudget     = 128 << 20
	roundOverhead = 8 << 10
	shareOverhead = 192
)

type roundID struct {
	name   string
	number uint64
}

// A round is the shares at hand for one name and number.
type round struct {
	roundID
	log      []*share // as they came; nil where one was replaced
	shares   map[string]*share
	lists    map[uint64]*peerList
	flows    []*flow
	calls    []*call
	closure  *closure // nil without a call
	failFast bool     // some node wants to hear who is down
	disowned bool     // this node has taken back a former run's claim to have reached it
	offered  int      // of the log, to the tree's links

	bytes                      int64
	openedAt, usedAt, wantedAt proto.Time
	place                      *list.Element
}

// A share is one node's contribution to a round.
type share struct {
	id       string
	payload  []byte
	peers    *peerList
	down     idList
	tag      uint64
	current  uint64 // as in wire.Share
	from     *flow  // where it came from
	index    int32  // in the log
	version  uint32
	gone     bool
	failFast bool
	member   bool // of the closure
	doubted  bool // in its doubtful
}

func (s *share) cost() int64 { return int64(shareOverhead + len(s.id) + len(s.payload) + len(s.down)) }

// replaces orders the shares of one node. Only different incarnations of it can
// tie on the version, and the live one then outbids the other.
func (s *share) replaces(old *share) bool {
	switch {
	case old == nil:
		return true
	case s.version != old.version:
		return s.version > old.version
	case s.gone != old.gone:
		return old.gone
	}
	return s.tag > old.tag
}

// cached returns the rounds at hand, least recently used first.
func (g *Gather) cached() []*round {
	rounds := make([]*round, 0, len(g.rounds))
	for e := g.recent.Front(); e != nil; e = e.Next() {
		if r, ok := e.Value.(*round); ok {
			rounds = append(rounds, r)
		}
	}
	return rounds
}

// open returns the round, which it starts to gather if it is not at hand.
func (g *Gather) open(now proto.Time, id roundID) *round {
	r := g.rounds[id]
	if r == nil {
		r = &round{roundID: id, openedAt: now, wantedAt: longAgo, shares: map[string]*share{}, lists: map[uint64]*peerList{}}
		r.place, g.rounds[id] = g.recent.PushBack(r), r
		g.charge(r, roundOverhead)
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
	g.recent.MoveToBack(r.place)
	return r
}

func (g *Gather) charge(r *round, bytes int64) {
	r.bytes += bytes
	g.bytes += bytes
}

// add puts a share in the round, in place of any other from its node.
func (g *Gather) add(r *round, s, old *share) {
	if old != nil {
		r.log[old.index] = nil
		g.charge(r, shareOverhead-old.cost())
	}
	if peers := r.lists[s.peers.digest]; peers != nil {
		s.peers = peers
	} else {
		r.lists[s.peers.digest] = s.peers
		g.charge(r, int64(len(s.peers.idList)))
	}
	s.index = int32(len(r.log))
	r.log, r.shares[s.id] = append(r.log, s), s
	r.failFast = r.failFast || s.failFast
	g.charge(r, s.cost())
	if r.closure != nil {
		r.closure.add(s, old)
	}
}

// contribute makes the round's share for this node say what is true now.
func (g *Gather) contribute(r *round) {
	old, own := r.shares[g.env.ID], g.own.find(r.roundID)
	s := &share{id: g.env.ID, peers: g.peers}
	switch se := g.own.of(r.name); {
	case own != nil:
		s.payload, s.failFast, s.version = own.payload, own.failFast, own.version
		s.current = se.current() - r.number + 1
	case old != nil && !old.gone: // from before a restart, or since given up
		s.payload = old.payload
		if r.disowned { // only once, since that run may still be alive and insist
			s.current = old.current
		}
		r.disowned = r.disowned || old.current > 0
	case r.number < se.goneBelow, r.usedAt-r.openedAt >= timers.GatherWanted && proto.Skipped(r.number, se.current(), se.resumeAt):
		s.gone, s.current = true, se.current()
	case old != nil: // gone, by an earlier incarnation's word
		s.gone, s.current = true, old.current
	default:
		return
	}
	if r.failFast || s.failFast {
		s.down = g.downPeers(r)
	}
	if old != nil {
		if s.sameAs(old) {
			return
		}
		s.version = max(s.version, old.version+1)
	}
	if own != nil {
		own.version = s.version
	}
	s.tag = digest(fmt.Appendf(nil, "%d %d %d %t %t %q %q", g.env.Incarnation, s.version, s.peers.digest, s.gone, s.failFast, s.id, s.down))
	g.add(r, s, old)
}

// sameAs reports whether t can stand for s. It may lag in the round that it says
// the node has reached, but not overstate it.
func (s *share) sameAs(t *share) bool {
	fair := s.gone || t.current <= s.current && (t.current > 0 || s.current == 0)
	return fair && s.gone == t.gone && s.failFast == t.failFast && s.peers.digest == t.peers.digest &&
		bytes.Equal(s.down, t.down) && bytes.Equal(s.payload, t.payload)
}

func (g *Gather) downPeers(r *round) idList {
	var down []string
	for id := range g.peers.all() {
		if r.shares[string(id)] == nil && string(id) != g.env.ID && g.down(string(id)) {
			down = append(down, string(id))
		}
	}
	return joinIDs(down)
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
	if own := g.own.find(r.roundID); r.failFast && (own == nil || !own.finished) {
		g.tickIn(now, timers.GatherPoll)
	}
	g.tickIn(now, timers.GatherIdle)
}

// trim brings the shares at hand back within budget. A round stays while it has
// a call, or is this node's own and still being passed on.
func (g *Gather) trim() {
	for e := g.recent.Front(); e != nil && g.bytes > g.budget; {
		r, ok := e.Value.(*round)
		e = e.Next()
		if ok && len(r.calls) == 0 && (g.own.find(r.roundID) == nil || !g.pending(r) || g.bytes > g.budget+maxRoundBytes) {
			g.evict(r)
		}
	}
}

func (g *Gather) evict(r *round) {
	g.recent.Remove(r.place)
	delete(g.rounds, r.roundID)
	g.bytes -= r.bytes
	g.forget(r)
}

// ownRounds are this node's payloads. Nothing that others send can push them out.
type ownRounds struct {
	series     map[string]*series
	tombstones proto.Tombstones
	order      list.List // of *ownRound, oldest first
	bytes      int64
}

// A series is the own rounds of one name.
type series struct {
	rounds    []*ownRound // by number
	goneBelow uint64
	resumeAt  uint64 // the current round, as last reported to a caller whose own was gone
}

type ownRound struct {
	roundID
	payload            []byte
	version            uint32
	failFast, finished bool
	place              *list.Element
}

func (se *series) search(number uint64) (int, bool) {
	return slices.BinarySearchFunc(se.rounds, number, func(r *ownRound, n uint64) int { return cmp.Compare(r.number, n) })
}

// current returns the round that this node has reached.
func (se *series) current() uint64 {
	if len(se.rounds) == 0 {
		return se.goneBelow
	}
	return se.rounds[len(se.rounds)-1].number
}

// of returns the series of a name, or else an empty one that is not stored.
func (o *ownRounds) of(name string) *series {
	if se := o.series[name]; se != nil {
		return se
	}
	return &series{goneBelow: o.tombstones.Below(name)}
}

func (o *ownRounds) find(id roundID) *ownRound {
	if se := o.series[id.name]; se != nil {
		if i, ok := se.search(id.number); ok {
			return se.rounds[i]
		}
	}
	return nil
}

func (o *ownRounds) add(id roundID, payload []byte) *ownRound {
	se := o.of(id.name)
	o.series[id.name] = se
	r := &ownRound{roundID: id, payload: payload}
	i, _ := se.search(id.number)
	se.rounds, r.place = slices.Insert(se.rounds, i, r), o.order.PushBack(r)
	o.bytes += int64(roundOverhead + len(payload))
	return r
}

func (o *ownRounds) drop(r *ownRound) {
	se := o.series[r.name]
	i, _ := se.search(r.number)
	se.rounds, se.goneBelow = slices.Delete(se.rounds, i, i+1), max(se.goneBelow, r.number+1)
	if len(se.rounds) == 0 {
		delete(o.series, r.name)
		o.tombstones.Add(r.name, se.goneBelow)
	}
	o.order.Remove(r.place)
	o.bytes -= int64(roundOverhead + len(r.payload))
}

// retire drops what a new own round of the series has made needless: the shares
// of earlier rounds that are over, and the own payloads beyond the bounds.
func (g *Gather) retire(se *series) {
	inUse := func(own *ownRound) bool {
		r := g.rounds[own.roundID]
		return r != nil && len(r.calls) > 0
	}
	rounds := slices.Clone(se.rounds)
	for i, own := range rounds[:len(rounds)-1] {
		if inUse(own) {
			continue
		}
		old := i < len(rounds)-proto.KeptRounds
		if r := g.rounds[own.roundID]; r != nil && (old || own.finished && !g.pending(r)) {
			g.evict(r)
		}
		if old {
			g.own.drop(own)
		}
	}
	for e := g.own.order.Front(); e != nil && g.own.bytes > g.budget; {
		own, ok := e.Value.(*ownRound)
		if e = e.Next(); ok && !inUse(own) {
			g.own.drop(own)
		}
	}
}
