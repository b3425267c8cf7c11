package reconcile_test

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

const service = "earshot/reconcile/t"

// FuzzPeerBytes gives a copy any bytes as a request, a broadcast, and the first and later replies
// of a comparison. It must not panic, and its table must go on working.
func FuzzPeerBytes(f *testing.F) {
	w := world{earshottest.New(f, "path:2", earshottest.WithDelay(0, 0)), f}
	must(f, w.WaitReady(f.Context()))
	var answer atomic.Pointer[func([]byte) []byte]
	answer.Store(new(func([]byte) []byte { return nil }))
	_, err := w.Node("1").Handle(service, func(_ context.Context, _ string, request []byte) ([]byte, error) {
		return (*answer.Load())(request), nil
	})
	must(f, err)
	node := w.Node("0")
	start := func(t testing.TB, rows uint8) site {
		table := newTable()
		table.fill(0, int(rows), 1, 4)
		return startOn(t, node, table, onlySync...)
	}

	// The seeds are the messages of real comparisons, with a copy that no broadcast reaches.
	other := newTable()
	other.fill(3, 9, 2, 4)
	sound := world{earshottest.New(f, "path:2"), f}.startWith("0", other, onlySync...)
	if !within(10*time.Second, func() bool { return sound.Stats().Scans > 0 }) {
		f.Fatal("the table was not scanned")
	}
	for _, rows := range []uint8{0, 6, 200} {
		var (
			mu                sync.Mutex
			requests, replies [][]byte
		)
		answer.Store(new(func(request []byte) []byte {
			reply, _ := sound.Serve(f.Context(), "other", request) // CompareWith reports a failure
			mu.Lock()
			defer mu.Unlock()
			requests, replies = append(requests, request), append(replies, reply)
			return reply
		}))
		s := start(f, rows)
		must(f, s.CompareWith(f.Context(), "1"))
		must(f, s.Close())
		for i, request := range requests {
			f.Add(rows, request, replies[0], replies[i])
		}
	}
	f.Add(uint8(1), wire.Marshal(nil, &tablewire.Note{Rows: []tablewire.Row{{Key: "k"}}}), []byte{}, []byte{})

	f.Fuzz(func(t *testing.T, rows uint8, message, first, later []byte) {
		var replies atomic.Int64
		answer.Store(new(func([]byte) []byte {
			switch n := replies.Add(1); {
			case n == 1:
				return first
			case n < 20:
				return later
			}
			return nil
		}))
		s := start(t, rows)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if err := s.CompareWith(ctx, "1"); ctx.Err() != nil {
			t.Fatalf("the comparison did not end: %v", err)
		}
		s.Hear("1", message)
		if reply, err := s.Serve(ctx, "1", message); err == nil {
			must(t, wire.Unmarshal(reply, new(tablewire.Reply)))
		}
		if must(t, s.Close()); s.Stats().Failures.Panics > 0 || s.size() < int(rows) {
			t.Errorf("%d rows, and %+v", s.size(), s.Stats())
		}
	})
}
