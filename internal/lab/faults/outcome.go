package faults

import (
	"bytes"
	"fmt"
	"maps"
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
)

// checkOutcome judges a call that has ended: by itself if done, or else at its
// caller's wish.
func (w *world) checkOutcome(c *call, out proto.Outcome, done bool) {
	for _, id := range slices.Sorted(maps.Keys(out.Payloads)) {
		if slices.Contains(out.Missing, id) {
			w.fail(Exact, "%v has %s both present and missing", c, id)
		}
		w.checkPayload(c, id, out.Payloads[id])
	}
	switch {
	case out.Gone:
		w.Gone++
		w.checkGone(c, out)
		return
	case len(out.Missing) == 0:
		w.Complete++
	case done && !c.failFast:
		w.fail(Complete, "%v gave up on %v", c, out.Missing)
	default:
		w.Partial++
	}
	for _, source := range w.sources(c) {
		if _, present := out.Payloads[source.ID]; present {
			continue
		}
		// A Gather cannot name those who lie beyond the ones that it misses.
		if len(out.Missing) == 0 || c.op == Exchange && !slices.Contains(out.Missing, source.ID) {
			w.fail(Complete, "%v lacks node %d, and says that it misses %v", c, source.Index, out.Missing)
		}
		if c.strict && w.available(c, source) {
			w.fail(Converges, "%v never got the payload of node %d", c, source.Index)
		}
	}
}

// sources returns the nodes that a call cannot be complete without.
func (w *world) sources(c *call) []*node {
	n := c.life.node
	needed := func(other *node) bool {
		return slices.Contains(c.peers, other.Index) && n.listedEverSince(other.Index, c.at)
	}
	if c.op == Gather {
		// Nodes answer for their edges from the time that they join the round.
		since := c.at
		for _, other := range w.nodes {
			for _, l := range other.lives {
				if o, given := l.given[c.roundID]; given {
					since = min(since, o.at)
				}
			}
		}
		in := w.component(n, func(a, b *node) bool {
			return a.listedEverSince(b.Index, since) && b.listedEverSince(a.Index, since)
		})
		needed = func(other *node) bool { return in[other.Index] }
	}
	return slices.DeleteFunc(slices.Clone(w.nodes), func(other *node) bool { return !needed(other) || !c.wants(other.Index) })
}

func (w *world) checkPayload(c *call, id string, got []byte) {
	n, from := c.life.node, w.sim.Node(id)
	if from == nil || !c.wants(from.Index) || c.op == Exchange && !slices.Contains(c.peers, from.Index) {
		w.fail(Exact, "%v has a payload of %s, which it did not ask for", c, id)
		return
	}
	source, genuine := w.nodes[from.Index], false
	for _, l := range source.lives {
		if o, given := l.given[c.roundID]; given && bytes.Equal(o.payload, got) {
			if genuine = true; c.op == Gather || source.listedSince(n.Index, o.at) {
				return
			}
		}
	}
	if genuine {
		w.fail(PeersOnly, "%v has a payload that node %d gave after it had dropped the caller", c, source.Index)
	}
	w.fail(Exact, "%v has %.40q from node %d, which never gave that", c, got, source.Index)
}

// latest returns the highest round of the call's name that a life has begun.
func (l *life) latest(c *call) (number uint64) {
	for id := range l.given {
		if id.op == c.op && id.name == c.name {
			number = max(number, id.number)
		}
	}
	return number
}

func (l *life) outran(c *call) bool { return l.latest(c) >= c.number+keptRounds }

func (w *world) checkGone(c *call, out proto.Outcome) {
	for _, n := range w.nodes {
		if slices.ContainsFunc(n.lives, func(l *life) bool { return l.outran(c) && l.latest(c) >= out.Current }) &&
			out.Current >= c.number+keptRounds {
			return
		}
	}
	w.fail(Exact, "%v is told that it is gone and the current round is %d, which is untrue", c, out.Current)
}

func (w *world) reaches(c *call, source *node) bool {
	if c.op == Gather {
		return w.component(c.life.node, w.linkable)[source.Index]
	}
	return w.owed(c.life.node, source)
}

// available reports whether the source holds its payload and can get it to the caller.
func (w *world) available(c *call, source *node) bool {
	if !source.Up() {
		return false
	}
	_, given := source.life.given[c.roundID]
	return given && !source.life.outran(c) && w.reaches(c, source)
}

// overdueCall describes a call that still waits, though it need not.
func (w *world) overdueCall() string {
	w.calls = slices.DeleteFunc(w.calls, func(c *call) bool { return !c.waiting() })
	for _, c := range w.calls {
		if w.mustEnd(c) {
			return fmt.Sprintf("%v still waits", c)
		}
	}
	return ""
}

func (w *world) mustEnd(c *call) bool {
	n, sources := c.life.node, w.sources(c)
	if c.op == Gather {
		in := w.component(n, func(a, b *node) bool { return a.lists(b.Index) || b.lists(a.Index) })
		sources = slices.DeleteFunc(slices.Clone(w.nodes), func(other *node) bool {
			return c.from == nil && !in[other.Index] || !c.wants(other.Index)
		})
	}
	for _, source := range sources {
		hopeless := !source.Up() || !mutual(n, source) && w.open(n, source) && !source.DialOnly
		switch {
		case w.available(c, source):
		case source.Up() && source.life.outran(c) && w.reaches(c, source):
		case c.op == Exchange && c.failFast && hopeless:
		default:
			return false
		}
	}
	return true
}

func (w *world) checkRoundsKept(n *node) {
	// A node may hold as many of others' rounds as of its own, for each name.
	limit := 1 + len(w.rounds)
	if slices.ContainsFunc(w.Steps, func(s Step) bool { return s.Op == Race }) {
		limit += keptRounds + 2
	}
	if kept, _ := n.Engine.Rounds(); kept > limit {
		w.fail(Bounded, "node %d keeps %d rounds, of %d that were ever begun", n.Index, kept, limit)
	}
}
