package replica

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

// golden returns records as an earlier version wrote them. Never regenerate them.
func golden(t *testing.T, name string) map[string]string {
	text, err := os.ReadFile(filepath.Join("testdata", name))
	must(t, err)
	all := make(map[string]string)
	for line := range strings.Lines(string(text)) {
		var key, value string
		_, err := fmt.Sscanf(line, "%x %x", &key, &value)
		must(t, err)
		all[key] = value
	}
	return all
}

var releasedContents = map[string]string{
	"plain": "value", "empty": "", "\x00\xff": "\xff\x00", "replaced": "second", "long": strings.Repeat("x", 300),
}

func expectSealed(t *testing.T, s Store) {
	t.Helper()
	for key, record := range records(t, s) {
		if err := verify(key, []byte(record), true); err != nil {
			t.Fatalf("record %q: %v", key, err)
		}
	}
}

// withBareRows adds rows to the records of the first release, as it would have.
func withBareRows(t *testing.T, all, want map[string]string, rows, size int) {
	var h mapwire.Header
	must(t, mapwire.Unmarshal([]byte(all[headerKey]), &h))
	for i := range rows {
		key, r := nthKey(i), row{{Dot: dot{Writer: 1, Seq: uint64(i + 1)}, Stamp: 1, Value: make([]byte, size)}}
		all[rowPrefix+key], want[key], h.Rows = string(r.encode()), string(r[0].Value), xor(h.Rows, r.hash(key))
	}
	header := mapwire.Marshal(nil, &mapwire.Header{Format: 1, Name: h.Name, Clock: h.Clock, Rows: h.Rows, History: h.History})
	header[0] -= 4 // the later fields, which are a byte each when zero
	all[headerKey] = string(header[:len(header)-4])
}

func TestMigrationSurvivesACrashAtEveryStep(t *testing.T) {
	before, want := golden(t, "format1.txt"), maps.Clone(releasedContents)
	withBareRows(t, before, want, 30, 100<<10)
	for step, crashed := 0, true; crashed; step++ {
		store := &spyStore{Store: storeOf(t, before)}
		crashed = false
		store.apply = func(changes []Change) error {
			if n := int(store.applies.Load()) - 1; n < step/2 || n == step/2 && step%2 == 1 {
				must(t, store.Store.Apply(changes))
			}
			if crashed = int(store.applies.Load()) > step/2; crashed {
				return errInjected
			}
			return nil
		}
		// A store that cannot be written to still opens.
		a := newTable(t, WithStore(store))
		if expect(t, want, a); crashed != (a.unsealed != nil) {
			t.Fatalf("step %d: it reports %v", step, a.unsealed)
		}
		b := newTable(t, WithStore(store.Store))
		expect(t, want, b)
		expectSealed(t, store.Store)
		if b.sum() != a.sum() || b.index.tombstones != 1 || !b.marked(mapwire.Sealed) || !b.marked(mapwire.Inherited) {
			t.Fatalf("step %d: %+v", step, b.header)
		}
		if !crashed && step < 8 {
			t.Fatalf("the migration had only %d steps", step/2)
		}
	}
}

func TestAStoreWithChecksumsOpensUnchanged(t *testing.T) {
	store := &spyStore{Store: storeOf(t, golden(t, "format1-sealed.txt"))}
	a := newTable(t, WithStore(store))
	if expect(t, releasedContents, a); !a.sealed || !a.marked(mapwire.Whole) || store.applies.Load() != 0 {
		t.Errorf("%+v, after %d writes", a.header, store.applies.Load())
	}
}

func TestAStoreTooLargeToMigrateAtOnce(t *testing.T) {
	before, want := golden(t, "format1.txt"), maps.Clone(releasedContents)
	withBareRows(t, before, want, sealBytes/MaxValue+2, MaxValue)
	store := storeOf(t, before)
	expect(t, want, newTable(t, WithStore(store)))
	expectSealed(t, store)
}

func TestAMergeStoreNeedsItsFunction(t *testing.T) {
	current := NewMemoryStore()
	set(t, newTable(t, WithStore(current), WithMerge(union)), "crossed", "a b")
	for _, store := range []Store{storeOf(t, golden(t, "format1-merge.txt")), current} {
		before := records(t, store)
		if _, err := tryTable(WithStore(store)); !errors.Is(err, errMergeStore) || !maps.Equal(records(t, store), before) {
			t.Errorf("got %v", err)
		}
		if got, err := newTable(t, WithStore(store), WithMerge(union)).get("crossed"); err != nil || string(got) != "a b" {
			t.Errorf("got %q, %v", got, err)
		}
	}
}

func TestFlushCoversTheWritesOfEarlierRuns(t *testing.T) {
	for _, inherited := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			c, store, want := earshottest.New(t, "path:3"), NewMemoryStore(), map[string]string{"k": "v"}
			if inherited {
				store, want = storeOf(t, golden(t, "format1.txt")), releasedContents
			} else {
				set(t, newTable(t, WithStore(store)), "k", "v")
			}
			a := openMap(t, c.Node("0"), WithStore(store))
			if err := a.Flush(within(t, 10*time.Second)); err == nil {
				t.Fatal("Flush returned nil with no other replica")
			}
			other := NewMemoryStore()
			b := openMap(t, c.Node("2"), WithStore(other))
			must(t, a.Flush(within(t, 10*time.Second)))
			c.Kill("0")
			expectWithin(t, 0, want, b)

			// A store that has only ever copied has nothing to flush.
			must(t, b.Close())
			must(t, openMap(t, c.Node("2"), WithStore(other)).Flush(within(t, time.Second)))
		})
	}
}
