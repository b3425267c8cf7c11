package earshot

import (
	"context"
	"errors"
	"iter"
	"maps"
	"slices"

	"github.com/earshot-go/earshot/internal/chans"
	"github.com/earshot-go/earshot/internal/proto"
)

// A LinkEvent says that a QUIC connection to another node is up, or has ended.
type LinkEvent struct {
	ID string
	// Incarnation is the other node's [Node.Incarnation].
	Incarnation uint64
	Up          bool
	// Lost says that the link went silent or broke, or that the other node stopped. A link
	// that ends without it was closed by two living nodes, which had no more use for it.
	Lost bool
}

// Incarnation returns a random number that tells this run of the node from others with its ID.
func (n *Node) Incarnation() uint64 { return n.incarnation }

// LinkEvents yields each link that is up, and then each that comes or goes, with no delay.
// It is for failure detectors, such as package members. To know whether a peer can be reached,
// use [Node.PeerEvents]: most peers of a large cluster have no link.
//
// A slow reader holds nothing up: it gets the latest event for each node. The sequence
// ends with the context, or when the node closes.
func (n *Node) LinkEvents(ctx context.Context) iter.Seq[LinkEvent] {
	return func(yield func(LinkEvent) bool) {
		w := &linkWatcher{wake: make(chan struct{}, 1), news: map[string]LinkEvent{}, told: map[string]bool{}}
		n.mu.Lock()
		n.linkWatchers[w] = struct{}{}
		for id, l := range n.links {
			w.news[id] = LinkEvent{ID: id, Incarnation: l.Incarnation(), Up: true}
		}
		n.mu.Unlock()
		defer func() {
			n.mu.Lock()
			defer n.mu.Unlock()
			delete(n.linkWatchers, w)
		}()
		for {
			var news []LinkEvent
			if n.await(ctx, w.wake, func(proto.Time) (bool, error) {
				news = w.take()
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

// A linkWatcher holds the events that one reader has yet to get. The node's lock guards it.
type linkWatcher struct {
	wake chan struct{}
	news map[string]LinkEvent
	told map[string]bool // the links that the reader believes to be up
}

func (w *linkWatcher) take() []LinkEvent {
	var news []LinkEvent
	for _, id := range slices.Sorted(maps.Keys(w.news)) {
		if news = append(news, w.news[id]); w.news[id].Up {
			w.told[id] = true
		} else {
			delete(w.told, id)
		}
	}
	clear(w.news)
	return news
}

// addLink and removeLink change the node's links, and need it locked.
func (n *Node) addLink(l *link) {
	n.links[l.Peer()] = l
	n.tellLink(LinkEvent{ID: l.Peer(), Incarnation: l.Incarnation(), Up: true})
}

func (n *Node) removeLink(id string, reason error) {
	chosen := errors.Is(reason, proto.ErrUnused) || errors.Is(reason, proto.ErrNotListed) || errors.Is(reason, proto.ErrReplaced)
	n.tellLink(LinkEvent{ID: id, Incarnation: n.links[id].Incarnation(), Lost: !chosen})
	n.noteGuestGone(id, reason)
	delete(n.links, id)
}

func (n *Node) tellLink(event LinkEvent) {
	for w := range n.linkWatchers {
		if event.Up || w.told[event.ID] {
			w.news[event.ID] = event
		} else {
			delete(w.news, event.ID)
		}
		chans.Signal(w.wake)
	}
}
