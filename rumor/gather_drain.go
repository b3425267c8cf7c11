package rumor

import (
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
)

// Drain starts to hand on the rounds that this node has called. A neighbour may
// be about to hang from it in a tree that is still forming, so every link is
// offered the shares.
func (g *Gather) Drain() {
	if g.leaving || !slices.ContainsFunc(slices.Collect(g.cache.All()), g.called) {
		return
	}
	outside := slices.DeleteFunc(slices.Collect(g.links.All()), g.inTree)
	g.leaving = true
	for l := range g.links.All() {
		g.tellRank(l)
	}
	for _, l := range outside {
		g.graft(l)
	}
}

// Drained reports whether Next has given every linked peer what Drain was to hand on.
// The engine then has the peers confirm that they have read it.
func (g *Gather) Drained() bool { return !g.leaving || !g.links.Any(g.owesOwn) }

// LinkChanged implements [proto.Drainer]. The tree follows the link's new toll.
func (g *Gather) LinkChanged(_ proto.Time, peer string) {
	g.moveInTree(func() { g.tree.LinkChanged(g.overlay, g.links.Get(peer).Link) })
}

// Work implements [proto.Drainer].
func (g *Gather) Work(_ proto.Time, peer string) proto.Work {
	l := g.links.Get(peer)
	return proto.Work{Open: g.leaving && l != nil && g.owesOwn(l), Confirm: g.leaving && (l == nil || !l.Guest)}
}

// owesOwn reports whether the peer is yet to be sent something of a round that
// this node has called. One that has dropped the round is not waited for.
func (g *Gather) owesOwn(l *gatherLink) bool {
	for _, r := range g.rounds { // any one will do, so order does not matter
		if g.called(r) && slices.ContainsFunc(r.flows, func(f *flow) bool { return f.link == l && g.owes(f) }) {
			return true
		}
	}
	return false
}
