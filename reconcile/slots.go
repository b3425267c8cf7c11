package reconcile

import (
	"iter"
	"math/rand/v2"
)

// slots is a hash table from the hash of a key to positions in the index, with linear
// probing. It takes 11 to 22 bytes a row, and unlike a map it can hold one hash twice.
type slots struct {
	all  []slot // a power of two of them, at most three quarters full
	used int
	salt uint64 // odd; so that nobody can choose keys that crowd together
	read uint32 // keeps the compiler from dropping warm's loads
}

type slot struct {
	tag      uint32 // from the hash, and never 0 in a slot that is used
	position uint32
}

func newSlots() slots { return slots{all: make([]slot, 16), salt: rand.Uint64() | 1} }

func (s *slots) tag(hash uint64) uint32 { return uint32(hash*s.salt>>32) | 1 }
func (s *slots) home(tag uint32) int    { return int(uint64(tag) * uint64(len(s.all)) >> 32) }
func (s *slots) after(i int) int        { return (i + 1) & (len(s.all) - 1) }

// candidates yields every position that was added with a hash, and now and then another.
func (s *slots) candidates(hash uint64) iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		tag := s.tag(hash)
		for i := s.home(tag); s.all[i].tag != 0; i = s.after(i) {
			if s.all[i].tag == tag && !yield(s.all[i].position) {
				return
			}
		}
	}
}

// warm brings a hash's slot into the cache. The loads of many such calls overlap, where
// searches would wait for one after the other.
func (s *slots) warm(hash uint64) { s.read += s.all[s.home(s.tag(hash))].tag }

func (s *slots) add(hash uint64, position uint32) {
	if s.used++; s.used > len(s.all)/4*3 {
		old := s.all
		s.all = make([]slot, 2*len(old))
		for _, moved := range old {
			if moved.tag != 0 {
				s.place(moved)
			}
		}
	}
	s.place(slot{s.tag(hash), position})
}

func (s *slots) place(added slot) {
	i := s.home(added.tag)
	for s.all[i].tag != 0 {
		i = s.after(i)
	}
	s.all[i] = added
}

// remove takes out what was added, and moves later slots back so that no search ends early.
func (s *slots) remove(hash uint64, position uint32) {
	gone, mask := slot{s.tag(hash), position}, len(s.all)-1
	hole := s.home(gone.tag)
	for s.all[hole] != gone {
		hole = s.after(hole)
	}
	for i := s.after(hole); s.all[i].tag != 0; i = s.after(i) {
		if (i-s.home(s.all[i].tag))&mask >= (i-hole)&mask {
			s.all[hole], hole = s.all[i], i
		}
	}
	s.all[hole] = slot{}
	s.used--
}
