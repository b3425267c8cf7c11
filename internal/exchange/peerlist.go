package exchange

import (
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/rounds"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// maxPeerListKeys bounds the peer lists kept to answer for others: 8 MiB. Beyond
// it, requests are passed on towards the origin.
const maxPeerListKeys = 1 << 20

// A peerList is a node and its peers. A relayed payload counts only if this node is in
// its origin's list. Lists are named by their digests, so none is ever sent in a clique,
// where all are equal.
type peerList struct {
	digest  uint64
	keys    []wire.Key // nil if unknown, or not kept
	known   bool
	listsUs bool
	users   int

	waiting []*origin // peers whose Listing is unknown until it comes
	askers  []*link
	retryAt proto.Time
}

type peerLists struct {
	byDigest map[uint64]*peerList
	keys     int
	pending  []*peerList
}

func (rs *peerLists) take(digest uint64) *peerList {
	r := rs.byDigest[digest]
	if r == nil {
		r = &peerList{digest: digest}
		rs.byDigest[digest] = r
	}
	r.users++
	return r
}

func (rs *peerLists) drop(r *peerList) {
	if r == nil {
		return
	}
	if r.users--; r.users == 0 {
		delete(rs.byDigest, r.digest)
		rs.keys -= len(r.keys)
		rs.pending = slices.DeleteFunc(rs.pending, func(other *peerList) bool { return other == r })
	}
}

func (m *Machine) setOwnPeerList(now proto.Time, keys []wire.Key) {
	info := m.self.info
	if info.Digest = rounds.DigestKeys(keys); m.self.peerList != nil && info.Digest == m.self.info.Digest {
		return
	}
	info.Version++
	m.setInfo(m.self, info)
	m.self.infoAt = m.stamp()
	m.onPeerList(now, keys)
	for _, l := range m.self.children {
		m.sendInfo(l, m.self.key)
	}
}

// resolve acts on what is known of whether a peer lists this node: it hands the
// peer's payloads to the calls that wait for them, or asks for its peer list.
func (m *Machine) resolve(now proto.Time, o *origin) {
	if o.peer == "" {
		return
	}
	m.cfg.Changed(o.peer)
	for _, c := range m.calls {
		c.collect(o)
		c.check()
	}
	r := o.peerList
	if o.mutual() || !o.fresh || o.direct() || r.known || slices.Contains(r.waiting, o) {
		return
	}
	if r.waiting = append(r.waiting, o); len(r.waiting) == 1 {
		m.peerLists.pending = append(m.peerLists.pending, r)
		m.askPeerList(now, o)
	}
}

func (m *Machine) askPeerList(now proto.Time, o *origin) {
	o.peerList.retryAt = now + timers.PeerListRetry
	m.due(now, o.peerList.retryAt)
	m.enqueue(o.parent, &wire.PeerListRequest{Node: o.key}, 0)
}

// retryPeerLists asks again where the answer was lost with a link, or the origin
// changed its peers before it was asked.
func (m *Machine) retryPeerLists(now proto.Time) {
	m.peerLists.pending = slices.DeleteFunc(m.peerLists.pending, func(r *peerList) bool {
		r.waiting = slices.DeleteFunc(r.waiting, func(o *origin) bool { return o.peerList != r || o.peer == "" || !o.fresh })
		if len(r.waiting) > 0 && m.due(now, r.retryAt) {
			m.askPeerList(now, r.waiting[m.env.Rand.IntN(len(r.waiting))])
		}
		return len(r.waiting) == 0
	})
}

func (m *Machine) onPeerListRequest(l *link, frame *wire.PeerListRequest) {
	o := m.origins[frame.Node]
	if o == nil || o.peerList == nil {
		return
	}
	r := o.peerList
	if r.keys != nil {
		m.enqueue(l, &wire.PeerList{Nodes: r.keys}, 8*len(r.keys))
		return
	}
	// One request serves all who ask, until one of them asks again.
	r.askers = slices.DeleteFunc(r.askers, func(asker *link) bool { return asker.closed })
	again := slices.Contains(r.askers, l)
	if !again {
		r.askers = append(r.askers, l)
	}
	if again || len(r.askers) == 1 {
		m.enqueue(o.parent, frame, 0)
	}
}

func (m *Machine) onPeerList(now proto.Time, keys []wire.Key) {
	r := m.peerLists.byDigest[rounds.DigestKeys(keys)]
	if r == nil {
		return
	}
	r.known, r.listsUs = true, slices.Contains(keys, m.self.key)
	if r.keys == nil && (r == m.self.peerList || m.peerLists.keys+len(keys) <= maxPeerListKeys) {
		r.keys = keys
		m.peerLists.keys += len(keys)
	}
	for _, l := range r.askers {
		m.enqueue(l, &wire.PeerList{Nodes: keys}, 8*len(keys))
	}
	waiting := r.waiting
	r.askers, r.waiting = nil, nil
	for _, o := range waiting {
		m.resolve(now, o)
	}
}
