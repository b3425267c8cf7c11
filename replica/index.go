package replica

import (
	"iter"
	"slices"
	"sort"

	"github.com/earshot-go/earshot/internal/riblt"
)

// An item is what the index knows of a row. It has no value in it.
type item struct {
	key       string
	hash      sum
	latest    dot    // zero if the row was too damaged to tell, when it was loaded
	deletedAt uint64 // the stamp of its tombstone, or 0
	size      uint32 // of its record
	live      bool
	several   bool // it has more than one version
}

func newItem(key string, r row, size int) item {
	return item{
		key: key, hash: r.hash(key), latest: r[len(r)-1].Dot, deletedAt: r.deletedAt(),
		size: uint32(size), live: len(r.live()) > 0, several: len(r) > 1,
	}
}

// describes reports whether r is the row that the item was made from.
func (it item) describes(r row) bool {
	if len(r) == 1 && !it.several {
		return r[0].Dot == it.latest
	}
	return r.hash(it.key) == it.hash
}

// An index holds the keys in order, in a tree of two levels, and gives the
// fingerprint of any range of them. The zero value is empty.
type index struct {
	leaves     []leaf // none is empty
	sum        sum
	live       int
	tombstones int
	kept       riblt.Sketch // of all the hashes, or nil while there has been none
}

// find returns the place of the first item at or after key, which may be the
// end of the last leaf. The index is not empty.
func (x *index) find(key string) (l, i int, found bool) {
	l = len(x.leaves) - 1
	if key > string(x.leaves[l].lastKey()) {
		return l, len(x.leaves[l].entries), false
	}
	l = sort.Search(l, func(l int) bool { return string(x.leaves[l].lastKey()) >= key })
	i, found = x.leaves[l].search(key)
	return l, i, found
}

// get returns a key's item, or the zero item.
func (x *index) get(key string) item {
	if len(x.leaves) > 0 {
		if l, i, found := x.find(key); found {
			return x.leaves[l].entries[i].unpack(key)
		}
	}
	return item{}
}

// count enters an item in the totals, or with a sign of -1 takes it out.
func (x *index) count(l *leaf, it item, sign int) {
	l.sum, x.sum = xor(l.sum, it.hash), xor(x.sum, it.hash)
	if x.kept == nil {
		x.kept = make(riblt.Sketch, keptSymbols)
	}
	if sign > 0 {
		x.kept.Add(riblt.IDFrom(it.hash))
	} else {
		x.kept.Remove(riblt.IDFrom(it.hash))
	}
	if it.live {
		x.live += sign
	}
	if it.deletedAt != 0 {
		x.tombstones += sign
	}
}

func (x *index) put(it item) {
	if len(x.leaves) == 0 {
		x.leaves = make([]leaf, 1)
	}
	l, i, found := x.find(it.key)
	if found {
		e := &x.leaves[l].entries[i]
		x.count(&x.leaves[l], e.unpack(it.key), -1)
		x.count(&x.leaves[l], it, 1)
		*e = pack(it, e.keyAt)
		return
	}
	if len(x.leaves[l].entries) == leafSize {
		// Keys that come in order, as in a copy, leave full leaves behind them.
		at := leafSize / 2
		if i == leafSize {
			at = leafSize - 1
		}
		right := x.leaves[l].split(at)
		if i == leafSize {
			right.reserve(len(x.leaves[l].keys))
		}
		if x.leaves = slices.Insert(x.leaves, l+1, right); i >= at {
			l, i = l+1, i-at
		}
	}
	x.leaves[l].insert(i, it)
	x.count(&x.leaves[l], it, 1)
}

func (x *index) remove(key string) {
	if len(x.leaves) == 0 {
		return
	}
	l, i, found := x.find(key)
	if !found {
		return
	}
	lf := &x.leaves[l]
	x.count(lf, lf.entries[i].unpack(key), -1)
	if lf.delete(i); len(lf.entries) == 0 {
		x.leaves = slices.Delete(x.leaves, l, l+1)
	}
}

// A span is the keys from low up to but not including high. An empty high is
// the end of the keys.
type span struct{ low, high string }

func (s span) contains(key string) bool { return key >= s.low && (s.high == "" || key < s.high) }

// after returns the least string that is greater than key.
func after(key string) string { return key + "\x00" }

// prefixSpan returns the keys that start with prefix.
func prefixSpan(prefix string) span {
	for i := len(prefix) - 1; i >= 0; i-- {
		if prefix[i] != 0xff {
			return span{prefix, prefix[:i] + string([]byte{prefix[i] + 1})}
		}
	}
	return span{prefix, ""}
}

// A piece is the items of one leaf from a place up to but not including another.
type piece struct {
	leaf     *leaf
	from, to int
}

func (p piece) entries() []entry { return p.leaf.entries[p.from:p.to] }

// pieces yields a span's items leaf by leaf.
func (x *index) pieces(s span) iter.Seq[piece] {
	return func(yield func(piece) bool) {
		if len(x.leaves) == 0 {
			return
		}
		for l, i, _ := x.find(s.low); l < len(x.leaves); l, i = l+1, 0 {
			lf := &x.leaves[l]
			if s.high != "" && string(lf.lastKey()) >= s.high {
				end, _ := lf.search(s.high)
				yield(piece{lf, i, max(i, end)})
				return
			}
			if !yield(piece{lf, i, len(lf.entries)}) {
				return
			}
		}
	}
}

// items yields a span's items in order.
func (x *index) items(s span) iter.Seq[item] {
	return x.matching(s, func(*entry) bool { return true })
}

// matching yields those that pass a test. It spares the rest the copy of their keys.
func (x *index) matching(s span, match func(*entry) bool) iter.Seq[item] {
	return func(yield func(item) bool) {
		for p := range x.pieces(s) {
			for i := p.from; i < p.to; i++ {
				if match(&p.leaf.entries[i]) && !yield(p.leaf.item(i)) {
					return
				}
			}
		}
	}
}

// fingerprint returns the number of rows in a span, and the sum of their hashes.
func (x *index) fingerprint(s span) (count int, fp sum) {
	for p := range x.pieces(s) {
		if count += p.to - p.from; p.to-p.from == len(p.leaf.entries) {
			fp = xor(fp, p.leaf.sum)
		} else {
			fp = xor(fp, total(p.entries()))
		}
	}
	return count, fp
}

// divide cuts a span into at most n spans with about as many rows each.
func (x *index) divide(s span, n int) []span {
	count, _ := x.fingerprint(s)
	step := max((count+n-1)/n, 1)
	parts := []span{s}
	var before []byte
	next := step
	for p := range x.pieces(s) {
		for next += p.from; next < p.to; next += step {
			if next > p.from {
				before = p.leaf.key(next - 1)
			}
			// The shortest string that falls between the two keys will do.
			key := string(p.leaf.key(next))
			cut := key[:commonPrefix(string(before), key)+1]
			parts[len(parts)-1].high = cut
			parts = append(parts, span{cut, s.high})
		}
		if next -= p.to; p.to > p.from {
			before = p.leaf.key(p.to - 1)
		}
	}
	return parts
}

func commonPrefix(a, b string) int {
	n := 0
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}
