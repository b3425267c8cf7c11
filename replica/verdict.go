package replica

import (
	"errors"
	"fmt"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

// A verdict is whether a replica is ready.
type verdict struct {
	obstacle error // nil if it is
	// waiting says that other replicas should not take the map for new either. It
	// is never set on their word, or they could keep each other waiting for ever.
	waiting bool
	until   time.Time // when time alone may change it
}

// verdict weighs the evidence. The caller holds mu.
func (s *survey) verdict(now time.Time, alone bool) verdict {
	if s.copied {
		return verdict{}
	}
	v := s.doubts(now, alone)
	if s.blocked && v.obstacle == nil {
		s.quietSince = now // whatever has answered may have neighbours that will
	}
	s.blocked = v.obstacle != nil
	ownCopy := s.noBootstrap && s.whole()
	switch {
	case ownCopy && s.source == "" && (alone || now.Sub(s.opened) >= s.settle):
		return verdict{}
	case v.obstacle != nil, s.vouched:
		return v
	case s.noBootstrap:
		return verdict{obstacle: errors.New("no ready replica has answered, and it was opened WithoutBootstrap")}
	case alone:
		return verdict{}
	case s.peers == 0:
		return verdict{obstacle: errors.New("the node has yet to find a peer")}
	case s.up == 0:
		return verdict{obstacle: errors.New("no peer is reachable")}
	}
	if v.until = s.settled(); !s.greeted || now.Before(v.until) {
		v.obstacle = errors.New("still looking for other replicas")
	}
	return v
}

// doubts returns a reason to think that there is data which this replica lacks.
func (s *survey) doubts(now time.Time, alone bool) (v verdict) {
	var first, pending string
	for id, c := range s.contacts {
		if alone && c.state != "" && !c.holds {
			continue // its removal is on its way
		}
		if err := c.obstacle(!s.whole()); err != nil && (v.obstacle == nil || id < first) {
			first, v.obstacle = id, fmt.Errorf("node %q: %w", id, err)
		}
		v.waiting = v.waiting || c.obstacle(false) != nil
		connecting := c.state == earshot.PeerConnecting && c.dialed && now.Sub(c.since) < connectWait
		if connecting || !c.answered && c.reachable() || !c.asked && c.state == "" {
			pending = id
		}
	}
	switch c := s.contacts[s.source]; {
	case s.copying != "" && s.source != "":
		return verdict{obstacle: fmt.Errorf("still copying from %q", s.copying), waiting: true}
	case s.source != "" && c != nil && c.problem != nil:
		return verdict{obstacle: fmt.Errorf("the replica on %q: %w", s.source, c.problem), waiting: true}
	case s.source != "":
		return verdict{obstacle: fmt.Errorf("the replica on %q had data, and no ready one has been copied", s.source), waiting: true}
	case s.marks&mapwire.Partial != 0 && !s.whole():
		return verdict{obstacle: errors.New("its store holds part of a copy, and no ready replica has answered"), waiting: true}
	case v.obstacle == nil && s.up > 0 && pending != "":
		v.obstacle = fmt.Errorf("node %q has not answered yet", pending)
	}
	return v
}

// settled returns when replicas that are not peers have had time to make themselves
// known, and peers that are down have had time to come back.
func (s *survey) settled() time.Time {
	wait := s.settle
	for _, c := range s.contacts {
		switch {
		case c.state == "" && !c.answered:
			// If it is of the first release, it answers a beacon by its own interval.
			wait = max(wait, 3*s.settle, s.interval/2)
		case c.answered && c.summary.Writer == 0:
			wait = max(wait, briskInterval, 8*s.slowest)
		}
	}
	at := s.quietSince.Add(wait)
	if back := s.firstUp.Add(3 * s.settle); s.up < s.peers && back.After(at) {
		return back
	}
	return at
}

// obstacle says why this contact forbids taking the map for new, if it does.
func (c *contact) obstacle(hearsay bool) error {
	switch {
	case (c.holds || c.silent && c.reachable()) && c.problem != nil:
		return c.problem
	case c.holds:
		return errors.New("it has data that has not been copied")
	case c.silent && !c.reachable():
		return fmt.Errorf("it has been seen alive and has not answered; it is %s", c.state)
	case hearsay && c.summary.State&mapwire.Waiting != 0:
		return errors.New("it is waiting for data, or for a node that may have some")
	}
	return nil
}
