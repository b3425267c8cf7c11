package rumor

import (
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// manyRounds is how many rounds make it costly for a child to join.
const manyRounds = 256

// A treePlace is a node's place in a spanning tree.
//
// Every node joins the highest tree that it hears of, as near the root as it
// can. One that loses its parent takes another link that is less deep than
// itself, or else founds a tree of the next epoch, which replaces the old one
// everywhere. A place only ever improves and a parent's is always better, so
// there are no cycles, and a dead root cannot be counted to infinity.
type treePlace struct {
	epoch  uint64
	root   wire.Key
	depth  uint32
	parent *branch
}

func (p treePlace) sameTree(q treePlace) bool { return p.epoch == q.epoch && p.root == q.root }

func (p treePlace) better(q treePlace) bool {
	if p.sameTree(q) {
		return p.depth < q.depth
	}
	return p.epoch > q.epoch || p.epoch == q.epoch && p.root > q.root
}

// below is the place of a child of the link's peer.
func (l *branch) below() treePlace {
	return treePlace{l.place.epoch, l.place.root, l.place.depth + 1, l}
}

func (g *Gather) inTree(l *branch) bool { return l.child || g.tree.parent == l || g.leaving }

// found makes this node the root of a new tree.
func (g *Gather) found() {
	g.move(treePlace{epoch: g.tree.epoch + 1, root: wire.KeyOf(g.env.ID)})
}

func (g *Gather) reattach() {
	for _, l := range g.links {
		if l.place.better(g.tree) {
			g.move(l.below())
			return
		}
	}
	g.found()
}

func (g *Gather) move(to treePlace) {
	old := g.tree
	g.tree = to
	for _, l := range g.links {
		if to.better(old) || l == to.parent {
			g.tellPlace(l)
		}
	}
	if to.parent != nil && to.parent != old.parent {
		g.graft(to.parent)
	}
}

func (g *Gather) tellPlace(l *branch) {
	l.tell = true
	g.env.Wake(l.peer, wire.LaneGather)
}

func (g *Gather) onPlace(now proto.Time, l *branch, f *wire.Gather) {
	joined := f.Child && !l.child
	l.place, l.child = treePlace{epoch: f.Epoch, root: f.Root, depth: f.Depth}, f.Child
	if f.Epoch > 0 && l.below().better(g.tree) {
		g.move(l.below())
	}
	if l.joining = l.joining || joined; l.joining {
		g.admit(now, l)
	}
}

// admit grafts a child. With many rounds at hand, one that keeps joining and
// leaving has to wait for the timer.
func (g *Gather) admit(now proto.Time, l *branch) {
	if len(g.rounds) > manyRounds && now < l.admitAt {
		g.tickIn(now, l.admitAt-now)
		return
	}
	l.joining, l.admitAt = false, now+pollEvery
	g.graft(l)
}

// graft brings every round to a link that has joined the tree.
func (g *Gather) graft(l *branch) {
	for _, r := range g.cached() {
		f := g.flow(r, l)
		f.idle = false
		g.offer(f)
	}
}
