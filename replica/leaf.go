package replica

import (
	"slices"
	"sort"
)

// leafSize trades the cost of moving entries within a leaf against that of
// totalling the leaves.
const leafSize = 256

// A leaf holds neighbouring items of an index, packed: each takes its key's bytes and
// 48 more, and has no pointer for the collector to follow.
type leaf struct {
	keys    []byte // in order, end to end
	entries []entry
	lastAt  int // where the last key starts, kept here to save a search a cache miss
	sum     sum
}

// An entry is an item without its key.
type entry struct {
	hash      sum
	latest    dot
	deletedAt uint64
	keyAt     uint32 // where the key starts in the leaf's keys
	sizeFlags uint32
}

// The top bits of sizeFlags. The size only plans replies, so a larger one may be cut.
const (
	liveFlag    = 1 << 31
	severalFlag = 1 << 30
	sizeMask    = severalFlag - 1
)

func pack(it item, keyAt uint32) entry {
	e := entry{hash: it.hash, latest: it.latest, deletedAt: it.deletedAt, keyAt: keyAt, sizeFlags: min(it.size, sizeMask)}
	if it.live {
		e.sizeFlags |= liveFlag
	}
	if it.several {
		e.sizeFlags |= severalFlag
	}
	return e
}

func (e *entry) unpack(key string) item {
	return item{
		key: key, hash: e.hash, latest: e.latest, deletedAt: e.deletedAt,
		size: e.sizeFlags & sizeMask, live: e.sizeFlags&liveFlag != 0, several: e.sizeFlags&severalFlag != 0,
	}
}

// keyAt returns where the key at a place starts. The place may be the end.
func (l *leaf) keyAt(i int) int {
	if i == len(l.entries) {
		return len(l.keys)
	}
	return int(l.entries[i].keyAt)
}

// key and lastKey return bytes that are valid until the leaf changes.
func (l *leaf) key(i int) []byte { return l.keys[l.keyAt(i):l.keyAt(i+1)] }
func (l *leaf) lastKey() []byte  { return l.keys[l.lastAt:] }

func (l *leaf) item(i int) item { return l.entries[i].unpack(string(l.key(i))) }

// search returns the place of the first key at or after key.
func (l *leaf) search(key string) (i int, found bool) {
	i = sort.Search(len(l.entries), func(i int) bool { return string(l.key(i)) >= key })
	return i, i < len(l.entries) && string(l.key(i)) == key
}

// insert and delete leave the sum to the caller.
func (l *leaf) insert(i int, it item) {
	at := l.keyAt(i)
	l.keys, l.entries = widen(l.keys, at, len(it.key)), widen(l.entries, i, 1)
	copy(l.keys[at:], it.key)
	l.entries[i] = pack(it, uint32(at))
	l.shift(i+1, len(it.key))
}

func (l *leaf) delete(i int) {
	at, end := l.keyAt(i), l.keyAt(i+1)
	l.keys, l.entries = narrow(l.keys, at, end), narrow(l.entries, i, i+1)
	l.shift(i, at-end)
}

// split moves the items from a place on to a new leaf.
func (l *leaf) split(i int) leaf {
	at := l.keyAt(i)
	right := leaf{keys: slices.Clone(l.keys[at:]), entries: slices.Clone(l.entries[i:]), sum: total(l.entries[i:])}
	right.shift(0, -at)
	l.keys, l.entries = narrow(l.keys, at, len(l.keys)), narrow(l.entries, i, len(l.entries))
	l.lastAt, l.sum = l.keyAt(i-1), xor(l.sum, right.sum)
	return right
}

// reserve makes room for a full leaf, so that one which is filled in order is not copied as it grows.
func (l *leaf) reserve(keyBytes int) {
	l.keys, l.entries = slices.Grow(l.keys, keyBytes), slices.Grow(l.entries, leafSize-len(l.entries))
}

// shift notes that the keys from a place on have moved by some bytes.
func (l *leaf) shift(from, by int) {
	moved := l.entries[from:]
	for i := range moved {
		moved[i].keyAt += uint32(by)
	}
	l.lastAt = l.keyAt(max(len(l.entries)-1, 0))
}

// widen opens a gap of n elements. It grows a slice only to the allocator's next size,
// where append would leave up to half of it unused.
func widen[T byte | entry](s []T, at, n int) []T {
	wide := s
	if len(s)+n > cap(s) {
		wide = append(slices.Grow([]T(nil), len(s)+n), s[:at]...)
	}
	wide = wide[:len(s)+n]
	copy(wide[at+n:], s[at:])
	return wide
}

// narrow removes some elements, and gives back the room once that is worth a copy.
func narrow[T byte | entry](s []T, from, to int) []T {
	if s = slices.Delete(s, from, to); len(s) < cap(s)-cap(s)/10 {
		return slices.Clone(s)
	}
	return s
}

func total(entries []entry) (s sum) {
	for i := range entries {
		s = xor(s, entries[i].hash)
	}
	return s
}
