package transport

import (
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/memnet"
	"github.com/earshot-go/earshot/internal/wire"
)

type writerFunc func()

func (f writerFunc) Write(b []byte) (int, error) { f(); return len(b), nil }

func TestCloseFromTheLogger(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		nodes, closed := make(chan *node, 1), make(chan error)
		out := writerFunc(func() { closed <- (<-nodes).Close() })
		a := w.node(Config{ID: "a", Logger: slog.New(slog.NewTextHandler(out, &slog.HandlerOptions{Level: slog.LevelDebug}))})
		nodes <- a
		conn, err := w.rawDial(a, protocol)
		must(t, err)
		time.Sleep(time.Second)
		hangUp(conn, errClosed)
		must(t, <-closed)
	})
}

func TestCloseContextCutsTheGoodbyeShort(t *testing.T) {
	inPair(t, func(t *testing.T, w *world, a, _ *node) {
		w.path.Store(&memnet.Path{Cut: true})
		a.send("b", wire.LaneBulk, make([]byte, 1<<20))
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
		defer cancel()
		start := time.Now()
		must(t, a.CloseContext(ctx))
		if took := time.Since(start); took > 50*time.Millisecond || len(a.downs) != 1 {
			t.Errorf("it took %v and left %d downs", took, len(a.downs))
		}
	})
}
