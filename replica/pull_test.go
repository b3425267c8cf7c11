package replica

import (
	"bytes"
	"compress/flate"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

func nthKey(i int) string { return fmt.Sprintf("key/%012d", i) }

// fill writes n keys with values of 100 bytes.
func fill(tb testing.TB, t *table, n int, key func(int) string) {
	tb.Helper()
	value := bytes.Repeat([]byte("v"), 100)
	for start := 0; start < n; start += maxBatchRows {
		must(tb, t.update(context.Background(), nil, func(b *batch) error {
			for i := start; i < min(n, start+maxBatchRows); i++ {
				if _, err := b.write(key(i), version{Value: value}); err != nil {
					return err
				}
			}
			return nil
		}))
	}
}

func TestARestartedPeerIsNotTakenForAMassDelete(t *testing.T) {
	a, b := newTable(t), newTable(t)
	fill(t, a, 1000, nthKey)
	converge(t, a, b)
	fill(t, a, 100, func(i int) string { return nthKey(10 * i) })
	for restartAt := 1; restartAt <= 2; restartAt++ {
		l := new(line)
		l.to = func() (*table, error) {
			if l.trips < restartAt {
				return a, nil
			}
			return newTable(t), nil
		}
		if err := l.pull(b); !errors.Is(err, errRestarted) || b.index.live != 1000 {
			t.Fatalf("%d keys are left after %v", b.index.live, err)
		}
	}
}

func TestACopyThatIsCutShortResumes(t *testing.T) {
	a, b := newTable(t), newTable(t)
	fill(t, a, 25000, nthKey)
	cut := new(line)
	cut.to = func() (*table, error) {
		if cut.bytes > 1_500_000 {
			return nil, errInjected
		}
		return a, nil
	}
	if err := cut.pull(b); !errors.Is(err, errInjected) {
		t.Fatal(err)
	}
	must(t, lineTo(b).pull(a))
	rest := lineTo(a)
	must(t, rest.pull(b))
	if a.index.live != 25000 || a.summary().Sum != b.summary().Sum || rest.bytes > cut.bytes {
		t.Errorf("%d and %d keys, after %d and then %d bytes", a.index.live, b.index.live, cut.bytes, rest.bytes)
	}
}

func TestManyKeysDeletedAndCollectedElsewhere(t *testing.T) {
	a, b := newTable(t), newTable(t)
	fill(t, a, 3*maxHave, nthKey)
	converge(t, a, b)
	for i := range 3 * maxHave {
		del(t, a, nthKey(i))
	}
	must(t, a.expire(a.summary().Clock+1))
	must(t, lineTo(a).pull(b))
	expect(t, map[string]string{}, a, b)
}

func TestTheLargestKeysAndValuesFitInRequests(t *testing.T) {
	longest := func(_ string, a, b []byte) []byte { return []byte(max(string(a), string(b))) }
	a, b := newTable(t, WithMerge(longest)), newTable(t, WithMerge(longest))
	key := func(i int) string { return fmt.Sprintf("%06d%s%d", i/2, strings.Repeat("k", MaxKey-7), i%2) }
	fill(t, a, 3000, key)
	for i := range 6 { // writes that cross make one row of 6 MiB
		must(t, a.receive(set(t, newTable(t, WithMerge(longest)), "crossed", strings.Repeat(fmt.Sprint(i), MaxValue))))
		set(t, a, fmt.Sprint("large", i), strings.Repeat("v", MaxValue))
	}
	l := lineTo(a)
	must(t, l.pull(b))
	expect(t, contents(t, &Map{table: a}), b)
	if l.largest > earshot.MaxRequest {
		t.Errorf("a message has %d bytes", l.largest)
	}
}

func TestALongHistoryIsNotSentWhole(t *testing.T) {
	a, b := newTable(t), newTable(t)
	old, rng := make(history), rand.New(rand.NewPCG(1, 1))
	for range 10000 {
		old[rng.Uint64()] = runs{{First: 1, Last: 1000}}
	}
	must(t, a.update(t.Context(), nil, func(b *batch) error {
		b.adopt(old)
		return nil
	}))
	converge(t, a, b)
	set(t, a, "k", "v")
	l := lineTo(a)
	must(t, l.pull(b))
	if l.bytes > 7000 || a.summary().Sum != b.summary().Sum {
		t.Errorf("one write after 10,000 writers cost %d bytes", l.bytes)
	}
}

func TestMessagesCanGainFields(t *testing.T) {
	a, b := newTable(t), newTable(t)
	note := append(set(t, a, "k", "v"), 0x90, 0xa3, 'n', 'e', 'w') // an empty Batch, and a field after it
	note[0] += 2                                                   // the length of the outer array
	must(t, b.receive(note))
	expect(t, map[string]string{"k": "v"}, b)
}

func TestAReplyThatInflatesPastTheLimitIsRefused(t *testing.T) {
	var packed bytes.Buffer
	w, err := flate.NewWriter(&packed, flate.BestSpeed)
	must(t, err)
	_, err = w.Write(mapwire.Marshal(nil, &mapwire.Reply{Piece: make([]byte, earshot.MaxRequest)}))
	must(t, errors.Join(err, w.Close()))
	if _, err := decodeReply(mapwire.Marshal(nil, &mapwire.Reply{Deflated: packed.Bytes()})); !errors.Is(err, mapwire.ErrMalformed) {
		t.Errorf("got %v", err)
	}
}

// FuzzPeerBytes offers the same bytes as a broadcast, as a request, and as each
// reply of a pull. Whatever is accepted must leave a store that opens.
func FuzzPeerBytes(f *testing.F) {
	source := newTable(f, WithMerge(union))
	fill(f, source, 3, nthKey)
	f.Add(set(f, source, nthKey(1), "v"), uint8(0))
	batch, err := source.write(context.Background(), []Entry{{Key: nthKey(0), Value: []byte("w")}, {Key: "gone", Deleted: true}})
	must(f, err)
	f.Add(mapwire.Marshal(nil, noteOf(batch, true)), uint8(0))
	f.Add([]byte{0x92, 0xc3, 0xdd, 0xff, 0xff, 0xff, 0xff}, uint8(0))
	l := lineTo(source)
	p := &pull{table: newTable(f, WithMerge(union)), large: new(largeRow), call: func(ctx context.Context, ask *mapwire.Ask) (*mapwire.Reply, error) {
		reply, err := l.call(ctx, ask)
		f.Add(mapwire.Marshal(nil, ask), uint8(0))
		f.Add(mapwire.Marshal(nil, reply), uint8(l.trips-1))
		f.Add(encodeReply(&mapwire.Reply{Piece: make([]byte, leastDeflated)}, true), uint8(0))
		return reply, err
	}}
	must(f, p.run(context.Background()))
	// A pull that sends a sketch, and gets rows, names of more, and hashes that are lacking.
	sketching := func(tb testing.TB, p *pull) {
		fill(tb, p.table, 40, func(i int) string { return nthKey(i + 1) })
		p.peer.State, p.differ, p.pace.bytes = mapwire.Sketches, 1, 200
	}
	l.trips, p = 128, &pull{table: newTable(f, WithMerge(union)), large: p.large, call: p.call}
	sketching(f, p)
	must(f, p.run(context.Background()))

	f.Fuzz(func(t *testing.T, data []byte, turn uint8) {
		opts := []Option{WithMerge(union), WithStore(NewMemoryStore())}
		a := newTable(t, opts...)
		fill(t, a, 2, nthKey)
		_ = a.receive(bytes.Clone(data))
		if ask := new(mapwire.Ask); mapwire.Unmarshal(data, ask) == nil {
			_, _ = a.answer(t.Context(), "asker", ask)
		}
		l, calls := lineTo(source), 0
		p := &pull{table: a, large: new(largeRow), call: func(ctx context.Context, ask *mapwire.Ask) (*mapwire.Reply, error) {
			if calls++; calls != int(turn%128)+1 {
				return l.call(ctx, ask)
			}
			return decodeReply(data)
		}}
		if turn >= 128 {
			sketching(t, p)
		}
		_ = p.run(t.Context())
		expect(t, contents(t, &Map{table: a}), newTable(t, opts...))
	})
}
