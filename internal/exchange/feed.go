package exchange

import (
	"fmt"
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// maxFeeds bounds the nodes that links can make this one follow.
const maxFeeds = 2 * wire.MaxKeys

// A feed is this node's place in the tree of one origin's payloads.
type feed struct {
	key      wire.Key
	peer     string // its ID, if it is a peer
	parent   *link
	children []*link
	// vouchers are the last links to send a card of the incarnation at hand.
	vouchers [2]*link

	card     wire.Card
	roster   *roster // nil until there is a card
	cardAt   uint64  // when the parent last sent the card, or this node changed its own
	parentAt uint64  // when the parent last changed
	hops     uint8
	counted  *int32 // its place in batches.expected, if it has one
	fresh    bool   // the card has come from the present parent
	queued   bool   // for rerouting
}

func (f *feed) direct() bool { return f.parent != nil && !f.parent.closed && f.parent.Key == f.key }

// comesBy reports whether the card at hand speaks for payloads from the link. A
// former parent's may be of another incarnation, with other peers.
func (f *feed) comesBy(l *link) bool {
	return l == f.parent || f.roster == nil || l == f.vouchers[0] || l == f.vouchers[1]
}

// vouch notes whether a link's latest card is of the incarnation at hand.
func (f *feed) vouch(l *link, agrees bool) {
	v := &f.vouchers
	if v[0] == l {
		v[0], v[1] = v[1], nil
	} else if v[1] == l {
		v[1] = nil
	}
	if agrees {
		v[0], v[1] = l, v[0]
	}
}

// mutual reports whether the origin and this node list each other. A link
// proves that; otherwise the origin's roster must.
func (f *feed) mutual() bool {
	return f.peer != "" && (f.direct() || f.card.ID == f.peer && f.roster.listsUs)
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
	switch f := m.feeds[peer]; {
	case f == nil || !f.fresh:
		return Unconfirmed
	case f.mutual():
		return Mutual
	case f.roster.known:
		return OneSided
	}
	return Unconfirmed
}

// Incarnation returns the last incarnation that was heard of a followed node.
func (m *Machine) Incarnation(node wire.Key) (uint64, bool) {
	if f := m.feeds[node]; f != nil && f.roster != nil {
		return f.card.Incarnation, true
	}
	return 0, false
}

// feed returns the feed of a node, and starts to follow it if need be.
func (m *Machine) feed(key wire.Key) *feed {
	f := m.feeds[key]
	if f == nil {
		f = &feed{key: key}
		m.feeds[key] = f
		m.Reroute(key)
	}
	return f
}

// Reroute notes that the way to a node, or the need for it, may have changed.
// The next Tick acts on it, so a route that changes twice costs one move.
func (m *Machine) Reroute(node wire.Key) {
	if f := m.feeds[node]; f != nil && f != m.self && !f.queued {
		f.queued = true
		m.rerouted = append(m.rerouted, f)
	}
}

func (m *Machine) reroute(now proto.Time) {
	feeds := m.rerouted
	m.rerouted = nil
	for _, f := range feeds {
		f.queued = false
		if f.peer == "" && len(f.children) == 0 {
			m.setParent(f, nil)
			m.rosters.drop(f.roster)
			delete(m.feeds, f.key)
			continue
		}
		via, metric := m.overlay.NextHop(f.key)
		f.hops = uint8(min(metric.Hops(), maxHops))
		m.setParent(f, m.links.Of(via))
		m.batches.recount(f)
		m.resolve(now, f)
	}
}

func (m *Machine) setParent(f *feed, parent *link) {
	if f.parent == parent {
		return
	}
	m.changeFollow(f.parent, f.key, false)
	m.changeFollow(parent, f.key, true)
	f.parent, f.parentAt, f.fresh = parent, m.stamp(), false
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
	var unintroduced map[wire.Key]struct{}
	for _, key := range frame.Stop {
		if _, unsent := l.cardDirty[key]; unsent {
			unintroduced = mark(unintroduced, key)
		}
		m.unfollow(l, key)
	}
	l.recall(unintroduced)
	for _, key := range frame.Start {
		if _, ok := l.follows[key]; !ok {
			if len(l.follows) >= wire.MaxKeys || len(m.feeds) >= maxFeeds && m.feeds[key] == nil {
				return fmt.Errorf("it follows too many nodes (%d)", len(l.follows))
			}
			f := m.feed(key)
			f.children = append(f.children, l)
			m.batches.recount(f)
		}
		l.follows[key] = m.stamp()
		if m.feeds[key].fresh {
			m.sendCard(l, key)
		}
	}
	return nil
}

func (m *Machine) unfollow(l *link, key wire.Key) {
	if _, ok := l.follows[key]; !ok {
		return
	}
	delete(l.follows, key)
	delete(l.cardDirty, key)
	f := m.feeds[key]
	f.children = slices.DeleteFunc(f.children, func(child *link) bool { return child == l })
	if len(f.children) == 0 {
		m.batches.recount(f)
		m.Reroute(key)
	}
}

func (m *Machine) onCards(now proto.Time, l *link, frame *wire.Cards) {
	var attached []*feed
	defer func() { m.fetchWanted(now, attached) }()
	for _, card := range frame.Cards {
		f := m.feeds[card.Node]
		if f == nil || f == m.self {
			continue
		}
		// Payloads still in flight from a former parent are accepted, so its
		// cards count too. Incarnations have no order: there the parent decides.
		newer := f.roster == nil || card.Version > f.card.Version
		if f.roster != nil && card.Incarnation != f.card.Incarnation {
			newer = l == f.parent
		}
		if newer {
			m.setCard(f, card)
		}
		f.vouch(l, card.Incarnation == f.card.Incarnation)
		if l == f.parent {
			if !f.fresh {
				attached = append(attached, f)
			}
			f.fresh, f.cardAt = true, m.stamp()
			m.fetchMissing(now, f)
			if r := f.roster; len(r.waiting) > 0 && r.waiting[0] == f {
				m.askRoster(now, f)
			}
		} else if !newer {
			continue
		}
		m.resolve(now, f)
		// Even an unchanged card is passed on: it tells the nodes below that
		// payloads may have gone by while this one changed parents.
		for _, child := range f.children {
			m.sendCard(child, f.key)
		}
	}
}

func (m *Machine) setCard(f *feed, card wire.Card) {
	if card.ID == f.peer {
		card.ID = f.peer // one copy of the string is enough
	}
	if card.Incarnation != f.card.Incarnation {
		clear(f.vouchers[:])
	}
	old := f.roster
	f.card, f.roster = card, m.rosters.take(card.Digest)
	m.rosters.drop(old)
}

func (m *Machine) sendCard(l *link, key wire.Key) {
	l.cardDirty = mark(l.cardDirty, key)
	m.wakeSoon(l)
}
