package engine

import (
	"errors"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// A new run of a peer is a restart if the run before it is gone, and otherwise a second
// process with its ID. A rival is one that has lived beside the other run. It is no
// restart, so there is no hurry to let it in.

// ProbeService is asked for to see whether a node lives. Every release answers that it
// has no handler.
const ProbeService = "earshot/alive"

// lastReached returns the run of a peer that is in reach or last was, and until when.
func (e *Engine) lastReached(now proto.Time, id string) (run uint64, at proto.Time, ok bool) {
	run, ok = e.Incarnation(id)
	if ok {
		return run, now, true
	}
	key := wire.KeyOf(id)
	run, ok = e.exchange.Incarnation(key)
	at = e.overlay.Routes.LostAt(key)
	return run, at, ok && at != 0
}

// Owner is [Engine.Incarnation], but it sees through a change from one route to the next.
func (e *Engine) Owner(now proto.Time, id string) (run uint64, ok bool) {
	run, at, ok := e.lastReached(now, id)
	return run, ok && now-at < timers.Rerouting
}

// isRival reports whether a run has been refused here, or another was still in reach at a
// time when the probes that it set off were over.
func (e *Engine) isRival(id string, run uint64, reachedAt proto.Time) bool {
	i := e.findRestart(wire.KeyOf(id), run)
	return i >= 0 && (e.restarts[i].refused || reachedAt-e.restarts[i].heardAt > timers.RedialProbe)
}

// noteRival remembers a run that was refused because another has answered.
func (e *Engine) noteRival(id string, err error) {
	rival, ok := errors.AsType[*proto.RivalError](err)
	if !ok {
		return
	}
	if i := e.findRestart(wire.KeyOf(id), rival.Run); i >= 0 {
		e.restarts[i].refused = true
	} else {
		e.addRestart(restart{node: wire.KeyOf(id), run: rival.Run, refused: true})
	}
}

// A LifeCheck asks, by its link or its route, whether a run of a peer other than the
// newcomer lives.
type LifeCheck struct {
	e        *Engine
	id       string
	newcomer uint64
	rival    bool
	began    proto.Time
	// probedAt is when the links to a dead run fail their probes. Before that, a route that
	// goes is more likely to be changing.
	probedAt proto.Time

	cancel               func() // of the request that is out, or nil
	reply                *wire.Response
	answeredAt, failedAt proto.Time // 0 until then
}

// Contest is told of a run of a peer that has dialled from an address that is not listed. It
// returns the check that the run has to wait for, or nil. A link to another run is not
// always asked here, since the transport probes one that is in the way.
func (e *Engine) Contest(now proto.Time, id string, run uint64) *LifeCheck {
	other, at, ok := e.lastReached(now, id)
	rival := e.isRival(id, run, at)
	if !ok || other == run || now-at >= timers.Unrouted(rival) {
		return nil
	}
	contested := rival || !e.Linked(id)
	if contested || !e.Plan().Peeled {
		e.Doubt(now, id, run) // so that all links to a dead run end together
	}
	if !contested {
		return nil
	}
	reach := e.overlay.Reach(wire.KeyOf(id))
	rtt := reach.Cost / proto.Time(max(reach.Hops, 1))
	return &LifeCheck{e: e, id: id, newcomer: run, rival: rival, began: now, probedAt: now + timers.Probe(timers.RestartProbe, rtt)}
}

// Poll reports whether the check is done, and if so its result.
func (c *LifeCheck) Poll(now proto.Time) (done, lives bool) {
	c.takeReply(now)
	// By this time, links to a dead run have failed their probes and the requests on them.
	graceEnd := c.began + timers.OwnerGrace
	run, at, ok := c.e.lastReached(now, c.id)
	switch {
	case run == c.newcomer:
		return true, false
	case c.answeredAt != 0:
		// The answer may be the newcomer's own, by a link that it has made elsewhere.
		lives = now >= max(c.answeredAt+timers.AnswerLead, graceEnd)
		return lives, lives
	case !ok, now-at >= timers.Unrouted(c.rival), now-c.began >= timers.Vetting,
		!c.rival && (c.failedAt >= graceEnd || at < now && now >= c.probedAt):
		return true, false
	case c.cancel == nil && at == now:
		c.cancel = c.e.Requests().Start(now, c.id, ProbeService, nil, func(r *wire.Response) { c.reply = r })
	}
	return false, false
}

func (c *LifeCheck) takeReply(now proto.Time) {
	if c.reply == nil {
		return
	}
	switch c.reply.Status {
	case wire.ReplyUnreachable:
		c.failedAt = now
	case wire.ReplyNoHandler:
		c.answeredAt = now
	}
	c.reply, c.cancel = nil, nil
}

// Stop ends the check's request, if one is out.
func (c *LifeCheck) Stop() {
	if c.cancel != nil && c.reply == nil {
		c.cancel()
	}
}
