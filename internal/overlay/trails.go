package overlay

import (
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

const maxTrails = 4096 // in each of the two generations

// Trails remember from which peer each node's latest request or response came, or
// by which a search has found it.
type Trails struct{ fresh, stale map[string]Trail }

// A Trail has a peer, or else says why it has none.
type Trail struct {
	Peer   string
	Moving bool // it led over a link that has drained
	Left   bool // the node itself has ended its link to this one
	Until  proto.Time
}

// LaidAfter reports whether the trail leads to a peer, and is newer than that.
func (t Trail) LaidAfter(at proto.Time) bool { return t.Peer != "" && t.Until-timers.Trail > at }

// Set replaces the trail to a node.
func (t *Trails) Set(id string, to Trail) {
	if t.fresh == nil || len(t.fresh) >= maxTrails {
		t.fresh, t.stale = make(map[string]Trail), t.fresh
	}
	t.fresh[id] = to
}

// Find returns the trail to the node, which is zero if there is none.
func (t *Trails) Find(now proto.Time, id string) Trail {
	found, ok := t.fresh[id]
	if !ok {
		found = t.stale[id]
	}
	if now > found.Until {
		return Trail{}
	}
	return found
}

// Move notes that the way to a node has drained, for as long as its trail was to
// last. Noting it again does not prolong that, or requests would keep it for ever.
func (t *Trails) Move(now proto.Time, id string) {
	if found := t.Find(now, id); !found.Moving {
		t.Set(id, Trail{Moving: true, Until: max(found.Until, now+timers.Moving)})
	}
}

// MoveAll does so for every trail over a link.
func (t *Trails) MoveAll(peer string) {
	for _, generation := range [...]map[string]Trail{t.fresh, t.stale} {
		for id, found := range generation {
			if found.Peer == peer {
				generation[id] = Trail{Moving: true, Until: found.Until}
			}
		}
	}
}

// Forget drops the trail to a node.
func (t *Trails) Forget(id string) {
	delete(t.fresh, id)
	delete(t.stale, id)
}
