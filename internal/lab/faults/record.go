package faults

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/lab/sim"
)

// A moment orders what the checker records, also within one instant.
type moment int

const never moment = math.MaxInt

func (w *world) stamp() moment {
	w.moments++
	return w.moments
}

// A node is a simulated process, and what the checker knows of it.
type node struct {
	*sim.Node
	Settings
	life    *life // nil while it is down
	lives   []*life
	listed  [][]span // by node: the times at which this one listed it
	linked  []bool   // by node
	backlog []func() // what its callers will do when a pause ends
	// retiring is, by node, the link that it had when it dropped that node, if that
	// has yet to close.
	retiring []*trouble
	thawsAt  time.Duration // when its last pause ends
	carrying []int         // by node: the frames with broadcasts that are on their way there
}

// staying reports whether the node is up, and is not shutting down.
func (n *node) staying() bool { return n.life != nil && !n.life.leaving() }

func (n *node) retainBytes() int { return cmp.Or(n.RetainBytes, 64<<20) }

func (n *node) retainFor() time.Duration { return cmp.Or(n.RetainFor, 5*time.Minute) }

type span struct{ from, to moment }

// A life is one incarnation of a node.
type life struct {
	node   *node
	number int
	span   span
	began  time.Duration
	// leftAt is when it crashed or began to shut down, and open until then.
	leftAt   time.Duration
	handedOn bool    // its Shutdown returned nil
	closed   bool    // it said goodbye
	met      []*life // by node: the life that it last had a link to, or nil
	parted   []error // by node: why the last link ended
	given    map[roundID]offer
	reached  map[*life]time.Duration // when each was last known to be in reach of a request

	sent   []message
	unsent []message // those whose Broadcast has yet to return
	index  int       // in world.senders, once it has sent
	lastOn [len(topics)]uint64
	wait   wait

	readers   []*reader
	witnesses [len(topics)]*reader
	ledgers   []ledger // by origin
}

func (l *life) leaving() bool { return l.leftAt != open }

func (l *life) String() string { return fmt.Sprintf("%d.%d", l.node.Index, l.number) }

func (l *life) alive() bool { return l.span.to == never }

func (n *node) lists(peer int) bool {
	spans := n.listed[peer]
	return len(spans) > 0 && spans[len(spans)-1].to == never
}

// listedSince reports whether the node has listed the peer at any time since t.
func (n *node) listedSince(peer int, t moment) bool {
	spans := n.listed[peer]
	return len(spans) > 0 && spans[len(spans)-1].to >= t
}

// listedEverSince reports whether it has done so without a break.
func (n *node) listedEverSince(peer int, t moment) bool {
	return n.lists(peer) && n.listed[peer][len(n.listed[peer])-1].from < t
}

func (n *node) links() []int {
	var peers []int
	for peer, up := range n.linked {
		if up {
			peers = append(peers, peer)
		}
	}
	return peers
}

// list has a node add or drop some peers, as soon as it runs.
func (w *world) list(n *node, peers []int, listed bool) {
	if n.Paused() {
		w.sim.After(time.Millisecond, func() { w.list(n, peers, listed) })
		return
	}
	w.logf("%d lists %v: %t", n.Index, peers, listed)
	for _, peer := range peers {
		switch spans := n.listed[peer]; {
		case listed == n.lists(peer):
		case listed:
			n.listed[peer] = append(spans, span{w.stamp(), never})
		default:
			spans[len(spans)-1].to = w.stamp()
			if n.linked[peer] {
				w.linkChanged(n, peer, false, nil)
				n.retiring[peer] = w.broke(n.Index, peer, retireFor)
			}
			if n.life != nil {
				n.life.met[peer] = nil // it owes a node that it has dropped nothing
			}
		}
	}
	w.survey()
	n.SetPeers(slices.DeleteFunc(w.everyone(), func(i int) bool { return !n.lists(i) }))
}

func (w *world) everyone() []int {
	all := make([]int, len(w.nodes))
	for i := range all {
		all[i] = i
	}
	return all
}

func mutual(a, b *node) bool { return a.lists(b.Index) && b.lists(a.Index) }

// open reports whether packets pass between two nodes.
func (w *world) open(a, b *node) bool {
	return w.cuts[[2]int{a.Index, b.Index}] == 0 && w.cuts[[2]int{b.Index, a.Index}] == 0
}

// linkable reports whether two nodes could hold a link.
func (w *world) linkable(a, b *node) bool {
	return a.Up() && b.Up() && mutual(a, b) && w.open(a, b) && (!a.DialOnly || !b.DialOnly)
}

// owed reports whether b's Exchange payloads must reach a: over their own edge,
// or else by way of a common neighbour, if b's strategy allows relays.
func (w *world) owed(a, b *node) bool {
	if w.linkable(a, b) {
		return true
	}
	return mutual(a, b) && b.Strategy.Relays() &&
		slices.ContainsFunc(w.nodes, func(via *node) bool { return w.linkable(a, via) && w.linkable(via, b) })
}

// component marks the nodes that edges join to n.
func (w *world) component(n *node, edge func(a, b *node) bool) []bool {
	in := make([]bool, len(w.nodes))
	in[n.Index] = true
	for queue := []*node{n}; len(queue) > 0; queue = queue[1:] {
		for _, other := range w.nodes {
			if !in[other.Index] && edge(queue[0], other) {
				in[other.Index], queue = true, append(queue, other)
			}
		}
	}
	return in
}
