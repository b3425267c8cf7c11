package request

import (
	"time"

	"github.com/earshot-go/earshot/internal/proto"
)

const (
	trailAge  = time.Minute
	maxTrails = 4096 // in each of the two generations
)

// trails remember from which peer each node's latest request or response came, so
// that a node that has been asked can ask back.
type trails struct{ fresh, stale map[string]trail }

// A trail has a peer, or else says why it has none.
type trail struct {
	peer   string
	moving bool // it led over a link that has drained
	left   bool // the node itself has ended its link to this one
	lost   bool // a search has found no other way
	until  proto.Time
}

func (t *trails) note(now proto.Time, id, peer string) {
	t.set(id, trail{peer: peer, until: now + trailAge})
}

func (t *trails) set(id string, to trail) {
	if t.fresh == nil || len(t.fresh) >= maxTrails {
		t.fresh, t.stale = make(map[string]trail), t.fresh
	}
	t.fresh[id] = to
}

// find returns the trail to the node, which is zero if there is none.
func (t *trails) find(now proto.Time, id string) trail {
	found, ok := t.fresh[id]
	if !ok {
		found = t.stale[id]
	}
	if now > found.until {
		return trail{}
	}
	return found
}

// move notes that the way to a node has drained, for as long as its trail was to
// last. Noting it again does not prolong that, or requests would keep it for ever.
func (t *trails) move(now proto.Time, id string) {
	if found := t.find(now, id); !found.moving && !found.lost {
		t.set(id, trail{moving: true, until: max(found.until, now+drainMemory)})
	}
}

// moveAll does so for every trail over a link.
func (t *trails) moveAll(peer string) {
	for _, generation := range [...]map[string]trail{t.fresh, t.stale} {
		for id, found := range generation {
			if found.peer == peer {
				generation[id] = trail{moving: true, until: found.until}
			}
		}
	}
}

func (t *trails) forget(id string) {
	delete(t.fresh, id)
	delete(t.stale, id)
}
