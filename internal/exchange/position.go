package exchange

import (
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/rounds"
	"github.com/earshot-go/earshot/internal/wire"
)

// maxPositions bounds the positions of all series: about 16 MiB.
const maxPositions = 1 << 18

// A position is the highest round of a name that an origin has started.
//
// A payload that comes unasked shows it, and every later one will follow, so a
// node that has followed all along knows it at no cost. One that followed too
// late is told once, when it fetches a payload that is not there.
type position struct {
	round   uint64
	heardAt uint64 // it is valid until the origin's next NodeInfo, which may follow a restart
	sentAt  uint64 // links that followed before this know it
}

// position returns where an origin is, if that is known.
func (m *Machine) position(se *series, o *origin) (position, bool) {
	if o == m.self {
		return position{round: m.store.own.Current(se.name), sentAt: se.sentAt}, m.store.own.Latest(se.name) != nil
	}
	p := se.positions[o.key]
	return p, o.fresh && p.heardAt > o.infoAt
}

// notePosition takes in a round that an origin has started. With passedOn, the
// links that follow it are about to get its payload for that round.
func (m *Machine) notePosition(l *link, se *series, o *origin, round uint64, passedOn bool) {
	if l != o.parent || !o.fresh {
		return
	}
	if p, known := m.position(se, o); !known || round > p.round {
		p = position{round: round, heardAt: m.stamp()}
		if passedOn {
			p.sentAt = p.heardAt
		}
		m.store.setPosition(se, o.key, p)
	}
}

func (s *store) setPosition(se *series, node wire.Key, p position) {
	if _, ok := se.positions[node]; !ok {
		if s.positions == maxPositions {
			for _, other := range s.series {
				other.positions = nil
			}
			s.positions = 0
		}
		if s.positions++; se.positions == nil {
			se.positions = map[wire.Key]position{}
		}
	}
	se.positions[node] = p
}

// noteServed records that a link has this node's position from a fetched payload.
func (m *Machine) noteServed(l *link, se *series) {
	if l.follows[m.self.key] < se.sentAt {
		return
	}
	if se.servedAt == nil || len(se.servedAt) > m.links.Len() { // the rest are gone
		se.servedAt = map[wire.Key]uint64{}
	}
	se.servedAt[l.Key] = m.stamp()
}

// tellPosition tells where an origin is to the links that follow it and cannot know.
func (m *Machine) tellPosition(se *series, o *origin) {
	p, known := m.position(se, o)
	if !known {
		return
	}
	for _, l := range o.children {
		toldAt := p.sentAt
		if o == m.self {
			toldAt = max(toldAt, se.servedAt[l.Key])
		}
		if toldAt < max(l.follows[o.key], o.infoAt) && m.takes(l) {
			frame := batchFor(l, rounds.At(se.name, 0), 0,
				func(frame *wire.Positions) bool { return frame.Name == se.name },
				func() *wire.Positions { return &wire.Positions{Name: se.name} })
			frame.Positions = append(frame.Positions, wire.Position{Node: o.key, Round: p.round})
			m.wakeSoon(l)
		}
	}
	if p.sentAt = m.stamp(); o == m.self {
		se.sentAt, se.servedAt = p.sentAt, nil
	} else {
		se.positions[o.key] = p
	}
}

func (m *Machine) onPositions(l *link, frame *wire.Positions) {
	if len(frame.Positions) == 0 {
		return
	}
	se := m.store.series[frame.Name]
	if se == nil { // a series lasts only while it has a round
		r := m.round(rounds.At(frame.Name, frame.Positions[0].Round))
		se = r.series
		defer m.trim(r)
	}
	for _, p := range frame.Positions {
		if o := m.origins[p.Node]; o != nil && o != m.self {
			m.notePosition(l, se, o, p.Round, false)
			m.tellPosition(se, o)
		}
	}
}

// noteReached adds to an outcome the round that a missing peer has reached.
func (c *Call) noteReached(out *proto.Outcome, peer awaited) {
	if current, gone := c.gone[peer.key]; gone {
		out.NoteReached(peer.id, current)
	}
	if c.round != nil {
		if p, known := c.m.position(c.round.series, c.missing[peer.key]); known {
			out.NoteReached(peer.id, p.round)
		}
	}
}
