package configagent

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/chans"
)

// A node that is not done is asked again after firstPause, and then ever more rarely.
const (
	firstPause = 50 * time.Millisecond
	lastPause  = time.Second
)

// follow waits until one node has stored the write and put its file right.
//
// The node is asked before it confirms the write, and after. If one process gives both
// answers, the file was made from a map that had the write. Another process may have
// started with an empty map, so then it all begins again.
func (w *wait) follow(ctx context.Context, id string, t *target) {
	var run string
	for pause, stored, done := firstPause, false, false; !done; {
		q := question{}
		if stored {
			q.Key = []byte(w.key)
		}
		reply, ok := w.question(ctx, id, t, q)
		switch {
		case !ok:
		case !stored || reply.Run != run:
			run = reply.Run
			if stored = w.awaitStored(ctx, id, t, reply); stored {
				continue
			}
		case reply.ExportError != "":
			w.update(func() { t.reason = "it cannot export the key: " + reply.ExportError })
		default:
			w.update(func() { t.done = true })
			done = true
			continue
		}
		if !sleep(ctx, pause) {
			return
		}
		pause = min(2*pause, lastPause)
	}
	// Those whom only this node knows of may yet turn out to have left.
	for w.vouches(t) && sleep(ctx, lastPause) {
		w.question(ctx, id, t, question{})
	}
}

// awaitStored waits for the map's confirmation, and meanwhile asks why it is late.
func (w *wait) awaitStored(ctx context.Context, id string, t *target, reply answer) bool {
	asking, stopAsking := context.WithCancel(ctx)
	asked := make(chan struct{})
	go func() {
		defer close(asked)
		for ok := true; ; reply, ok = w.question(asking, id, t, question{}) {
			if ok {
				w.update(func() { t.stored, t.reason = false, whyNotStored(reply) })
			}
			if !sleep(asking, lastPause) {
				return
			}
		}
	}()
	err := w.config.WaitReplicated(ctx, id)
	stopAsking()
	<-asked
	if err == nil {
		w.update(func() { t.stored, t.reason = true, "it has stored the write, and has not answered for the file" })
	}
	return err == nil
}

func whyNotStored(reply answer) string {
	switch {
	case reply.Run == "":
		return "it is not an agent with a map: it is of the first release, or runs without -data, -api or -export"
	case reply.StoreError != "":
		return "its store fails: " + reply.StoreError
	}
	return "it has not stored the write yet"
}

// question asks a node, and notes whom it knows of, or why it did not answer.
func (w *wait) question(ctx context.Context, id string, t *target, q question) (answer, bool) {
	w.mu.Lock()
	own := w.own
	q.Known = w.digest
	w.mu.Unlock()
	reply, err := w.ask(ctx, id, q)
	if ctx.Err() != nil {
		return reply, false
	}
	w.update(func() {
		switch {
		case errors.Is(err, earshot.ErrUnreachable):
			t.reason = ""
		case err != nil:
			t.reason = err.Error()
		default:
			t.others = slices.DeleteFunc(reply.Known, func(id string) bool {
				_, known := slices.BinarySearch(own, id)
				return known
			})
			t.others = slices.Clone(t.others) // so that the whole list is not kept for each node
		}
	})
	return reply, err == nil
}

func (w *wait) vouches(t *target) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(t.others) > 0
}

func (w *wait) update(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
	chans.Signal(w.changed)
}

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
