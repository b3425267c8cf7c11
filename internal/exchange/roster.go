package exchange

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	// maxRosterKeys bounds the rosters kept to answer for others: 8 MiB. Beyond
	// it, requests are passed on towards the origin.
	maxRosterKeys = 1 << 20
	rosterRetry   = time.Second
)

// A roster is a node and its peers. A relayed payload counts only if its
// origin's roster lists this node. Rosters go by digest, so that in a clique,
// where all are equal, none is ever sent.
type roster struct {
	digest  uint64
	keys    []wire.Key // nil if unknown, or not kept
	known   bool
	listsUs bool
	users   int

	waiting []*feed // peers whose listing hangs on it
	askers  []*link
	retryAt proto.Time
}

type rosters struct {
	byDigest map[uint64]*roster
	keys     int
	pending  []*roster
}

func digestOf(keys []wire.Key) uint64 {
	b := make([]byte, 0, 8*len(keys))
	for _, key := range keys {
		b = binary.BigEndian.AppendUint64(b, uint64(key))
	}
	sum := sha256.Sum256(b)
	return binary.BigEndian.Uint64(sum[:])
}

func (rs *rosters) take(digest uint64) *roster {
	r := rs.byDigest[digest]
	if r == nil {
		r = &roster{digest: digest}
		rs.byDigest[digest] = r
	}
	r.users++
	return r
}

func (rs *rosters) drop(r *roster) {
	if r == nil {
		return
	}
	if r.users--; r.users == 0 {
		delete(rs.byDigest, r.digest)
		rs.keys -= len(r.keys)
		rs.pending = slices.DeleteFunc(rs.pending, func(other *roster) bool { return other == r })
	}
}

func (m *Machine) setOwnRoster(now proto.Time, keys []wire.Key) {
	card := m.self.card
	if card.Digest = digestOf(keys); m.self.roster != nil && card.Digest == m.self.card.Digest {
		return
	}
	card.Version++
	m.setCard(m.self, card)
	m.self.cardAt = m.stamp()
	m.onRoster(now, keys)
	for _, l := range m.self.children {
		m.sendCard(l, m.self.key)
	}
}

// resolve acts on what is known of whether a peer lists this node: it hands the
// peer's payloads to the calls that wait for them, or asks for its roster.
func (m *Machine) resolve(now proto.Time, f *feed) {
	if f.peer == "" {
		return
	}
	m.cfg.Changed(f.peer)
	for _, c := range m.calls {
		c.collect(f)
		c.check()
	}
	r := f.roster
	if f.mutual() || !f.fresh || r.known || slices.Contains(r.waiting, f) {
		return
	}
	if r.waiting = append(r.waiting, f); len(r.waiting) == 1 {
		m.rosters.pending = append(m.rosters.pending, r)
		m.askRoster(now, f)
	}
}

func (m *Machine) askRoster(now proto.Time, f *feed) {
	f.roster.retryAt = now + rosterRetry
	m.due(now, f.roster.retryAt)
	m.enqueue(f.parent, &wire.RosterRequest{Node: f.key}, 0)
}

// retryRosters asks again where the answer was lost with a link, or the origin
// changed its peers before it was asked.
func (m *Machine) retryRosters(now proto.Time) {
	m.rosters.pending = slices.DeleteFunc(m.rosters.pending, func(r *roster) bool {
		r.waiting = slices.DeleteFunc(r.waiting, func(f *feed) bool { return f.roster != r || f.peer == "" || !f.fresh })
		if len(r.waiting) > 0 && m.due(now, r.retryAt) {
			m.askRoster(now, r.waiting[m.env.Rand.IntN(len(r.waiting))])
		}
		return len(r.waiting) == 0
	})
}

func (m *Machine) onRosterRequest(l *link, frame *wire.RosterRequest) {
	f := m.feeds[frame.Node]
	if f == nil || f.roster == nil {
		return
	}
	r := f.roster
	if r.keys != nil {
		m.enqueue(l, &wire.Roster{Nodes: r.keys}, 8*len(r.keys))
		return
	}
	// One request serves all who ask, until one of them asks again.
	r.askers = slices.DeleteFunc(r.askers, func(asker *link) bool { return asker.closed })
	again := slices.Contains(r.askers, l)
	if !again {
		r.askers = append(r.askers, l)
	}
	if again || len(r.askers) == 1 {
		m.enqueue(f.parent, frame, 0)
	}
}

func (m *Machine) onRoster(now proto.Time, keys []wire.Key) {
	r := m.rosters.byDigest[digestOf(keys)]
	if r == nil {
		return
	}
	r.known, r.listsUs = true, slices.Contains(keys, m.self.key)
	if r.keys == nil && (r == m.self.roster || m.rosters.keys+len(keys) <= maxRosterKeys) {
		r.keys = keys
		m.rosters.keys += len(keys)
	}
	for _, l := range r.askers {
		m.enqueue(l, &wire.Roster{Nodes: keys}, 8*len(keys))
	}
	waiting := r.waiting
	r.askers, r.waiting = nil, nil
	for _, f := range waiting {
		m.resolve(now, f)
	}
}
