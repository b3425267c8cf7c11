package earshot

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/earshot-go/earshot/internal/chans"
	"github.com/earshot-go/earshot/internal/grace"
)

const (
	// maxLogBacklog bounds the lines that wait for the user's handler. Those about
	// peers' states take no place: they are made when the handler is free.
	maxLogBacklog = 1024
	// logTimeout is how long Close waits for the last lines.
	logTimeout = 500 * time.Millisecond
)

// A logWriter is the one goroutine that calls the user's log handler, which may
// block or call the node.
type logWriter struct {
	out   *slog.Logger
	peers *watcher // its channel wakes the writer for lines too
	done  chan struct{}

	mu      sync.Mutex
	lines   []logLine
	dropped map[slog.Level]int
	last    []PeerStats // the changes that were not logged yet when the node closed
	closed  bool
}

type logLine struct {
	to     slog.Handler
	record slog.Record
}

// newLogWriter returns a writer, and the logger that feeds it and never blocks.
func newLogWriter(out *slog.Logger) (*logWriter, *slog.Logger) {
	w := &logWriter{out: out, peers: newWatcher(), done: make(chan struct{})}
	return w, slog.New(queueHandler{w, out.Handler()})
}

// A queueHandler leaves records for a logWriter.
type queueHandler struct {
	w  *logWriter
	to slog.Handler
}

// Enabled leaves the question to the writer, since the answer is the user's code too.
func (queueHandler) Enabled(context.Context, slog.Level) bool { return true }

func (h queueHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return queueHandler{h.w, h.to.WithAttrs(attrs)}
}

func (h queueHandler) WithGroup(name string) slog.Handler {
	return queueHandler{h.w, h.to.WithGroup(name)}
}

func (h queueHandler) Handle(_ context.Context, r slog.Record) error {
	w := h.w
	w.mu.Lock()
	defer w.mu.Unlock()
	room := maxLogBacklog
	if r.Level < slog.LevelInfo {
		room /= 2 // a stranger can cause these, and must not crowd out the others
	}
	if len(w.lines) < room {
		w.lines = append(w.lines, logLine{h.to, r.Clone()})
	} else {
		if w.dropped == nil {
			w.dropped = map[slog.Level]int{}
		}
		w.dropped[r.Level]++
	}
	chans.Signal(w.peers.wake)
	return nil
}

// run writes until close. changes returns the peers whose state is news.
func (w *logWriter) run(changes func() []PeerStats) {
	defer close(w.done)
	ctx := context.Background()
	for {
		<-w.peers.wake
		w.mu.Lock()
		closed, last := w.closed, w.last
		w.mu.Unlock()
		for _, p := range append(changes(), last...) {
			w.writePeer(ctx, p)
		}
		if w.writeBacklog(ctx); closed {
			return
		}
	}
}

// writeBacklog writes the lines that wait now. Each keeps its place until then.
func (w *logWriter) writeBacklog(ctx context.Context) {
	w.mu.Lock()
	lines, dropped := w.lines, w.dropped
	w.dropped = nil
	w.mu.Unlock()
	for _, line := range lines {
		if line.to.Enabled(ctx, line.record.Level) {
			_ = line.to.Handle(ctx, line.record) // as in slog, there is nobody to tell
		}
	}
	w.mu.Lock()
	w.lines = append([]logLine(nil), w.lines[len(lines):]...)
	w.mu.Unlock()
	lost := 0
	for level, count := range dropped {
		if w.out.Enabled(ctx, level) {
			lost += count
		}
	}
	if lost > 0 {
		w.out.Warn("log lines were dropped because the handler is too slow", "count", lost)
	}
}

func (w *logWriter) writePeer(ctx context.Context, p PeerStats) {
	level := slog.LevelWarn
	switch p.State {
	case PeerConnecting, PeerRelayed:
		level = slog.LevelDebug
	case PeerLinked, PeerRemoved:
		level = slog.LevelInfo
	case PeerDown, PeerRefused, PeerOneSided:
	}
	attrs := []slog.Attr{slog.String("peer", p.ID), slog.String("addr", p.Addr)}
	if p.Reason != "" {
		attrs = append(attrs, slog.String("reason", p.Reason))
	}
	what := "peer"
	if p.Guest {
		what, level = "guest", slog.LevelInfo // it is free to go
	}
	w.out.LogAttrs(ctx, level, what+" is "+string(p.State), attrs...)
}

// close has the last lines written, and waits for that unless the handler is stuck.
func (w *logWriter) close(ctx context.Context, last []PeerStats) {
	w.mu.Lock()
	w.closed, w.last = true, last
	w.mu.Unlock()
	chans.Signal(w.peers.wake)
	grace.Wait(ctx, w.done, logTimeout)
}
