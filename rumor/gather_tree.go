package rumor

import (
	"github.com/earshot-go/earshot/internal/overlay"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// manyRounds is how many rounds make it costly for a child to join.
const manyRounds = 256

func (g *Gather) inTree(l *gatherLink) bool {
	return l.child || g.tree.Parent == l.Link || g.leaving && !l.Guest
}

// moveInTree makes a change to the tree, and tells the links that need to know: all
// of them if the node's rank has changed, and otherwise the old and the new parent.
func (g *Gather) moveInTree(change func()) {
	rank, parent := g.tree.Rank, g.tree.Parent
	if change(); g.tree.Rank == rank && g.tree.Parent == parent {
		return
	}
	for l := range g.links.All() {
		if g.tree.Rank != rank || l.Link == g.tree.Parent || l.Link == parent {
			g.tellRank(l)
		}
	}
	if l := g.links.Of(g.tree.Parent); l != nil && l.Link != parent {
		g.graft(l)
	}
}

func (g *Gather) tellRank(l *gatherLink) {
	if !l.Guest {
		l.tell = true
		g.env.Wake(l.ID, wire.LaneGather)
	}
}

func (g *Gather) onRank(now proto.Time, l *gatherLink, f *wire.Gather) {
	joined := f.Child && !l.child
	l.child = f.Child
	g.moveInTree(func() {
		g.tree.Hear(l.Link, overlay.Rank{Term: f.Term, Root: f.Root, Metric: overlay.Priced(f.Price, int(f.Depth))})
	})
	if l.joining = l.joining || joined; l.joining {
		g.admit(now, l)
	}
}

// admit grafts a child. With many rounds at hand, one that keeps joining and
// leaving has to wait for the timer.
func (g *Gather) admit(now proto.Time, l *gatherLink) {
	if len(g.rounds) > manyRounds && now < l.admitAt {
		g.tickIn(now, l.admitAt-now)
		return
	}
	l.joining, l.admitAt = false, now+timers.GatherPoll
	g.graft(l)
}

// graft brings every round to a link that has joined the tree.
func (g *Gather) graft(l *gatherLink) {
	for r := range g.cache.All() {
		f := g.flow(r, l)
		f.idle = false
		g.offer(f)
	}
}
