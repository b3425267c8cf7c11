package rumor

import (
	"slices"

	"github.com/earshot-go/earshot/internal/wire"
)

// Drain starts to hand on the rounds that this node has called. A neighbour may
// be about to hang from it in a tree that is still forming, so every link is
// offered the shares, and then asked to confirm that it has read them.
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

// Drained reports whether every linked peer has confirmed, if Drain asked it to.
func (g *Gather) Drained() bool {
	return !g.leaving || !g.links.Any(func(l *gatherLink) bool { return !l.answered })
}

// owesOwn reports whether the peer is yet to be sent something of a round that
// this node has called. One that has dropped the round is not waited for.
func (g *Gather) owesOwn(l *gatherLink) bool {
	for _, r := range g.rounds { // any one will do, so order is moot
		if g.called(r) && slices.ContainsFunc(r.flows, func(f *flow) bool { return f.link == l && g.owes(f) }) {
			return true
		}
	}
	return false
}

func (g *Gather) onFarewell(l *gatherLink, f *wire.Gather) {
	l.answered = l.answered || l.asked && f.Answer
	if f.Ask {
		l.answer = true
		g.tellRank(l)
	}
	if g.leaving && !l.asked {
		g.env.Wake(l.ID, wire.LaneGather) // the frame may show that it lacks nothing
	}
}
