package overlay

import (
	"time"

	"github.com/earshot-go/earshot/internal/wire"
)

// A Metric is the price of a way to a node. The lesser is the better. Its parts are,
// from the most significant:
//
//   - whether the way uses a link that is suspect, or one that is going;
//   - whether it passes a released node, which knows only hops;
//   - its delay: the sum of its far links' round trips. Near links add nothing;
//   - its gateway: the node at which it last came off a far link;
//   - the same two for the zones that it has crossed since then;
//   - its hops, and how many of those cross a region or a zone.
//
// Since near links are free, all the nodes of a region see the same delays, and ties go
// to the same gateway. So they all choose one way in, even those with a far link of their
// own, and a payload enters each region once. With no far link or zone, it is a hop count.
type Metric uint64

// A field is some bits of a Metric.
type field struct{ shift, bits uint8 }

func (f field) max() uint64        { return 1<<f.bits - 1 }
func (f field) of(m Metric) uint64 { return uint64(m) >> f.shift & f.max() }
func (f field) set(m Metric, v uint64) Metric {
	return m&^Metric(f.max()<<f.shift) | Metric(v<<f.shift)
}
func (f field) add(m Metric, n uint64) Metric { return f.set(m, min(f.of(m)+n, f.max())) }

func crossings() field   { return field{0, 4} }
func hops() field        { return field{4, 16} }
func zoneGateway() field { return field{20, 12} }
func zones() field       { return field{32, 4} }
func gateway() field     { return field{36, 12} }
func delay() field       { return field{48, 13} } // in milliseconds

const (
	unpriced Metric = 1 << (61 + iota)
	going
	suspect
	troubled = going | suspect

	// none is the metric of no way at all.
	none = ^Metric(0)
)

const (
	// shortRoute is the most hops that a node settles for within a region, and the most
	// crossings. Superstep's spanner meets it on graphs of thousands of nodes.
	shortRoute = 4
	// horizon is the same for a route that is used at all, when a link cannot be had. It
	// bounds how far news of a node travels.
	horizon = 6
	// relayDelay is added to each far link, in milliseconds. Of two ways that measure alike,
	// the one with fewer crossings is then taken: a relay forwards only whole payloads.
	relayDelay = 3
)

// Hops returns the number of links on the way.
func (m Metric) Hops() int { return int(hops().of(m)) }

// Crossings returns how many of them join two regions or zones.
func (m Metric) Crossings() int { return int(crossings().of(m)) }

// Delay returns the round-trip time of the far links on the way, and a little for each.
func (m Metric) Delay() time.Duration { return time.Duration(delay().of(m)) * time.Millisecond }

// Price returns all but the hops, as the wire carries it. It is never 0.
func (m Metric) Price() uint64 { return uint64(hops().set(m, 0)) + 1 }

// Priced returns the metric that a peer has sent. A price of 0 is a released node's.
func Priced(price uint64, length int) Metric {
	m := unpriced
	if price != 0 {
		m = Metric(price - 1)
	}
	return hops().add(hops().set(m, 0), uint64(length))
}

// rank returns what is left of the metric without its hops. Ways of one rank are about
// equally good.
func (m Metric) rank() Metric { return m >> zoneGateway().shift }

// within reports whether the way has at most that many crossings, and that many hops in
// each region.
func (m Metric) within(most int) bool {
	return m != none && m.Crossings() <= most && m.Hops() <= most+(shortRoute+1)*m.Crossings()
}

func (m Metric) short() bool { return m&going == 0 && m.within(shortRoute) }

// asQuickAs reports whether a way has no more delay to speak of than another, and where
// neither has any, crosses no more zones.
func (m Metric) asQuickAs(other Metric) bool {
	return m.Delay() <= other.Delay()+other.Delay()/8 && (other.Delay() > 0 || zones().of(m) <= zones().of(other))
}

// A toll is what a link adds to a metric, beside its hop.
type toll struct {
	delay uint16 // in milliseconds; 0 for a near link
	zones bool   // its ends are in different zones
	flags Metric
}

// tollTo returns the toll of a way to a node that starts with the link. Nothing is gained
// by going round a node that is leaving, to reach that node.
func (l *Link) tollTo(peerItself bool) toll {
	t := toll{delay: max(l.delay, l.theirs.Delay), zones: l.crossesZones}
	if l.suspect {
		t.flags |= suspect
	}
	if l.State.Avoid() && (!peerItself || !l.State.PeerLeaving) {
		t.flags |= going
	}
	return t
}

// extend returns the price of a way that starts with the link, and goes on as its peer
// has offered. It is always more than the offer, which keeps routes from cycles.
func (l *Link) extend(offer Metric) Metric {
	t := l.tollTo(offer.Hops() == 0)
	m := hops().add(offer|t.flags, 1)
	switch self := uint64(l.self); {
	case m&unpriced != 0:
	case t.delay > 0 && delay().of(m) < delay().max():
		m = gateway().set(delay().add(m, uint64(t.delay)+relayDelay), self&gateway().max())
		m = crossings().add(zoneGateway().set(zones().set(m, 0), 0), 1)
	case t.zones && zones().of(m) < zones().max():
		m = crossings().add(zoneGateway().set(zones().add(m, 1), self&zoneGateway().max()), 1)
	}
	return m
}

// Far reports whether the link joins two regions or zones.
func (l *Link) Far() bool { return l.delay > 0 || l.theirs.Delay > 0 || l.crossesZones }

// Delay returns the link's round trip if it is far, and otherwise 0.
func (l *Link) Delay() time.Duration { return time.Duration(l.tollTo(true).delay) * time.Millisecond }

// Avoid reports whether any other link is to be preferred to this one.
func (l *Link) Avoid() bool { return l.suspect || l.State.Avoid() }

// A Toll sums up all that goes into the prices of a link. A machine keeps the one by which
// it last chose, to see whether it has to choose again.
type Toll struct{ peer, beyond toll }

// Toll returns the link's present toll.
func (l *Link) Toll() Toll { return Toll{l.tollTo(true), l.tollTo(false)} }

// Terms returns what the peer is told of a link, so that both ends price it alike.
func (o *Overlay) Terms(l *Link) wire.Terms {
	terms := wire.Terms{Delay: l.delay, Zone: o.zone}
	if hearsay(o.toldScale) < milliseconds(l.held) { // or the peer has measured as little itself
		terms.Scale = o.toldScale
	}
	return terms
}

// HearTerms takes in the peer's terms for a link.
func (o *Overlay) HearTerms(now time.Duration, l *Link, theirs wire.Terms) {
	if theirs != l.theirs {
		was := l.Toll()
		l.theirs, l.crossesZones = theirs, theirs.Zone != o.zone
		o.changed(now, l, was)
		o.reprice(now)
	}
}
