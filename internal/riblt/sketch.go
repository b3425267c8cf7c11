// Package riblt finds the difference between two sets at a cost that follows the size of
// the difference, not of the sets. It is the rateless invertible Bloom lookup table of Yang,
// Gilad and Alizadeh, "Practical Rateless Set Reconciliation" (arXiv 2402.02668).
//
// A set has an endless sequence of coded symbols, and a [Sketch] is the start of it. One side
// sends a sketch. The other subtracts its own, and decodes the [Difference]. If that fails,
// the difference still says how long a sketch to ask for next.
//
// Each sketch is sent from its first symbol, so it stands alone: the sets may change between
// two tries, and the sender keeps no state for the receiver. A long sketch may even be made
// while its set changes, as long as no member is added to it twice.
//
// Which symbols an ID belongs to, and the bytes of a sketch, are part of the wire format.
package riblt

import (
	"encoding/binary"
	"math"
	"math/bits"
)

// An ID is a member of a set. It should be a hash.
type ID struct{ Hi, Lo uint64 }

// IDFrom reads an ID from 16 bytes, big-endian.
func IDFrom(b [16]byte) ID {
	return ID{binary.BigEndian.Uint64(b[:8]), binary.BigEndian.Uint64(b[8:])}
}

// Append appends the 16 bytes that IDFrom reads.
func (id ID) Append(b []byte) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, id.Hi), id.Lo)
}

// A Symbol sums some members of a set. The first symbol sums them all, so it is the set's
// fingerprint. Symbol i has each member with a chance of 2/(i+2).
type Symbol struct {
	Sum   ID     // the exclusive or of the members
	Check uint32 // and of their checksums
	Count uint32 // how many they are, modulo 2³²
}

func (s *Symbol) add(id ID, check, count uint32) {
	s.Sum.Hi ^= id.Hi
	s.Sum.Lo ^= id.Lo
	s.Check ^= check
	s.Count += count
}

// A Sketch is the first symbols of a set. Make one of any length with make; it is then that
// of the empty set. The start of a sketch is a shorter sketch of the same set.
type Sketch []Symbol

// Add adds an ID that is not in the set. It changes about 2 ln(len(s)) symbols.
func (s Sketch) Add(id ID) { s.apply(id, 1) }

// Remove removes an ID that is in the set.
func (s Sketch) Remove(id ID) { s.apply(id, minusOne) }

const minusOne = math.MaxUint32

func (s Sketch) apply(id ID, count uint32) {
	w, check := newWalk(id)
	for ; w.at < int64(len(s)); w.next() {
		s[w.at].add(id, check, count)
	}
}

// A walk visits the symbols that an ID belongs to, in order.
type walk struct {
	at      int64
	product float64 // from at(at+1) up to (at+1)(at+2), and 2 at the start
	state   uint64
}

// newWalk also returns the ID's checksum.
func newWalk(id ID) (walk, uint32) {
	seed := mix(mix(id.Hi+golden) ^ id.Lo)
	return walk{product: 2, state: seed}, uint32(mix(^seed))
}

// next draws the next symbol. Dividing the product by uniform draws passes over symbol i with
// a chance of i(i+1) / ((i+1)(i+2)), which leaves it 2/(i+2). Only one multiplication waits for
// the step before, so the processor overlaps the steps. The conversion keeps the compiler from
// fusing operations, so that every processor rounds alike.
func (w *walk) next() {
	for last := w.at; w.at == last; {
		w.state += golden
		w.product = float64(w.product * ((1 << 32) / float64(int64(mix(w.state)>>32)+1)))
		w.at = int64(math.Sqrt(w.product+0.25) - 0.5)
	}
}

// golden and mix are the increment and the finalizer of SplitMix64.
const golden = 0x9e3779b97f4a7c15

func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// A Part is one of several equal shares of all IDs, by their Hi. A difference that is too
// large for one sketch is found part by part. The zero Part has every ID.
type Part struct{ Index, Of uint32 }

// Has reports whether an ID is in the part.
func (p Part) Has(id ID) bool {
	index, _ := bits.Mul64(id.Hi, uint64(p.Of))
	return index == uint64(p.Index)
}
