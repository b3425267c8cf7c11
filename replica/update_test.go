package replica

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot/earshottest"
)

func TestFailedWritesLeaveNoHolesInTheHistory(t *testing.T) {
	d := newDisk()
	a := newTable(t, WithStore(d))
	for i := range 30 {
		d.full.Store(i%3 == 1)
		d.lying.Store(i%3 == 2)
		if _, err := a.post("k", version{Value: fmt.Append(nil, i)}); (err == nil) != (i%3 == 0) {
			t.Fatalf("write %d: %v", i, err)
		}
	}
	if d.heal(); a.runs != 1 || !a.history.covers(a.newClaim().written) {
		t.Errorf("it has seen %v, and written %v", a.history, a.newClaim().written)
	}
	must(t, a.close())
	expect(t, map[string]string{"k": "27"}, newTable(t, WithStore(d)))
}

func TestADeleteHoldsAfterManyMissedWrites(t *testing.T) {
	a, b := newTable(t), newTable(t)
	var writes []heard
	for i := range 10000 {
		made, err := a.write(t.Context(), []Entry{{Key: "counter"}})
		if must(t, err); i%2 == 0 {
			r, err := decodeRow(made[0].Data)
			must(t, err)
			writes = append(writes, heard{key: "counter", row: r})
		}
	}
	must(t, b.hear(t.Context(), writes))
	must(t, b.receive(set(t, a, "k", "v")))
	del(t, b, "k")
	must(t, b.expire(b.summary().Clock+1))
	converge(t, b, a)
	expect(t, map[string]string{"counter": ""}, a, b)
}

func TestCallsKeepTheirDeadlinesWhenTheStoreHangs(t *testing.T) {
	for _, everyCall := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			c, d := earshottest.New(t, "path:2"), newDisk()
			a, b := openFirst(t, c, "0", 0, WithStore(d)), openMap(t, c.Node("1"))
			must(t, a.Set(t.Context(), "k", []byte("old")))
			readyWith(t, 10*time.Second, 1, b)
			d.hung.Store(everyCall)
			d.hungApply.Store(true)

			patient := make(chan error)
			go func() { patient <- a.Set(t.Context(), "patient", nil) }()
			for name, call := range map[string]func(context.Context) error{
				"Set":    func(ctx context.Context) error { return a.Set(ctx, "new", nil) },
				"Delete": func(ctx context.Context) error { return a.Delete(ctx, "k") },
				"Watch": func(ctx context.Context) (err error) {
					for _, err = range a.Watch(ctx, "") { //nolint:revive // only its end matters
					}
					return err
				},
			} {
				began := time.Now()
				if err := call(within(t, time.Second)); !errors.Is(err, context.DeadlineExceeded) || time.Since(began) > time.Second+applyGrace {
					t.Errorf("%s: %v after %v", name, err, time.Since(began))
				}
			}
			d.heal()
			must(t, <-patient)
			time.Sleep(5 * time.Second)
			expectWithin(t, 0, map[string]string{"k": "old", "patient": ""}, a, b)

			d.hungApply.Store(true)
			go func() { patient <- a.Set(t.Context(), "at Close", nil) }()
			synctest.Wait()
			if err := a.table.close(); err == nil || <-patient == nil {
				t.Errorf("closing on a store that hangs: %v", err)
			}
			d.heal()
			time.Sleep(time.Second)
		})
	}
}

func TestAWriteThatWasGivenUpIsTakenBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &spyStore{Store: NewMemoryStore()}
		a := newTable(t, WithStore(store))
		store.apply = func(changes []Change) error {
			time.Sleep(time.Second)
			return store.Store.Apply(changes)
		}
		go set(t, a, "first", "v")
		synctest.Wait()
		go set(t, a, "in the same batch", "v")
		if _, err := a.write(within(t, 1500*time.Millisecond), []Entry{{Key: "given up"}}); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v", err)
		}
		must(t, a.close())
		expect(t, map[string]string{"first": "v", "in the same batch": "v"}, newTable(t, WithStore(store.Store)))
	})
}

func TestAStoreThatPanicsGivesErrors(t *testing.T) {
	store := &spyStore{Store: NewMemoryStore()}
	a := newTable(t, WithStore(store))
	store.apply = func([]Change) error { panic("boom") }
	if _, err := a.post("k", version{}); err == nil || !strings.Contains(err.Error(), "boom") {
		t.Errorf("got %v", err)
	}
	store.apply = nil
	set(t, a, "k", "v")
	expect(t, map[string]string{"k": "v"}, a)
}

func TestASlowReadSeesTheRowAsItWas(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDisk()
		a := newTable(t, WithStore(d))
		set(t, a, "k", "old")
		d.readTime.Store(int64(time.Second))
		go func() {
			time.Sleep(time.Millisecond)
			d.heal()
			set(t, a, "k", "between")
			del(t, a, "k")
		}()
		if got, err := a.get("k"); err != nil || string(got) != "old" || a.countDamaged() != 0 {
			t.Errorf("got %q, %v", got, err)
		}
	})
}

// This is where the promise of Delete ends, as WithMerge says.
func TestWithMergeADeleteSparesALaterWriteThatHadNotSeenIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newTable(t, WithMerge(union)), newTable(t, WithMerge(union))
		keys := []string{"before", "after, unseen", "after, seen"}
		for _, key := range keys {
			must(t, b.receive(set(t, a, key, "old")))
		}
		set(t, b, keys[0], "new")
		time.Sleep(time.Second)
		del(t, a, keys[0])
		del(t, a, keys[1])
		time.Sleep(time.Second)
		set(t, b, keys[1], "new")
		must(t, b.receive(del(t, a, keys[2])))
		set(t, b, keys[2], "new")
		converge(t, a, b)
		expect(t, map[string]string{keys[1]: "new old", keys[2]: "new"}, a, b)
	})
}
