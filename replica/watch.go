package replica

import (
	"cmp"
	"container/list"
	"context"
	"errors"
	"iter"

	"github.com/earshot-go/earshot/internal/chans"
)

// An Entry is a key and its value. The value belongs to the receiver.
type Entry struct {
	Key   string
	Value []byte
	// Deleted says that a key which Watch has given a value no longer has one.
	// To WriteBatch it says to delete the key.
	Deleted bool
}

// List yields the entries whose keys start with prefix, in the order of the
// keys' bytes. An error is the last thing that it yields: a key that cannot be read
// is reported after all the others.
//
// It holds no lock while the loop's body runs, which may therefore use the map.
// So it is no snapshot: a key that is added or deleted meanwhile may be left
// out, but every other key comes exactly once.
func (m *Map) List(prefix string) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		if err := m.check(); err != nil {
			yield(Entry{}, err)
			return
		}
		w := &watcher{unseen: prefixSpan(prefix), listing: true}
		for {
			entry, ok, err := m.table.next(context.Background(), w)
			if !ok && err == nil || !yield(entry, err) || err != nil {
				return
			}
		}
	}
}

// Watch yields the entries whose keys start with prefix, as List does, and then
// every change to them, with no hole in between. It ends with an error when ctx
// ends, the map or its node closes, or a key cannot be read.
//
// A slow loop holds up nobody. It skips to the latest value of each key, and
// never hears of a key that came and went before it got there.
func (m *Map) Watch(ctx context.Context, prefix string) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		if err := m.checkContext(ctx); err != nil {
			yield(Entry{}, err)
			return
		}
		w := m.table.watch(prefix)
		defer m.table.unwatch(w)
		for ctx.Err() == nil {
			entry, ok, err := m.table.next(ctx, w)
			if !ok && err == nil {
				select {
				case <-w.wake:
				case <-ctx.Done():
				case <-m.life.Done():
					yield(Entry{}, errClosed)
					return
				}
			} else if !yield(entry, err) || err != nil {
				return
			}
		}
		yield(Entry{}, ctx.Err())
	}
}

// A watcher is the keys that one loop has yet to be told of. It holds no values,
// and no key but those that are live or that the loop believes to be. Commits
// change it under the table's write lock, and its loop under the read lock.
type watcher struct {
	keys    span
	listing bool
	unseen  span // while listing, the keys not yet reached
	queue   list.List
	queued  map[string]queuedKey
	wake    chan struct{}
	unread  error // the first key that the listing had to leave out
}

type queuedKey struct {
	place *list.Element
	known bool // the loop believes that the key has a value
}

func (t *table) watch(prefix string) *watcher {
	keys := prefixSpan(prefix)
	w := &watcher{keys: keys, listing: true, unseen: keys, queued: make(map[string]queuedKey), wake: make(chan struct{}, 1)}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.watchers[w] = struct{}{}
	return w
}

func (t *table) unwatch(w *watcher) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.watchers, w)
}

func (w *watcher) changed(key string, wasLive, live bool) {
	if !w.keys.contains(key) || w.listing && w.unseen.contains(key) {
		return
	}
	if q, ok := w.queued[key]; !ok {
		w.queued[key] = queuedKey{w.queue.PushBack(key), wasLive}
		chans.Signal(w.wake)
	} else if !q.known && !live {
		w.queue.Remove(q.place)
		delete(w.queued, key)
	}
}

// take returns the next key to tell of, or "".
func (w *watcher) take(x *index) string {
	if w.listing {
		for it := range x.items(w.unseen) {
			if it.live {
				w.unseen.low = after(it.key)
				return it.key
			}
		}
		w.listing = false
	}
	if w.queue.Len() == 0 {
		return ""
	}
	key, _ := w.queue.Remove(w.queue.Front()).(string)
	delete(w.queued, key)
	return key
}

// next returns a watcher's next entry, if it has one.
func (t *table) next(ctx context.Context, w *watcher) (entry Entry, ok bool, err error) {
	for {
		var r *reading
		err = t.view(func() {
			entry.Key = w.take(&t.index)
			if w.listing || w.unread == nil {
				r = t.begin(entry.Key)
			}
		})
		if err != nil || r == nil || entry.Key == "" {
			return Entry{}, false, cmp.Or(err, w.unread)
		}
		s, err := t.finishBy(ctx, r)
		if err == nil && s.err != nil && w.listing {
			w.unread = cmp.Or(w.unread, s.err)
			continue
		}
		if err := cmp.Or(err, s.err); err != nil {
			return Entry{}, false, err
		}
		if entry.Value, err = s.row.value(entry.Key, t.merge); errors.Is(err, ErrNotFound) {
			entry.Deleted, err = true, nil
		}
		return entry, err == nil, err
	}
}

// finishBy ends a read, or stops waiting for it when the context ends.
func (t *table) finishBy(ctx context.Context, r *reading) (stored, error) {
	if ctx.Done() == nil || r.key == "" {
		return t.finish(r), nil
	}
	done := make(chan stored, 1)
	go func() { done <- t.finish(r) }()
	select {
	case s := <-done:
		return s, nil
	case <-ctx.Done():
		return stored{}, ctx.Err()
	case <-t.closing:
		return stored{}, errClosed
	}
}
