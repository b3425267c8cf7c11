package exchange

import (
	"fmt"
	"slices"

	"github.com/earshot-go/earshot/internal/overlay"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// maxOrigins bounds the nodes that links can make this one follow.
const maxOrigins = 2 * wire.MaxKeys

// An origin is a node whose payloads this one follows, with this node's place in the
// tree that they flow down.
type origin struct {
	key      wire.Key
	peer     string // its ID, if it is a peer
	parent   *link
	children []*link
	// infoFrom has the last two links whose NodeInfo had the same incarnation as info.
	infoFrom [2]*link

	info     wire.NodeInfo
	peerList *peerList // nil until info has come
	infoAt   uint64    // when the parent last sent info, or this node changed its own
	parentAt uint64    // when the parent last changed
	metric   overlay.Metric
	counted  distance // its place in batches.expected, or zero
	fresh    bool     // info has come from the present parent
	queued   bool     // for rerouting
}

func (o *origin) direct() bool { return o.parent != nil && !o.parent.closed && o.parent.Key == o.key }

// firstParent reports whether the origin has a parent, and has never been heard of. A fetch
// then goes with the Follow, which saves a round trip. After a change of parent it waits for
// the NodeInfo, since the former parent's answer may be on its way.
func (o *origin) firstParent() bool { return o.parent != nil && o.peerList == nil }

// comesBy reports whether payloads from the link belong to the incarnation in info. A
// former parent may send those of another incarnation, which had other peers.
func (o *origin) comesBy(l *link) bool {
	return l == o.parent || o.peerList == nil || l == o.infoFrom[0] || l == o.infoFrom[1]
}

// noteInfoFrom notes whether a link's latest NodeInfo has the same incarnation as info.
func (o *origin) noteInfoFrom(l *link, agrees bool) {
	v := &o.infoFrom
	if v[0] == l {
		v[0], v[1] = v[1], nil
	} else if v[1] == l {
		v[1] = nil
	}
	if agrees {
		v[0], v[1] = l, v[0]
	}
}

// vouches reports whether the origin is the parent, and has said that it lists this node.
func (o *origin) vouches() bool { return o.peer != "" && o.direct() && o.parent.listing == Mutual }

// mutual reports whether the origin and this node list each other. A linked origin
// says so itself; otherwise its peer list must. A link that has not answered since it
// became the parent may be dead, and says nothing of what has come another way.
func (o *origin) mutual() bool {
	return o.fresh && o.vouches() || o.peer != "" && o.info.ID == o.peer && o.peerList.listsUs
}

// A Listing says whether a peer is known to list this node.
type Listing uint8

// What is known of a peer's list.
const (
	Unconfirmed Listing = iota // nothing current has come from it
	Mutual
	OneSided
)

// Listing returns what the payload tree has told this node of a peer's list.
func (m *Machine) Listing(peer wire.Key) Listing {
	switch o := m.origins[peer]; {
	case o == nil || !o.fresh:
		return Unconfirmed
	case o.mutual():
		return Mutual
	case o.direct(), o.peerList.known:
		return OneSided
	}
	return Unconfirmed
}

// Incarnation returns the last incarnation that was heard of a followed node.
func (m *Machine) Incarnation(node wire.Key) (uint64, bool) {
	if o := m.origins[node]; o != nil && o.peerList != nil {
		return o.info.Incarnation, true
	}
	return 0, false
}

// origin returns a followed node. It starts to follow one that is new.
func (m *Machine) origin(key wire.Key) *origin {
	o := m.origins[key]
	if o == nil {
		o = &origin{key: key}
		m.origins[key] = o
		m.Reroute(key)
	}
	return o
}

// Reroute notes that the way to a node, or the need for it, may have changed.
// The next Tick acts on it, so a route that changes twice costs one move.
func (m *Machine) Reroute(node wire.Key) {
	if o := m.origins[node]; o != nil && o != m.self && !o.queued {
		o.queued = true
		m.rerouted = append(m.rerouted, o)
	}
}

func (m *Machine) reroute(now proto.Time) {
	origins := m.rerouted
	m.rerouted = nil
	var first []*origin
	for _, o := range origins {
		o.queued = false
		if o.peer == "" && len(o.children) == 0 {
			m.setParent(o, nil)
			m.peerLists.drop(o.peerList)
			delete(m.origins, o.key)
			continue
		}
		via, metric := m.overlay.NextHop(o.key)
		o.metric = metric
		m.setParent(o, m.links.Of(via))
		m.batches.recount(o)
		m.resolve(now, o)
		if o.firstParent() {
			m.fetchMissing(now, o)
			first = append(first, o)
		}
	}
	m.fetchWanted(now, first)
}

func (m *Machine) setParent(o *origin, parent *link) {
	if o.parent == parent {
		return
	}
	m.changeFollow(o.parent, o.key, false)
	m.changeFollow(parent, o.key, true)
	o.parent, o.parentAt, o.fresh = parent, m.stamp(), false
}

// changeFollow has a link told to start or stop a node's flow. A start that has
// not left yet is taken back, so that changes cannot pile up on a stalled link.
func (m *Machine) changeFollow(l *link, key wire.Key, start bool) {
	if l == nil || l.closed {
		return
	}
	switch flowing, dirty := l.followDirty[key]; {
	case !dirty:
		if l.followDirty == nil {
			l.followDirty = map[wire.Key]bool{}
		}
		l.followDirty[key] = !start
		m.wakeSoon(l)
	case !start && !flowing:
		delete(l.followDirty, key)
	}
}

func (m *Machine) onFollow(l *link, frame *wire.Follow) error {
	var infoUnsent map[wire.Key]struct{}
	for _, key := range frame.Stop {
		if _, unsent := l.infoDirty[key]; unsent {
			infoUnsent = mark(infoUnsent, key)
		}
		m.unfollow(l, key)
	}
	l.recall(infoUnsent)
	for _, key := range frame.Start {
		if _, ok := l.follows[key]; !ok {
			if len(l.follows) >= wire.MaxKeys || len(m.origins) >= maxOrigins && m.origins[key] == nil {
				return fmt.Errorf("it follows too many nodes (%d)", len(l.follows))
			}
			o := m.origin(key)
			o.children = append(o.children, l)
			m.batches.recount(o)
		}
		l.follows[key] = m.stamp()
		if m.origins[key].fresh {
			m.sendInfo(l, key)
		}
	}
	return nil
}

func (m *Machine) unfollow(l *link, key wire.Key) {
	if _, ok := l.follows[key]; !ok {
		return
	}
	delete(l.follows, key)
	delete(l.infoDirty, key)
	o := m.origins[key]
	o.children = slices.DeleteFunc(o.children, func(child *link) bool { return child == l })
	if len(o.children) == 0 {
		m.batches.recount(o)
		m.Reroute(key)
	}
}

func (m *Machine) onInfos(now proto.Time, l *link, frame *wire.NodeInfos) {
	if l.listing = Mutual; frame.Guest {
		l.listing = OneSided
	}
	var attached []*origin
	defer func() { m.fetchWanted(now, attached) }()
	for _, info := range frame.Infos {
		o := m.origins[info.Node]
		if o == nil || o == m.self {
			continue
		}
		// Payloads still in flight from a former parent are accepted, so its
		// NodeInfos count too. Incarnations have no order, so the parent decides between them.
		newer := o.peerList == nil || info.Version > o.info.Version
		if o.peerList != nil && info.Incarnation != o.info.Incarnation {
			newer = l == o.parent
		}
		if newer {
			m.setInfo(o, info)
		}
		o.noteInfoFrom(l, info.Incarnation == o.info.Incarnation)
		if l == o.parent {
			if !o.fresh {
				attached = append(attached, o)
			}
			o.fresh, o.infoAt = true, m.stamp()
			m.fetchMissing(now, o)
			if r := o.peerList; len(r.waiting) > 0 && r.waiting[0] == o {
				m.askPeerList(now, o)
			}
		} else if !newer {
			continue
		}
		m.resolve(now, o)
		// Even an unchanged NodeInfo is passed on: it tells the nodes below that
		// payloads may have gone by while this one changed parents.
		for _, child := range o.children {
			m.sendInfo(child, o.key)
		}
	}
}

func (m *Machine) setInfo(o *origin, info wire.NodeInfo) {
	if info.ID == o.peer {
		info.ID = o.peer // one copy of the string is enough
	}
	if info.Incarnation != o.info.Incarnation {
		clear(o.infoFrom[:])
	}
	old := o.peerList
	o.info, o.peerList = info, m.peerLists.take(info.Digest)
	m.peerLists.drop(old)
}

func (m *Machine) sendInfo(l *link, key wire.Key) {
	l.infoDirty = mark(l.infoDirty, key)
	m.wakeSoon(l)
}
