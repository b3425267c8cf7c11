package replica

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/earshot-go/earshot/internal/riblt"
	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

// asReleased passes a request on as a replica of the first release would read it.
func asReleased(l *line) func(context.Context, *mapwire.Ask) (*mapwire.Reply, error) {
	return func(ctx context.Context, ask *mapwire.Ask) (*mapwire.Reply, error) {
		for i, q := range ask.Queries {
			if ask.Queries[i].Omit = false; len(q.Sketch) > 0 {
				return nil, errors.New("it was sent a sketch")
			}
		}
		reply, err := l.call(ctx, ask)
		if err == nil {
			reply.Summary.State = 0
		}
		return reply, err
	}
}

func pullBy(t *testing.T, into *table, call func(context.Context, *mapwire.Ask) (*mapwire.Reply, error)) {
	t.Helper()
	p := &pull{table: into, from: "peer", call: call, large: new(largeRow)}
	done, err := p.check(t.Context())
	if must(t, err); !done {
		must(t, p.run(t.Context()))
	}
}

// diverge makes changes of every kind, scattered or in a cluster, and may collect its tombstones.
func diverge(t *testing.T, rng *rand.Rand, a *table, keys int) {
	width := []int{keys, keys, keys / 10}[rng.IntN(3)]
	start, entries := rng.IntN(keys-width+1), make([]Entry, []int{1, 10, 100, 400, keys}[rng.IntN(5)])
	for i := range entries {
		e := &entries[i]
		e.Key = nthKey(start+rng.IntN(width)) + []string{"", "", "+"}[rng.IntN(3)]
		if e.Deleted = rng.IntN(3) == 0; !e.Deleted {
			e.Value = fmt.Append(nil, rng.Uint32())
		}
	}
	entries[0] = Entry{Key: entries[0].Key, Value: []byte(strings.Repeat("v", 1<<rng.IntN(17)))}
	_, err := a.write(t.Context(), entries)
	if must(t, err); rng.IntN(2) == 0 {
		must(t, a.expire(a.summary().Clock+1))
	}
}

func TestASketchBringsWhatRangesWould(t *testing.T) {
	seeds, met := uint64(16), make(map[string]bool)
	if long() {
		seeds = 400
	}
	for seed := range seeds {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			rng, store := rand.New(rand.NewPCG(seed, 0)), NewMemoryStore()
			keys, opts := []int{300, 1500, 3000}[seed%3], []Option{WithMerge(union)}[:seed%2]
			if seed%8 == 0 {
				keys = 30_000
			}
			a, b := newTable(t, opts...), newTable(t, append(opts, WithStore(store))...)
			fill(t, a, keys, nthKey)
			must(t, lineTo(a).pull(b))
			if seed%8 == 0 { // too many for one sketch, and too few for lists
				fill(t, a, 1200, func(i int) string { return nthKey(25 * i) })
			}
			diverge(t, rng, a, keys)
			diverge(t, rng, b, keys)
			twin := newTable(t, append(opts, WithStore(storeOf(t, records(t, store))))...)
			twin.align("b", b.summary(), false)

			pullBy(t, twin, asReleased(lineTo(a)))
			pullBy(t, b, func(ctx context.Context, ask *mapwire.Ask) (*mapwire.Reply, error) {
				if seed%4 == 3 && ask.Piece == "" {
					ask.Budget = leastBatch
				}
				reply, err := lineTo(a).call(ctx, ask)
				must(t, err)
				for i, answer := range reply.Answers {
					if q := ask.Queries[i]; len(q.Sketch) > 0 {
						met[fmt.Sprint("whole=", q.Low == q.High, " decoded=", answer.Parts == nil)] = true
						met[fmt.Sprint("more=", answer.More != nil)], met[fmt.Sprint("omitted=", answer.Omitted)] = true, true
					}
				}
				return reply, nil
			})
			if b.sum() != twin.sum() {
				t.Errorf("after one pull it has %d keys, and by ranges %d", b.index.live, twin.index.live)
			}
			anew := make(riblt.Sketch, keptSymbols)
			for it := range b.index.items(span{}) {
				anew.Add(riblt.IDFrom(it.hash))
			}
			if !slices.Equal(anew, b.index.kept) {
				t.Error("the sketch that was kept is not that of the rows")
			}
		})
	}
	if len(met) != 8 {
		t.Errorf("the seeds met only %q", slices.Sorted(maps.Keys(met)))
	}
}

func TestARowThatChangesBehindItsSketchIsStillMended(t *testing.T) {
	a, b, other := newTable(t, WithMerge(union)), newTable(t, WithMerge(union)), newTable(t, WithMerge(union))
	fill(t, a, 300, nthKey)
	set(t, a, "k", "deleted")
	converge(t, a, b)
	del(t, a, "k")
	must(t, a.expire(a.summary().Clock+1))
	pullBy(t, b, func(ctx context.Context, ask *mapwire.Ask) (*mapwire.Reply, error) {
		if len(ask.Groups) > 0 {
			must(t, b.receive(set(t, other, "k", "new")))
		}
		return lineTo(a).call(ctx, ask)
	})
	if got, err := b.get("k"); string(got) != "new" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestRowsThatAreOnlyOldAreNotSent(t *testing.T) {
	for _, changed := range []int{20, 1000} {
		a, b := newTable(t), newTable(t)
		for i := range 1000 {
			set(t, a, nthKey(i), strings.Repeat("v", 1000))
		}
		converge(t, a, b)
		fill(t, b, changed, nthKey)
		l := lineTo(a)
		if must(t, l.pull(b)); l.bytes > 5000+changed*50 {
			t.Errorf("%d old rows cost %d bytes", changed, l.bytes)
		}
	}
}
