package replica

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

// exchange has tables pull from each other, past the rows that cannot be read.
func exchange(t *testing.T, tables ...*table) {
	t.Helper()
	for range 3 {
		for _, into := range tables {
			for _, from := range tables {
				if _, ok := errors.AsType[unreadError](lineTo(from).pull(into)); !ok {
					must(t, lineTo(from).pull(into))
				}
			}
		}
	}
}

func TestRotInAnyByteIsRefusedOrMended(t *testing.T) {
	store, want := NewMemoryStore(), map[string]string{"k": "limit=1000", "other": "v"}
	a, sound := newTable(t, WithStore(store)), newTable(t)
	set(t, a, "k", want["k"])
	set(t, a, "other", "v")
	del(t, a, "gone")
	converge(t, a, sound)
	before := records(t, store)
	for key, record := range before {
		for place := range 2 * len(record) {
			rotten := storeOf(t, before)
			rot(t, rotten, key, place/2, []byte{0x01, 0x83}[place%2])
			b, err := tryTable(WithStore(rotten))
			if key[:1] != rowPrefix {
				if !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrNewerFormat) {
					t.Fatalf("record %q, byte %d: %v", key, place/2, err)
				}
				continue
			}
			must(t, err)
			if value, err := b.get(key[1:]); !errors.Is(err, ErrDamaged) {
				t.Fatalf("record %q, byte %d: got %q, %v", key, place/2, value, err)
			}
			set(t, b, "other", "v")
			fresh, peer := newTable(t), newTable(t)
			exchange(t, b, fresh)
			must(t, lineTo(sound).pull(peer))
			exchange(t, fresh, peer, b)
			expect(t, want, b, fresh, peer, newTable(t, WithStore(rotten)))
		}
	}
}

func TestARottenKeyIsNotTakenForADelete(t *testing.T) {
	store := NewMemoryStore()
	set(t, newTable(t, WithStore(store)), "k", "v")
	must(t, store.Apply([]Change{{Key: "rk"}, {"rj", []byte(records(t, store)["rk"])}}))
	if _, err := tryTable(WithStore(store)); !errors.Is(err, ErrDamaged) {
		t.Errorf("got %v", err)
	}
}

func TestARowIsMendedOnlyFromOneThatIsAsNew(t *testing.T) {
	for _, fault := range []string{"value", "structure", "stale", "lost"} {
		for _, restart := range []bool{false, true} {
			if restart && (fault == "stale" || fault == "lost") {
				continue // Open refuses those
			}
			store := NewMemoryStore()
			a, behind, current := newTable(t, WithStore(store)), newTable(t), newTable(t)
			set(t, a, "k", "old")
			set(t, a, "second", "v")
			converge(t, a, behind)
			old := records(t, store)["rk"]
			set(t, a, "k", "new")
			converge(t, a, current)
			switch fault {
			case "value":
				rot(t, store, "rk", inValue, 1)
			case "structure":
				rot(t, store, "rk", 1, 0xff)
				rot(t, store, "rsecond", 1, 0xff)
			case "stale":
				must(t, store.Apply([]Change{{"rk", []byte(old)}}))
			case "lost":
				must(t, store.Apply([]Change{{Key: "rk"}}))
			}
			if restart {
				set(t, newTable(t, WithStore(store)), "unshared", "v")
				a = newTable(t, WithStore(store))
				del(t, a, "unshared")
			}
			exchange(t, a, behind)
			if got, err := a.get("k"); !errors.Is(err, ErrDamaged) {
				t.Fatalf("%s, restart %t: got %q, %v", fault, restart, got, err)
			}
			_, _ = a.get("second")
			if fault == "structure" && restart {
				// Nothing is known of the rows, so it takes a replica that has seen as much, or a write.
				set(t, current, "k", "new")
				set(t, a, "second", "v")
			}
			exchange(t, a, behind, current)
			expect(t, map[string]string{"k": "new", "second": "v"}, a, behind, current, newTable(t, WithStore(store)))
		}
	}
}

