package schedule

import (
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// Where every link is slow, a round or a broadcast takes as long as the route with the most
// hops. In a small cluster few routes have that many, and a few more links do away with them.
// So there a core node dials its most distant peers. It then spreads its routes over its links,
// since each link has a congestion window of its own.

const (
	// Up to these numbers of peers, two and three hops cost no more than about a third more links.
	twoHopPeers   = 40
	threeHopPeers = 160
	// extraLinks is how far a node may go past its budget. The last long routes are often
	// between two nodes that have spent theirs.
	extraLinks = 2
)

// shorten takes the next step of that.
func (c *Cache) shorten(now proto.Time) {
	r := &c.repair
	rtt, slow := c.overlay.SlowHops()
	if !slow || slices.ContainsFunc(c.peers, func(p *peer) bool { return p.own && p.dialing }) {
		r.shortenAt = 0
		return
	}
	distant, wait := c.distant(now), timers.Shorten(rtt)
	if len(distant) == 0 {
		if r.shortenAt = 0; c.due(now, r.progressAt+wait) {
			c.routes.Balance()
		}
		return
	}
	if r.shortenAt == 0 {
		r.shortenAt = now + wait + c.jitter(2*wait)
	}
	if c.due(now, r.shortenAt) {
		r.shortenAt = 0
		c.own(now, 1, nil, distant)
	}
}

// distant returns the peers whose routes are worth a link.
func (c *Cache) distant(now proto.Time) (distant []*peer) {
	if len(c.peers) > threeHopPeers || c.owned() >= c.budget()+extraLinks {
		return nil
	}
	most := 2
	if len(c.peers) > twoHopPeers {
		most = 3
	}
	for _, p := range c.peers {
		// A link that has proved far would be given up again.
		if p.link == nil && p.Short() && p.Hops() > most && !p.measured && p.Addr != "" && !p.dialing && p.retryAt <= now {
			distant = append(distant, p)
		}
	}
	return distant
}
