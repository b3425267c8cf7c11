package replica

import (
	"encoding/binary"
	"slices"

	"github.com/earshot-go/earshot/internal/riblt"
	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

// A pull sends a sketch of its rows' hashes in a span, and the other replica decodes the
// difference and sends those rows. That costs what differs, however many rows are equal.
// If the sketch is too short, the answer says by how much, and has the span's parts in
// case a longer one is not the best way on.
const (
	// keptSymbols is the length of the sketch of all rows that the index keeps up to date.
	// It decodes about 300 changed rows.
	keptSymbols = 1024
	// maxSketched bounds the rows that any other sketch is made from, since writers wait
	// meanwhile. The answering replica may have more in the span, and allows for that.
	maxSketched = 1 << 16
	// leastSketchRoom is the bytes that a sketch may take on the slowest path. Cutting it
	// up any further would cost several times as many.
	leastSketchRoom = 16 << 10
	// symbolSize is about the bytes of a symbol on the wire.
	symbolSize = 22
)

// sketch returns the first symbols of a span, or false if that means reading over most rows.
func (x *index) sketch(s span, symbols, most int) (riblt.Sketch, bool) {
	sketch := make(riblt.Sketch, symbols)
	if s == (span{}) && symbols <= keptSymbols {
		copy(sketch, x.kept)
		return sketch, true
	}
	if count, _ := x.fingerprint(s); count > most {
		return nil, false
	}
	for p := range x.pieces(s) {
		for _, e := range p.entries() {
			sketch.Add(riblt.IDFrom(e.hash))
		}
	}
	return sketch, true
}

// withHashes returns the items of a span that have any of some hashes, in order.
func (x *index) withHashes(s span, ids []riblt.ID) (found []item) {
	if len(ids) == 0 {
		return nil
	}
	// Nearly every item is passed over on one bit, which is ten times quicker than the map.
	var maybe [1 << 16 / 64]uint64
	wanted := make(map[riblt.ID]bool, len(ids))
	for _, id := range ids {
		top := id.Hi >> 48
		wanted[id] = true
		maybe[top/64] |= 1 << (top % 64)
	}
	isWanted := func(e *entry) bool {
		top := binary.BigEndian.Uint16(e.hash[:])
		return maybe[top/64]&(1<<(top%64)) != 0 && wanted[riblt.IDFrom(e.hash)]
	}
	for it := range x.matching(s, isWanted) {
		if found = append(found, it); len(found) == len(wanted) {
			break
		}
	}
	return found
}

// decode plans the answer to a sketch. It returns the keys whose rows find no room.
func (a *answering) decode(s span, q mapwire.Query, out *bounds) (answer mapwire.Answer, more []string, err error) {
	theirs, err := riblt.Parse(q.Sketch)
	if err != nil {
		return answer, nil, malformed(err.Error())
	}
	ours, ok := a.index.sketch(s, len(theirs), 4*maxSketched)
	if !ok {
		return mapwire.Answer{Parts: a.parts(s, out)}, nil, nil
	}
	difference := riblt.Subtract(theirs, ours)
	lacked, held, ok := difference.Decode()
	if !ok {
		return mapwire.Answer{Parts: a.parts(s, out), Differ: uint32(difference.Estimate()), Next: uint32(difference.Next())}, nil, nil
	}
	answer.Differ = uint32(len(lacked) + len(held))
	items := a.index.withHashes(s, held)
	whole := len(items) == len(held)
	items = slices.DeleteFunc(items, func(it item) bool { return a.omit(it, q, &answer) })
	listed, last := 0, ""
	for _, it := range items {
		listed, last = listed+4+len(it.key)-commonPrefix(last, it.key), it.key
	}
	if !whole || listed > max(a.budget, leastSketchRoom) || len(items) > mapwire.MaxList || len(lacked) > mapwire.MaxList {
		return mapwire.Answer{Parts: a.parts(s, out), Differ: answer.Differ}, nil, nil
	}
	for _, it := range items {
		if len(more) > 0 || !a.include(it) {
			more = append(more, it.key)
		}
	}
	for _, id := range lacked {
		answer.Lacks = id.Append(answer.Lacks)
	}
	a.room -= len(answer.Lacks)
	return answer, more, nil
}

// symbolsFor returns the length of a first sketch of a span in which about so many hashes
// differ, or an unknown number. A long one is not ventured, as differences come in clusters.
func symbolsFor(differ int) int {
	if differ == 0 {
		return riblt.Sample
	}
	return min(riblt.Enough(differ+differ/2), riblt.Sample)
}

// takeSketched takes the answer to a sketch that was decoded, as that to a list of the
// hashes that the peer lacks.
func (p *pull) takeSketched(next []task, t *task, a mapwire.Answer) ([]task, error) {
	if len(a.Lacks)%riblt.IDSize != 0 || a.Resume != "" {
		return nil, malformed("an answer that does not fit a sketch")
	}
	var ids []riblt.ID
	for id := range slices.Chunk(a.Lacks, riblt.IDSize) {
		ids = append(ids, riblt.IDFrom(sum(id)))
	}
	p.table.mu.RLock()
	t.have = p.table.index.withHashes(t.span, ids)
	p.table.mu.RUnlock()
	if len(t.have) < len(ids) && p.table.merge != nil {
		// A row has changed since the sketch, and may still have a version that the peer has
		// dropped. Without a merge function that version has gone here too.
		p.ranges, t.have = true, nil
		return append(next, task{span: t.span}), nil
	}
	var in bounds
	more := make(map[string]bool, len(a.More))
	for _, bound := range a.More {
		key, err := in.decode(bound)
		if err != nil || key == "" || len(key) > MaxKey || !t.contains(key) {
			return nil, malformed("a key outside its range")
		}
		later := taskFor(key)
		later.lack = 1
		next, more[key] = append(next, later), true
	}
	t.have = slices.DeleteFunc(t.have, func(it item) bool { return more[it.key] })
	return next, nil
}

// longer returns a task for a longer sketch, if that is the best way on after one that
// was too short. differing is how many of the span's parts differ.
func (p *pull) longer(t task, a mapwire.Answer, differing int) (task, bool) {
	symbols, theirs := int(min(a.Next, riblt.MaxSymbols)), 0
	for _, part := range a.Parts {
		theirs += int(min(part.Count, maxBatch))
	}
	scattered := t.span != span{} && 2*differing >= len(a.Parts)
	ok := !p.ranges && t.symbols > 0 && symbols > t.symbols && symbols*symbolSize <= max(p.pace.budget(), leastSketchRoom) &&
		(symbols <= keptSymbols || scattered) && !riblt.ListIsCheaper(symbols, min(t.count, theirs))
	differ := int(min(a.Differ, maxBatch))
	return task{span: t.span, symbols: symbols, differ: differ, lack: differ / 2}, ok
}
