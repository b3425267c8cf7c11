package members

import (
	"bytes"
	"context"
	"iter"
	"log/slog"
	"strconv"

	"github.com/earshot-go/earshot/internal/chans"
)

// A Kind is what has happened to a member.
type Kind int

// The kinds of event. For each member they come in the order Joined, any number of Updated,
// and Left or Failed, and then perhaps Joined again.
const (
	// Joined is a member that is new, has come back within reach, or has restarted.
	Joined Kind = iota + 1
	// Updated is a member whose metadata has changed.
	Updated
	// Left is a member that has called [List.Leave].
	Left
	// Failed is a member that has crashed, is out of reach, or has stopped without leaving.
	Failed
)

// String returns "joined", "updated", "left" or "failed".
func (k Kind) String() string {
	if k < Joined || k > Failed {
		return "Kind(" + strconv.Itoa(int(k)) + ")"
	}
	return [...]string{"joined", "updated", "left", "failed"}[k-Joined]
}

// An Event is one change to the list. The member has its latest metadata.
type Event struct {
	Kind   Kind
	Member Member
}

// maxBacklog is how many events a watcher may have unread, besides two for each member.
const maxBacklog = 1024

// A watcher holds the events that one reader has yet to get. The list's lock guards it.
type watcher struct {
	wake    chan struct{}
	backlog []Event
	kept    int // by the last merge
}

// Watch yields Joined for each current member, this node included, and then every change.
// The sequence ends with the context, or after the last event once the list has stopped.
//
// A slow reader holds nothing up. If it falls over 1,024 events behind, each member's are
// merged into the one or two that lead to the same list.
func (l *List) Watch(ctx context.Context) iter.Seq[Event] {
	return func(yield func(Event) bool) {
		if ctx != nil && l.made() {
			l.read(ctx, l.watch(), yield)
		}
	}
}

func (l *List) watch() *watcher {
	l.mu.Lock()
	defer l.mu.Unlock()
	w := &watcher{wake: make(chan struct{}, 1)}
	if l.life.Err() == nil {
		for _, m := range l.members() {
			w.backlog = append(w.backlog, Event{Joined, m})
		}
	}
	w.kept, l.watchers[w] = len(w.backlog), struct{}{}
	return w
}

func (l *List) read(ctx context.Context, w *watcher, yield func(Event) bool) {
	defer func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.watchers, w)
	}()
	for ctx.Err() == nil {
		l.mu.Lock()
		event, ok := w.next()
		stopped := l.life.Err() != nil
		l.mu.Unlock()
		if ok {
			if event.Member.Meta = bytes.Clone(event.Member.Meta); !yield(event) {
				return
			}
			continue
		} else if stopped {
			return
		}
		select {
		case <-w.wake:
		case <-l.life.Done():
		case <-ctx.Done():
		}
	}
}

func (w *watcher) next() (event Event, ok bool) {
	if len(w.backlog) == 0 {
		w.backlog, w.kept = nil, 0
		return event, false
	}
	event, w.backlog = w.backlog[0], w.backlog[1:]
	return event, true
}

func (l *List) announce(kind Kind, r *record) {
	l.events[kind]++
	for w := range l.watchers {
		if w.backlog = append(w.backlog, Event{kind, r.member()}); len(w.backlog) > w.kept+maxBacklog {
			w.backlog = merge(w.backlog)
			w.kept = len(w.backlog)
		}
		chans.Signal(w.wake)
	}
}

// merge returns the fewest events that make the same list of the one that a reader has, and
// still tell it of a member that went and came back.
func merge(events []Event) []Event {
	type history struct{ first, departure, last Event }
	var order []*history
	byID := map[string]*history{}
	for _, event := range events {
		h := byID[event.Member.ID]
		if h == nil {
			h = &history{first: event}
			order, byID[event.Member.ID] = append(order, h), h
		}
		if h.last = event; event.Kind >= Left {
			h.departure = event
		}
	}
	var merged []Event
	for _, h := range order {
		known := h.first.Kind != Joined
		if known && h.departure.Kind != 0 {
			merged, known = append(merged, h.departure), false
		}
		switch {
		case h.last.Kind >= Left:
		case known:
			merged = append(merged, h.last)
		default:
			merged = append(merged, Event{Joined, h.last.Member})
		}
	}
	return merged
}

func (l *List) logEvents(log *slog.Logger, w *watcher) {
	ctx := context.Background()
	l.read(ctx, w, func(event Event) bool {
		level := slog.LevelInfo
		if event.Kind == Failed {
			level = slog.LevelWarn
		}
		log.Log(ctx, level, "member "+event.Kind.String(), "node", l.node.ID(), "member", event.Member.ID)
		return true
	})
}
