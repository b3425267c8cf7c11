package proto

// LinkState says how far a link is on its way to closing. The zero value is a
// link that stays.
//
// A link drains when the schedule prunes it, or when the node at either end shuts
// down. First it is going: the machines move their routes and trees off it, and
// use it only where they have no other way. Then it is sealed, and takes no new
// work. It may close once both ends have finished what they had.
type LinkState struct {
	// Going says that the link is to close. A pruned link may yet be kept.
	Going bool
	// Leaving and PeerLeaving say that this node, or the peer, is shutting down.
	Leaving, PeerLeaving bool
	// Sealed says that this node may start nothing on the link. A node that is
	// leaving does not seal itself in, since it decides when its links close.
	Sealed bool
	// Refusing says that the peer cannot be relied on to stop, so new work that
	// it sends is to be turned away.
	Refusing bool
	// Drains says that the peer is known to take part. A released node does not.
	Drains bool
	// Held says that the link is in use and its peer cannot drain it, so it is not
	// to be pruned.
	Held bool
}

// Pruned reports whether the link is going although both its nodes stay.
func (s LinkState) Pruned() bool { return s.Going && !s.Leaving && !s.PeerLeaving }

// Avoid reports whether this node should prefer any other link to this one. All
// the links of a node that is leaving are going, so it has none to prefer.
func (s LinkState) Avoid() bool { return s.PeerLeaving || s.Sealed || s.Pruned() }

// Work is what a machine still has on a link that is going. Frames that are only
// queued need no mention: the engine sees each lane through to its end.
type Work struct {
	// Routed says that a route or tree still runs over the link. It gets a few
	// seconds to move.
	Routed bool
	// Open says that something begun on the link has not ended. The link waits
	// for as long as that takes, so nothing may begin once it is sealed.
	Open bool
	// Confirm says that the lane has carried something which the peer must be known to
	// have read before this node leaves. Such a peer is waited for even if it is silent.
	Confirm bool
}

// A Drainer is a [Machine] that takes part in the draining of links.
type Drainer interface {
	// LinkChanged says that the state of the link to a peer has changed.
	LinkChanged(now Time, peer string)
	// Work is asked after each frame on a link that is going, and every 50 ms.
	Work(now Time, peer string) Work
}
