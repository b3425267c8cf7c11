package replica

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

const (
	// broadcastWait is how long a write waits for room before it is left to repair.
	broadcastWait = time.Second
	// noteBacklog bounds the broadcasts that wait to share a batch.
	noteBacklog = 256
	// maxHeld bounds the bytes of the writes that wait for a first copy.
	maxHeld = 64 << 20
	// copyPatience is how long they wait for one that was cut short to go on.
	copyPatience = time.Minute
)

// announce broadcasts a write that has been stored.
func (m *Map) announce(ctx context.Context, note *mapwire.Note) error {
	if !m.congested.Load() {
		wait, cancel := context.WithTimeout(ctx, broadcastWait)
		defer cancel()
		note.Early = !m.survey.isReady()
		err := m.node.Broadcast(wait, m.channel, mapwire.Marshal(nil, note))
		if err == nil {
			return nil
		}
		if errors.Is(err, net.ErrClosed) {
			return fmt.Errorf("it is stored here, but was not sent: %w", err)
		}
		if wait.Err() != nil && ctx.Err() == nil {
			m.congested.Store(true)
		}
	}
	m.plan.owe(time.Now(), beacon{urgent: true})
	return nil
}

// listen reads the map's topic.
func (m *Map) listen(sub *earshot.Subscription, notes chan<- earshot.Message) {
	for m.life.Err() == nil {
		message, err := sub.Next(m.life)
		if gap, ok := errors.AsType[*earshot.GapError](err); ok {
			if m.plan.missed(); gap.Origin != "" {
				m.hint(gap.Origin, exists)
			}
			continue
		}
		if err != nil {
			return
		}
		select {
		case notes <- message:
		case <-m.life.Done():
		}
	}
}

func (m *Map) hint(id string, h hint) {
	if !m.survey.isReady() && id != m.node.ID() {
		m.survey.heard(time.Now(), id, h)
	}
}

// A heard note has been decoded, and its row too if it has one.
type heard struct {
	mapwire.Note
	origin string
	row    row
	size   int
}

// latest returns the version that a write made.
func (h *heard) latest() version { return h.row[len(h.row)-1] }

// applyNotes acts on broadcasts. Those that came during one batch make the next.
func (m *Map) applyNotes(notes <-chan earshot.Message) {
	var held backlog
	for caughtUp := m.survey.caughtUp; ; {
		var (
			group []heard
			retry <-chan time.Time
		)
		if len(held.notes) > 0 {
			retry = time.After(firstPause)
		}
		select {
		case first := <-notes:
			group = m.decode(nil, first)
			for size := len(first.Payload); len(notes) > 0 && size < maxBatch; {
				next := <-notes
				group, size = m.decode(group, next), size+len(next.Payload)+1
			}
		case <-retry:
		case <-m.survey.progress:
			held.review = true
		case <-caughtUp:
			caughtUp = nil
		case <-m.life.Done():
			return
		}
		writes, dropped := held.filter(time.Now(), m.survey, group)
		err := m.store(writes)
		if dropped || err != nil {
			m.plan.missed()
		}
		if err != nil && m.life.Err() == nil {
			m.log.Error("cannot store what other replicas wrote", "error", err)
		}
		m.compare(group)
	}
}

// decode adds a message to a group, unless it is of no use.
func (m *Map) decode(group []heard, message earshot.Message) []heard {
	h, err := decodeNote(message)
	if err == nil && h.Merges != (m.table.merge != nil) {
		err = errMergeRule
		if len(h.Beacons) == 0 {
			return group // its beacons are enough to complain of
		}
		m.hint(h.origin, exists)
	}
	switch {
	case err != nil:
		m.log.Warn("ignoring a broadcast", "origin", message.Origin, "error", err)
	case h.row != nil && h.latest().Dot.Writer == m.table.writer:
		m.plan.wrote(time.Now())
	case h.row != nil:
		if h.Early {
			m.hint(h.origin, exists)
		} else {
			m.hint(h.origin, hasData)
		}
		return append(group, h)
	case len(h.Beacons) > 0 && h.origin != m.node.ID():
		// A newcomer with nothing has said all that it could if it were asked. One of
		// the first release may have got ready since, and not tell for a long time.
		if b := h.Beacons[0]; b.Ready || b.Sum != (sum{}) || b.State&mapwire.Waiting != 0 || b.Wall == 0 {
			m.hint(h.origin, hintOf(b))
		}
		return append(group, h)
	}
	return group
}

