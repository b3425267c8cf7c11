package request

import (
	"fmt"
	"maps"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// A search finds another way to a node that no schedule will dial. It is the echo
// algorithm: each node passes a Seek on once, and answers when a link has found the
// way or all have failed to. A way that is found leaves a trail.

// maxSeeks bounds the unanswered seeks in one direction of a link.
const maxSeeks = 256

// A seek is a search as one node sees it.
type seek struct {
	wire.Seek
	upstream *link // nil at the node that searches
	pending  int   // links that have not answered
	answered bool
}

// search looks for a way to a node, unless that is being done or just was.
func (m *Machine) search(now proto.Time, to string) {
	if at, ok := m.searchAt[to]; ok && now < at {
		return
	}
	maps.DeleteFunc(m.searchAt, func(_ string, at proto.Time) bool { return at <= now })
	if len(m.searchAt) < maxSeeks {
		m.searchAt[to] = proto.Never
		m.spread(now, &seek{Seek: wire.Seek{ID: m.env.Rand.Uint64(), To: to}})
	}
}

func (m *Machine) onSeek(now proto.Time, l *link, f *wire.Seek) error {
	if l.owedSeeks++; l.owedSeeks > maxSeeks {
		return fmt.Errorf("%w: more than %d open searches", proto.ErrProtocol, maxSeeks)
	}
	switch last := m.links.Get(f.To); {
	case f.To == m.env.ID:
		m.send(l, &wire.Found{ID: f.ID, Way: true})
	case m.leaving || l.State.Refusing || m.seeks[f.ID] != nil:
		m.send(l, &wire.Found{ID: f.ID})
	case last != nil && last != l && !last.State.Avoid():
		m.send(l, &wire.Found{ID: f.ID, Way: true})
	default:
		m.spread(now, &seek{Seek: *f, upstream: l})
	}
	return nil
}

func (m *Machine) spread(now proto.Time, s *seek) {
	for l := range m.links.All() {
		if l != s.upstream && l.State.Drains && !l.State.Avoid() && len(l.seeks) < maxSeeks && len(l.queue) < maxFrames {
			l.seeks[s.ID] = s
			s.pending++
			m.send(l, new(s.Seek))
		}
	}
	if s.pending == 0 {
		m.conclude(now, s, false)
	} else {
		m.seeks[s.ID] = s
	}
}

func (m *Machine) onFound(now proto.Time, l *link, f *wire.Found) {
	s := l.seeks[f.ID]
	if s == nil {
		return
	}
	delete(l.seeks, f.ID)
	if s.pending--; s.pending == 0 {
		delete(m.seeks, s.ID)
	}
	if !s.answered && f.Way {
		m.overlay.NoteTrail(now, s.To, l.Link)
	}
	if !s.answered && (f.Way || s.pending == 0) {
		m.conclude(now, s, f.Way)
	}
}

func (m *Machine) conclude(now proto.Time, s *seek, found bool) {
	s.answered = true
	if s.upstream != nil {
		m.send(s.upstream, &wire.Found{ID: s.ID, Way: found})
		return
	}
	if m.searchAt[s.To] = now + timers.Search; found {
		m.searchAt[s.To] = now + timers.Search/5
	}
	m.searched(now, s.To, found)
}
