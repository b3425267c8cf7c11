package members

import (
	"time"
)

// Links watch the members that are next to each other. Where only nodes that have not joined
// lie between members, probes take their place. The members stand on a ring, by the hashes of
// their IDs, and each looks for those that it cannot reach between itself and the next that it
// can. So one member searches for each, whatever the size of the cluster.

// enoughProbes between two groups of linked members outlast the trouble of any two.
const enoughProbes = 3

// A search is the state of the tries to reach a member that nobody vouches for.
type search struct {
	at    time.Time // of the next try
	pause time.Duration
	busy  bool
}

func (s *search) restart(now time.Time) {
	if s.pause != firstProbe {
		s.at, s.pause = now.Add(firstProbe), firstProbe
	}
}

// A probe is a member for which this node vouches without a link. One of the two keeps asking,
// and each vouches for the other.
type probe struct {
	member  *entry
	heardAt time.Time
	asks    bool // this node is the one
	next    time.Time
	busy    bool
}

// seek tries to reach the next member that is this node's to look for.
func (l *List) seek(a *alarm) {
	if len(l.links) == 0 || !l.synced && len(l.syncer.asking) > 0 {
		return
	}
	distance := func(e *entry) uint64 { return uint64(e.position - l.position) }
	limit := ^uint64(0)
	for _, e := range l.listed {
		if l.reachable(e) {
			limit = min(limit, distance(e))
		}
	}
	var next *entry
	for e := range l.all {
		if e.vouched == l.walks || e.State != alive || e.ID == l.self.ID || e.search.busy || distance(e) >= limit {
			continue
		}
		// While a cluster starts, members wait for their neighbours' reports to spread.
		starting := !e.listed && !a.due(l.listedAt.Add(firstProbe)) && !a.due(e.search.at.Add(longestInFlight))
		if !starting && a.due(e.search.at) && (next == nil || l.sooner(e, next)) {
			next = e
		}
	}
	if next == nil || !a.due(l.soughtAt.Add(probeGap)) {
		return
	}
	l.soughtAt, next.search.busy = a.now, true
	a.due(a.now.Add(probeGap))
	q := l.greeting()
	q.add(next)
	l.ask(next.ID, q, probeTimeout, func(now time.Time, got answer, _ error) {
		s := &next.search
		s.busy, s.pause = false, min(4*s.pause, forgetAfter)
		s.at = now.Add(s.pause)
		if e := got.from; e != nil && !e.ended() {
			l.probes[e.Run] = &probe{member: e, heardAt: now, asks: true, next: now.Add(probeEvery)}
		}
	})
}

// sooner orders searches: first those that have failed least, and then by the ring.
func (l *List) sooner(a, b *entry) bool {
	if a.search.pause != b.search.pause {
		return a.search.pause < b.search.pause
	}
	return a.position-l.position < b.position-l.position
}

// keepProbing sends the probes that are due, and ends those that are not needed.
func (l *List) keepProbing(a *alarm, own report) {
	var near map[run]*report
	for other, p := range l.probes {
		if !p.asks {
			continue
		}
		if near == nil {
			near = l.group(l.self.Run, &own)
		}
		if l.redundant(near, p.member) {
			delete(l.probes, other)
			l.wake()
			continue
		}
		if p.busy || !a.due(p.next) {
			continue
		}
		q := query{Watching: true}
		q.add(p.member)
		p.busy = true
		l.ask(p.member.ID, q, probeTimeout, func(now time.Time, got answer, err error) {
			switch p.busy = false; {
			case err != nil:
				p.next = now.Add(firstRetry)
			case got.from == p.member:
				p.heardAt, p.next = now, now.Add(probeEvery)
			case l.probes[other] == p:
				delete(l.probes, other) // it has restarted
			}
		})
	}
}

// watchedBy notes that a member's probe has come.
func (l *List) watchedBy(now time.Time, e *entry) {
	if l.probes[e.Run] == nil {
		l.probes[e.Run] = &probe{member: e}
		l.wake()
	}
	l.probes[e.Run].heardAt = now
}

// group returns the reports of the members that links alone lead to from one.
func (l *List) group(from run, r *report) map[run]*report {
	group := map[run]*report{from: r}
	for queue := []*report{r}; len(queue) > 0; queue = queue[1:] {
		for _, other := range queue[0].Linked {
			if e := l.byRun[other]; e != nil && group[other] == nil && l.reachable(e) {
				group[other] = &e.Report
				queue = append(queue, &e.Report)
			}
		}
	}
	return group
}

// redundant reports whether links lead to a member, or enough other probes to its group.
// Every node ranks the probes alike, so the best are never all given up.
func (l *List) redundant(near map[run]*report, e *entry) bool {
	if near[e.Run] != nil {
		return true
	}
	far, better := l.group(e.Run, &e.Report), 0
	for from, r := range near {
		for _, to := range r.Probed {
			if far[to] != nil && from^to < l.self.Run^e.Run {
				better++
			}
		}
	}
	return better >= enoughProbes
}
