package schedule

import (
	"math/bits"
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// maxLevel ends the count when nodes that were peeled only hold each other up, as
// in a clique that has just outgrown the limit.
const maxLevel = 16

// peel returns the phase of DirectExchange, with its density fixed at the limit,
// in which this node takes its remaining edges; 0 if it never does. Every edge
// is thus oriented away from the end that peels first, and no node takes more
// than the limit.
func (c *Cache) peel() uint8 {
	excess := len(c.peers) - c.limit
	if excess <= 0 {
		return 1
	}
	if c.limit == 0 || c.links.Len() < excess {
		return 0
	}
	var levels []uint8
	for l := range c.links.All() {
		if level := l.theirs.Level; level != 0 && level < maxLevel {
			levels = append(levels, level)
		}
	}
	if len(levels) < excess {
		return 0
	}
	slices.Sort(levels)
	return levels[excess-1] + 1
}

// direct reports whether this node wants a link on every one of its edges.
func (c *Cache) direct() bool { return c.level != 0 || !c.relay }

// needsRelays reports whether others should hold routes to this node.
func (c *Cache) needsRelays(now proto.Time) bool {
	if !c.relay || !c.direct() {
		return c.relay
	}
	if c.overlay.FarLinks() > 1 {
		return true // one copy may serve several of its peers
	}
	return slices.ContainsFunc(c.peers, func(p *peer) bool {
		// A node that was in the core keeps its routes until its links are up.
		return p.link == nil && (c.routes.OffersSelf() || c.due(now, p.unlinkedAt+timers.AskForRelays))
	})
}

// budget is the most spanner links that a core node keeps on its own account:
// as many as one half of Superstep calls.
func (c *Cache) budget() int { return bits.Len(uint(len(c.peers)-1)) + 1 }

// floor is the fewest. Without it, nodes that join one by one would form a tree
// with long routes, which every failure would cut.
func (c *Cache) floor() int { return min(len(c.peers), c.budget()/2+1) }

func (c *Cache) owned() int {
	n := 0
	for _, p := range c.peers {
		if p.own {
			n++
		}
	}
	return n
}

// wanted reports whether either end keeps a link.
func (c *Cache) wanted(l *link) bool { return c.status(l).Keep || l.theirs.Keep }

// prune drains a link that neither end wants, if its ends stay close without
// it. The margin of one hop keeps repair from dialling what was just closed.
func (c *Cache) prune(now proto.Time, l *link) {
	c.reprieve(now, l)
	if c.wanted(l) || l.State.Going {
		l.dropAt = proto.Never
		return
	}
	if l.dropAt == proto.Never {
		l.dropAt = now + timers.Linger + c.jitter(timers.Linger)
		if c.overlay.Uneven() {
			l.dropAt = max(l.dropAt, l.upAt+timers.Trial)
		}
	}
	if !c.due(now, l.dropAt) {
		return
	}
	if c.routes.Spare(l.Link, 1) {
		c.act.Close(l.peer.ID, proto.ErrUnused)
		// The next link may have counted on this one.
		for other := range c.links.All() {
			other.dropAt = max(other.dropAt, now+timers.Linger/10)
		}
	}
}

// reprieve keeps a link that is being pruned if its peer would have to be dialled
// without it. Another link that it counted on may have gone too.
func (c *Cache) reprieve(now proto.Time, l *link) {
	if !l.State.Pruned() || c.routes.Spare(l.Link, 0) {
		l.aloneAt = proto.Never
		return
	}
	l.aloneAt = min(l.aloneAt, now)
	if c.due(now, l.aloneAt+c.repair.grace()) {
		l.peer.own = true
	}
}
