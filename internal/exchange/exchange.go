// Package exchange carries the payloads of Exchange rounds.
//
// A node follows each of its peers: it asks the next hop towards that peer to
// pass on the peer's payloads, and that hop follows in turn. Each payload so
// flows down a tree, once a link, with no acknowledgements. What passed before a
// node followed, it fetches up the same tree. Only a node's own payloads are
// state that matters; all else is a cache, and fetching again refills it.
package exchange

import (
	"slices"

	"github.com/earshot-go/earshot/internal/overlay"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// Config is what a Machine needs beyond its environment.
type Config struct {
	MaxPayload int
	// Changed says that Listing may now give another answer for a peer.
	Changed func(peer string)
}

// A Machine is one node's side of every Exchange. It is a [proto.Machine].
type Machine struct {
	env     proto.Env
	cfg     Config
	overlay *overlay.Overlay

	self      *origin
	peers     []*origin // sorted by ID
	origins   map[wire.Key]*origin
	rerouted  []*origin
	links     overlay.Links[link]
	peerLists peerLists
	delayed   []*link // to be woken at paceAt
	paceAt    proto.Time

	store   store
	calls   []*Call
	batches batches
	paused  bool
	unsent  []*round // started while paused

	clock    uint64 // orders this node's own events
	deadline proto.Time
}

// New returns a machine with no peers.
func New(env proto.Env, cfg Config) *Machine {
	key, shared := wire.KeyOf(env.ID), overlay.Of(env)
	m := &Machine{
		env: env, cfg: cfg, overlay: shared, deadline: proto.Never,
		self:      &origin{key: key, fresh: true, info: wire.NodeInfo{Node: key, ID: env.ID, Incarnation: env.Incarnation}},
		links:     overlay.NewLinks[link](shared),
		peerLists: peerLists{byDigest: map[uint64]*peerList{}},
		store:     newStore(cfg.MaxPayload),
	}
	m.origins = map[wire.Key]*origin{key: m.self}
	m.SetPeers(0, nil)
	return m
}

// SetPeers replaces the peers, which are sorted by ID.
func (m *Machine) SetPeers(now proto.Time, peers []proto.Peer) {
	old := m.peers
	for _, o := range old {
		o.peer = ""
	}
	m.peers = make([]*origin, len(peers))
	keys := append(make([]wire.Key, 0, len(peers)+1), m.self.key)
	for i, p := range peers {
		o := m.origin(p.Key)
		o.peer = p.ID
		m.peers[i], keys = o, append(keys, p.Key)
	}
	slices.Sort(keys)
	m.setOwnPeerList(now, keys)
	for _, o := range old {
		if o.peer == "" {
			m.Reroute(o.key)
			for _, c := range m.calls {
				c.release(o)
			}
		}
	}
	for _, o := range m.peers {
		m.resolve(now, o)
	}
}

// LinkUp implements [proto.Machine].
func (m *Machine) LinkUp(_ proto.Time, peer string) {
	m.links.Add(peer, func(l *overlay.Link) *link { return &link{Link: l, follows: map[wire.Key]uint64{}} })
}

// LinkDown implements [proto.Machine].
func (m *Machine) LinkDown(_ proto.Time, peer string) {
	l := m.links.Remove(peer)
	for _, key := range sortedKeys(l.follows) {
		m.unfollow(l, key)
	}
	// Origins may point at the link until they are rerouted.
	*l = link{Link: l.Link, closed: true}
}

// Receive implements [proto.Machine].
func (m *Machine) Receive(now proto.Time, peer string, f wire.Frame) error {
	l := m.links.Get(peer)
	switch f := f.(type) {
	case *wire.Follow:
		return m.onFollow(l, f)
	case *wire.NodeInfos:
		m.onInfos(now, l, f)
	case *wire.PeerListRequest:
		m.onPeerListRequest(l, f)
	case *wire.PeerList:
		m.onPeerList(now, f.Nodes)
	case *wire.Fetch:
		m.onFetch(now, l, f)
	case *wire.Payloads:
		m.onPayloads(now, l, f)
	case *wire.Positions:
		m.onPositions(l, f)
	}
	return nil
}

// Deadline implements [proto.Machine].
func (m *Machine) Deadline() proto.Time {
	if len(m.rerouted)+len(m.delayed) > 0 {
		return min(m.deadline, m.paceAt)
	}
	return m.deadline
}

// Tick implements [proto.Machine].
func (m *Machine) Tick(now proto.Time) {
	if len(m.rerouted)+len(m.delayed) > 0 && now >= m.paceAt {
		m.paceAt = now + m.overlay.Pace(len(m.origins))
		m.reroute(now)
		m.wakeDelayed()
	}
	if now < m.deadline {
		return
	}
	m.deadline = proto.Never
	m.releaseLate(now)
	m.retryPeerLists(now)
	for _, c := range m.calls {
		m.retry(now, c)
	}
}

// Usage returns the rounds kept and the bytes charged for them.
func (m *Machine) Usage() (count, bytes int) {
	return len(m.store.rounds), int(m.store.own.Bytes() + m.store.cache.Used)
}

// due reports whether the time has come, and otherwise asks for a Tick then.
func (m *Machine) due(now, at proto.Time) bool {
	if at > now {
		m.deadline = min(m.deadline, at)
	}
	return at <= now
}

func (m *Machine) stamp() uint64 {
	m.clock++
	return m.clock
}
