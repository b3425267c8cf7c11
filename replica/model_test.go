package replica

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"
)

func long() bool { return os.Getenv("EARSHOT_LONG") == "1" }

var errInjected = errors.New("injected fault")

// A world is some replicas and every fault that can come between them. Broadcasts
// are lost, repeated and reordered, and more steps happen in the middle of a pull.
type world struct {
	t                    *testing.T
	rng                  *rand.Rand
	merge, skew, collect bool

	now           time.Time
	keys, ballast int
	tables        []*table
	stores        []*spyStore
	notes         [][]byte
	depth         int
	faulty        bool

	// The model. It takes the writes one after another, on one plain map.
	want map[string]string
	// beaten holds the values that a replica had when it wrote to their key.
	beaten map[string]bool
	writes int
}

func (w *world) start(i int, store *spyStore) {
	var offset time.Duration
	if w.skew {
		offset = time.Duration(w.rng.Int64N(int64(2*time.Hour))) - time.Hour
	}
	opts := []Option{WithStore(store), WithClock(func() time.Time { return w.now.Add(offset) })}
	if w.merge {
		opts = append(opts, WithMerge(union))
	}
	store.apply = nil
	w.tables[i], w.stores[i] = newTable(w.t, opts...), store
	store.apply = func(changes []Change) error {
		if w.faulty && w.rng.IntN(40) == 0 {
			return errInjected
		}
		return store.Store.Apply(changes)
	}
}

// tolerate fails the test for any error but those that the faults explain.
func (w *world) tolerate(err error) bool {
	w.t.Helper()
	if err != nil && !errors.Is(err, errInjected) && !errors.Is(err, errRestarted) && !errors.Is(err, errClosed) {
		w.t.Fatal(err)
	}
	return err == nil
}

func (w *world) write(t *table, deleted bool) {
	w.writes++
	w.now = w.now.Add(time.Millisecond)
	key, v := fmt.Sprint("k", w.rng.IntN(w.keys)), version{Deleted: deleted}
	if !deleted {
		v.Value = fmt.Append(nil, "v", w.writes)
	}
	old, _ := t.get(key)
	note, err := t.post(key, v)
	if !w.tolerate(err) {
		return
	}
	w.notes, w.beaten[string(old)] = append(w.notes, note), true
	switch {
	case deleted:
		delete(w.want, key)
	case w.merge:
		w.want[key] = string(union(key, []byte(w.want[key]), union(key, old, v.Value)))
	default:
		w.want[key] = string(v.Value)
	}
}

func (w *world) step() {
	i, j := w.rng.IntN(len(w.tables)), w.rng.IntN(len(w.tables))
	switch t, roll := w.tables[i], w.rng.IntN(100); {
	case roll < 45:
		w.write(t, roll < 13)
	case roll < 80 && len(w.notes) > 0:
		back := w.rng.IntN(min(len(w.notes), 1<<w.rng.IntN(10)))
		w.tolerate(t.receive(w.notes[len(w.notes)-1-back]))
	case roll < 92 && w.depth < 2:
		w.tolerate((&line{to: func() (*table, error) { return w.interfere(j) }}).pull(t))
	case roll < 95:
		t.close()
		w.start(i, w.stores[i])
	case roll < 97 && i != j:
		// A replica loses its disk, once another has what it had.
		if w.tolerate(lineTo(t).pull(w.tables[j])) {
			t.close()
			w.start(i, &spyStore{Store: NewMemoryStore()})
		}
	case w.collect:
		w.tolerate(t.expire(t.summary().Clock))
	}
}

func (w *world) interfere(j int) (*table, error) {
	w.depth++
	defer func() { w.depth-- }()
	for range w.rng.IntN(4) {
		w.step()
	}
	if w.rng.IntN(10) == 0 {
		return nil, errInjected
	}
	return w.tables[j], nil
}

func (w *world) run() {
	for i := range w.tables {
		w.start(i, &spyStore{Store: NewMemoryStore()})
	}
	// With more rows than a sketch has symbols, a pull begins with one.
	for i := range w.ballast {
		set(w.t, w.tables[0], fmt.Sprint("k", i, "+"), "ballast")
		w.want[fmt.Sprint("k", i, "+")] = "ballast"
	}
	for range w.keys / 2 {
		w.write(w.tables[0], false)
	}
	w.faulty = true
	for range 200 {
		w.step()
	}
	w.faulty = false
	converge(w.t, w.tables...)

	got := contents(w.t, &Map{table: w.tables[0]})
	for i, t := range w.tables {
		w.start(i, w.stores[i])
		expect(w.t, got, t, w.tables[i])
		if t.summary().Sum != w.tables[0].summary().Sum {
			w.t.Fatalf("replica %d does not compare equal", i)
		}
	}
	if !w.skew && !w.collect {
		expect(w.t, w.want, w.tables...)
	}
	for key, value := range got {
		if !w.merge && w.beaten[value] {
			w.t.Errorf("%s = %s came back after it was replaced or deleted", key, value)
		}
	}
	if w.skew {
		return
	}
	// With tombstones collected, a write that a delete never met may outlive it.
	// Nothing that the model holds may be missing.
	for key, want := range w.want {
		if got[key] != want && (!w.merge || string(union(key, []byte(got[key]), []byte(want))) != got[key]) {
			w.t.Errorf("%s = %q, want %q", key, got[key], want)
		}
	}
}

func TestReplicasMatchASequentialModel(t *testing.T) {
	seeds := uint64(20)
	if long() {
		seeds = 500
	}
	for _, mode := range []string{"plain", "merge", "skew", "collect", "merge+collect", "skew+collect", "merge+skew+collect"} {
		for seed := range seeds {
			t.Run(fmt.Sprintf("%s/seed=%d", mode, seed), func(t *testing.T) {
				rng := rand.New(rand.NewPCG(seed, 0))
				n := 2 + rng.IntN(4)
				w := &world{
					t: t, rng: rng, now: time.Unix(1e9, 0), keys: []int{2, 8, 30, 30, 300}[rng.IntN(5)],
					merge: strings.Contains(mode, "merge"), skew: strings.Contains(mode, "skew"), collect: strings.Contains(mode, "collect"),
					tables: make([]*table, n), stores: make([]*spyStore, n), want: map[string]string{}, beaten: map[string]bool{},
				}
				if seed%4 == 2 {
					w.ballast = 200
				}
				w.run()
			})
		}
	}
}
