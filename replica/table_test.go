package replica

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

// The tests of tables join them by function calls, through the codec.

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func tryTable(opts ...Option) (*table, error) {
	c, err := newConfig(opts)
	if err != nil {
		return nil, err
	}
	return openTable("test", c)
}

func newTable(tb testing.TB, opts ...Option) *table {
	tb.Helper()
	t, err := tryTable(opts...)
	must(tb, err)
	return t
}

// post makes a write, and returns its broadcast.
func (t *table) post(key string, v version) (payload []byte, err error) {
	writes, err := t.write(context.Background(), []Entry{{Key: key, Value: v.Value, Deleted: v.Deleted}})
	if err != nil {
		return nil, err
	}
	return mapwire.Marshal(nil, noteOf(writes, t.merge != nil)), nil
}

// expire collects the tombstones that are stamped before a horizon.
func (t *table) expire(horizon uint64) error {
	t.align("other", mapwire.Summary{Horizon: horizon}, false)
	return t.collect(context.Background())
}

func set(tb testing.TB, t *table, key, value string) []byte {
	tb.Helper()
	payload, err := t.post(key, version{Value: []byte(value)})
	must(tb, err)
	return payload
}

func del(tb testing.TB, t *table, key string) []byte {
	tb.Helper()
	payload, err := t.post(key, version{Deleted: true})
	must(tb, err)
	return payload
}

func (t *table) receive(payload []byte) error {
	_, writes, err := decodeNote(earshot.Message{Payload: payload})
	if err != nil || len(writes) == 0 {
		return err
	}
	return t.hear(context.Background(), writes)
}

// A line carries one table's requests to another, and counts them.
type line struct {
	to                    func() (*table, error)
	trips, bytes, largest int
}

func lineTo(t *table) *line { return &line{to: func() (*table, error) { return t, nil }} }

func (l *line) call(ctx context.Context, ask *mapwire.Ask) (*mapwire.Reply, error) {
	peer, err := l.to()
	if err != nil {
		return nil, err
	}
	request, got := mapwire.Marshal(nil, ask), new(mapwire.Ask)
	if err := mapwire.Unmarshal(request, got); err != nil {
		return nil, err
	}
	reply, err := peer.answer(ctx, "asker", got)
	if err != nil {
		return nil, err
	}
	response := encodeReply(reply, false)
	l.trips, l.bytes, l.largest = l.trips+1, l.bytes+len(request)+len(response), max(l.largest, len(request), len(response))
	return decodeReply(response)
}

func (l *line) pull(into *table) error {
	p := &pull{table: into, from: "peer", call: l.call, large: new(largeRow)}
	if done, err := p.check(context.Background()); done || err != nil {
		return err
	}
	return p.run(context.Background())
}

// converge has every table pull from every other, twice.
func converge(tb testing.TB, tables ...*table) {
	tb.Helper()
	for range 2 {
		for _, into := range tables {
			for _, from := range tables {
				must(tb, lineTo(from).pull(into))
			}
		}
	}
}

func contents(tb testing.TB, m *Map) map[string]string {
	tb.Helper()
	all := make(map[string]string)
	for e, err := range m.List("") {
		must(tb, err)
		all[e.Key] = string(e.Value)
	}
	return all
}

func expect(tb testing.TB, want map[string]string, tables ...*table) {
	tb.Helper()
	for i, t := range tables {
		if got := contents(tb, &Map{table: t}); !maps.Equal(got, want) {
			tb.Fatalf("replica %d has %.50q, want %.50q", i, got, want)
		}
	}
}

func skewed(by time.Duration) Option {
	return WithClock(func() time.Time { return time.Now().Add(by) })
}

// union merges sorted lists of words.
func union(_ string, a, b []byte) []byte {
	words := strings.Fields(string(a) + " " + string(b))
	slices.Sort(words)
	return []byte(strings.Join(slices.Compact(words), " "))
}

// A spyStore counts calls, and lets a test stand in for Apply.
type spyStore struct {
	Store
	gets, applies atomic.Int64
	apply         func([]Change) error
}

func (s *spyStore) Get(key string) ([]byte, error) {
	s.gets.Add(1)
	return s.Store.Get(key)
}

func (s *spyStore) Apply(changes []Change) error {
	if s.applies.Add(1); s.apply != nil {
		return s.apply(changes)
	}
	return s.Store.Apply(changes)
}

func TestAWriteBeatsWhatItsReplicaRead(t *testing.T) {
	disk := WithStore(NewMemoryStore())
	ahead, behind := newTable(t, skewed(time.Hour)), newTable(t, disk, skewed(-time.Hour))
	must(t, behind.receive(set(t, ahead, "k", "first")))
	must(t, ahead.receive(set(t, behind, "k", "second")))
	expect(t, map[string]string{"k": "second"}, ahead, behind)

	behind = newTable(t, disk, skewed(-1000*time.Hour))
	set(t, behind, "k", "after a restart")
	converge(t, ahead, behind)
	expect(t, map[string]string{"k": "after a restart"}, ahead, behind)
}

