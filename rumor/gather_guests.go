package rumor

import (
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// A guest has no place in the spanning tree, or a round could wait for it to relay. It is
// told no rank, so it takes no place either.

// onGuestFrame keeps a guest's rank in case it becomes a peer. One that is shutting down
// opens its rounds on every link, and is told not to wait for this one.
func (g *Gather) onGuestFrame(l *gatherLink, f *wire.Gather) {
	l.aside = &wire.Gather{Term: f.Term, Root: f.Root, Depth: f.Depth, Price: f.Price, Child: f.Child}
	for _, part := range f.Parts {
		if part.Step == wire.PartOpen {
			l.forgets = append(l.forgets, wire.Part{Name: part.Name, Round: part.Round, Step: wire.PartForget})
			g.env.Wake(l.ID, wire.LaneGather)
		}
	}
}

// takeForgets returns as many of the link's forgets as fit a frame.
func (l *gatherLink) takeForgets() []wire.Part {
	n := min(len(l.forgets), wire.MaxParts)
	parts := slices.Clone(l.forgets[:n])
	l.forgets = slices.Delete(l.forgets, 0, n)
	return parts
}

// Promote offers a guest that has become a peer a place in the tree.
func (g *Gather) Promote(now proto.Time, peer string) {
	l := g.links.Get(peer)
	if g.welcome(l); l.aside != nil {
		g.onRank(now, l, l.aside)
		l.aside = nil
	}
}
