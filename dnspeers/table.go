package dnspeers

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/seed"
)

const (
	// lingering is for how many intervals a record may be missing while its node is in reach.
	// Two caches can disagree about a new record, and a server may leave some out of an answer.
	lingering = 3
	// slowest is the most intervals between two handshakes that keep finding the same node.
	slowest = 64
	// maxID is the longest ID. SetPeers would refuse the whole list for one that is longer.
	maxID = 255
)

// health is how the node's peers stand, by ID.
type health map[string]earshot.PeerStats

func (h health) inReach(id string) bool {
	return h[id].State == earshot.PeerLinked || h[id].State == earshot.PeerRelayed
}

// doubt returns the peer's state if a wrong address could be the cause of it, or else "".
func (h health) doubt(id string) string {
	p := h[id]
	if p.State == earshot.PeerDown || p.State == earshot.PeerRefused || p.State == earshot.PeerRelayed && p.Reason != "" {
		return string(p.State)
	}
	return ""
}

// A table knows which node is behind each record.
type table struct {
	settings
	self    string
	entries map[record]*entry // at most 2*maxRecords
	// suffix is what follows the node's ID in its own SRV target, once that has been seen.
	suffix *string
}

// An entry is a record that is in DNS, or lately was.
type entry struct {
	record
	id       string // empty until it is known
	guessed  bool   // the ID is from the host's name, and no handshake has borne it out
	proof    proof
	goneAt   time.Time // zero while the record is there
	misnamed bool      // its ID is too long, and that has been logged

	cancel func() // ends the handshake; nil unless one is under way
	doubt  string // why it was last asked
	pause  time.Duration
	askAt  time.Time
}

// A proof is what the last handshake showed. The better ones are less.
type proof int

const (
	answered proof = iota - 1
	unasked
	failed
)

func newTable(self string, c settings) *table {
	return &table{settings: c, self: self, entries: map[record]*entry{}}
}

// update takes in the records of an answer, and reports whether any is new.
func (t *table) update(now time.Time, records []record, h health) (grew bool) {
	present := make(map[record]bool, len(records))
	for _, r := range records {
		present[r] = true
		if suffix, ok := strings.CutPrefix(r.host, t.self); ok && r.target && (suffix == "" || suffix[0] == '.') {
			t.suffix = &suffix
		}
	}
	for r, e := range t.entries {
		if present[r] {
			e.goneAt = time.Time{}
			continue
		}
		if e.goneAt.IsZero() {
			e.goneAt = now
		}
		if !h.inReach(e.id) || now.Sub(e.goneAt) >= lingering*t.interval || len(t.entries) > maxRecords {
			if delete(t.entries, r); e.cancel != nil {
				e.cancel()
			}
		}
	}
	for r := range present {
		if t.entries[r] == nil {
			t.entries[r], grew = &entry{record: r}, true
		}
		if e := t.entries[r]; e.id == "" {
			t.name(e)
		}
	}
	return grew
}

// name gives an entry the ID that its host's name tells, if it does.
func (t *table) name(e *entry) {
	if t.idOf != nil {
		if id := t.idOf(e.host); len(id) <= maxID {
			e.id = id
		} else if !e.misnamed {
			e.misnamed = true
			t.log.Warn("a record is left out, since the ID from WithID is too long", "host", e.host, "bytes", len(id), "limit", maxID)
		}
	} else if t.suffix != nil && strings.HasSuffix(e.host, *t.suffix) {
		e.id, e.guessed = strings.TrimSuffix(e.host, *t.suffix), true
	}
}

// due returns the entries that need a handshake, which the caller must start and note.
func (t *table) due(now time.Time, h health) (due []*entry) {
	claims := map[string]int{}
	for _, e := range t.entries {
		claims[e.id]++
	}
	for _, e := range t.entries {
		// An address can pass to another pod between two lookups. That shows in the state of
		// the peer, unless the ID has another address too, or is the node's own.
		doubt := h.doubt(e.id)
		switch named := t.idOf != nil || e.guessed; {
		case e.id == "" && !named:
			doubt = "unknown"
		case doubt == "" && !named && (claims[e.id] > 1 || e.id == t.self):
			doubt = fmt.Sprint(claims[e.id], " addresses")
		}
		if doubt != e.doubt {
			e.doubt, e.pause, e.askAt = doubt, 0, now
		}
		if doubt != "" && e.cancel == nil && !now.Before(e.askAt) && e.addr.IsValid() && e.goneAt.IsZero() {
			e.askAt, due = now, append(due, e)
		}
	}
	return due
}

// note takes in the result of a handshake, and reports whether it differs from the last.
func (t *table) note(f finding) (news bool) {
	e, was := f.entry, f.entry.proof
	e.cancel, e.proof = nil, answered
	switch {
	case f.err != nil:
		e.proof, e.pause = failed, 0
	case f.id == e.id:
		e.guessed, e.pause = false, min(max(2*e.pause, t.interval), slowest*t.interval)
	case t.idOf != nil, e.guessed && t.claimed(f.id): // the name stands, and its address is stale
		e.proof, e.pause = failed, 0
	default:
		e.id, e.guessed, e.pause = f.id, false, 0
	}
	e.askAt = e.askAt.Add(e.pause)
	return e.proof != was
}

func (t *table) claimed(id string) bool {
	for _, e := range t.entries {
		if e.id == id {
			return true
		}
	}
	return false
}

// onlySelf reports whether the name has records, and they all lead to this node.
func (t *table) onlySelf() bool {
	hosts := map[string][]seed.Addr{}
	for _, e := range t.entries {
		var host string // A and AAAA records are all of the one name
		if e.target {
			host = e.host
		}
		if leftOut := t.idOf != nil && e.id == ""; !leftOut {
			hosts[host] = append(hosts[host], seed.Addr{IP: e.addr.Addr(), Self: e.id == t.self, Silent: e.proof == failed})
		}
	}
	for _, addrs := range hosts {
		if !seed.OnlySelf(addrs) {
			return false
		}
	}
	return len(hosts) > 0
}

// settledHosts returns the hosts whose nodes give no cause to doubt their addresses.
func (t *table) settledHosts(h health) map[string]bool {
	settled := map[string]bool{}
	for _, e := range t.entries {
		if e.id != "" && e.addr.IsValid() && h.doubt(e.id) == "" {
			settled[e.host] = true
		}
	}
	return settled
}

// addresses returns the best address of each peer. Of two that are as good, the one that is
// listed stays. A peer with none can still dial this node.
func (t *table) addresses(listed map[string]string) map[string]string {
	last := func(holds bool) int {
		if holds {
			return 1
		}
		return 0
	}
	entries := slices.SortedFunc(maps.Values(t.entries), func(a, b *entry) int {
		return cmp.Or(
			last(!a.addr.IsValid())-last(!b.addr.IsValid()),
			last(!a.goneAt.IsZero())-last(!b.goneAt.IsZero()),
			cmp.Compare(a.proof, b.proof),
			last(listed[a.id] != a.addr.String())-last(listed[b.id] != b.addr.String()),
			a.addr.Compare(b.addr),
		)
	})
	addrs := map[string]string{}
	for _, e := range entries {
		if _, taken := addrs[e.id]; !taken && e.id != "" && e.id != t.self {
			if addrs[e.id] = ""; e.addr.IsValid() {
				addrs[e.id] = e.addr.String()
			}
		}
	}
	return addrs
}
