package reconcile

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/earshot-go/earshot/internal/riblt"
)

// Every release has to give a row the same ID. The figures are the first 8 bytes of
// SHA-256("key"), and of the SHA-256 of that whole hash followed by "1".
func TestRowIDsAreForGood(t *testing.T) {
	if got, want := rowID("key", []byte("1")), (riblt.ID{Hi: 0x2c70e12b7a0646f9, Lo: 0x3c9f5c6e330c2253}); got != want {
		t.Errorf("got %x, want %x", got, want)
	}
}

func TestTheIndexFollowsAMap(t *testing.T) {
	const seed = 1
	rng, x, want := rand.New(rand.NewPCG(seed, 0)), newIndex(), make(map[string]riblt.ID)
	positions := make(map[string]uint32)
	for round := range 12 {
		scan, seen := x.ticket(), make(map[string]bool)
		for range 4000 {
			n := rng.IntN(3000)
			key := fmt.Sprint(n, strings.Repeat("k", n%40))
			if rng.IntN(12) < round {
				x.drop(x.ticket(), key)
				delete(want, key)
				delete(positions, key)
				continue
			}
			id := rowID(key, []byte{byte(rng.IntN(3))})
			if news := x.put(x.ticket(), key, id); news != (want[key] != id) {
				t.Fatalf("seed %d: put says that %s is news: %v", seed, key, news)
			}
			if want[key], seen[key] = id, true; x.put(scan, key, rowID(key, nil)) {
				t.Fatalf("seed %d: an earlier read has replaced %s", seed, key)
			}
		}
		if round%2 == 1 {
			x.sweep(scan)
			maps.DeleteFunc(want, func(key string, _ riblt.ID) bool { return !seen[key] })
			maps.DeleteFunc(positions, func(key string, _ uint32) bool { return !seen[key] })
		}
		got, sketch := make(map[string]riblt.ID), make(riblt.Sketch, 2*keptSymbols)
		x.each(0, x.extent(), func(position uint32, id riblt.ID, key []byte) {
			if was, known := positions[string(key)]; known && was != position {
				t.Errorf("seed %d: %s has moved", seed, key)
			}
			got[string(key)], positions[string(key)] = id, position
		})
		for _, id := range want {
			if sketch.Add(id); !x.has(id) {
				t.Fatalf("seed %d: %x is not found", seed, id)
			}
		}
		if !maps.Equal(got, want) || x.extent() > 3000 ||
			!slices.Equal(x.sketch(riblt.Part{}, keptSymbols), sketch[:keptSymbols]) || !slices.Equal(x.sketch(riblt.Part{}, len(sketch)), sketch) {
			t.Fatalf("seed %d, round %d: the index is wrong, with %d rows of %d at %d positions", seed, round, len(got), len(want), x.extent())
		}
	}
}

func TestTwoKeysWithOneHash(t *testing.T) {
	x := newIndex()
	x.put(x.ticket(), "a", riblt.ID{Hi: 7, Lo: 1})
	x.put(x.ticket(), "b", riblt.ID{Hi: 7, Lo: 2})
	x.put(x.ticket(), "b", riblt.ID{Hi: 7, Lo: 3})
	if keys := x.keysOf(nil, 7); !slices.Equal(keys, []string{"a", "b"}) || !x.has(riblt.ID{Hi: 7, Lo: 1}) || x.has(riblt.ID{Hi: 7, Lo: 2}) {
		t.Errorf("the keys are %q", keys)
	}
}