func TestAWriteBeatsATombstoneThatItsReplicaCollected(t *testing.T) {
	disk := WithStore(NewMemoryStore())
	a, b := newTable(t), newTable(t, disk)
	must(t, b.receive(del(t, a, "k")))
	must(t, b.expire(a.summary().Clock+1))
	b = newTable(t, disk, skewed(-time.Hour))
	if b.index.tombstones != 0 {
		t.Fatal("the tombstone was not collected")
	}
	must(t, a.receive(set(t, b, "k", "new")))
	expect(t, map[string]string{"k": "new"}, a, b)
}

func TestAnAbsurdStampSpoilsOnlyItsOwnKey(t *testing.T) {
	a := newTable(t)
	data := row{{Dot: dot{Writer: 1, Seq: 1}, Stamp: 1<<64 - 2}}.encode()
	must(t, a.receive(mapwire.Marshal(nil, &mapwire.Note{Rows: []mapwire.Row{{Key: "k", Data: data}}})))
	set(t, a, "k", "still beaten")
	if _, err := a.post("k", version{}); err == nil {
		t.Error("a write that would lose was accepted")
	}
	set(t, a, "other", "v")
	if clock := a.summary().Clock; clock > maxStamp {
		t.Errorf("the clock followed it to %d", clock)
	}
}

func TestWritesShareAFlush(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &spyStore{Store: NewMemoryStore()}
		a := newTable(t, WithStore(store))
		set(t, a, "k", "old")
		flush := make(chan struct{})
		store.applies.Store(0)
		store.apply = func(changes []Change) error {
			err := store.Store.Apply(changes)
			<-flush
			return err
		}
		go set(t, a, "k", "new")
		synctest.Wait()
		for i := range 100 {
			go set(t, a, fmt.Sprint(i), "v")
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		err := a.update(ctx, nil, func(*batch) error { panic("an update ran after its caller had given up") })
		if !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("waiting for a stuck store: %v", err)
		}
		expect(t, map[string]string{"k": "old"}, a)
		close(flush)
		synctest.Wait()
		if got := store.applies.Load(); got != 2 || a.index.live != 101 {
			t.Errorf("%d keys took %d flushes, want 101 and 2", a.index.live, got)
		}
	})
}

func TestAFailedWriteLeavesNoTrace(t *testing.T) {
	store := &spyStore{Store: NewMemoryStore()}
	a := newTable(t, WithStore(store))
	set(t, a, "k", "old")
	full, first := errors.New("disk full"), true
	store.apply = func(changes []Change) error {
		if first { // the worst case: it is made, is reported as failed, and cannot be taken back
			must(t, store.Store.Apply(changes))
		}
		first = false
		return full
	}
	for _, key := range []string{"k", "other"} {
		if _, err := a.post(key, version{Value: []byte("new")}); !errors.Is(err, full) {
			t.Fatalf("got %v", err)
		}
	}
	expect(t, map[string]string{"k": "old"}, a)
	store.apply = nil
	set(t, a, "later", "v")
	expect(t, map[string]string{"k": "old", "later": "v"}, a, newTable(t, WithStore(store)))
}

func TestABadStoreIsRefused(t *testing.T) {
	header := func(h mapwire.Header) Change { return Change{headerKey, seal(headerKey, mapwire.Marshal(nil, &h))} }
	for _, tc := range []struct {
		name   string
		change Change
		want   string
	}{
		{"lost row", Change{Key: rowPrefix + "a"}, "damaged"},
		{"stray row", Change{rowPrefix + "c", []byte{0xdd, 0xff, 0xff, 0xff, 0xff}}, "damaged"},
		{"stray record", Change{"x", []byte{1}}, "damaged"},
		{"lost header", Change{Key: headerKey}, "damaged"},
		{"bad header", Change{headerKey, []byte("text")}, "damaged"},
		{"newer", header(mapwire.Header{Format: format + 1}), "newer release"},
		{"another map's", header(mapwire.Header{Format: format, Name: "other"}), `belongs to map "other"`},
	} {
		store := &spyStore{Store: NewMemoryStore()}
		a := newTable(t, WithStore(store))
		set(t, a, "a", "1")
		set(t, a, "b", "2")
		must(t, store.Apply([]Change{tc.change}))
		store.applies.Store(0)
		if _, err := tryTable(WithStore(store)); err == nil || !strings.Contains(err.Error(), tc.want) || store.applies.Load() != 0 {
			t.Errorf("%s: %v, after %d writes", tc.name, err, store.applies.Load())
		}
	}
}

func TestTwoMapsCannotWriteToOneStore(t *testing.T) {
	store := WithStore(NewMemoryStore())
	a, b := newTable(t, store), newTable(t, store)
	set(t, a, "a", "1")
	if _, err := b.post("b", version{}); !errors.Is(err, errShared) {
		t.Errorf("got %v", err)
	}
	expect(t, map[string]string{"a": "1"}, newTable(t, store))
}

func TestMergeMistakesAreErrors(t *testing.T) {
	a := newTable(t, WithMerge(func(key string, older, newer []byte) []byte {
		if key == "panic" {
			panic("boom")
		}
		return append(older, newer...)
	}))
	large := strings.Repeat("x", MaxValue)
	set(t, a, "panic", "1")
	set(t, a, "large", large)
	for key, want := range map[string]string{"panic": "boom", "large": "limit"} {
		if _, err := a.post(key, version{Value: []byte("2")}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", key, err)
		}
	}
	expect(t, map[string]string{"panic": "1", "large": large}, a)
}
