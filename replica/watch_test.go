package replica

import (
	"context"
	"fmt"
	"iter"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
)

// TestAWatcherHasNoHole writes between any two steps of a watcher, during its
// listing too, and expects its view to end up exact.
func TestAWatcherHasNoHole(t *testing.T) {
	for seed := range uint64(100) {
		rng := rand.New(rand.NewPCG(seed, 0))
		a := newTable(t)
		write := func(times int) {
			for range times {
				if key := fmt.Sprint(rng.IntN(3), "/", rng.IntN(20)); rng.IntN(3) == 0 {
					del(t, a, key)
				} else {
					set(t, a, key, fmt.Sprint(rng.Uint64()))
				}
			}
		}
		write(60)
		w, view := a.watch("1/"), make(map[string]string)
		for step := 0; ; step++ {
			if step < 50 {
				write(rng.IntN(8))
			}
			e, ok, err := a.next(t.Context(), w)
			must(t, err)
			old, known := view[e.Key]
			switch {
			case !ok:
			case e.Deleted && !known, !e.Deleted && old == string(e.Value):
				t.Fatalf("seed %d: %+v is no news", seed, e)
			case e.Deleted:
				delete(view, e.Key)
			default:
				view[e.Key] = string(e.Value)
			}
			if !ok && step >= 50 {
				break
			}
		}
		want := contents(t, &Map{table: a})
		maps.DeleteFunc(want, func(key, _ string) bool { return !strings.HasPrefix(key, "1/") })
		if !maps.Equal(view, want) {
			t.Fatalf("seed %d: the watcher has %v, want %v", seed, view, want)
		}
	}
}

func TestASlowWatcherGetsTheLatestAndHoldsLittle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newTable(t)
		set(t, a, "z", "first")
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		next, stop := iter.Pull2((&Map{table: a, life: context.Background()}).Watch(ctx, ""))
		defer stop()
		if e, err, _ := next(); err != nil || string(e.Value) != "first" {
			t.Fatalf("got %+v, %v", e, err)
		}
		for i := range 1000 {
			set(t, a, "z", fmt.Sprint(i))
			set(t, a, fmt.Sprint(i), "brief")
			del(t, a, fmt.Sprint(i))
		}
		for w := range a.watchers {
			if len(w.queued) != 1 {
				t.Errorf("it holds %d keys", len(w.queued))
			}
		}
		if e, err, _ := next(); err != nil || string(e.Value) != "999" {
			t.Fatalf("got %+v, %v", e, err)
		}
		cancel()
		if _, err, _ := next(); err == nil {
			t.Error("the watch outlived its context")
		}
		if _, _, more := next(); more || len(a.watchers) != 0 {
			t.Error("the watch did not end")
		}
	})
}

func TestListIsInOrderAndItsBodyMayWrite(t *testing.T) {
	a := newTable(t)
	for _, key := range []string{"b\xff", "b", "c", "a", "b\xff\xff", "b\x00"} {
		set(t, a, key, "")
	}
	var got []string
	for e, err := range (&Map{table: a}).List("b") {
		must(t, err)
		got = append(got, e.Key)
		del(t, a, e.Key)
	}
	if want := []string{"b", "b\x00", "b\xff", "b\xff\xff"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
