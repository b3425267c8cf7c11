package members

import (
	"errors"
	"slices"
	"time"

	"github.com/earshot-go/earshot"
)

// A link is one of the node's connections. Its heartbeats are the failure detector.
type link struct {
	incarnation uint64
	changedAt   time.Time // when it opened, or was shed
	toSeed      bool      // this node opened it to join by
	greeted     bool      // the other end has answered a query, or is being asked
	retry       backoff
}

// A loss is a link that has broken and is not back.
type loss struct {
	member *entry // nil if the other end had not joined
	at     time.Time
}

func (l *List) followLinks() {
	for event := range l.node.LinkEvents(l.life) {
		l.locked(func(now time.Time) {
			was := l.links[event.ID]
			delete(l.links, event.ID)
			delete(l.shed, event.ID)
			delete(l.lost, event.ID)
			switch {
			case event.Up:
				l.links[event.ID] = &link{incarnation: event.Incarnation, changedAt: now, toSeed: l.finder.onTrial(event.ID)}
			case event.Lost:
				l.lost[event.ID] = loss{l.living(event.ID, event.Incarnation), now}
			case was != nil:
				was.changedAt, l.shed[event.ID] = now, was
			}
		})
	}
}

// observe returns what this node knows of other members at first hand.
func (l *List) observe(a *alarm) report {
	r := report{Spare: l.self.Report.Spare}
	for id, link := range l.links {
		if e := l.living(id, link.incarnation); e != nil {
			r.Linked = append(r.Linked, e.Run)
		}
	}
	r.Linked = append(r.Linked, l.stillCounted(a)...)
	for id, lost := range l.lost {
		switch e := lost.member; {
		case e == nil && a.due(lost.at.Add(l.selfDoubt()+longGrace)), e != nil && l.byRun[e.Run] != e:
			delete(l.lost, id)
		case e != nil && e.listed && a.now.Sub(lost.at) < recent:
			r.Lost = append(r.Lost, e.Run)
		}
	}
	for other, p := range l.probes {
		if p.member.ended() || l.byRun[other] != p.member || a.due(p.heardAt.Add(l.probeSilence())) {
			delete(l.probes, other)
		} else {
			r.Probed = append(r.Probed, other)
		}
	}
	slices.Sort(r.Linked)
	slices.Sort(r.Probed)
	slices.Sort(r.Lost)
	return r
}

// hasSpare reports whether a link or a peer could give a way that the report does not show.
func (l *List) hasSpare(r report) bool {
	return len(l.links)+len(l.shed) > len(r.Linked) || slices.ContainsFunc(l.node.Peers(), func(p earshot.Peer) bool {
		_, lost := l.lost[p.ID]
		return l.links[p.ID] == nil && !lost
	})
}

// greet swaps records with each linked node that is not known to be a member. One that
// joins later greets this node in its turn.
func (l *List) greet(a *alarm) {
	for id, link := range l.links {
		if link.greeted || l.living(id, link.incarnation) != nil || !a.due(link.retry.at) {
			continue
		}
		link.greeted = true
		l.ask(id, l.greeting(), syncTimeout, func(now time.Time, _ answer, err error) {
			if err != nil && !errors.Is(err, earshot.ErrNoHandler) {
				link.greeted = false
				link.retry.delay(now)
			}
		})
	}
}
