package replica

import (
	"iter"
	"slices"
	"sort"
	"strings"

	"github.com/earshot-go/earshot/internal/riblt"
)

// leafSize trades the cost of moving items within a leaf against that of
// totalling the leaves.
const leafSize = 256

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

type leaf struct {
	last  string // the key of the last item, kept here to save a search a cache miss
	items []item
	sum   sum
}

// find returns the place of the first item at or after key, which may be the
// end of the last leaf. The index is not empty.
func (x *index) find(key string) (l, i int, found bool) {
	l = len(x.leaves) - 1
	if key > x.leaves[l].last {
		return l, len(x.leaves[l].items), false
	}
	l = sort.Search(l, func(l int) bool { return x.leaves[l].last >= key })
	i, found = slices.BinarySearchFunc(x.leaves[l].items, key, func(it item, key string) int { return strings.Compare(it.key, key) })
	return l, i, found
}

// get returns a key's item, or the zero item.
func (x *index) get(key string) item {
	if len(x.leaves) > 0 {
		if l, i, found := x.find(key); found {
			return x.leaves[l].items[i]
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
		x.leaves = []leaf{{last: it.key, items: []item{it}}}
		x.count(&x.leaves[0], it, 1)
		return
	}
	l, i, found := x.find(it.key)
	if found {
		x.count(&x.leaves[l], x.leaves[l].items[i], -1)
		x.count(&x.leaves[l], it, 1)
		x.leaves[l].items[i] = it
		return
	}
	if len(x.leaves[l].items) == leafSize {
		// Keys that come in order, as in a copy, leave full leaves behind them.
		at := leafSize / 2
		if i == leafSize {
			at = leafSize - 1
		}
		if x.split(l, at); i >= at {
			l, i = l+1, i-at
		}
	}
	lf := &x.leaves[l]
	lf.items = slices.Insert(lf.items, i, it)
	lf.last = lf.items[len(lf.items)-1].key
	x.count(lf, it, 1)
}

func (x *index) split(l, at int) {
	left := &x.leaves[l]
	right := leaf{last: left.last, items: append(make([]item, 0, leafSize), left.items[at:]...)}
	right.sum = total(right.items)
	left.items = slices.Delete(left.items, at, len(left.items))
	left.last, left.sum = left.items[at-1].key, xor(left.sum, right.sum)
	x.leaves = slices.Insert(x.leaves, l+1, right)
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
	x.count(lf, lf.items[i], -1)
	if lf.items = slices.Delete(lf.items, i, i+1); len(lf.items) == 0 {
		x.leaves = slices.Delete(x.leaves, l, l+1)
		return
	}
	lf.last = lf.items[len(lf.items)-1].key
	if len(lf.items) < cap(lf.items)/4 {
		lf.items = slices.Clone(lf.items)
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

// pieces yields a span's items leaf by leaf, with their fingerprint if it is
// the whole leaf.
func (x *index) pieces(s span) iter.Seq2[[]item, *sum] {
	return func(yield func([]item, *sum) bool) {
		if len(x.leaves) == 0 {
			return
		}
		for l, i, _ := x.find(s.low); l < len(x.leaves); l, i = l+1, 0 {
			lf := &x.leaves[l]
			items, whole := lf.items[i:], &lf.sum
			if s.high != "" && lf.last >= s.high {
				yield(items[:sort.Search(len(items), func(i int) bool { return items[i].key >= s.high })], nil)
				return
			}
			if i > 0 {
				whole = nil
			}
			if !yield(items, whole) {
				return
			}
		}
	}
}

// items yields a span's items in order.
func (x *index) items(s span) iter.Seq[item] {
	return func(yield func(item) bool) {
		for items := range x.pieces(s) {
			for _, it := range items {
				if !yield(it) {
					return
				}
			}
		}
	}
}

// fingerprint returns the number of rows in a span, and the sum of their hashes.
func (x *index) fingerprint(s span) (count int, fp sum) {
	for items, whole := range x.pieces(s) {
		count += len(items)
		if whole != nil {
			fp = xor(fp, *whole)
		} else {
			fp = xor(fp, total(items))
		}
	}
	return count, fp
}

// divide cuts a span into at most n spans with about as many rows each.
func (x *index) divide(s span, n int) []span {
	count, _ := x.fingerprint(s)
	step := max((count+n-1)/n, 1)
	parts := []span{s}
	next, before := step, ""
	for items := range x.pieces(s) {
		for ; next < len(items); next += step {
			if next > 0 {
				before = items[next-1].key
			}
			// The shortest string that falls between the two keys will do.
			key := items[next].key
			cut := key[:commonPrefix(before, key)+1]
			parts[len(parts)-1].high = cut
			parts = append(parts, span{cut, s.high})
		}
		if next -= len(items); len(items) > 0 {
			before = items[len(items)-1].key
		}
	}
	return parts
}

func total(items []item) (s sum) {
	for i := range items {
		s = xor(s, items[i].hash)
	}
	return s
}

func commonPrefix(a, b string) int {
	n := 0
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}
