package lockstep

import (
	"slices"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/wire"
)

// A set is a set of nodes.
type set []uint64

func newSets(n int) []set {
	words := (n + 63) / 64
	all, sets := make(set, n*words), make([]set, n)
	for v := range sets {
		sets[v] = all[v*words : (v+1)*words]
	}
	return sets
}

func (s set) add(v int) { s[v/64] |= 1 << (v % 64) }

func (s set) has(k wire.Key) bool { return k/64 < wire.Key(len(s)) && s[k/64]>>(k%64)&1 != 0 }

func (s set) addAll(o set) {
	for i, w := range o {
		s[i] |= w
	}
}

func (s set) covers(o set) bool {
	for i, w := range o {
		if w&^s[i] != 0 {
			return false
		}
	}
	return true
}

// knowledge is who has whose message, worked out from the lines alone.
type knowledge struct {
	has       []set // when the round began
	next      []set // when it ends
	needs     []set // nil for a node that has all it needs
	satisfied int
}

func newKnowledge(g *graph.Graph, radius int) *knowledge {
	k := &knowledge{needs: balls(g, radius), has: newSets(g.Len()), next: newSets(g.Len())}
	for v := range g.Len() {
		k.next[v].add(v)
		k.commit(v)
	}
	return k
}

// balls returns, for each node, the nodes within the radius.
func balls(g *graph.Graph, radius int) []set {
	n := g.Len()
	ball := newSets(n)
	if radius >= n-1 {
		for _, component := range g.Components() {
			for _, v := range component {
				ball[component[0]].add(v)
				ball[v] = ball[component[0]]
			}
		}
		return ball
	}
	for v := range n {
		ball[v].add(v)
		if radius > 0 {
			for _, w := range g.Neighbors(v) {
				ball[v].add(w)
			}
		}
	}
	if radius <= 1 {
		return ball
	}
	wider := newSets(n)
	for range radius - 1 {
		grew := false
		for v := range n {
			copy(wider[v], ball[v])
			for _, w := range g.Neighbors(v) {
				wider[v].addAll(ball[w])
			}
			grew = grew || !slices.Equal(wider[v], ball[v])
		}
		if ball, wider = wider, ball; !grew {
			break
		}
	}
	return ball
}

// connect opens a line for the round.
func (k *knowledge) connect(u, v int) {
	k.next[u].addAll(k.has[v])
	k.next[v].addAll(k.has[u])
}

// commit ends the round for a node.
func (k *knowledge) commit(v int) {
	copy(k.has[v], k.next[v])
	if k.needs[v] != nil && k.has[v].covers(k.needs[v]) {
		k.needs[v] = nil
		k.satisfied++
	}
}

func (k *knowledge) solved() bool { return k.satisfied == len(k.needs) }
