// Package near says which of two nodes is the nearer, for packages that should fetch from a
// near one.
package near

import (
	"cmp"
	"time"

	"github.com/earshot-go/earshot"
)

// A node is clearly nearer than one whose round trip is over factor times its own, plus margin.
const (
	factor = 3
	margin = 5 * time.Millisecond
)

// A Distance is how far away a node is.
type Distance struct {
	Cost   time.Duration // of a round trip, or 0 if that is not known
	Far    bool          // in another region or zone
	Linked bool
}

// MuchLonger reports whether round trip a is clearly longer than b.
func MuchLonger(a, b time.Duration) bool { return a > factor*b+margin }

// Nearer reports whether d is clearly the nearer of two.
func (d Distance) Nearer(other Distance) bool {
	return MuchLonger(other.Cost, d.Cost) || other.Far && !d.Far && d.Cost <= other.Cost+margin
}

// Compare orders distances, even those that are much alike.
func (d Distance) Compare(other Distance) int {
	switch {
	case d.Nearer(other):
		return -1
	case other.Nearer(d):
		return 1
	}
	return cmp.Compare(d.Cost, other.Cost)
}

// Distances are those of a node's peers, by ID.
type Distances map[string]Distance

// Peers returns the distances of the peers that are reachable, or may soon be.
func Peers(peers []earshot.PeerStats) Distances {
	all := make(Distances)
	for _, p := range peers {
		if p.Hops > 0 || p.State == earshot.PeerConnecting {
			all[p.ID] = Distance{p.Cost, p.Far, p.Hops == 1}
		}
	}
	return all
}

// Of returns the distance of any node, given how long it has taken to answer. The cost
// of a route can be too low for some seconds after a link on it has come up.
func (all Distances) Of(id string, took time.Duration) Distance {
	d := all[id]
	if !d.Linked {
		d.Cost = max(d.Cost, took)
	}
	return d
}
