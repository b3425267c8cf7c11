package replica

import (
	"context"
	"errors"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

// summary returns the table's summary, with what the map knows besides.
func (m *Map) summary() mapwire.Summary {
	standing := m.standing() // first, so that the data is as new as the claim
	return standing(m.table.summary())
}

// standing returns a function that adds to a summary whether the replica is ready now.
func (m *Map) standing() func(mapwire.Summary) mapwire.Summary {
	ready, waiting := m.survey.isReady(), m.waiting.Load()
	return func(s mapwire.Summary) mapwire.Summary {
		if s.Ready = ready; waiting && !ready {
			s.State |= mapwire.Waiting
		}
		return s
	}
}

// compare acts on the beacons of a group of broadcasts.
func (m *Map) compare(group []heard) {
	for _, h := range group {
		for _, theirs := range h.beacons {
			if theirs.State&mapwire.Loading != 0 {
				continue
			}
			m.heardFrom(h.origin)
			m.table.align(h.origin, theirs, false)
			if theirs.Sum != m.table.sum() {
				m.table.collectBriefly(m.life)
			}
			ours := m.summary()
			if theirs.Sum == ours.Sum {
				m.agree()
			}
			m.plan.heard(time.Now(), suspect{id: h.origin, summary: theirs}, h.urgent, ours)
		}
	}
}

// heardFrom notes a beacon or a request of another replica.
func (m *Map) heardFrom(id string) {
	m.lastHeard.Store(&id)
	m.survey.setUnhelpful(id, false)
	m.arrivals.heard(id)
}

// beacon tells the other replicas where this one stands, when it is its turn.
func (m *Map) beacon() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-timer.C:
		case <-m.plan.replan:
		case <-m.life.Done():
			return
		}
		b, send, next := m.plan.tick(time.Now(), m.survey.audible())
		if send {
			// Writes that are withheld from here on ask for another beacon.
			ours := m.summary()
			if b.hello {
				ours.State |= mapwire.Hello
			}
			note := &mapwire.Note{Merges: m.table.merge != nil, Beacons: []mapwire.Summary{ours}, Urgent: b.urgent}
			wait, cancel := context.WithTimeout(m.life, broadcastWait)
			if m.node.Broadcast(wait, m.channel, mapwire.Marshal(nil, note)) == nil {
				if m.congested.Store(false); b.hello {
					m.survey.hasGreeted(time.Now())
				}
			} else if b != (beacon{}) {
				m.plan.owe(time.Now(), b)
			}
			cancel()
		}
		timer.Reset(time.Until(next))
	}
}

// repair pulls from one replica after another.
func (m *Map) repair() {
	var (
		slow     string // the last replica to time out
		timeouts int
	)
	for m.life.Err() == nil {
		var (
			s  suspect
			ok bool
		)
		ready := m.survey.isReady()
		if ready {
			s, ok = m.plan.nextSuspect(time.Now(), m.table.sum())
		} else {
			s.id, ok = m.survey.toCopy(time.Now(), m.distances)
		}
		if !ok {
			select {
			case <-m.plan.work:
			case <-time.After(m.plan.idleTime(time.Now())):
			case <-m.life.Done():
			}
			continue
		}
		p := m.newPull(s.id)
		if s.id == slow {
			p.pace.timeouts = timeouts
		}
		err := m.pull(p, s, ready)
		if errors.Is(err, context.DeadlineExceeded) {
			slow, timeouts = s.id, p.pace.timeouts+1
		} else if s.id == slow {
			slow = ""
		}
	}
}

func (m *Map) newPull(from string) *pull {
	return &pull{table: m.table, from: from, large: &m.large, overlap: true, call: func(ctx context.Context, ask *mapwire.Ask) (*mapwire.Reply, error) {
		return m.call(ctx, from, ask)
	}}
}

