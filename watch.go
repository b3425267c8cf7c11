package earshot

import (
	"context"
	"iter"
	"maps"
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
)

// A watcher is told which peers may have changed. The node's lock guards it.
type watcher struct {
	wake  chan struct{}
	dirty map[string]struct{}
	told  map[string]PeerStats
}

func (w *watcher) note(id string, listed bool) {
	if _, known := w.told[id]; listed || known {
		w.dirty[id] = struct{}{}
	} else {
		delete(w.dirty, id)
	}
	signal(w.wake)
}

func newWatcher() *watcher {
	return &watcher{wake: make(chan struct{}, 1), dirty: map[string]struct{}{}, told: map[string]PeerStats{}}
}

// addWatcher needs the node locked.
func (n *Node) addWatcher(w *watcher) {
	n.watchers[w] = struct{}{}
	for _, p := range n.eng.Peers() {
		w.note(p.ID, true)
	}
}

func (n *Node) watch() (w *watcher, stop func()) {
	w = newWatcher()
	n.mu.Lock()
	defer n.mu.Unlock()
	n.addWatcher(w)
	return w, func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(n.watchers, w)
	}
}

// changes returns the peers whose state or reason is news to the watcher.
func (n *Node) changes(w *watcher) []PeerStats {
	var news []PeerStats
	for _, id := range slices.Sorted(maps.Keys(w.dirty)) {
		was := w.told[id]
		now := PeerStats{ID: id, Addr: was.Addr, State: PeerRemoved}
		if p, ok := n.eng.Peer(id); ok {
			now = n.peerStats(p)
			w.told[id] = now
		} else {
			delete(w.told, id)
		}
		if now.State != was.State || now.Reason != was.Reason && now.State != PeerRelayed {
			news = append(news, now)
		}
	}
	clear(w.dirty)
	return news
}

// PeerEvents yields every peer as it stands, and then each again when its state
// or the reason for it changes. A slow reader holds nothing up: it gets the latest
// state of each peer, and may miss one that has passed. The sequence ends with the
// context, or when the node closes.
func (n *Node) PeerEvents(ctx context.Context) iter.Seq[PeerStats] {
	return func(yield func(PeerStats) bool) {
		w, stop := n.watch()
		defer stop()
		for {
			var news []PeerStats
			if n.await(ctx, w.wake, func(proto.Time) (bool, error) {
				news = n.changes(w)
				return len(news) > 0, nil
			}) != nil {
				return
			}
			for _, event := range news {
				if ctx.Err() != nil || !yield(event) {
					return
				}
			}
		}
	}
}

// WaitReady waits until the schedule is ready: discovery has ended, and every
// peer is linked or relayed. No call needs it; it is for tests and for
// measurements, since one dead peer fails it. If the context ends first, an [*IncompleteError] names the peers
// that are neither.
func (n *Node) WaitReady(ctx context.Context) error {
	w, stop := n.watch()
	defer stop()
	cause := n.await(ctx, w.wake, func(proto.Time) (bool, error) { return n.eng.Ready(), nil })
	if cause == nil {
		return nil
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	var missing []string
	for _, p := range n.eng.Peers() {
		if !n.eng.Status(p.Key).Usable() {
			missing = append(missing, p.ID)
		}
	}
	return n.incomplete(missing, cause)
}
