package request

import (
	"fmt"
	"maps"
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// A search finds ways to nodes that no route leads to. It is the echo algorithm: each node
// passes a Seek on once, reports each way as soon as a link has found it, and ends when it
// has them all or every link has answered. Only a node itself says that it has been found,
// so a way is never stale. It leaves a trail.
//
// A released node knows no Seek. It is sent a request for each node instead, for a service
// that cannot exist. If it has a way, the node's refusal comes back.

const (
	// maxSeeks bounds the unanswered seeks in one direction of a link.
	maxSeeks = 256
	// maxSeekBytes bounds the IDs in one seek.
	maxSeekBytes = 4 << 10
	// maxSeen is how many seeks are remembered, in each of two generations.
	maxSeen = 2048
	// maxProbes is how many requests a link may have open and still be probed.
	maxProbes    = maxOpen / 4
	probeService = ""
)

// A seek is a search as one node sees it.
type seek struct {
	id       uint64
	missing  []string
	left     []string // those that have shut down
	upstream *link    // nil at the node that searches
	pending  int      // branches that are waited for
	unsure   bool
	ended    bool
}

// A branch is the part of a search that has gone over one link.
type branch struct {
	*seek
	probes int  // that have not come back
	closed bool // it is not waited for
}

// seen has the IDs of the latest seeks, since a copy may come after its search has ended.
type seen struct{ fresh, stale map[uint64]bool }

// add reports whether the ID is new.
func (s *seen) add(id uint64) bool {
	if s.fresh[id] || s.stale[id] {
		return false
	}
	if s.fresh == nil || len(s.fresh) >= maxSeen {
		s.fresh, s.stale = make(map[uint64]bool), s.fresh
	}
	s.fresh[id] = true
	return true
}

func (m *Machine) onSeek(now proto.Time, l *link, f *wire.Seek) error {
	if l.owedSeeks++; l.owedSeeks > maxSeeks {
		return fmt.Errorf("%w: more than %d open searches", proto.ErrProtocol, maxSeeks)
	}
	s, size := &seek{id: f.ID, missing: append([]string{f.To}, f.Also...), upstream: l}, 0
	for _, id := range s.missing {
		size += len(id)
	}
	if size > maxSeekBytes {
		return fmt.Errorf("%w: a search for %d bytes of IDs", proto.ErrProtocol, size)
	}
	if !m.searches.seen.add(f.ID) {
		m.send(l, &wire.Found{ID: f.ID})
		return nil
	}
	m.searches.busyUntil = min(max(m.searches.busyUntil, now)+timers.SearchLoad, now+timers.LongestLost)
	m.found(now, s, nil, []string{m.env.ID})
	switch {
	case s.ended:
	case m.leaving || l.State.Refusing:
		s.unsure = true
		m.conclude(now, s)
	default:
		m.spread(now, s)
	}
	return nil
}

func (m *Machine) spread(now proto.Time, s *seek) {
	s.unsure = now < m.searches.settledAt
	for _, id := range s.missing {
		if l := m.links.Get(id); l != nil && l.State.PeerLeaving || l == nil && m.trails.Find(now, id).Left {
			s.left = append(s.left, id)
		}
	}
	frame := wire.Seek{ID: s.id, To: s.missing[0], Also: slices.Clone(s.missing[1:])}
	for l := range m.links.All() {
		if l == s.upstream {
			continue
		}
		if l.State.Avoid() || l.Stalled() || l.seeks[s.id] != nil || len(l.seeks) >= maxSeeks || len(l.queue) >= maxFrames ||
			!l.State.Drains && len(l.out)+len(s.missing) > maxProbes {
			s.unsure = true
			continue
		}
		b := &branch{seek: s}
		l.seeks[s.id] = b
		if s.pending++; l.State.Drains {
			m.send(l, new(frame))
		} else {
			m.probe(now, l, b)
		}
	}
	if s.pending == 0 {
		m.conclude(now, s)
	}
}

// probe asks a released peer for each node that is missing.
func (m *Machine) probe(now proto.Time, l *link, b *branch) {
	b.unsure, b.probes = true, len(b.missing)
	for _, to := range b.missing {
		c := &call{id: m.env.Rand.Uint64(), from: m.env.ID, to: to, probes: b}
		m.pass(now, l, c, wire.Request{ID: c.id, From: c.from, To: to, Service: probeService, Hops: maxHops, Kept: true})
	}
}

func (m *Machine) probed(now proto.Time, l *link, c *call, way bool) {
	c.probes.probes--
	f := &wire.Found{ID: c.probes.id, More: c.probes.probes > 0}
	if way {
		f.Some = []string{c.to}
	}
	m.onFound(now, l, f)
}

func (m *Machine) onFound(now proto.Time, l *link, f *wire.Found) {
	b := l.seeks[f.ID]
	if b == nil {
		return
	}
	if f.Way {
		m.found(now, b.seek, l, slices.Clone(b.missing))
	} else {
		m.found(now, b.seek, l, f.Some)
	}
	for _, id := range f.Left {
		if slices.Contains(b.missing, id) && !slices.Contains(b.left, id) {
			b.left = append(b.left, id)
		}
	}
	if !f.More {
		delete(l.seeks, f.ID)
		m.closeBranch(now, b, f.Unsure)
	}
}

// searchWithout has the searches stop waiting for a link.
func (m *Machine) searchWithout(now proto.Time, l *link) {
	for _, id := range slices.Sorted(maps.Keys(l.seeks)) {
		m.closeBranch(now, l.seeks[id], true)
	}
}

func (m *Machine) closeBranch(now proto.Time, b *branch, unsure bool) {
	if b.closed {
		return
	}
	b.closed, b.unsure = true, b.unsure || unsure
	if b.pending--; b.pending == 0 && !b.ended {
		m.conclude(now, b.seek)
	}
}

// found takes the news that a link leads to some nodes, or with no link that this is one.
func (m *Machine) found(now proto.Time, s *seek, l *link, nodes []string) {
	if s.ended || len(nodes) == 0 {
		return
	}
	var news []string
	s.missing = slices.DeleteFunc(s.missing, func(id string) bool {
		if !slices.Contains(nodes, id) {
			return false
		}
		if news = append(news, id); l != nil {
			m.overlay.NoteTrail(now, id, l.Link)
		}
		return true
	})
	switch {
	case len(news) == 0:
		return
	case s.upstream == nil:
		m.reached(now, news)
	case len(s.missing) > 0:
		report := m.report(s)
		report.Some = append(report.Some, news...)
	}
	if len(s.missing) == 0 {
		m.conclude(now, s)
	}
}

// report returns the answer that waits for the upstream link, so that a search has one at most.
func (m *Machine) report(s *seek) *wire.Found {
	f := s.upstream.reports[s.id]
	if f == nil {
		f = &wire.Found{ID: s.id, More: true}
		s.upstream.reports[s.id] = f
		m.send(s.upstream, f)
	}
	return f
}

func (m *Machine) conclude(now proto.Time, s *seek) {
	if s.ended = true; s.upstream == nil {
		m.searched(now, s)
		return
	}
	f := m.report(s)
	if f.More, f.Way = false, len(s.missing) == 0; !f.Way {
		f.Unsure, f.Left = s.unsure, slices.Clone(s.left)
	}
}
