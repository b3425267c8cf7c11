package replica

import (
	"bytes"
	"fmt"
	"maps"
	"slices"

	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

// commit stores a group of updates. If the caller of one gives up meanwhile, the
// batch is taken back, and the rest are stored without it.
func (t *table) commit(group []*update) error {
	for {
		if err := t.rollBack(); err != nil {
			return err
		}
		keys := 0
		for _, u := range group {
			keys += len(u.keys)
		}
		b := &batch{table: t, places: make(map[string]int, keys), history: make(history), seq: t.seq}
		if rest := b.run(group); len(rest) < len(group) {
			group = rest
			continue
		}
		b.settleHistory()
		if len(b.edits) == 0 && len(b.history) == 0 && !t.unsaved() {
			return nil
		}
		if err := t.checkOwner(); err != nil {
			return err
		}
		rest := t.commits.wanted(group, false)
		if len(rest) == len(group) {
			if err := t.apply(b); err != nil {
				_ = t.rollBack() // if this fails too, the next commit tries again
				return err
			}
			if rest = t.commits.wanted(group, true); len(rest) == len(group) {
				b.publish()
				return nil
			}
		}
		group = rest
	}
}

// run runs a group of updates, and returns it without those that failed half way and
// must be retracted. If there are any, the batch must not be stored.
func (b *batch) run(group []*update) (rest []*update) {
	rest = make([]*update, 0, len(group))
	for _, u := range group {
		before := b.seq
		b.loaded = u.loaded
		if u.err = u.run(b); u.err == nil || !u.retract || b.seq == before {
			rest = append(rest, u)
		}
	}
	return rest
}

// unsaved reports whether the header lacks a mark, or a lead that the clock has taken.
func (t *table) unsaved() bool {
	t.mu.RLock()
	h := t.header
	t.mu.RUnlock()
	t.timeMu.Lock()
	defer t.timeMu.Unlock()
	return t.marked(^h.Marks) || t.clock.outran(h.Clock, h.Wall)
}

// checkOwner fails if another map has written to the store. A header that has
// rotted, or cannot be read, is no sign of that, and is simply written again.
func (t *table) checkOwner() error {
	record, err := t.storeGet(headerKey)
	if err == nil && !bytes.Equal(record, t.record) && verify(headerKey, record, t.sealed) == nil {
		return errShared
	}
	return nil
}

func (t *table) apply(b *batch) error {
	changes, undo := b.changes()
	t.mu.Lock()
	if t.closed {
		t.mu.Unlock()
		return errClosed
	}
	t.undo = undo
	t.reads.hand(undo)
	t.mu.Unlock()
	return t.storeApply(changes)
}

func (t *table) storeApply(changes []Change) (err error) {
	defer func() {
		if err != nil {
			t.storeErrors.Add(1)
		}
	}()
	defer recovered(&err)
	return t.store.Apply(changes)
}

// rollBack takes back a batch that failed or is not wanted, if the store made it.
func (t *table) rollBack() error {
	if err := t.view(func() {}); err != nil || t.undo == nil {
		return err
	}
	if record, unknown := t.storeGet(headerKey); unknown != nil || !bytes.Equal(record, t.record) {
		changes := make([]Change, 0, len(t.undo))
		for _, key := range slices.Sorted(maps.Keys(t.undo)) {
			if unknown != nil && string(t.undo[key]) == spoiled {
				// The row may still be there, and be read some day.
				return fmt.Errorf("reading the store's header: %v", unknown) //nolint:errorlint // must not match ErrNotFound
			}
			changes = append(changes, Change{key, t.undo[key]})
		}
		if err := t.storeApply(changes); err != nil {
			return err
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.undo = nil
	return nil
}

// settleHistory turns the batch's additions into whole new histories, of only
// the writers that change.
func (b *batch) settleHistory() {
	t := b.table
	b.runs = t.runs
	for writer, more := range b.history {
		old := t.history[writer]
		b.history[writer] = old.union(more)
		b.runs += len(b.history[writer]) - len(old)
	}
	if b.runs > maxRuns {
		all := maps.Clone(t.history)
		maps.Copy(all, b.history)
		for _, oldest := range slices.Sorted(maps.Keys(all)) {
			b.history[oldest] = nil
			if b.runs -= len(all[oldest]); b.runs <= maxRuns {
				break
			}
		}
	}
	maps.DeleteFunc(b.history, func(writer uint64, rs runs) bool { return slices.Equal(rs, t.history[writer]) })
}

// changes returns what to store, and how to take it back.
func (b *batch) changes() (changes []Change, undo map[string][]byte) {
	t := b.table
	size := len(b.edits) + len(b.history) + 1
	changes, undo = make([]Change, 0, size), make(map[string][]byte, size)
	add := func(key string, before, after []byte) {
		changes, undo[key] = append(changes, Change{key, after}), before
	}
	b.header = t.header
	h := &b.header
	for i := range b.edits {
		e := &b.edits[i]
		key, before := rowPrefix+e.key, e.before.record
		if e.before.item.key != "" {
			h.Rows, h.Keys = xor(h.Rows, e.before.item.hash), h.Keys-keySum(e.key)
		}
		record := e.after.record(key)
		if record != nil {
			e.item = newItem(e.key, e.after, len(record))
			h.Rows, h.Keys = xor(h.Rows, e.item.hash), h.Keys+keySum(e.key)
		}
		if e.before.err != nil {
			before = []byte(spoiled)
		}
		add(key, before, record)
	}
	for writer, rs := range b.history {
		old := t.history[writer]
		h.History = xor(h.History, xor(old.hash(writer), rs.hash(writer)))
		add(historyKey(writer), old.record(writer), rs.record(writer))
	}
	t.timeMu.Lock()
	h.Wall = t.clock.tick()
	h.Clock = t.clock.last
	t.timeMu.Unlock()
	h.Marks, h.Serial = b.marks(), h.Serial+1
	b.record = seal(headerKey, mapwire.Marshal(nil, h))
	add(headerKey, t.record, b.record)
	return changes, undo
}

func (b *batch) marks() mapwire.Marks {
	t := b.table
	marks := t.header.Marks&^mapwire.Unsure | mapwire.Marks(t.marks.Load())
	if b.seq > 0 {
		marks |= mapwire.Wrote
	}
	if t.merge != nil && len(b.edits) > 0 {
		marks |= mapwire.Merges
	}
	t.mu.RLock()
	defer t.mu.RUnlock()
	for key, d := range t.damaged {
		if _, mended := b.places[key]; !mended && d.dots == nil {
			return marks | mapwire.Unsure
		}
	}
	return marks
}

// publish brings memory in line with the store.
func (b *batch) publish() {
	t := b.table
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, e := range b.edits {
		if delete(t.damaged, e.key); len(e.after) == 0 {
			t.index.remove(e.key)
			delete(t.several, e.key)
		} else {
			t.put(e.item, e.after)
		}
		if e.item.deletedAt != 0 {
			t.timeMu.Lock()
			t.expiry.note(e.item.deletedAt)
			t.timeMu.Unlock()
		}
		if e.visible() {
			for w := range t.watchers {
				w.changed(e.key, e.before.item.live, e.item.live)
			}
		}
	}
	for writer, rs := range b.history {
		if t.history[writer] = rs; len(rs) == 0 {
			delete(t.history, writer)
		}
	}
	if t.published != nil && len(b.history) > 0 {
		close(t.published)
		t.published = nil
	}
	t.undo, t.seq, t.runs, t.header, t.record = nil, b.seq, b.runs, b.header, b.record
}

// visible reports whether an edit changes its key's value.
func (e *edit) visible() bool {
	if e.before.err != nil {
		return e.before.item.hash != e.item.hash && (e.before.item.live || e.item.live)
	}
	return !slices.EqualFunc(e.before.row.live(), e.after.live(), sameDot)
}
