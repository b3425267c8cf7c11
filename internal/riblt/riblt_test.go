package riblt

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func randomIDs(r *rand.Rand, n int) []ID {
	ids := make([]ID, n)
	for i := range ids {
		ids[i] = ID{r.Uint64(), r.Uint64()}
	}
	return ids
}

func sketchOf(n int, sets ...[]ID) Sketch {
	s := make(Sketch, n)
	for _, id := range slices.Concat(sets...) {
		s.Add(id)
	}
	return s
}

func sameIDs(a, b []ID) bool {
	order := func(x, y ID) int { return cmp.Or(cmp.Compare(x.Hi, y.Hi), cmp.Compare(x.Lo, y.Lo)) }
	return slices.Equal(slices.SortedFunc(slices.Values(a), order), slices.SortedFunc(slices.Values(b), order))
}

func TestASampleAndOneMoreSketchFindTheDifference(t *testing.T) {
	for _, c := range []struct{ theirs, ours, trials int }{
		{0, 0, 1}, {1, 0, 50}, {1, 1, 200}, {20, 20, 200}, {100, 100, 300}, {0, 300, 100}, {1500, 500, 30}, {10000, 10000, 2},
	} {
		var third, symbols int
		for seed := range uint64(c.trials) {
			r := rand.New(rand.NewPCG(seed, 1))
			both, theirs, ours := randomIDs(r, 50), randomIDs(r, c.theirs), randomIDs(r, c.ours)
			for n, try := Sample, 1; ; try++ {
				sent, err := Parse(sketchOf(n, both, theirs).Append(nil))
				if err != nil || try > 5 {
					t.Fatalf("%+v, seed %d, try %d: %v", c, seed, try, err)
				}
				if try == 3 {
					third++
				}
				d := Subtract(sent, sketchOf(n, both, ours))
				if gotTheirs, gotOurs, ok := d.Decode(); ok {
					if !sameIDs(gotTheirs, theirs) || !sameIDs(gotOurs, ours) {
						t.Fatalf("%+v, seed %d: decoded the wrong IDs", c, seed)
					}
					symbols += n
					break
				}
				n = d.Next()
			}
		}
		t.Logf("%+v: %d symbols, and %d needed a third sketch", c, symbols/c.trials, third)
		if third > c.trials/50 || symbols/c.trials > Sample+(c.theirs+c.ours)*5/2 {
			t.Errorf("%+v: too costly", c)
		}
	}
}

func TestEstimateHasItsStatedError(t *testing.T) {
	for _, c := range [][2]int{{500, 500}, {3000, 100}, {0, 2000}} {
		const trials = 60
		var squares float64
		for seed := range uint64(trials) {
			r := rand.New(rand.NewPCG(seed, 2))
			got := Subtract(sketchOf(Sample, randomIDs(r, c[0])), sketchOf(Sample, randomIDs(r, c[1]))).Estimate()
			squares += math.Pow(float64(got)/float64(c[0]+c[1])-1, 2)
		}
		if e := math.Sqrt(squares / trials); e > 0.16 {
			t.Errorf("%v: a standard error of %.2f", c, e)
		}
	}
}

func TestRemoveUndoesAddAndAPrefixIsASketch(t *testing.T) {
	ids := randomIDs(rand.New(rand.NewPCG(1, 3)), 500)
	s := sketchOf(1000, ids)
	for _, id := range ids[200:] {
		s.Remove(id)
	}
	if !slices.Equal(s[:70], sketchOf(70, ids[:200])) {
		t.Error("the sketches differ")
	}
}

func TestEachIDIsInOnePart(t *testing.T) {
	counts := make([]int, 7)
	for _, id := range append(randomIDs(rand.New(rand.NewPCG(1, 4)), 6998), ID{}, ID{Hi: math.MaxUint64}) {
		for i := range counts {
			if (Part{uint32(i), 7}).Has(id) {
				counts[i]++
			}
		}
		if !(Part{}).Has(id) {
			t.Fatalf("the zero part lacks %v", id)
		}
	}
	total := 0
	for _, n := range counts {
		total += n
	}
	if total != 7000 || slices.Min(counts) < 900 {
		t.Errorf("parts of %v", counts)
	}
}

// Nodes of different releases and processors must make the same symbols.
func TestTheEncodingIsFixed(t *testing.T) {
	s := make(Sketch, 5000)
	for i := range uint64(3000) {
		s.Add(ID{i, i * i})
	}
	const want = "d01ed6d593bea7ff70301b9f1de936346494fbef3e111226f644014ecff529f9"
	if got := fmt.Sprintf("%x", sha256.Sum256(s.Append(nil))); got != want {
		t.Errorf("the encoding's hash is %s", got)
	}
}

func TestParseRefusesBadBytes(t *testing.T) {
	head := make([]byte, IDSize+4)
	for name, b := range map[string][]byte{
		"short":       head,
		"cut count":   append(head[:20:20], 0x80),
		"large count": append(head[:20:20], 0xff, 0xff, 0xff, 0xff, 0x7f),
		"too long":    make([]byte, leastSymbolSize*(MaxSymbols+1)),
	} {
		if _, err := Parse(b); err == nil {
			t.Errorf("%s: no error", name)
		}
	}
}

// An ID that is in only one of its symbols is peeled back and forth for ever, unless that is bounded.
func TestDecodeEndsOnSymbolsOfNoSet(t *testing.T) {
	s := sketchOf(64, []ID{{1, 2}})
	clear(s[1:])
	if _, _, ok := Difference(s).Decode(); ok {
		t.Error("it decoded")
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(sketchOf(12, []ID{{1, 2}, {3, 4}, {5, 6}}).Append(nil))
	f.Fuzz(func(t *testing.T, b []byte) {
		s, err := Parse(b)
		if err != nil {
			return
		}
		if again, err := Parse(s.Append(nil)); err != nil || !slices.Equal(again, s) {
			t.Fatalf("it does not survive encoding: %v", err)
		}
		d := Difference(s)
		if d.Estimate() < 0 || d.Next() <= len(d) {
			t.Fatalf("an estimate of %d, and %d symbols after %d", d.Estimate(), d.Next(), len(d))
		}
		if theirs, ours, ok := d.Decode(); ok && !slices.Equal(Subtract(sketchOf(len(s), theirs), sketchOf(len(s), ours)), d) {
			t.Fatal("the IDs do not give the symbols")
		}
	})
}

func BenchmarkAdd(b *testing.B) {
	for _, n := range []int{1024, MaxSymbols} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			s, i := make(Sketch, n), uint64(0)
			for b.Loop() {
				i++
				s.Add(ID{i, i})
			}
		})
	}
}
