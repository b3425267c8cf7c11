package reconcile

import (
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/earshot-go/earshot/internal/chans"
	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

const (
	// maxQueued bounds the bytes of the keys that wait to be spread, each with keyOverhead, and
	// again those of the rows that wait to be merged.
	maxQueued   = 16 << 20
	keyOverhead = 64
	// noteSize is about the most bytes of rows in one broadcast, unless one row has more.
	noteSize = 256 << 10
	// noteOverhead is more than a note takes beside its rows.
	noteOverhead = 320
	// failurePause follows a batch of which every row failed.
	failurePause = 250 * time.Millisecond
)

// Changed spreads the rows with these keys now, ahead of the next scan. Call it once the
// write is committed, so that Get returns it.
//
// It never waits, and may be called from the table's own methods: a row that Merge has taken
// from another copy is not sent again. Calling it is optional. A write that it is not told of,
// or has no room for, is found by a scan.
func (s *Syncer) Changed(keys ...string) {
	if s != nil && s.node != nil && s.life.Err() == nil && !s.outbox.add(keys) {
		s.scanner.soon()
	}
}

// An outbox has the keys that wait to be spread, each once, oldest first.
type outbox struct {
	wake chan struct{}

	mu     sync.Mutex
	keys   []string
	queued map[string]bool
	bytes  int
}

func (o *outbox) add(keys []string) (all bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	defer chans.Signal(o.wake)
	if o.queued == nil {
		o.queued = make(map[string]bool)
	}
	for _, key := range keys {
		if o.queued[key] {
			continue
		}
		if o.bytes+len(key)+keyOverhead > maxQueued {
			return false
		}
		key = strings.Clone(key)
		o.keys, o.queued[key], o.bytes = append(o.keys, key), true, o.bytes+len(key)+keyOverhead
	}
	return true
}

func (o *outbox) take(n int) []string {
	o.mu.Lock()
	defer o.mu.Unlock()
	keys := o.keys[:min(n, len(o.keys))]
	for _, key := range keys {
		delete(o.queued, key)
		o.bytes -= len(key) + keyOverhead
	}
	if o.keys = o.keys[len(keys):]; len(o.keys) == 0 {
		o.keys, o.queued = nil, nil
	}
	return keys
}

// spread reads the rows that Changed was told of, and broadcasts them.
func (s *Syncer) spread() {
	for s.life.Err() == nil {
		keys := s.outbox.take(s.access.rowsIn(noteSize))
		if len(keys) == 0 {
			waitFor(s.life, s.outbox.wake, forever)
		}
		s.access.merging.await(s.life, keys)
		for len(keys) > 0 {
			rows, err := s.access.read(s.life, keys, noteSize)
			if err != nil {
				return
			}
			keys = keys[len(rows):]
			if !s.send(rows) {
				s.beacons.urge()
			}
			s.pauseIfAllFailed(rows)
		}
	}
}

func (s *Syncer) pauseIfAllFailed(rows []lookup) {
	if len(rows) > 0 && !slices.ContainsFunc(rows, func(l lookup) bool { return l.err == nil }) {
		waitFor(s.life, nil, failurePause)
	}
}

// send broadcasts rows, and reports whether none is left for other copies to fetch.
func (s *Syncer) send(rows []lookup) (all bool) {
	wanted := s.beacons.audible() && s.copies.count() > 0
	room := s.node.MaxPayload() - noteOverhead
	var (
		note  tablewire.Note
		bytes int
	)
	all = true
	flush := func() {
		if len(note.Rows) > 0 {
			s.suspects.flowing()
			all = s.broadcast(&note) && all
		}
		note.Rows, bytes = nil, 0
	}
	for _, l := range rows {
		f := checkSize(l.Row)
		switch {
		case l.err != nil:
			s.scanner.soon()
		case f != nil:
			s.report.fail(f)
		case !l.found || !wanted || l.size() > room:
			all = false
		default:
			if broadcast, known := s.index.admit(l); !broadcast {
				all = all && known
				continue
			}
			if bytes+l.size() > min(room, noteSize) {
				flush()
			}
			note.Rows, bytes = append(note.Rows, tablewire.Row(l.Row)), bytes+l.size()
		}
	}
	flush()
	return all
}

// An inbox has the rows of other copies' broadcasts that wait to be merged, oldest first.
type inbox struct {
	wake chan struct{}

	mu    sync.Mutex
	rows  []arrival
	bytes int
}

type arrival struct {
	from string
	Row
}

func (in *inbox) add(from string, rows []tablewire.Row) (all bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	defer chans.Signal(in.wake)
	for _, r := range rows {
		if in.bytes >= maxQueued {
			return false
		}
		in.rows, in.bytes = append(in.rows, arrival{from, Row(r)}), in.bytes+Row(r).size()+keyOverhead
	}
	return true
}

// take returns rows with distinct keys. Of those that one copy sent for a key, the last will do.
func (in *inbox) take() (rows []arrival) {
	in.mu.Lock()
	defer in.mu.Unlock()
	places, bytes := make(map[string]int), 0
	for len(in.rows) > 0 && len(rows) < tablewire.MaxRows && bytes < maxRead {
		next := in.rows[0]
		if i, again := places[next.Key]; !again {
			places[next.Key], rows, bytes = len(rows), append(rows, next), bytes+next.size()
		} else if rows[i].from == next.from {
			rows[i], bytes = next, bytes+next.size()-rows[i].size()
		} else {
			break
		}
		in.rows[0], in.rows, in.bytes = arrival{}, in.rows[1:], in.bytes-next.size()-keyOverhead
	}
	return rows
}

// absorb merges the rows that other copies broadcast. Any that fails is left to a comparison.
func (s *Syncer) absorb() {
	for s.life.Err() == nil {
		arrivals := s.inbox.take()
		if len(arrivals) == 0 {
			waitFor(s.life, s.inbox.wake, forever)
		}
		var rows []Row
		for _, a := range arrivals {
			if !s.index.has(rowID(a.Key, a.Version)) {
				rows = append(rows, a.Row)
			}
		}
		results, err := s.access.merge(s.life, rows)
		if err != nil {
			return
		}
		if slices.ContainsFunc(results, func(l lookup) bool { return l.err != nil }) {
			s.suspects.doubt()
		}
		s.pauseIfAllFailed(results)
	}
}
