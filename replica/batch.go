package replica

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

// A batch is changes to a table that are stored together. Its methods are the
// rules by which replicas converge, and all keep one thing true: a version in a
// replica's history is either held, or was superseded.
type batch struct {
	table   *table
	loaded  map[string]stored // for the update that is running
	edits   []edit
	places  map[string]int // in edits, by key
	history history        // the writes newly seen, in any order until settleHistory

	// What the table's fields become. A batch that fails uses up no sequence number.
	seq    uint64
	runs   int
	header mapwire.Header
	record []byte
}

type edit struct {
	key    string
	before stored
	after  row
	lost   *damage // set while after is unknown, because before cannot be read
	item   item    // of after
}

// open returns a key as the batch has it so far. Its row must not be altered.
func (b *batch) open(key string) edit {
	if place, ok := b.places[key]; ok {
		return b.edits[place]
	}
	t, e := b.table, edit{key: key}
	it := t.index.get(key)
	if it.key == "" {
		return e
	}
	if e.before = b.loaded[key]; e.before.item != it {
		e.before = t.read(key)
	}
	if e.after = e.before.row; e.before.err != nil {
		e.before.item = it
		e.lost = t.damageOf(e.before)
	}
	return e
}

// replace gives an opened key a new row, and reports whether that differs.
func (b *batch) replace(e edit, next row) (changed bool) {
	if e.lost == nil && slices.EqualFunc(next, e.after, sameDot) {
		return false
	}
	for _, v := range e.after {
		if !next.holds(v.Dot) {
			b.see(v.Dot)
		}
	}
	if e.lost != nil {
		for _, d := range e.lost.dots {
			if !next.holds(d) {
				b.see(d)
			}
		}
	}
	e.after, e.lost = next, nil
	if place, ok := b.places[e.key]; ok {
		b.edits[place] = e
	} else {
		b.places[e.key], b.edits = len(b.edits), append(b.edits, e)
	}
	return true
}

func (b *batch) see(d dot) {
	if b.table.history.has(d) {
		return
	}
	if rs := b.history[d.Writer]; len(rs) > 0 && rs[len(rs)-1].Last == d.Seq-1 {
		rs[len(rs)-1].Last++
	} else {
		b.history[d.Writer] = append(rs, mapwire.Run{First: d.Seq, Last: d.Seq})
	}
}

func (b *batch) seen(d dot) bool {
	return b.table.history.has(d) ||
		slices.ContainsFunc(b.history[d.Writer], func(r mapwire.Run) bool { return r.First <= d.Seq && d.Seq <= r.Last })
}

// write makes a local write, and returns what tells others of it. It
// replaces a row that cannot be read, unless it would have to merge with it.
func (b *batch) write(key string, v version) (mapwire.Write, error) {
	t, e := b.table, b.open(key)
	old, w := e.after, mapwire.Write{Key: key}
	t.timeMu.Lock()
	v.Stamp = t.clock.next()
	t.timeMu.Unlock()
	if len(old) > 0 {
		latest := old[len(old)-1].Stamp
		if latest == math.MaxUint64 {
			return w, errors.New("its stamp cannot be beaten")
		}
		v.Stamp = max(v.Stamp, latest+1)
	}
	var next row
	if t.merge != nil && !v.Deleted {
		if e.lost != nil {
			return w, e.before.err
		}
		var err error
		if v.Value, err = append(slices.Clip(old), v).value(key, t.merge); err != nil {
			return w, err
		}
		if len(v.Value) > MaxValue {
			return w, fmt.Errorf("%w: the merged value has %d bytes, and the limit is %d", earshot.ErrTooLarge, len(v.Value), MaxValue)
		}
		w.Replaces = old.live().dots()
		// The tombstone stays, to beat older writes that are still on their way.
		next = slices.Clip(old[:len(old)-len(old.live())])
	}
	b.seq++
	v.Dot = dot{Writer: t.writer, Seq: b.seq}
	b.see(v.Dot)
	next = append(next, v)
	w.Data = next.encode()
	b.replace(e, next)
	return w, nil
}

// Evidence says which versions another replica has dropped, of those that its row lacks.
type evidence struct {
	history  history // its whole history, in a pull
	replaces []dot   // what its write replaced, in a broadcast
}

func (e evidence) superseded(d dot) bool { return e.history.has(d) || slices.Contains(e.replaces, d) }

// join combines a key's row with another replica's. Its only error is an unreadError.
func (b *batch) join(key string, theirs row, source evidence) (changed bool, err error) {
	t := b.table
	if len(theirs) > 0 {
		t.timeMu.Lock()
		t.clock.observe(theirs[len(theirs)-1].Stamp)
		t.timeMu.Unlock()
	}
	e := b.open(key)
	ours := e.after
	news := func(v version) bool { return !ours.holds(v.Dot) && !b.seen(v.Dot) }
	if e.lost != nil {
		var ok bool
		if ours, ok = e.lost.standIn(e.before.item, theirs, source, t.merge != nil); !ok {
			if slices.ContainsFunc(theirs, news) {
				return false, unreadError{e.before.err}
			}
			return false, nil
		}
	}
	next := make(row, 0, len(ours)+len(theirs))
	for _, v := range ours {
		if theirs.holds(v.Dot) || !source.superseded(v.Dot) {
			next = append(next, v)
		}
	}
	for _, v := range theirs {
		if news(v) {
			next = append(next, v)
		}
	}
	return b.replace(e, next.settle(t.merge != nil)), nil
}

// hear applies a write that was broadcast.
func (b *batch) hear(key string, theirs row, replaces []dot) error {
	if _, err := b.join(key, theirs, evidence{replaces: replaces}); err != nil {
		return err
	}
	for _, v := range theirs {
		b.see(v.Dot)
	}
	for _, d := range replaces {
		b.see(d)
	}
	return nil
}

// adopt takes on another replica's history. That is only right once every row
// that it held has been joined.
func (b *batch) adopt(h history) {
	for writer, rs := range h {
		if !slices.Equal(rs, b.table.history[writer]) {
			b.history[writer] = append(b.history[writer], rs...)
		}
	}
}
