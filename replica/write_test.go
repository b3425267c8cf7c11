package replica

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

func TestABatchIsOneApply(t *testing.T) {
	for _, payload := range []int{1 << 20, 4 << 10} {
		synctest.Test(t, func(t *testing.T) {
			c, ctx := earshottest.New(t, "path:3", earshottest.WithOptions(earshot.WithMaxPayload(payload))), t.Context()
			here, there := slowDisk(time.Millisecond), slowDisk(time.Millisecond)
			a, b := openMap(t, c.Node("0"), WithStore(here)), openMap(t, c.Node("2"), WithStore(there))
			must(t, a.Set(ctx, "doomed", nil))
			time.Sleep(10 * time.Second)
			entries := []Entry{
				{Key: "doomed", Deleted: true}, {Key: "twice", Value: []byte("1")}, {Key: "twice", Value: []byte("2")},
				{Key: "brief"}, {Key: "brief", Deleted: true}, {Key: "back", Deleted: true}, {Key: "back"},
			}
			want := map[string]string{"twice": "2", "back": ""}
			for i := range 1000 {
				entries, want[nthKey(i)] = append(entries, Entry{Key: nthKey(i), Value: []byte("v")}), "v"
			}
			here.applies.Store(0)
			there.applies.Store(0)
			checks := b.Stats().Checks
			must(t, a.WriteBatch(ctx, entries))
			expectReplicated(t, a, 100*time.Millisecond, "2")
			expectWithin(t, 0, want, a, b)
			if here.applies.Load() != 1 || payload == 1<<20 && there.applies.Load() != 1 || b.Stats().Checks != checks {
				t.Errorf("%d calls of Apply here and %d there, and %d pulls", here.applies.Load(), there.applies.Load(), b.Stats().Checks-checks)
			}
			if got := a.Stats().Writes; got != uint64(len(entries))+1 || a.table.sum() != b.table.sum() {
				t.Errorf("%d writes are counted, and the sums are %x and %x", got, a.table.sum(), b.table.sum())
			}
		})
	}
}

func TestABatchThatFailsLeavesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, store := t.Context(), slowDisk(10*time.Millisecond)
		opts := []Option{WithStore(store), WithMerge(func(key string, older, newer []byte) []byte {
			if key == "panic" {
				panic("boom")
			}
			return union(key, older, newer)
		})}
		m := openMap(t, earshottest.New(t, "path:2").Node("0"), opts...)
		must(t, m.WriteBatch(ctx, nil))
		must(t, m.WriteBatch(ctx, []Entry{{Key: "panic"}, {Key: "k", Value: []byte("a")}, {Key: "k", Value: []byte("b")}}))
		good, largest := Entry{Key: "k", Value: []byte("lost")}, Entry{Key: "large", Value: make([]byte, MaxValue)}
		repeat := func(e Entry, n int) (entries []Entry) {
			for range n {
				entries = append(entries, e)
			}
			return entries
		}
		// Other writes share the Apply of the batch that fails half way.
		for _, key := range []string{"first", "second"} {
			go func() { must(t, m.Set(ctx, key, nil)) }()
			synctest.Wait()
		}
		for _, tc := range []struct {
			entries []Entry
			want    string
		}{
			{[]Entry{good, {Key: "panic"}, good}, `key "panic": the merge function panicked`},
			{[]Entry{good, {}}, "entry 1 of the batch: the key is empty"},
			{[]Entry{good, {Key: "k", Value: []byte("v"), Deleted: true}}, "has a value"},
			{[]Entry{good, {Key: "k", Value: bytes.Repeat([]byte("v"), MaxValue+1)}}, "too large"},
			{repeat(good, MaxBatchEntries+1), "too large: the batch has 65537 entries"},
			{repeat(largest, MaxBatchBytes/MaxValue), "too large: the batch has 67109184 bytes"},
		} {
			if err := m.WriteBatch(ctx, tc.entries); err == nil || !strings.Contains(err.Error(), tc.want) {
				t.Errorf("got %v, want %q", err, tc.want)
			}
		}
		store.apply = func(changes []Change) error {
			time.Sleep(time.Second)
			return store.Store.Apply(changes)
		}
		short, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
		defer cancel()
		if err := m.WriteBatch(short, []Entry{good, {Key: "late"}}); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("on a store that hangs: %v", err)
		}
		time.Sleep(5 * time.Second)
		expect(t, map[string]string{"panic": "", "k": "a b", "first": "", "second": ""}, m.table, newTable(t, opts...))
		if rs := m.table.history[m.table.writer]; len(rs) != 1 || rs[0].Last != 5 {
			t.Errorf("five writes left the history %v", rs)
		}
	})
}

func TestTheLargestBeaconFitsTheLeastPayload(t *testing.T) {
	const most = 1<<64 - 1
	s := mapwire.Summary{Writer: most, Clock: most, Horizon: most, Wall: most, State: 2*mapwire.Sketches - 1}
	if size := len(mapwire.Marshal(nil, &mapwire.Note{Beacons: []mapwire.Summary{s}})); size > leastPayload {
		t.Errorf("it has %d bytes", size)
	}
}
