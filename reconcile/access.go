package reconcile

import (
	"bytes"
	"context"
	"math"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/earshot-go/earshot/internal/receipt"
	"github.com/earshot-go/earshot/internal/riblt"
	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

const (
	// rowOverhead is about what a message spends on a row beside its fields.
	rowOverhead = 16
	// maxRead is about the most bytes that one Get should return.
	maxRead = 1 << 20
	// usualRow is the size that rows are taken to have until one has been seen.
	usualRow = 128
)

func (r Row) size() int { return len(r.Key) + len(r.Version) + len(r.Value) + rowOverhead }

// An access reads and merges rows of the table, and tells the index what it sees.
type access struct {
	table        Table
	index        *index
	gets, merges batcher
	merging      merging
	rowSize      atomic.Int64 // a recent average, or 0
}

func newAccess(t Table, x *index, c config, r *report, running *tasks) *access {
	return &access{
		table: t, index: x,
		gets: batcher{guard: guard{method: "Get", tasks: running}, timeout: c.timeout, report: r, rows: firstCall},
		// Two merges at once would only wait for each other's locks in the database, or deadlock there.
		merges: batcher{guard: guard{method: "Merge", tasks: running}, timeout: c.timeout, report: r, rows: firstCall, lock: make(chan struct{}, 1)},
	}
}

// A lookup is what the table has under a key.
type lookup struct {
	Row   // with the key in any case
	found bool
	id    riblt.ID // if it was found
	err   *failure
}

// rowsIn returns about how many rows make up some bytes.
func (a *access) rowsIn(bytes int) int {
	size := int(a.rowSize.Load())
	if size == 0 {
		size = usualRow
	}
	return min(max(bytes/size, 1), tablewire.MaxRows)
}

// sawRows keeps the average size. It rises at once and falls slowly, since too low a guess costs memory.
func (a *access) sawRows(rows, bytes int) {
	if rows > 0 {
		size := int64(bytes / rows)
		a.rowSize.Store(max(size, (size+a.rowSize.Load())/2))
	}
}

// read looks up distinct keys, in order, until it has read about budget bytes. It returns at
// least one lookup if there is a key. Its error is that of the context.
func (a *access) read(ctx context.Context, keys []string, budget int) ([]lookup, error) {
	all := make([]lookup, 0, min(len(keys), tablewire.MaxRows))
	for probe := 1; len(all) < len(keys) && (budget > 0 || len(all) == 0); probe *= 8 {
		n := a.rowsIn(min(budget, maxRead))
		if a.rowSize.Load() == 0 { // the rows may be huge
			n, probe = min(n, probe), min(probe, tablewire.MaxRows)
		}
		some := keys[len(all):min(len(all)+n, len(keys))]
		all = slices.Grow(all, len(some))[:len(all)+len(some)]
		bytes, err := a.get(ctx, some, all[len(all)-len(some):])
		if err != nil {
			return nil, err
		}
		budget -= bytes
	}
	return all, nil
}

func (a *access) readAll(ctx context.Context, keys []string) ([]lookup, error) {
	return a.read(ctx, keys, math.MaxInt)
}

// get fills in a lookup for each key, and returns their size.
func (a *access) get(ctx context.Context, keys []string, into []lookup) (bytes int, err error) {
	t, found := a.index.ticket(), 0
	failures, err := a.gets.run(ctx, keys, func(ctx context.Context, s span) ([]Row, error) {
		return a.table.Get(ctx, slices.Clone(keys[s.lo:s.hi]))
	}, func(s span, rows []Row, failures map[string]*failure) {
		align(keys[s.lo:s.hi], rows, into[s.lo:s.hi])
		from := s.lo
		for i := s.lo; i < s.hi; i++ {
			switch l := &into[i]; {
			case failures[l.Key] != nil || len(l.Key) > tablewire.MaxKey:
				a.index.putAll(t, into[from:i], false)
				from = i + 1
			case l.found:
				l.id = rowID(l.Key, l.Version)
				found, bytes = found+1, bytes+l.size()
			default:
				a.index.drop(t, l.Key)
			}
		}
		a.index.putAll(t, into[from:s.hi], false)
	})
	for i := 0; i < len(keys) && len(failures) > 0; i++ {
		if f := failures[keys[i]]; f != nil {
			into[i] = lookup{Row: Row{Key: keys[i]}, err: f}
		}
	}
	a.sawRows(found, bytes)
	return bytes, err
}

// align puts each row where its key is, and ignores rows that were not asked for.
func align(keys []string, rows []Row, into []lookup) {
	for i, key := range keys {
		if into[i].Key = key; len(rows) > 0 && rows[0].Key == key {
			into[i], rows = lookup{Row: rows[0], found: true}, rows[1:]
		}
	}
	if len(rows) == 0 {
		return
	}
	places := make(map[string]int, len(keys))
	for i, key := range keys {
		places[key] = i
	}
	for _, r := range rows {
		if i, asked := places[r.Key]; asked {
			into[i] = lookup{Row: r, found: true}
		}
	}
}

// merge merges another copy's rows, and returns what the table has under each key afterwards.
// Its error is that of the context, or says that two rows have one key.
func (a *access) merge(ctx context.Context, rows []Row) ([]lookup, error) {
	order, size := make([]int, len(rows)), 0
	for i := range order {
		order[i], size = i, size+rows[i].size()
	}
	a.sawRows(len(rows), size)
	slices.SortFunc(order, func(i, j int) int { return strings.Compare(rows[i].Key, rows[j].Key) })
	keys := make([]string, len(rows))
	for i, from := range order {
		if keys[i] = rows[from].Key; i > 0 && keys[i] == keys[i-1] {
			return nil, malformed("two rows have one key")
		}
	}
	defer a.merging.begin(keys)()
	t, stored := a.index.ticket(), make([]lookup, len(rows))
	failures, err := a.merges.run(ctx, keys, func(ctx context.Context, s span) ([]Row, error) {
		return a.callMerge(ctx, rows, order[s.lo:s.hi])
	}, func(s span, kept []Row, _ map[string]*failure) {
		align(keys[s.lo:s.hi], kept, stored[s.lo:s.hi])
	})
	if err != nil {
		return nil, err
	}
	var unknown []string
	for i, key := range keys {
		if l := &stored[i]; l.found {
			l.id = rowID(key, l.Version)
		} else if failures[key] == nil {
			unknown = append(unknown, key)
		}
	}
	a.index.putAll(t, stored, true)
	after, err := a.readAll(ctx, unknown)
	if err != nil {
		return nil, err
	}
	for i, from := range order {
		l := &stored[i]
		if f := failures[keys[i]]; f != nil {
			*l = lookup{Row: Row{Key: keys[i]}, err: f}
		} else if !l.found {
			switch *l, after = after[0], after[1:]; {
			case !l.found:
			case bytes.Equal(l.Version, rows[from].Version):
				a.index.setOrigin(*l, copied)
			default:
				a.index.setOrigin(*l, merged)
			}
		}
	}
	scatter(stored, slices.Clone(order)) // a Merge that has timed out may still read the order
	return stored, nil
}

// scatter moves each lookup to the place that is given for it. It uses up the places.
func scatter(all []lookup, places []int) {
	for i := range all {
		for to := places[i]; to != i; to = places[i] {
			all[i], all[to], places[i], places[to] = all[to], all[i], places[to], to
		}
	}
}

// callMerge merges the rows at some places, and returns those that the table says it has stored
// as they are.
func (a *access) callMerge(ctx context.Context, rows []Row, places []int) (kept []Row, err error) {
	owned := make([]Row, len(places))
	for i, from := range places {
		owned[i] = rows[from].clone()
	}
	var stored []bool
	err = a.table.Merge(receipt.Ask(ctx, a.table, &stored), owned)
	kept = make([]Row, 0, len(stored))
	for i, yes := range stored {
		if yes {
			kept = append(kept, rows[places[i]])
		}
	}
	return kept, err
}

// clone returns a row that keeps no message alive.
func (r Row) clone() Row {
	both := append(append(make([]byte, 0, len(r.Version)+len(r.Value)), r.Version...), r.Value...)
	if r.Value != nil {
		r.Value = both[len(r.Version):]
	}
	r.Version = both[:len(r.Version):len(r.Version)]
	return r
}