func decodeNote(message earshot.Message) (h heard, err error) {
	h.origin, h.size = message.Origin, 128+len(message.Payload)
	if err := mapwire.Unmarshal(message.Payload, &h.Note); err != nil || len(h.Rows) == 0 {
		return h, err
	}
	for _, d := range h.Replaces {
		if d.Seq == 0 || d.Seq == math.MaxUint64 {
			return h, malformed("a version out of range")
		}
	}
	if h.Rows[0].Key == "" {
		return h, malformed("an empty key")
	}
	h.row, err = decodeRow(h.Rows[0].Data)
	return h, err
}

// store applies writes in one batch.
func (m *Map) store(writes []heard) error {
	if len(writes) == 0 {
		return nil
	}
	defer func() { m.plan.wrote(time.Now()) }()
	for _, h := range writes {
		if h.origin != m.node.ID() {
			m.table.noteStamp(h.origin, h.latest().Stamp)
		}
	}
	return m.table.hear(m.life, writes)
}

func (t *table) hear(ctx context.Context, writes []heard) error {
	writes = slices.DeleteFunc(writes, func(h heard) bool { return len(h.Replaces) == 0 && t.seen(h.latest().Dot) })
	keys := make([]string, len(writes))
	for i, h := range writes {
		keys[i] = h.Rows[0].Key
	}
	return t.update(ctx, keys, func(b *batch) (err error) {
		for i, h := range writes {
			if failed := b.hear(keys[i], h.row, h.Replaces); err == nil {
				err = failed
			}
		}
		return err
	})
}

// A backlog holds writes back from a replica that has yet to catch up. A node that
// starts is sent the broadcasts of the last few minutes, and applying those in turn
// would take its readers back through values that were replaced long ago. After a
// copy they change nothing. They are kept in case there is nobody to copy from.
type backlog struct {
	notes  []heard
	bytes  int
	since  time.Time
	review bool // some of the notes may have turned out to be news
	over   bool // nothing is held any more
}

// filter returns the writes to apply now, and whether any had to be dropped.
func (b *backlog) filter(now time.Time, s *survey, group []heard) (writes []heard, dropped bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(b.notes) == 0 {
		b.since = now
	}
	if b.over = b.over || s.isReady() || now.Sub(b.since) >= s.settle && !s.expectsCopy(now); b.over {
		b.review = true
	}
	if b.review {
		group, b.notes, b.bytes, b.review = append(b.notes, group...), nil, 0, false
	}
	for _, h := range group {
		switch {
		case h.row == nil:
		case b.over || s.isNews(h.origin, h.latest().Dot):
			writes = append(writes, h)
		case b.bytes+h.size > maxHeld:
			dropped = true
		default:
			b.notes, b.bytes = append(b.notes, h), b.bytes+h.size
		}
	}
	return writes, dropped
}

// isNews reports whether a write is known to be later than what a copy brings.
func (s *survey) isNews(origin string, d dot) bool {
	c := s.contacts[origin]
	return s.known != nil && !s.known.has(d) || c != nil && c.copiedAs == d.Writer
}

// expectsCopy reports whether a copy is under way, or is likely to begin soon.
func (s *survey) expectsCopy(now time.Time) bool {
	for _, c := range s.contacts {
		if c.wanted && c.failures == 0 || c.asking && !c.asked {
			return true
		}
	}
	return s.copying != "" || s.known != nil && now.Sub(s.lastTry) < copyPatience
}
