package faults

import (
	"math/rand/v2"
	"slices"
)

// WithGuests returns the scenario with nodes that take guests, and more one-sided listings.
func (sc Scenario) WithGuests() Scenario {
	rng := rand.New(rand.NewPCG(sc.Seed, 4))
	hosts := pick(rng, 50, 100, 100)
	sc.change(func(s *Settings) { s.Host = chance(rng, hosts) })
	sc.Steps = slices.Clone(sc.Steps)
	for range 1 + rng.IntN(6) {
		s := Step{At: pick(rng, 0, between(rng, 0, sc.Storm)), Op: pick(rng, Unlist, Unlist, Join), Node: rng.IntN(len(sc.Nodes)), For: Forever}
		if s.Op == Unlist && chance(rng, 60) {
			s.For = between(rng, 0, sc.Storm-s.At)
		}
		sc.add(rng, s)
	}
	slices.SortStableFunc(sc.Steps, func(a, b Step) int { return int(a.At - b.At) })
	return sc
}

// hosts reports whether a link that the node has to another is a guest's.
func (n *node) hosts(guest *node) bool {
	return n.Host && !n.lists(guest.Index) && n.retiring[guest.Index] == nil
}

// visits reports whether a node could be another's guest.
func (w *world) visits(guest, host *node) bool {
	return guest.Up() && host.Up() && host.Host && !host.DialOnly && w.open(guest, host) &&
		guest.lists(host.Index) && !host.lists(guest.Index)
}

// carries reports whether broadcasts could cross between two nodes.
func (w *world) carries(a, b *node) bool { return w.linkable(a, b) || w.visits(a, b) || w.visits(b, a) }
