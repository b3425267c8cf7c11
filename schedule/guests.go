package schedule

import (
	"github.com/earshot-go/earshot/internal/overlay"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// The link to a guest is the guest's to keep or to close. The schedule holds it apart from
// its own: it never prunes or redials it, and counts it towards nothing. All that it does
// there is swap statuses, so that the link is ready to serve if the guest becomes a peer.

// linkTo returns the link to a peer or a guest.
func (c *Cache) linkTo(id string) *link {
	if l := c.links.Get(id); l != nil {
		return l
	}
	return c.guests.Get(id)
}

// GuestUp records a link to a node that is not a peer.
func (c *Cache) GuestUp(now proto.Time, id string) {
	c.guests.Add(id, func(l *overlay.Link) *link { return c.newLink(now, l) })
	c.routes.LinkUp(id)
	c.env.Wake(id, wire.LaneControl)
}

// Promote makes a guest's link the schedule's own, once SetPeers has listed the guest.
func (c *Cache) Promote(now proto.Time, id string) {
	l := c.guests.Get(id)
	c.hold(c.links.Add(id, func(*overlay.Link) *link { return l }))
	c.guests.Remove(id)
	c.routes.Promote(now, l.Link)
	c.soon(now)
}

func (c *Cache) guestStatus(l *link) wire.Status {
	return wire.Status{Keep: l.State.Held, Drains: true, Terms: c.overlay.Terms(l.Link)}
}
