package replica

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot/earshottest"
)

func TestRepairCostsWhatDiffers(t *testing.T) {
	keys := 50_000
	if long() {
		keys = 1_000_000
	}
	// Keys of 100 bytes that differ only at the end are the worst case for bounds.
	prefix := strings.Repeat("p", 100-len(nthKey(0)))
	key := func(i int) string { return prefix + nthKey(i) }

	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "path:2", forgetful())
		stores := []*spyStore{{Store: NewMemoryStore()}, {Store: NewMemoryStore()}}
		a, b := openMap(t, c.Node("0"), WithStore(stores[0])), openMap(t, c.Node("1"), WithStore(stores[1]))
		waitReady(t, 5*time.Second, a, b)
		fill(t, a.table, keys, key)
		copying := lineTo(a.table)
		must(t, copying.pull(b.table))
		if copying.largest > maxBatch+maxBatch/8 {
			t.Errorf("the copy had a batch of %d bytes", copying.largest)
		}

		gets, check := stores[0].gets.Load()+stores[1].gets.Load(), lineTo(a.table)
		must(t, check.pull(b.table))
		time.Sleep(10 * time.Second)
		gets = stores[0].gets.Load() + stores[1].gets.Load() - gets
		t.Logf("%d equal keys: %d bytes a check, and %d reads", keys, check.bytes, gets)
		if check.bytes >= 200 || gets != 0 {
			t.Error("want under 200 bytes and no read")
		}

		// Each side has half of the differences: changes, deletes and new keys.
		for i, k := range rand.New(rand.NewPCG(1, 1)).Perm(keys)[:100] {
			switch side := []*table{a.table, b.table}[i%2]; i % 5 {
			case 0:
				del(t, side, key(k))
			case 1:
				set(t, side, key(k)+"+", strings.Repeat("n", 100))
			default:
				set(t, side, key(k), strings.Repeat("c", 100))
			}
		}
		totals := func() (bytes, trips uint64) {
			return a.node.Stats().BytesSent + b.node.Stats().BytesSent, a.Stats().RoundTrips + b.Stats().RoundTrips
		}
		bytesBefore, tripsBefore := totals()
		time.Sleep(10 * time.Second)
		bytes, trips := totals()
		bytes, trips = bytes-bytesBefore, trips-tripsBefore
		t.Logf("100 of %d keys differ: %d bytes of frames and %d round trips, both ways together", keys, bytes, trips)
		if a.table.summary().Sum != b.table.summary().Sum || a.Stats().KeysRepaired+b.Stats().KeysRepaired != 100 {
			t.Fatalf("they did not converge: %+v, %+v", a.Stats(), b.Stats())
		}
		if bytes > 60_000 || trips > 6 {
			t.Error("want at most 60 kB, and 5 round trips or rarely 6")
		}
	})
}

// scatter writes rows of 100 bytes, whose values do not compress, in batches.
func scatter(t *testing.T, into *table, keys []int, random *rand.ChaCha8) {
	for chunk := range slices.Chunk(keys, maxBatchRows) {
		entries := make([]Entry, len(chunk))
		for i, k := range chunk {
			entries[i] = Entry{Key: nthKey(k), Value: make([]byte, 100-len(nthKey(k)))}
			_, _ = random.Read(entries[i].Value)
		}
		_, err := into.write(t.Context(), entries)
		must(t, err)
	}
}

func TestRepairOfAnySize(t *testing.T) {
	rows, sizes := 10_000, []int{1, 100, 5000}
	if long() {
		rows, sizes = 1_000_000, []int{1, 100, 10_000, 500_000, 1_000_000}
	}
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "path:2", forgetful(), earshottest.WithDelay(20*time.Millisecond, 0))
		a, b := openMap(t, c.Node("0")), openMap(t, c.Node("1"))
		waitReady(t, 5*time.Second, a, b)
		random := rand.NewChaCha8([32]byte{})
		rng := rand.New(random)
		// mend returns the cost of the repairs until the two are equal and quiet.
		mend := func() (bytes, trips uint64) {
			totals := func() (bytes, trips uint64) {
				return a.node.Stats().BytesSent + b.node.Stats().BytesSent, a.Stats().RoundTrips + b.Stats().RoundTrips
			}
			bytesBefore, tripsBefore := totals()
			for start := time.Now(); a.table.sum() != b.table.sum(); time.Sleep(time.Second) {
				if time.Since(start) > 10*time.Minute {
					t.Fatalf("they did not converge: %+v, %+v", a.Stats(), b.Stats())
				}
			}
			time.Sleep(time.Second)
			bytes, trips = totals()
			return bytes - bytesBefore, trips - tripsBefore
		}
		inOrder := rng.Perm(rows)
		slices.Sort(inOrder)
		scatter(t, a.table, inOrder, random)
		everything, trips := mend()
		t.Logf("a copy of %d rows: %d bytes of frames and %d round trips", rows, everything, trips)
		var hundreds []uint64 // the round trips for 100 rows
		for _, size := range sizes {
			for _, kind := range []string{"half on each side", "all on one side", "next to each other"} {
				if size > rows/100 && kind != "half on each side" || size == 1 && kind != "all on one side" {
					continue
				}
				keys, here := rng.Perm(rows)[:size], size
				switch kind {
				case "next to each other":
					keys = inOrder[rows/3:][:size]
				case "half on each side":
					here = size / 2
				}
				scatter(t, a.table, keys[:here], random)
				scatter(t, b.table, keys[here:], random)
				bytes, trips := mend()
				t.Logf("%d rows differ, %s: %d bytes of frames and %d round trips", size, kind, bytes, trips)
				if bytes > min(10_000+400*uint64(size), everything*13/10) {
					t.Error("want at most 10 kB and 400 bytes a row, and not much more than a copy")
				}
				if size == 100 {
					hundreds = append(hundreds, trips)
				}
			}
		}
		// Writers are random, and one sketch in a hundred is too short.
		if slices.Sort(hundreds); hundreds[1] > 5 {
			t.Errorf("100 rows took %v round trips, want 5", hundreds)
		}
	})
}
