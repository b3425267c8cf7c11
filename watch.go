package earshot

import (
	"context"
	"fmt"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/chans"
	"github.com/earshot-go/earshot/internal/proto"
)

// A watcher is told which peers may have changed. The node's lock guards it.
type watcher struct {
	wake  chan struct{}
	dirty map[string]struct{}
	told  map[string]*report
	timer *time.Timer // for states that have yet to last; nil until there is one
}

// note is for a node that is present, as a peer or a guest, or is so no longer.
func (w *watcher) note(id string, present bool) {
	if _, known := w.told[id]; present || known {
		w.dirty[id] = struct{}{}
	} else {
		delete(w.dirty, id)
	}
	chans.Signal(w.wake)
}

func newWatcher() *watcher {
	return &watcher{wake: make(chan struct{}, 1), dirty: map[string]struct{}{}, told: map[string]*report{}}
}

// addWatcher needs the node locked.
func (n *Node) addWatcher(w *watcher) {
	n.watchers[w] = struct{}{}
	for _, p := range slices.Concat(n.eng.Peers(), n.eng.Guests()) {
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
	now, next := n.now(), proto.Never
	for _, id := range slices.Sorted(maps.Keys(w.dirty)) {
		p, listed := n.eng.Peer(id)
		told := w.told[id]
		if !listed {
			news = append(news, n.unlistedChanges(w, id)...)
			delete(w.dirty, id)
			continue
		}
		if told == nil || told.guest {
			told = new(report)
			w.told[id] = told
		}
		s := sighting{PeerStats: n.peerStats(p), status: n.eng.Status(p.Key)}
		s.run, _ = n.eng.Incarnation(id)
		changed, again := told.update(now, s)
		if changed {
			news = append(news, s.PeerStats)
		}
		if next = min(next, again); again == proto.Never {
			delete(w.dirty, id)
		}
	}
	if w.timer != nil {
		w.timer.Stop()
	}
	if next != proto.Never && !n.closed {
		w.timer = time.AfterFunc(next-now, func() { chans.Signal(w.wake) })
	}
	return news
}

// PeerEvents yields every peer as it stands, and then each again when its state
// or the reason for it changes. A slow reader holds nothing up: it gets the latest
// state of each peer, and may miss one that has passed. The sequence ends with the
// context, or when the node closes.
//
// An event means that something changed about the peer. A state that a change of
// route can cause in passing is held back for up to 2 s, and dropped if it passes.
//
// Guests are among them, with Guest set: [PeerLinked] when one comes, and [PeerDown], which
// is its last event, when it goes. One that is listed has its next event as a peer. A peer
// that becomes a guest has [PeerRemoved] first.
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
// measurements, since one dead peer fails it. If the context ends first, an
// [*IncompleteError] names the peers that are neither.
//
// A node with no peers is ready, unless it has yet to find them: see [Node.ExpectPeers].
func (n *Node) WaitReady(ctx context.Context) error {
	w, stop := n.watch()
	defer stop()
	cause := n.await(ctx, w.wake, func(proto.Time) (bool, error) { return n.eng.Ready(), nil })
	if cause == nil {
		return nil
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.eng.Seeking() {
		cause = fmt.Errorf("the node has yet to find a peer: %w", cause)
	}
	var missing []string
	for _, p := range n.eng.Peers() {
		if !n.eng.Status(p.Key).Usable() {
			missing = append(missing, p.ID)
		}
	}
	return n.incomplete(missing, cause)
}
