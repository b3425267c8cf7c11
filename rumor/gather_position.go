package rumor

import (
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// A node's shares reach all the others, whichever round they are in. So a call
// learns where the missing nodes are from the other rounds of its name.

// reached returns the round that the share's node had reached when it made the
// share for the given round, if it says so.
func (s *share) reached(round uint64) (uint64, bool) {
	if s.Gone {
		return s.Current, true
	}
	return round + s.Current - 1, s.Current > 0
}

// noteReached adds to an outcome the rounds that its missing nodes have reached.
func (g *Gather) noteReached(out *proto.Outcome, of *round) {
	if len(out.Missing) == 0 {
		return
	}
	for _, r := range g.rounds { // the highest wins, so order does not matter
		if r.Name != of.Name {
			continue
		}
		for _, s := range r.log {
			// A share that says another round is gone is never withdrawn, so it may be a former run's.
			if s == nil || s.Gone && r != of {
				continue
			}
			if _, missing := slices.BinarySearch(out.Missing, s.ID); missing {
				if round, known := s.reached(r.Number); known {
					out.NoteReached(s.ID, round)
				}
			}
		}
	}
}

// showPosition answers a call elsewhere for a round that this node has passed
// over, or is stuck short of. It spreads this node's latest round again wherever
// that was dropped. A node that is only slow to call the next round does nothing.
func (g *Gather) showPosition(now proto.Time, wanted *round) {
	latest := g.own.Latest(wanted.Name)
	if latest == nil || g.called(wanted) {
		return
	}
	if latest.Number < wanted.Number && (latest.State.finished || now-wanted.openedAt < timers.GatherWanted/2) {
		return
	}
	r := g.open(now, latest.ID)
	g.contribute(r)
	for _, f := range r.flows {
		f.idle = false
		g.offer(f)
	}
	g.advance(now, r)
}
