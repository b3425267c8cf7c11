package replica

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

// sealBytes bounds the records that are held in memory to be given checksums. A
// larger store is scanned again for the rest.
const sealBytes = 64 << 20

// load reads the store. A store that had lost a row but kept its history would
// look to other replicas as if it had deleted the row, so the header's
// fingerprints must match.
func (t *table) load() error {
	record, err := t.store.Get(headerKey)
	if errors.Is(err, ErrNotFound) {
		return t.create()
	} else if err != nil {
		return err
	}
	if err := t.loadHeader(record); err != nil {
		return err
	}
	l := loader{table: t, rotten: make(map[string]row)}
	if err := t.store.Scan(l.visit); err != nil {
		return err
	}
	if err := l.check(); err != nil {
		return err
	}
	if bare(headerKey, record) {
		t.mark(inheritedMarks(t.index.sum != sum{}, len(t.history) > 0))
	}
	if t.marked(mapwire.Wrote) {
		t.earlier = maps.Clone(t.history)
	}
	if !t.sealed {
		t.unsealed = t.sealAll(&l.bare)
	}
	return nil
}

// inheritedMarks returns what must be assumed of a store that has no marks.
func inheritedMarks(rows, history bool) mapwire.Marks {
	switch {
	case history:
		return mapwire.Inherited | mapwire.Wrote
	case rows:
		return mapwire.Partial // a copy brings the history last
	}
	return 0
}

func (t *table) create() error {
	err := t.store.Scan(func(string, []byte) error {
		return fmt.Errorf("%w, or is not a map's: it has records and no header", ErrDamaged)
	})
	if err != nil {
		return err
	}
	t.sealed = true
	t.mark(mapwire.Sealed)
	t.header = mapwire.Header{Format: format, Name: t.name, Marks: mapwire.Sealed}
	t.record = seal(headerKey, mapwire.Marshal(nil, &t.header))
	return t.store.Apply([]Change{{headerKey, t.record}})
}

func (t *table) loadHeader(record []byte) error {
	h := &t.header
	err := errors.Join(mapwire.Unmarshal(record, h), verify(headerKey, record, false))
	switch {
	case h.Format > format:
		return fmt.Errorf("%w: it has format %d, and this release reads %d", ErrNewerFormat, h.Format, format)
	case err != nil:
		return fmt.Errorf("%w: its header: %w", ErrDamaged, err)
	case h.Name != t.name:
		return fmt.Errorf("the store belongs to map %q", h.Name)
	case h.Marks&mapwire.Merges != 0 && t.merge == nil:
		return errMergeStore
	}
	t.record, t.sealed = record, h.Marks&mapwire.Sealed != 0
	t.mark(h.Marks &^ mapwire.Unsure)
	t.clock.observe(t.clock.resumed(h.Clock, h.Wall))
	return nil
}

// A loader builds a table's memory from its records.
type loader struct {
	*table
	keys       uint64
	historySum sum
	rotten     map[string]row // what each row that fails its checksum seems to say, if anything
	bare       sealer
}

func (l *loader) visit(key string, record []byte) error {
	var err error
	switch {
	case key == headerKey:
	case len(key) > 1 && key[:1] == rowPrefix:
		err = l.row(key, record)
	case len(key) > 1 && key[:1] == historyPrefix:
		err = l.writer(key, record)
	default:
		err = errors.New("not a map's record")
	}
	switch {
	case errors.Is(err, errMergeStore):
		return err
	case err != nil:
		return fmt.Errorf("%w: record %q: %w", ErrDamaged, key, err)
	case !l.sealed:
		l.bare.add(key, record)
	}
	return nil
}

func (l *loader) row(storeKey string, record []byte) error {
	key := storeKey[len(rowPrefix):]
	l.keys += keySum(key)
	r, err := decodeRow(record)
	if verify(storeKey, record, l.sealed) != nil {
		for i := range r {
			r[i].Value = nil
		}
		l.rotten[key] = r
		return nil
	}
	if err != nil {
		return err
	}
	if l.merge == nil && len(r.live()) > 1 {
		return errMergeStore
	}
	l.put(newItem(key, r, len(record)), r)
	l.expiry.note(r.deletedAt())
	return nil
}

func (l *loader) writer(key string, record []byte) error {
	var h mapwire.History
	if err := errors.Join(verify(key, record, l.sealed), mapwire.Unmarshal(record, &h)); err != nil {
		return err
	}
	l.history[h.Writer] = h.Runs
	l.historySum = xor(l.historySum, runs(h.Runs).hash(h.Writer))
	l.runs += len(h.Runs)
	return nil
}

// check compares what was read with the header. Rotten rows are let in, to be
// mended, as long as it is certain that no key is missing.
func (l *loader) check() error {
	h := &l.header
	unsure := h.Marks&mapwire.Unsure != 0
	keysMatch := !bare(headerKey, l.record) && h.Keys == l.keys
	rowsMatch := len(l.rotten) == 0 && h.Rows == l.index.sum
	if h.History != l.historySum || !rowsMatch && (!keysMatch || len(l.rotten) == 0 && !unsure) {
		return fmt.Errorf("%w: its records are not the ones that were written", ErrDamaged)
	}
	l.admitRotten(unsure)
	h.Rows, h.Keys = l.index.sum, l.keys
	return nil
}

// admitRotten enters the rotten rows with all that is still known of them. If only
// values have rotted, the header confirms which versions the rows held. Otherwise
// it still gives the hash of a single row.
func (l *loader) admitRotten(unsure bool) {
	missing := xor(l.header.Rows, l.index.sum)
	unexplained := missing
	for key, r := range l.rotten {
		unexplained = xor(unexplained, r.hash(key))
	}
	seen := maps.Clone(l.history)
	for key, r := range l.rotten {
		it := item{key: key, hash: row(nil).hash(key), live: true}
		switch {
		case unsure:
		case unexplained == sum{} && len(r) > 0:
			it = newItem(key, r, 0)
			it.deletedAt, it.live = 0, true // no hash vouches for these
		case len(l.rotten) == 1:
			it.hash = missing
		}
		l.put(it, r)
		l.damaged[key] = &damage{err: damagedRow(key, errChecksum), dots: l.dots(it), seen: seen, stamp: l.clock.last}
	}
}

// A sealer collects records that have no checksum, and gives them one.
type sealer struct {
	changes []Change
	bytes   int
	more    bool // some were left out
}

func (s *sealer) add(key string, record []byte) {
	switch {
	case key == headerKey || !bare(key, record):
	case s.bytes >= sealBytes:
		s.more = true
	default:
		data := append(make([]byte, 0, len(record)+sealSize), record...)
		s.changes = append(s.changes, Change{key, seal(key, data)})
		s.bytes += 64 + len(key) + len(record)
	}
}

// sealAll gives every record a checksum, and last of all says so in the header.
// A checksum changes no fingerprint, so the store is whole after every step.
func (t *table) sealAll(s *sealer) error {
	for {
		for rest := s.changes; len(rest) > 0; {
			n := 0
			for size := 0; n < min(len(rest), maxBatchRows) && size < maxBatch; n++ {
				size += len(rest[n].Value)
			}
			if err := t.store.Apply(slices.Clip(rest[:n])); err != nil {
				return err
			}
			rest = rest[n:]
		}
		if !s.more {
			break
		}
		*s = sealer{}
		err := t.store.Scan(func(key string, record []byte) error {
			s.add(key, record)
			return nil
		})
		if err != nil {
			return err
		}
	}
	t.sealed = true
	t.mark(mapwire.Sealed)
	return t.save(context.Background())
}
