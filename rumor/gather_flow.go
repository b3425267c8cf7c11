package rumor

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/rounds"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	maxNodes      = wire.MaxKeys // in one round
	maxShares     = 4 * maxNodes // counting those replaced
	maxRoundBytes = 2 << 30
	maxForgets    = 1 << 16
	// tableBytes is the size at which a link's table of lists starts afresh.
	tableBytes   = 4 << 20
	listOverhead = 64
	flowOverhead = 96
)

// A flow is one round on one link. Each end opens it with the shares that it has,
// and then sends the ones that the other lacks.
type flow struct {
	round *round
	link  *gatherLink
	next  int                 // in the round's log
	from  int                 // the log has no share from this flow before here
	has   map[uint64]struct{} // tags that the peer opened with

	opened, heard bool
	eager         bool // send without waiting to hear
	idle          bool // the peer has dropped the round, and nobody has wanted it since
	wanted        bool // the peer is to be told that somebody does
	queued        bool
}

func (g *Gather) flow(r *round, l *gatherLink) *flow {
	for _, f := range r.flows {
		if f.link == l {
			return f
		}
	}
	f := &flow{round: r, link: l}
	r.flows = append(r.flows, f)
	g.charge(r, flowOverhead)
	return f
}

// owes reports whether the peer is yet to be sent something of the round.
func (g *Gather) owes(f *flow) bool {
	return g.inTree(f.link) && !f.idle && (!f.opened || f.seek())
}

// seek moves on to the next share that the peer may lack, if there is one.
func (f *flow) seek() bool {
	for log := f.round.log; f.next < len(log); f.next++ {
		if s := log[f.next]; s != nil && s.from != f {
			if _, ok := f.has[s.Tag]; !ok {
				return true
			}
		}
	}
	return false
}

func (g *Gather) pending(r *round) bool { return slices.ContainsFunc(r.flows, g.owes) }

func (g *Gather) sendable(f *flow) bool {
	return f.wanted && g.inTree(f.link) || g.owes(f) && (!f.opened || f.eager || f.heard)
}

// want passes on, to all links but from, that a call waits for the round. That
// keeps the round at every node, and opens it again where it was dropped. Nothing
// else retries, so a round that nobody waits for falls silent.
func (g *Gather) want(now proto.Time, r *round, from *flow) {
	if r.usedAt = now; now < r.wantedAt+timers.GatherWanted/2 {
		return
	}
	r.wantedAt = now
	for _, f := range r.flows {
		if f != from && g.inTree(f.link) {
			f.idle, f.wanted = false, true
			g.offer(f)
		}
	}
}

func (g *Gather) offer(f *flow) {
	if !f.queued && g.sendable(f) {
		f.queued = true
		f.link.turns = append(f.link.turns, f)
		g.env.Wake(f.link.ID, wire.LaneGather)
	}
}

// forget tells the links that the round was dropped, so that they start it afresh
// if it is opened again.
func (g *Gather) forget(r *round) {
	for _, f := range r.flows {
		l := f.link
		if f.queued {
			l.turns = slices.DeleteFunc(l.turns, func(other *flow) bool { return other == f })
		}
		if f.opened || f.heard {
			l.forgets = append(l.forgets, wire.Part{Name: r.Name, Round: r.Number, Step: wire.PartForget})
			g.env.Wake(l.ID, wire.LaneGather)
		}
	}
}

// Next returns the next frame for the peer, or nil.
func (g *Gather) Next(_ proto.Time, peer string, _ wire.Lane) wire.Frame {
	l := g.links.Get(peer)
	if l == nil || !l.tell && len(l.forgets)+len(l.turns) == 0 {
		return nil
	}
	if l.Guest {
		return &wire.Gather{Parts: l.takeForgets()}
	}
	f := &wire.Gather{
		Term: g.tree.Term, Root: g.tree.Root, Depth: uint32(g.tree.Metric.Hops()), Price: g.tree.Metric.Price(),
		Child: g.tree.Parent == l.Link || g.leaving,
	}
	if l.sentBytes > tableBytes {
		f.Reset, l.sentLists, l.sentBytes = true, nil, 0
	}
	f.Parts = l.takeForgets()
	for space := bulkFrame; space > 0 && len(l.turns) > 0 && len(f.Parts) < wire.MaxParts; {
		fl := l.turns[0]
		l.turns, fl.queued = slices.Delete(l.turns, 0, 1), false
		if g.sendable(fl) {
			space -= fl.addPart(f, space)
			g.offer(fl)
		}
	}
	if !l.tell && !f.Reset && len(f.Parts) == 0 {
		return nil
	}
	l.tell = false
	return f
}

