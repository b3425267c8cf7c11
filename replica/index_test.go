package replica

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"unsafe"
)

func TestIndexMatchesASortedList(t *testing.T) {
	for seed := range uint64(6) {
		rng := rand.New(rand.NewPCG(seed, 0))
		randomKey := func() string {
			key := make([]byte, 1+rng.IntN(6))
			for i := range key {
				key[i] = "\x00ab\xff"[rng.IntN(4)]
			}
			return string(key)
		}
		var x index
		model := make(map[string]item)
		for round := range 24 {
			for range 400 {
				if key := randomKey(); rng.IntN(24) < round {
					x.remove(key)
					delete(model, key)
				} else {
					model[key] = item{
						key: key, hash: hash(fmt.Append(nil, rng.Uint64())), latest: dot{Writer: rng.Uint64(), Seq: rng.Uint64()},
						deletedAt: rng.Uint64(), size: rng.Uint32N(1 << 30), live: true, several: rng.IntN(2) == 0,
					}
					x.put(model[key])
				}
			}
			prefix, s := randomKey()[:1], span{randomKey(), randomKey()}
			for s, in := range map[span]func(string) bool{
				{}:                 func(string) bool { return true },
				s:                  s.contains,
				prefixSpan(prefix): func(key string) bool { return strings.HasPrefix(key, prefix) },
			} {
				var want, got []item
				var wantSum sum
				for _, key := range slices.Sorted(maps.Keys(model)) {
					if in(key) {
						want, wantSum = append(want, model[key]), xor(wantSum, model[key].hash)
					}
				}
				parts := x.divide(s, fanout)
				for _, part := range parts {
					items := slices.Collect(x.items(part))
					if got = append(got, items...); len(items) > len(want)/fanout+1 {
						t.Fatalf("seed %d: a part has %d of %d items", seed, len(items), len(want))
					}
				}
				count, fp := x.fingerprint(s)
				if !slices.Equal(got, want) || count != len(want) || fp != wantSum || len(parts) > fanout || x.live != len(model) {
					t.Fatalf("seed %d, round %d, span %q: %d items in %d parts, want %d", seed, round, s, len(got), len(parts), len(want))
				}
			}
		}
	}
}

func TestARowTakesItsKeyAndUnder64Bytes(t *testing.T) {
	const rows = 10_000
	for _, keySize := range []int{8, 33, 100} {
		for _, order := range []string{"rising", "falling", "scattered", "half removed"} {
			var x index
			key := func(i int) string { return fmt.Sprintf("%0*d", keySize, i) }
			for i, k := range rand.New(rand.NewPCG(1, 0)).Perm(rows) {
				switch order {
				case "rising":
					k = i
				case "falling":
					k = rows - i
				}
				x.put(item{key: key(k), live: true})
			}
			for i := 0; i < rows && order == "half removed"; i += 2 {
				x.remove(key(i))
			}
			held := cap(x.leaves) * int(unsafe.Sizeof(leaf{}))
			for _, l := range x.leaves {
				held += cap(l.keys) + cap(l.entries)*int(unsafe.Sizeof(entry{}))
			}
			if extra := held/x.live - keySize; extra > 64 {
				t.Errorf("keys of %d bytes, %s: %d bytes a row besides", keySize, order, extra)
			}
		}
	}
}
