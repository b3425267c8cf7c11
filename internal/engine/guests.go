package engine

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// A guest is a node that lists this one and has a link to it, and that this one does not
// list. It lasts as long as its link. To Broadcast and Request the link is like any other.
// The schedule, the table of routes and Gather's tree leave it out.

// RoomForGuest returns why a node that is not a peer cannot be a guest now, or nil.
func (e *Engine) RoomForGuest(id string) error {
	key := wire.KeyOf(id)
	switch l := e.guests[key]; {
	case l != nil && l.ID == id:
		return nil // a new link would replace this one
	case l != nil || e.overlay.IsPeer(key) && !e.IsPeer(id) || key == wire.KeyOf(e.cfg.ID):
		return fmt.Errorf("%w: %q has the same 64-bit hash as another node; rename it", proto.ErrRefused, id)
	case len(e.guests) >= e.cfg.MaxGuests:
		return fmt.Errorf("%w: %q has reached its limit of %d guests", proto.ErrRefused, e.cfg.ID, e.cfg.MaxGuests)
	}
	return nil
}

// IsGuest reports whether the node with the ID is a guest.
func (e *Engine) IsGuest(id string) bool {
	l := e.links.Get(id)
	return l != nil && l.Guest
}

// Guest returns the guest with the ID.
func (e *Engine) Guest(id string) (proto.Peer, bool) {
	return proto.Peer{ID: id, Key: wire.KeyOf(id)}, e.IsGuest(id)
}

// Guests returns the guests, sorted by ID. They have no addresses.
func (e *Engine) Guests() []proto.Peer {
	guests := make([]proto.Peer, 0, len(e.guests))
	for key, l := range e.guests {
		guests = append(guests, proto.Peer{ID: l.ID, Key: key})
	}
	slices.SortFunc(guests, func(a, b proto.Peer) int { return cmp.Compare(a.ID, b.ID) })
	return guests
}

// listedGuests returns the links of the guests that are now listed. It ends that of any
// guest whose key a peer needs.
func (e *Engine) listedGuests(now proto.Time) (listed []*link) {
	for _, p := range e.peers {
		switch l := e.guests[p.Key]; {
		case l == nil:
		case l.ID == p.ID:
			listed = append(listed, l)
		default:
			e.closeLink(now, l.ID, fmt.Errorf("%w: %q has the same 64-bit hash as the peer %q", proto.ErrRefused, l.ID, p.ID))
		}
	}
	return listed
}

// promote makes a guest a peer, on the same link. The machines have the new peers already.
func (e *Engine) promote(now proto.Time, l *link) {
	l.Guest = false
	delete(e.guests, l.Key)
	e.schedule.Promote(now, l.ID)
	e.gather.Promote(now, l.ID)
	e.host.PeerChanged(l.ID)
}
