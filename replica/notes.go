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
)

// announce broadcasts writes that have been stored, in as few notes as they fit in.
func (m *Map) announce(ctx context.Context, writes []mapwire.Write) error {
	withheld := false
	for len(writes) > 0 {
		n := fitting(writes, min(m.node.MaxPayload(), maxBatch))
		sent, err := m.broadcast(ctx, writes[:n])
		if err != nil {
			return fmt.Errorf("it is stored here, but was not sent: %w", err)
		}
		writes, withheld = writes[n:], withheld || !sent
	}
	if m.withheld.Store(withheld); withheld {
		m.plan.owe(time.Now(), beacon{urgent: true, withheld: true})
	}
	return nil
}

// fitting returns how many writes go in the next note, which is at least one.
func fitting(writes []mapwire.Write, room int) int {
	room -= 128 // the note's other fields
	for i, w := range writes {
		if room -= 16 + len(w.Key) + len(w.Data) + 19*len(w.Replaces); room < 0 {
			return max(i, 1)
		}
	}
	return len(writes)
}

func noteOf(writes []mapwire.Write, merges bool) *mapwire.Note {
	if w := writes[0]; len(writes) == 1 {
		return &mapwire.Note{Merges: merges, Rows: []mapwire.Row{{Key: w.Key, Data: w.Data}}, Replaces: w.Replaces}
	}
	return &mapwire.Note{Merges: merges, Batch: writes}
}

// broadcast sends one note. It fails only if the node is closed.
func (m *Map) broadcast(ctx context.Context, writes []mapwire.Write) (sent bool, err error) {
	if m.congested.Load() {
		return false, nil
	}
	wait, cancel := context.WithTimeout(ctx, broadcastWait)
	defer cancel()
	note := noteOf(writes, m.table.merge != nil)
	if note.Early = !m.survey.isReady(); len(note.Batch) > 0 {
		note.Beacons, note.Urgent = []mapwire.Summary{m.summary()}, true
	}
	err = m.node.Broadcast(wait, m.channel, mapwire.Marshal(nil, note))
	if errors.Is(err, net.ErrClosed) {
		return false, err
	}
	if err != nil && wait.Err() != nil && ctx.Err() == nil {
		m.congested.Store(true)
	}
	return err == nil, nil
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

// A heard is a write or a beacon that came by broadcast.
type heard struct {
	origin string
	size   int

	key      string
	row      row // nil for a beacon
	replaces []dot

	beacons []mapwire.Summary
	urgent  bool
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

// decode adds what a message holds to a group, unless it is of no use.
func (m *Map) decode(group []heard, message earshot.Message) []heard {
	note, writes, err := decodeNote(message)
	origin := message.Origin
	if err == nil && note.Merges != (m.table.merge != nil) {
		err = errMergeRule
		if len(writes) > 0 || len(note.Beacons) == 0 {
			return group // its beacons are enough to complain of
		}
		m.hint(origin, exists)
	}
	switch {
	case err != nil:
		m.log.Warn("ignoring a broadcast", "origin", origin, "error", err)
	case len(writes) > 0 && writes[0].latest().Dot.Writer == m.table.writer:
		m.plan.wrote(time.Now())
	case len(writes) > 0:
		if note.Early {
			m.hint(origin, exists)
		} else {
			m.hint(origin, hasData)
		}
		return append(group, writes...)
	case len(note.Beacons) > 0 && origin != m.node.ID():
		// A newcomer with nothing has said all that it could if it were asked. One of
		// the first release may have got ready since, and not tell for a long time.
		if b := note.Beacons[0]; b.Ready || b.Sum != (sum{}) || b.State&mapwire.Waiting != 0 || b.Wall == 0 {
			m.hint(origin, hintOf(b))
		}
		return append(group, heard{origin: origin, beacons: note.Beacons, urgent: note.Urgent})
	}
	return group
}

// decodeNote returns a note, and its writes if it has any.
func decodeNote(message earshot.Message) (note mapwire.Note, writes []heard, err error) {
	if err := mapwire.Unmarshal(message.Payload, &note); err != nil {
		return note, nil, err
	}
	sent := note.Batch
	if len(note.Rows) > 0 {
		sent = []mapwire.Write{{Key: note.Rows[0].Key, Data: note.Rows[0].Data, Replaces: note.Replaces}}
	}
	writes = make([]heard, len(sent))
	for i, w := range sent {
		if slices.ContainsFunc(w.Replaces, func(d dot) bool { return d.Seq == 0 || d.Seq == math.MaxUint64 }) {
			return note, nil, malformed("a version out of range")
		}
		if w.Key == "" {
			return note, nil, malformed("an empty key")
		}
		writes[i] = heard{origin: message.Origin, size: 192 + len(message.Payload)/len(sent), key: w.Key, replaces: w.Replaces}
		if writes[i].row, err = decodeRow(w.Data); err != nil {
			return note, nil, err
		}
	}
	return note, writes, nil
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
	writes = slices.DeleteFunc(writes, func(h heard) bool { return len(h.replaces) == 0 && t.seen(h.latest().Dot) })
	keys := make([]string, len(writes))
	for i, h := range writes {
		keys[i] = h.key
	}
	return t.update(ctx, keys, func(b *batch) (err error) {
		for i, h := range writes {
			if failed := b.hear(keys[i], h.row, h.replaces); err == nil {
				err = failed
			}
		}
		return err
	})
}
