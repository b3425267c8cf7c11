package request

import (
	"fmt"
	"maps"
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// A search costs a frame each way on every link, so a node paces its own. The nodes that it
// wants meanwhile share the next one.

// maxTargets bounds the nodes that are sought, or just were.
const maxTargets = 2 * maxHeld

// searches is what a node keeps from one search to the next.
type searches struct {
	targets map[string]*target
	queue   []string   // the targets that wait for a search, oldest first
	at      proto.Time // when the next one starts
	paidAt  proto.Time // when the pace will have caught up with those so far
	sweepAt proto.Time

	seen      seen
	busyUntil proto.Time // the end of the backlog that others' searches have added to
	settledAt proto.Time // until then, a link has lately opened or ended
}

// A target is a node that requests wait for.
type target struct {
	queued    bool
	draining  bool // it is a peer whose route drains, and which the schedule will dial
	wantedAt  proto.Time
	nextAt    proto.Time // when it may be sought again
	giveUpAt  proto.Time // from when a search that is in doubt is believed; 0 until one has failed
	lostUntil proto.Time
	left      bool // the last search learned that it has shut down
}

// lost returns why a search has just failed to find a node, or "" if none has.
func (m *Machine) lost(now proto.Time, id string) string {
	switch t := m.searches.targets[id]; {
	case t == nil || now >= t.lostUntil:
		return ""
	case t.left:
		return fmt.Sprintf("%q has left", id)
	default:
		return fmt.Sprintf("%q searched, and found no route", m.env.ID)
	}
}

// want asks for a search for a node. A request that waits does so at each try.
func (m *Machine) want(now proto.Time, id string, draining bool) {
	s := &m.searches
	if now >= s.sweepAt {
		s.sweepAt = now + timers.Lost
		maps.DeleteFunc(s.targets, func(_ string, t *target) bool {
			return !t.queued && now >= max(t.nextAt, t.wantedAt+timers.Lost)
		})
	}
	t := s.targets[id]
	if t == nil {
		if len(s.targets) >= maxTargets {
			return
		}
		t = new(target)
		s.targets[id] = t
	}
	if t.wantedAt, t.draining = now, t.draining || draining; !t.queued && now >= t.nextAt {
		t.queued, s.queue = true, append(s.queue, id)
		s.plan(now)
	}
}

func (s *searches) plan(now proto.Time) {
	if s.at = proto.Never; len(s.queue) > 0 {
		s.at = max(now, s.paidAt-timers.SearchBurst)
	}
}

// startSearches starts as many as the pace allows.
func (m *Machine) startSearches(now proto.Time) {
	for s := &m.searches; now >= s.at; s.plan(now) {
		if nodes := s.take(now); len(nodes) > 0 {
			s.paidAt = max(s.paidAt, now) + timers.Search
			next := &seek{id: m.env.Rand.Uint64(), missing: nodes}
			s.seen.add(next.id)
			m.spread(now, next)
		}
	}
}

// take returns the targets of the next search. It leaves out those whose callers have gone.
func (s *searches) take(now proto.Time) (nodes []string) {
	for size := 0; len(s.queue) > 0 && len(nodes) < wire.MaxSought && size+len(s.queue[0]) <= maxSeekBytes; s.queue = s.queue[1:] {
		id := s.queue[0]
		t := s.targets[id]
		if t.queued = false; now-t.wantedAt < timers.Lost {
			nodes, size, t.nextAt = append(nodes, id), size+len(id), now+timers.SearchStuck
		}
	}
	return nodes
}

// reached takes the news that a search of this node's has found some nodes.
func (m *Machine) reached(now proto.Time, nodes []string) {
	for _, id := range nodes {
		if t := m.searches.targets[id]; t != nil {
			t.nextAt, t.giveUpAt, t.lostUntil = now+timers.Search, 0, 0
		}
	}
	m.retryFor(now, nodes)
}

// answered takes the news that a node has answered a request, whatever a search found before.
func (m *Machine) answered(now proto.Time, id string) {
	if t := m.searches.targets[id]; t != nil && now < t.lostUntil {
		t.nextAt, t.lostUntil = now, 0
	}
}

// searched takes the end of one of this node's searches.
func (m *Machine) searched(now proto.Time, ended *seek) {
	s := &m.searches
	if len(ended.missing) == 0 {
		s.paidAt -= timers.Search
		s.plan(now)
		return
	}
	pause := max(timers.Lost, s.busyUntil-now)
	// A node that has peers and no link may have just started.
	unsure := ended.unsure || m.links.Len() == 0 && m.overlay.Routes.Len() > 0
	for _, id := range ended.missing {
		t, key := s.targets[id], wire.KeyOf(id)
		if t == nil {
			continue
		}
		if t.giveUpAt == 0 {
			if t.giveUpAt = now + timers.Unsure; t.draining {
				t.giveUpAt += timers.DetourDial
			}
		}
		t.left = slices.Contains(ended.left, id)
		// The schedule is dialling a peer that it has not found to be down.
		gone := t.left || m.overlay.Reach(key).Down
		if !gone && now < t.giveUpAt && (unsure || m.overlay.IsPeer(key)) {
			t.nextAt = min(now+pause/4, t.giveUpAt)
		} else {
			t.nextAt, t.lostUntil, t.giveUpAt, t.draining = now+pause, now+pause, 0, false
		}
	}
	m.retryFor(now, ended.missing)
}