func TestAnOnlyCopyOutlastsReadsAndWritesThatFail(t *testing.T) {
	d := newDisk()
	a, b := newTable(t, WithStore(d), WithMerge(union)), newTable(t, WithMerge(union))
	set(t, a, "k", "x")
	set(t, a, "z", "v")
	d.unreadable.Store("k")
	exchange(t, a, b)
	if _, err := a.post("k", version{Value: []byte("y")}); !errors.Is(err, errInjected) {
		t.Errorf("a write that has to merge: %v", err)
	}
	d.full.Store(true)
	if _, err := a.post("k", version{Deleted: true}); !errors.Is(err, errFull) {
		t.Errorf("a delete: %v", err)
	}
	var listed []string
	for e, err := range (&Map{table: a}).List("") {
		listed = append(listed, fmt.Sprint(e.Key, err != nil))
	}
	if got := strings.Join(listed, " "); got != "zfalse true" {
		t.Errorf("List gave %q", got)
	}
	d.heal()
	a.reread(t.Context())
	converge(t, a, b)
	expect(t, map[string]string{"k": "x", "z": "v"}, a, b)
}

func TestTheFirstReleaseIsToldNoHistoryByADamagedReplica(t *testing.T) {
	d := newDisk()
	a, b := newTable(t, WithStore(d)), newTable(t)
	fill(t, a, 100, nthKey)
	d.unreadable.Store(nthKey(7))
	pullAsReleased := func() error {
		p := &pull{table: b, call: func(ctx context.Context, ask *mapwire.Ask) (*mapwire.Reply, error) {
			ask.Skips = false
			reply, err := lineTo(a).call(ctx, ask)
			for i := 0; err == nil && i < len(reply.Answers); i++ {
				reply.Answers[i].Unread = nil
			}
			return reply, err
		}}
		_, err := p.check(t.Context())
		return errors.Join(err, p.run(t.Context()))
	}
	if err := pullAsReleased(); !errors.Is(err, errInjected) {
		t.Fatalf("the pull that finds the damage: %v", err)
	}
	if must(t, pullAsReleased()); b.index.live != 99 || len(b.history) != 0 {
		t.Fatalf("it has %d keys, and has seen %v", b.index.live, b.history)
	}
	d.heal()
	a.reread(t.Context())
	if must(t, pullAsReleased()); a.sum() != b.sum() {
		t.Error("it did not get the rest")
	}
}

func TestACopyGoesPastABadStore(t *testing.T) {
	for _, fault := range []string{"unreadable row", "hung row", "full", "hung Apply"} {
		synctest.Test(t, func(t *testing.T) {
			c, d := earshottest.New(t, "path:2", forgetful()), newDisk()
			defer d.heal()
			a := openFirst(t, c, "0", 1000, WithStore(d), WithTombstoneTTL(time.Second))
			del(t, a.table, "due for collection")
			d.full.Store(fault == "full")
			d.hungApply.Store(fault == "hung Apply")
			time.Sleep(5 * time.Second)
			switch fault {
			case "unreadable row":
				d.unreadable.Store(nthKey(10))
			case "hung row":
				d.hungKey.Store(nthKey(10))
			}
			b := openMap(t, c.Node("1"))
			if strings.HasSuffix(fault, "row") {
				if staysUnready(t, 30*time.Second, nthKey(10), b); b.Stats().Keys != 999 || a.Stats().Damaged != 1 {
					t.Fatalf("%s: %+v from %+v", fault, b.Stats(), a.Stats())
				}
				d.heal()
			}
			readyWith(t, 10*time.Second, 1000, b)
		})
	}
}

func TestRotIsMendedWithoutBeacons(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, store, rare := earshottest.New(t, "path:3"), NewMemoryStore(), WithSyncInterval(time.Hour)
		a, b := openFirst(t, c, "0", 2*maxMend, WithStore(store), rare), openMap(t, c.Node("2"), rare)
		readyWith(t, 10*time.Second, 2*maxMend, b)
		want := contents(t, b)
		rot(t, store, rowPrefix+nthKey(3), inValue, 1)
		rot(t, store, headerKey, 3, 1)
		if _, err := a.Get(nthKey(3)); !errors.Is(err, ErrDamaged) {
			t.Fatalf("got %v", err)
		}
		time.Sleep(time.Second)
		expectWithin(t, 0, want, a)

		must(t, a.Close())
		for key := range maps.Keys(want) {
			rot(t, store, rowPrefix+key, 2, 0x55)
		}
		a = openMap(t, c.Node("0"), WithStore(store), rare)
		waitReady(t, 20*time.Second, a)
		expectWithin(t, 0, want, a, b)
	})
}
