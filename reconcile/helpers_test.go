package reconcile_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/reconcile"
)

// scaled returns usual, or long when EARSHOT_LONG is 1.
func scaled(usual, long int) int {
	if os.Getenv("EARSHOT_LONG") == "1" {
		return long
	}
	return usual
}

func onlyLong(t *testing.T) {
	if scaled(0, 1) == 0 {
		t.Skip("set EARSHOT_LONG=1")
	}
}

// A memTable is a table in memory, in which the greater version wins.
type memTable struct {
	mu     sync.Mutex
	rows   map[string]reconcile.Row
	counts counts
	hooks  hooks
	schema string
}

// counts are of calls, and of the rows that they read or merged.
type counts struct{ scans, gets, merges, read, merged int }

// hooks run before the table's own work. An error takes its place.
type hooks struct {
	scan    func(ctx context.Context) error
	scanned func(key string) // before each row is visited
	get     func(ctx context.Context, keys []string) error
	merge   func(ctx context.Context, rows []reconcile.Row) error
	// resolve replaces the rule of the greater version. Old is zero if there is none.
	resolve func(old, other reconcile.Row) (row reconcile.Row, keep bool)
}

func newTable() *memTable { return &memTable{rows: make(map[string]reconcile.Row)} }

func version(n int) []byte { return binary.BigEndian.AppendUint64(nil, uint64(n)) }
func key(i int) string     { return fmt.Sprintf("key-%08d", i) }

func (m *memTable) locked(f func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f()
}

func (m *memTable) put(key string, v int, value string) {
	m.locked(func() { m.rows[key] = reconcile.Row{Key: key, Version: version(v), Value: []byte(value)} })
}

// fill writes the keys from lo up to hi.
func (m *memTable) fill(lo, hi, v, size int) {
	value := strings.Repeat("v", size)
	for i := lo; i < hi; i++ {
		m.put(key(i), v, value)
	}
}

func (m *memTable) remove(key string) { m.locked(func() { delete(m.rows, key) }) }
func (m *memTable) hook(h hooks)      { m.locked(func() { m.hooks = h }) }

func (m *memTable) all() (rows map[string]reconcile.Row) {
	m.locked(func() { rows = maps.Clone(m.rows) })
	return rows
}

func (m *memTable) value(key string) (value string) {
	m.locked(func() { value = string(m.rows[key].Value) })
	return value
}

func (m *memTable) size() (n int) {
	m.locked(func() { n = len(m.rows) })
	return n
}

// takeCounts returns the counts since it was last called.
func (m *memTable) takeCounts() (c counts) {
	m.locked(func() { c, m.counts = m.counts, counts{} })
	return c
}

func (m *memTable) begin(count *int) (h hooks) {
	m.locked(func() { *count, h = *count+1, m.hooks })
	return h
}

func (m *memTable) Schema() string { return m.schema }

func (m *memTable) Scan(ctx context.Context, visit func(string, []byte) error) error {
	h := m.begin(&m.counts.scans)
	if h.scan != nil {
		if err := h.scan(ctx); err != nil {
			return err
		}
	}
	var rows []reconcile.Row
	m.locked(func() { rows = slices.AppendSeq(make([]reconcile.Row, 0, len(m.rows)), maps.Values(m.rows)) })
	for _, r := range rows {
		if h.scanned != nil {
			h.scanned(r.Key)
		}
		if err := visit(r.Key, r.Version); err != nil {
			return err
		}
	}
	return nil
}

func (m *memTable) Get(ctx context.Context, keys []string) (rows []reconcile.Row, err error) {
	if h := m.begin(&m.counts.gets); h.get != nil {
		err = h.get(ctx, keys)
	}
	partial, _ := err.(reconcile.RowErrors) //nolint:errorlint // the hooks do not wrap it
	if err != nil && partial == nil {
		return nil, err
	}
	m.locked(func() {
		for _, key := range keys {
			if r, ok := m.rows[key]; ok && partial[key] == nil {
				rows = append(rows, r)
			}
		}
		m.counts.read += len(rows)
	})
	return rows, err
}

func (m *memTable) Merge(ctx context.Context, rows []reconcile.Row) (err error) {
	h := m.begin(&m.counts.merges)
	if h.merge != nil {
		err = h.merge(ctx, rows)
	}
	partial, _ := err.(reconcile.RowErrors) //nolint:errorlint // the hooks do not wrap it
	if err != nil && partial == nil {
		return err
	}
	m.locked(func() {
		for _, r := range rows {
			old, has := m.rows[r.Key]
			keep := !has || bytes.Compare(r.Version, old.Version) > 0
			if h.resolve != nil {
				r, keep = h.resolve(old, r)
			}
			if keep && partial[r.Key] == nil {
				m.rows[r.Key] = r
			}
		}
		m.counts.merged += len(rows)
	})
	return err
}