// pull makes one pull, and tells the planner and the survey how it went.
func (m *Map) pull(p *pull, s suspect, ready bool) error {
	m.checks.Add(1)
	m.plan.pulling()
	var (
		done bool
		err  error
	)
	if s.findings.Differ > 0 && s.summary.Writer != 0 {
		p.takeFindings(s)
		s.findings = mapwire.Findings{}
	} else {
		done, err = p.check(m.life)
	}
	if ready && !done && err == nil {
		if m.tryNear(p, s) {
			m.plan.pullEnded(false)
			return nil
		}
		p.equal = p.peer.Sum == m.table.sum()
		done = p.equal && m.table.countDamaged() == 0
	}
	if !done && err == nil {
		err = m.finishPull(p, s, ready)
	}
	m.plan.pullEnded(m.report(p, err))
	_, unread := errors.AsType[unreadError](err)
	switch now := time.Now(); {
	case !ready:
		m.survey.copyEnded(now, s.id, p.peer, p.changed > 0, err)
	case err == nil || unread:
		m.plan.pulled(now, s, p.changed > 0)
	default:
		m.plan.failed(now, s, p.changed > 0)
	}
	return err
}

// finishPull follows a check that has found a difference.
func (m *Map) finishPull(p *pull, s suspect, ready bool) error {
	if m.repairs.Add(1); !ready && p.peer.Ready {
		p.begun = func(h history) {
			m.table.mark(mapwire.Partial)
			m.survey.copyBegun(h)
		}
	}
	p.moved = m.plan.pulling
	err := p.run(m.life)
	m.rowsRepaired.Add(uint64(p.changed))
	if _, unread := errors.AsType[unreadError](err); !s.invited && (err == nil || unread) {
		p.invite(m.life)
	}
	return err
}

// report logs a pull, and returns whether it failed although its peer was there.
func (m *Map) report(p *pull, err error) (failed bool) {
	if p.changed > 0 {
		m.log.Info("repaired", "replica", p.from, "keys", p.changed)
	}
	switch {
	case err == nil:
		m.agree()
	case m.life.Err() != nil:
	case errors.Is(err, earshot.ErrUnreachable), errors.Is(err, earshot.ErrNoHandler):
		m.log.Debug("a replica has gone", "replica", p.from, "error", err)
	default:
		m.repairErrors.Add(1)
		m.log.Warn("repair failed", "replica", p.from, "error", err)
		return true
	}
	return false
}

func (m *Map) call(ctx context.Context, to string, ask *mapwire.Ask) (*mapwire.Reply, error) {
	payload := mapwire.Marshal(nil, ask)
	m.roundTrips.Add(1)
	m.bytesSent.Add(uint64(len(payload)))
	payload, err := m.node.Request(ctx, to, m.channel, payload)
	if err != nil {
		return nil, err
	}
	m.lastHeard.Store(&to)
	m.bytesRead.Add(uint64(len(payload)))
	return decodeReply(payload)
}

// serve answers another replica's request.
func (m *Map) serve(ctx context.Context, from string, payload []byte) ([]byte, error) {
	var ask mapwire.Ask
	if err := mapwire.Unmarshal(payload, &ask); err != nil {
		return nil, err
	}
	if ask.Await.Seq > 0 {
		m.hold(ctx, from, &ask)
	}
	standing := m.standing()
	reply, err := m.table.answer(ctx, from, &ask)
	if err != nil {
		return nil, err
	}
	m.heardFrom(from)
	ready := m.survey.isReady()
	if ready && ask.Errand != "" && ask.Errand != m.node.ID() {
		m.plan.suspect(suspect{id: ask.Errand})
	}
	reply.Summary.State |= m.plan.progress(time.Now(), ready)
	if reply.Summary.Writer == m.table.writer { // or else it is in disguise
		reply.Summary = standing(reply.Summary)
	}
	m.takeInvitation(from, &ask, reply.Summary.Sum)
	return encodeReply(reply, ask.Deflate), nil
}

// takeInvitation has this replica pull from one that invites it and differs.
func (m *Map) takeInvitation(from string, ask *mapwire.Ask, ours sum) (taken bool) {
	if !ask.Invite || len(ask.Check) == 0 || ask.Check[0].Sum == ours {
		return false
	}
	m.hint(from, exists)
	m.plan.suspect(suspect{id: from, summary: ask.Check[0], invited: true, findings: ask.Findings, budget: int(min(ask.Budget, maxBatch))})
	return true
}
