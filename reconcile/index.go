package reconcile

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"sync"

	"github.com/earshot-go/earshot/internal/riblt"
)

const (
	// keptSymbols are kept up to date on each write. They decode about 350 changed rows, and
	// a larger difference costs a pass over the index.
	keptSymbols = 1024
	// chunkSize is how many entries are allocated together, and read under one hold of the lock.
	chunkSize = 1024
	// putTogether is how many rows are put under one hold of the lock.
	putTogether = 128
)

// rowID returns a hash of the key in Hi, and one of the key and the version in Lo.
func rowID(key string, version []byte) riblt.ID {
	var room [128]byte
	ofKey := sha256.Sum256(append(room[:0], key...))
	ofRow := sha256.Sum256(append(append(room[:0], ofKey[:]...), version...))
	return riblt.ID{Hi: binary.BigEndian.Uint64(ofKey[:]), Lo: binary.BigEndian.Uint64(ofRow[:])}
}

// A ticket orders reads of the table by when they began. What a read saw does not replace
// what a later one saw, so a slow scan cannot bring back an old version.
type ticket uint64

// An entry is what the index knows of a row. It holds no pointer for the collector to follow.
type entry struct {
	id     riblt.ID
	seen   ticket // 0 if the position is free
	at     uint32 // of the key, in its chunk
	size   uint16 // of the key
	origin origin
	echoes uint8 // see maxEchoes
}

type chunk struct {
	entries []entry
	keys    []byte
	garbage int // bytes of keys that no entry uses
}

func (c *chunk) key(e *entry) []byte { return c.keys[e.at : e.at+uint32(e.size)] }

// compact leaves the keys with no garbage and no spare room.
func (c *chunk) compact() {
	keys := make([]byte, 0, len(c.keys)-c.garbage)
	for i := range c.entries {
		if e := &c.entries[i]; e.seen != 0 {
			e.at, keys = uint32(len(keys)), append(keys, c.key(e)...)
		}
	}
	c.keys, c.garbage = keys, 0
}

// An index has the key and the ID of each row that the table was last seen to have.
//
// A row keeps its position for as long as it exists, and positions are given out in the
// order of the first scan. Bulk transfers go in that order, which suits a database best.
type index struct {
	mu     sync.RWMutex
	chunks []*chunk
	free   []uint32
	slots  slots
	kept   riblt.Sketch
	clock  ticket
	next   uint32 // the position after that of the last row to be looked up
}

func newIndex() *index { return &index{slots: newSlots(), kept: make(riblt.Sketch, keptSymbols)} }

func (x *index) at(position uint32) (*chunk, *entry) {
	c := x.chunks[position/chunkSize]
	return c, &c.entries[position%chunkSize]
}

// ticket is called just before a read of the table.
func (x *index) ticket() ticket {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.clock++
	return x.clock
}

// find tries the next position first. Scans and bulk transfers mostly go in order, and in a
// large index a search of the slots has to wait for memory.
func (x *index) find(key string, hash uint64) (position uint32, found bool) {
	if x.next < x.end() {
		if c, e := x.at(x.next); e.id.Hi == hash && e.seen != 0 && string(c.key(e)) == key {
			return x.next, true
		}
	}
	for position := range x.slots.candidates(hash) {
		if c, e := x.at(position); e.id.Hi == hash && string(c.key(e)) == key {
			return position, true
		}
	}
	return 0, false
}

// put notes that a read saw a row, and reports whether that is news.
func (x *index) put(t ticket, key string, id riblt.ID) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	_, news := x.see(t, key, id)
	return news
}

// putAll puts the rows that were found. If kept is set, they are as another copy sent them.
func (x *index) putAll(t ticket, rows []lookup, kept bool) {
	for some := range slices.Chunk(rows, putTogether) {
		x.mu.Lock()
		for i := range some {
			x.slots.warm(some[i].id.Hi)
		}
		for i := range some {
			if l := &some[i]; l.found {
				if e, _ := x.see(t, l.Key, l.id); kept && e.id == l.id {
					e.origin = copied
				}
			}
		}
		x.mu.Unlock()
	}
}

func (x *index) see(t ticket, key string, id riblt.ID) (e *entry, news bool) {
	position, found := x.find(key, id.Hi)
	if !found {
		position = x.insert(t, key, id)
	}
	x.next = position + 1
	if _, e = x.at(position); !found || e.seen > t {
		return e, !found
	}
	if e.seen = t; e.id == id {
		return e, false
	}
	x.kept.Remove(e.id)
	x.kept.Add(id)
	e.id, e.origin = id, written
	return e, true
}

