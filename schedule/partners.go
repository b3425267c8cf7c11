package schedule

import (
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// linkPartners dials the peers with which this node has agreed on a link for their requests.
// One that has no route may be dead, and is left to the ordinary repair.
func (c *Cache) linkPartners(now proto.Time) {
	c.due(now, c.overlay.Partners.Expire(now))
	for partner := range c.overlay.Partners.All {
		p := c.byKey[partner.Key]
		if p == nil || p.link != nil || p.dialing || p.Addr == "" || !p.Found() {
			continue
		}
		at := p.retryAt
		if !partner.Asked {
			at = max(at, max(partner.AgreedAt, p.unlinkedAt)+timers.SteadyYield)
		}
		if c.due(now, at) {
			p.called = true
			c.env.Counters.Calls++
			c.dial(now, p)
		}
	}
}