// greater is the usual rule, as a hook.
func greater(old, other reconcile.Row) (reconcile.Row, bool) {
	return other, bytes.Compare(other.Version, old.Version) > 0
}

// A logBook keeps the warnings of a syncer.
type logBook struct {
	mu    sync.Mutex
	lines []string
}

func (l *logBook) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lines = append(l.lines, string(line))
	return len(line), nil
}

func (l *logBook) all() []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.lines)
}

// A site is a table with its syncer.
type site struct {
	*memTable
	*reconcile.Syncer
	id  string
	log *logBook
}

type world struct {
	*earshottest.Cluster
	t testing.TB
}

// run runs a test in virtual time, on a cluster whose links are up.
func run(t *testing.T, graph string, test func(*testing.T, world), opts ...earshottest.Option) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w := world{earshottest.New(t, graph, opts...), t}
		must(t, w.WaitReady(t.Context()))
		test(t, w)
	})
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// onlySync leaves scans and comparisons to Sync, once the copies have met.
var onlySync = []reconcile.Option{reconcile.WithInterval(24 * time.Hour), reconcile.WithScanInterval(24 * time.Hour)}

func (w world) startWith(id string, table *memTable, opts ...reconcile.Option) site {
	w.t.Helper()
	return startOn(w.t, w.Node(id), table, opts...)
}

func startOn(t testing.TB, n *earshot.Node, table *memTable, opts ...reconcile.Option) site {
	t.Helper()
	log := new(logBook)
	s, err := reconcile.Start(n, "t", table, append(slices.Clip(opts), reconcile.WithLogger(slog.New(slog.NewTextHandler(log, nil))))...)
	must(t, err)
	t.Cleanup(func() { s.Close() })
	return site{table, s, n.ID(), log}
}

func (w world) start(id string, opts ...reconcile.Option) site {
	return w.startWith(id, newTable(), opts...)
}

// startAll starts empty copies, and lets them meet.
func (w world) startAll(ids []string, opts ...reconcile.Option) (sites []site) {
	for _, id := range ids {
		sites = append(sites, w.start(id, opts...))
	}
	time.Sleep(3 * time.Second)
	return sites
}

// pair is startAll for nodes 0 and 1.
func (w world) pair(opts ...reconcile.Option) (a, b site) {
	sites := w.startAll([]string{"0", "1"}, opts...)
	return sites[0], sites[1]
}

func (s site) sync() error {
	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Minute)
	defer cancel()
	return s.Sync(ctx)
}

func sameRow(a, b reconcile.Row) bool {
	return bytes.Equal(a.Version, b.Version) && bytes.Equal(a.Value, b.Value) && (a.Value == nil) == (b.Value == nil)
}

func same(sites ...site) bool {
	if slices.ContainsFunc(sites, func(s site) bool { return s.size() != sites[0].size() }) {
		return false
	}
	first := sites[0].all()
	return !slices.ContainsFunc(sites[1:], func(s site) bool { return !maps.EqualFunc(first, s.all(), sameRow) })
}

func mustBeSame(t testing.TB, sites ...site) {
	t.Helper()
	if !same(sites...) {
		for _, s := range sites {
			t.Logf("%s: %d rows, %+v", s.id, s.size(), s.Stats())
		}
		t.Fatal("the tables differ")
	}
}

// within waits in virtual time for a condition, and reports whether it came to hold.
func within(limit time.Duration, holds func() bool) bool {
	for end := time.Now().Add(limit); !holds(); time.Sleep(min(limit/20, 250*time.Millisecond)) {
		if !time.Now().Before(end) {
			return false
		}
	}
	return true
}

func converge(t testing.TB, limit time.Duration, sites ...site) {
	t.Helper()
	within(limit, func() bool { return same(sites...) })
	mustBeSame(t, sites...)
}

// total sums one count over some copies.
func total(sites []site, count func(reconcile.Stats) uint64) (n int) {
	for _, s := range sites {
		n += int(count(s.Stats()))
	}
	return n
}

func roundTrips(s reconcile.Stats) uint64   { return s.RoundTrips }
func bytesSent(s reconcile.Stats) uint64    { return s.BytesSent }
func rowsReceived(s reconcile.Stats) uint64 { return s.RowsReceived }