func (x *index) insert(t ticket, key string, id riblt.ID) (position uint32) {
	position = x.end()
	if n := len(x.free); n > 0 {
		position, x.free = x.free[n-1], x.free[:n-1]
	} else {
		if position%chunkSize == 0 {
			c := &chunk{entries: make([]entry, 0, chunkSize)}
			if position > 0 {
				full := x.chunks[len(x.chunks)-1]
				spare := full.keys
				full.compact()
				c.keys = spare[:0]
			}
			x.chunks = append(x.chunks, c)
		}
		last := x.chunks[len(x.chunks)-1]
		last.entries = append(last.entries, entry{})
	}
	c, e := x.at(position)
	*e = entry{id: id, seen: t, at: uint32(len(c.keys)), size: uint16(len(key))}
	c.keys = append(c.keys, key...)
	x.slots.add(id.Hi, position)
	x.kept.Add(id)
	return position
}

// drop notes that a read did not find a row.
func (x *index) drop(t ticket, key string) {
	hash := rowID(key, nil).Hi
	x.mu.Lock()
	defer x.mu.Unlock()
	if position, found := x.find(key, hash); found {
		x.removeIfOlder(t, position)
	}
}

func (x *index) removeIfOlder(t ticket, position uint32) bool {
	c, e := x.at(position)
	if e.seen == 0 || e.seen >= t {
		return false
	}
	x.slots.remove(e.id.Hi, position)
	x.kept.Remove(e.id)
	x.free, e.seen = append(x.free, position), 0
	if c.garbage += int(e.size); c.garbage > len(c.keys)/4 {
		c.compact()
	}
	return true
}

// sweep follows a whole scan. It removes the rows that have not been seen since that began,
// and reports whether there were any.
func (x *index) sweep(t ticket) (removed bool) {
	for from, end := uint32(0), x.extent(); from < end; from += chunkSize {
		x.mu.Lock()
		for position := from; position < min(from+chunkSize, end); position++ {
			removed = x.removeIfOlder(t, position) || removed
		}
		x.mu.Unlock()
	}
	return removed
}

func (x *index) end() uint32 {
	if len(x.chunks) == 0 {
		return 0
	}
	return uint32((len(x.chunks)-1)*chunkSize + len(x.chunks[len(x.chunks)-1].entries))
}

// extent returns the number of positions, free ones included. It never falls.
func (x *index) extent() uint32 {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.end()
}

func (x *index) digest() riblt.Symbol {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.kept[0]
}

// each visits the rows at count positions, starting at from. Visit must not keep the key,
// or use the index.
func (x *index) each(from, count uint32, visit func(position uint32, id riblt.ID, key []byte)) {
	end := uint32(min(uint64(from)+uint64(count), uint64(x.extent())))
	for position := from; position < end; {
		x.mu.RLock()
		for stop := min(position+chunkSize, end); position < stop; position++ {
			if c, e := x.at(position); e.seen != 0 {
				visit(position, e.id, c.key(e))
			}
		}
		x.mu.RUnlock()
	}
}

// withHash visits the rows whose key has a hash, as each does. There is hardly ever a second.
func (x *index) withHash(hash uint64, visit func(position uint32, id riblt.ID, key []byte)) {
	x.mu.RLock()
	defer x.mu.RUnlock()
	for position := range x.slots.candidates(hash) {
		if c, e := x.at(position); e.id.Hi == hash {
			visit(position, e.id, c.key(e))
		}
	}
}

// keysOf appends the keys that have a hash.
func (x *index) keysOf(keys []string, hash uint64) []string {
	x.withHash(hash, func(_ uint32, _ riblt.ID, key []byte) { keys = append(keys, string(key)) })
	return keys
}

func (x *index) has(id riblt.ID) (found bool) {
	x.withHash(id.Hi, func(_ uint32, ours riblt.ID, _ []byte) { found = found || ours == id })
	return found
}

// sketch returns the first n symbols of a part of the rows.
func (x *index) sketch(part riblt.Part, n int) riblt.Sketch {
	if part.Of <= 1 && n <= keptSymbols {
		x.mu.RLock()
		defer x.mu.RUnlock()
		return slices.Clone(x.kept[:n])
	}
	s := make(riblt.Sketch, n)
	x.each(0, x.extent(), func(_ uint32, id riblt.ID, _ []byte) {
		if part.Has(id) {
			s.Add(id)
		}
	})
	return s
}
