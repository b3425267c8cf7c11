package earshot

import (
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// guestStats describes a guest. The node is locked.
func (n *Node) guestStats(p proto.Peer) PeerStats {
	s := n.peerStats(p)
	s.Addr, s.Guest, s.Reason = n.links[p.ID].RemoteAddr().String(), true, ""
	return s
}

// noteGuestGone gives the watchers that know of a guest the reason for the end of its link.
// The node is locked.
func (n *Node) noteGuestGone(id string, reason error) {
	for w := range n.watchers {
		if told := w.told[id]; told != nil && told.guest {
			told.gone = reason
		}
		if n.eng.IsGuest(id) {
			w.note(id, false)
		}
	}
}

// unlistedChanges returns a watcher's news of a node that is not a peer: that what the
// watcher knew it as has ended, and that it is a guest. The node is locked.
func (n *Node) unlistedChanges(w *watcher, id string) (news []PeerStats) {
	switch told := w.told[id]; {
	case told == nil:
	case !told.guest:
		news = append(news, PeerStats{ID: id, Addr: told.addr, State: PeerRemoved})
	case told.gone != nil:
		news = append(news, PeerStats{ID: id, Addr: told.addr, State: PeerDown, Reason: told.gone.Error(), Guest: true})
	default:
		return nil
	}
	delete(w.told, id)
	if p, ok := n.eng.Guest(id); ok {
		s := n.guestStats(p)
		news, w.told[id] = append(news, s), &report{guest: true, addr: s.Addr}
	}
	return news
}

// hosting is what a watcher has been told of whether a linked peer has this node as a guest.
// That is so for a moment whenever two nodes list each other, and is news only if it lasts.
type hosting struct {
	told   bool
	tellAt proto.Time // 0 unless it is yet to last
}

// update is like [report.update], given whether there is other news.
func (h *hosting) update(now proto.Time, hosted, other bool) (news bool, again proto.Time) {
	if hosted && !h.told && !other {
		if h.tellAt == 0 {
			h.tellAt = now + timers.Stable
		}
		if now < h.tellAt {
			return false, h.tellAt
		}
	}
	news = other || hosted != h.told
	*h = hosting{told: hosted}
	return news, proto.Never
}