// addPart adds the flow's next part to the frame, and returns its cost.
func (f *flow) addPart(frame *wire.Gather, space int) (cost int) {
	r, l := f.round, f.link
	part := wire.Part{Name: r.Name, Round: r.Number, Wanted: f.wanted}
	f.wanted = false
	if !f.opened {
		f.opened, part.Step = true, wire.PartOpen
		for _, s := range r.log {
			if s != nil && !f.eager {
				part.Have = append(part.Have, s.Tag)
			}
		}
		cost = 8 * len(part.Have)
	}
	for ; (f.eager || f.heard) && cost < space && f.seek(); f.next++ {
		s := r.log[f.next]
		index, ok := l.sentLists[s.peers.Digest]
		if !ok {
			if l.sentLists == nil {
				l.sentLists = map[uint64]uint32{}
			}
			index = uint32(len(l.sentLists))
			l.sentLists[s.peers.Digest] = index
			l.sentBytes += listOverhead + len(s.peers.IDList)
			frame.Lists, cost = append(frame.Lists, s.peers.IDList), cost+len(s.peers.IDList)
		}
		part.Shares = append(part.Shares, s.Share)
		part.Shares[len(part.Shares)-1].List = index
		cost += int(s.cost())
	}
	if part.Step == wire.PartOpen || part.Wanted || len(part.Shares) > 0 {
		frame.Parts = append(frame.Parts, part)
	}
	return cost
}

// Receive handles a frame from a linked peer. It keeps the payloads.
func (g *Gather) Receive(now proto.Time, peer string, frame wire.Frame) error {
	f, ok := frame.(*wire.Gather)
	l := g.links.Get(peer)
	switch {
	case !ok || l == nil:
		return nil
	case f.Depth == math.MaxUint32:
		return errors.New("the tree is too deep")
	case len(l.forgets) > maxForgets:
		return errors.New("it opens rounds and does not read")
	}
	if err := l.takeLists(f); err != nil {
		return err
	}
	if l.Guest {
		g.onGuestFrame(l, f)
		return nil
	}
	g.onRank(now, l, f)
	defer g.trim()
	for i := range f.Parts {
		if err := g.onPart(now, l, &f.Parts[i]); err != nil {
			return fmt.Errorf("round %d of %q: %w", f.Parts[i].Round, f.Parts[i].Name, err)
		}
	}
	return nil
}

func (l *gatherLink) takeLists(f *wire.Gather) error {
	if f.Reset {
		l.lists, l.listBytes = nil, 0
	}
	for _, ids := range f.Lists {
		// The sender looks at the table's size only between frames.
		if l.listBytes > tableBytes+2*bulkFrame {
			return fmt.Errorf("more than %d bytes of lists without a reset", tableBytes)
		}
		if err := rounds.IDList(ids).Check(); err != nil {
			return err
		}
		l.lists = append(l.lists, rounds.NewPeerList(bytes.Clone(ids)))
		l.listBytes += listOverhead + len(ids)
	}
	return nil
}

func (g *Gather) onPart(now proto.Time, l *gatherLink, part *wire.Part) error {
	id := rounds.At(part.Name, part.Round)
	r := g.rounds[id]
	switch {
	case r == nil && part.Step != wire.PartOpen: // the peer has yet to read our PartForget
		return nil
	case part.Step == wire.PartForget:
		g.onForget(g.flow(r, l))
		return nil
	}
	if r == nil || part.Wanted || len(part.Shares) > 0 { // a mere change of the tree is no use of the round
		r = g.open(now, id)
	}
	defer g.advance(now, r)
	defer g.contribute(r)
	f := g.flow(r, l)
	if part.Step == wire.PartOpen {
		f.heard, f.idle = true, false
		g.setHas(f, part.Have)
		g.offer(f)
	}
	if part.Wanted {
		g.want(now, r, f)
		g.showPosition(now, r)
	}
	for i := range part.Shares {
		if err := g.onShare(f, &part.Shares[i]); err != nil {
			return err
		}
	}
	return nil
}

func (g *Gather) setHas(f *flow, tags []uint64) {
	const tagCost = 24
	g.charge(f.round, tagCost*int64(len(tags)-len(f.has)))
	f.has = nil
	if len(tags) > 0 {
		f.has = make(map[uint64]struct{}, len(tags))
	}
	for _, tag := range tags {
		f.has[tag] = struct{}{}
	}
}

// onForget starts the flow afresh, for a peer that has lost even what it sent.
func (g *Gather) onForget(f *flow) {
	r := f.round
	g.setHas(f, nil)
	for _, s := range r.log[f.from:] {
		if s != nil && s.from == f {
			s.from = nil
		}
	}
	*f = flow{round: r, link: f.link, from: len(r.log), idle: true, queued: f.queued}
}

func (g *Gather) onShare(f *flow, w *wire.Share) error {
	r := f.round
	if w.ID == "" || int(w.List) >= len(f.link.lists) {
		return fmt.Errorf("the share of %q has no ID or no list", w.ID)
	}
	if err := rounds.IDList(w.Down).Check(); err != nil {
		return err
	}
	s := &share{Share: *w, peers: f.link.lists[w.List], from: f}
	s.Down = bytes.Clone(w.Down)
	old := r.shares[s.ID]
	g.copies++
	switch {
	case !s.replaces(old):
		g.duplicates++
		return nil
	case old == nil && len(r.shares) >= maxNodes-1, len(r.log) >= maxShares:
		return fmt.Errorf("more than %d nodes or %d shares", maxNodes-1, maxShares)
	case r.account.Bytes+s.cost() > maxRoundBytes:
		return fmt.Errorf("more than %d bytes", int64(maxRoundBytes))
	}
	g.add(r, s, old)
	return nil
}
