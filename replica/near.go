package replica

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/near"
	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

// Rows should cross to a region or a zone once. So a replica that differs from a far
// one turns to a near one first, and of those that are near each other the one with the
// lowest ID fetches for the rest. All of this saves bytes only: a replica that gets no
// help pulls from afar by itself.
const (
	// nearWait is how long near nodes are given to answer.
	nearWait = time.Second
	// stallTime is how long a pull may go without a reply while others still wait for it.
	stallTime = 5 * time.Second
	// spareTime is how long replicas that are only behind can go without being pulled from.
	spareTime = time.Minute
)

func (m *Map) distances() near.Distances { return near.Peers(m.node.Stats().Peers) }

// helpers returns the peers that are clearly nearer than a distance: those of this region
// by ID, and then the rest.
func helpers(all near.Distances, than near.Distance) []string {
	var local, rest []string
	least := than.Cost
	for _, d := range all {
		least = min(least, cmp.Or(d.Cost, least))
	}
	for _, id := range slices.Sorted(maps.Keys(all)) {
		switch d := all[id]; {
		case d.Cost == 0 || !d.Nearer(than):
		case near.MuchLonger(d.Cost, least):
			rest = append(rest, id)
		default:
			local = append(local, id)
		}
	}
	return append(local, rest...)
}

// tryNear follows a check that found a suspect to differ. It pulls from a nearer replica
// if there is one, and reports whether the suspect is left until that has fetched from it.
func (m *Map) tryNear(p *pull, s suspect) (later bool) {
	all := m.distances()
	far := all.Of(s.id, p.pace.rtt)
	nearer := helpers(all, far)
	if far.Far || len(nearer) > 0 {
		p.spare = m.spare
	}
	var asking time.Duration
	for _, id := range nearer {
		if id == s.id || asking >= 2*nearWait || m.survey.isUnhelpful(id) {
			continue
		}
		q, leads := m.newPull(id), id < m.node.ID() && !p.equal
		if leads && id != s.helper {
			q.errand = s.id
		}
		began := time.Now()
		ctx, cancel := context.WithTimeout(m.life, nearWait)
		done, err := q.check(ctx)
		cancel()
		if asking += time.Since(began); err == nil && near.MuchLonger(all.Of(id, q.pace.rtt).Cost, all[id].Cost) {
			continue // it is not as near as it seemed
		}
		if err == nil && q.peer.Ready && !done {
			err = m.finishPull(q, suspect{id: id}, true)
			m.report(q, err)
		}
		switch _, unread := errors.AsType[unreadError](err); {
		case err != nil && !unread || !q.peer.Ready:
			m.survey.setUnhelpful(id, true)
		case leads && q.peer.State&mapwire.Fetching != 0:
			s.summary, s.helper = p.peer, id
			m.plan.later(time.Now(), s)
			return true
		case !leads || id == s.helper && q.peer.State&mapwire.Stalled == 0:
			return false
		}
	}
	return false
}

// spare reports whether a far replica is only behind this one, so that a pull would bring
// nothing but rows that have been replaced. It may yet hold part of a copy, which is in
// no history, so that is not believed for ever.
func (m *Map) spare(theirs history) bool {
	ours := m.table.copyHistory()
	return ours.covers(theirs) && !theirs.covers(ours) && m.table.countDamaged() == 0 && m.plan.maySpare(time.Now())
}

// isUnhelpful reports whether a peer has failed to help, and has not been heard from since.
func (s *survey) isUnhelpful(id string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.contacts[id] != nil && s.contacts[id].unhelpful
}

func (s *survey) setUnhelpful(id string, unhelpful bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c := s.contacts[id]; c != nil {
		c.unhelpful = unhelpful
	}
}

// awaitsNearer reports whether a first copy from a far replica is to be put off. Nearer
// nodes get a moment to make themselves known. If they are new too, the one with the
// lowest ID goes first, and the rest wait for as long as its copy moves.
func (s *survey) awaitsNearer(now time.Time, all near.Distances, far near.Distance) bool {
	if s.choosing.IsZero() {
		s.choosing = now
	}
	var wait time.Duration
	for id, c := range s.contacts {
		if _, peer := all[id]; !peer && c.took == 0 || !all.Of(id, c.took).Nearer(far) || c.failures > 0 {
			continue
		}
		switch {
		case c.summary.Ready:
		case c.fetching() && now.Sub(c.answeredAt) < 3*nearWait:
			return true
		case c.summary.Writer != 0 && id < s.self:
			wait = 3 * nearWait
		default:
			wait = max(wait, nearWait)
		}
	}
	return now.Sub(s.choosing) < wait
}

// fetching reports whether a contact is making its first copy.
func (c *contact) fetching() bool { return !c.summary.Ready && c.summary.State&mapwire.Fetching != 0 }
