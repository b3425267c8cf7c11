package rumor

import (
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/rounds"
	"github.com/earshot-go/earshot/internal/timers"
)

// A call is one caller's wait for a round.
type call struct {
	g        *Gather
	round    *round
	own      *ownRound
	from     map[string]bool
	absent   []string // those of from that may have no share yet
	failFast bool
	notify   func()
	// goneAt ends a call that has learnt that its round is gone. Until then it
	// hears from more nodes, so that it can report the slowest one's round.
	goneAt proto.Time
	done   bool
	out    proto.Outcome // once done
}

// Start gives this node's payload to all, and begins to wait for theirs. Every
// call must be ended by End.
func (g *Gather) Start(now proto.Time, req proto.Request) (proto.Call, error) {
	id := rounds.At(req.Name, req.Round)
	own, err := g.own.Begin(id, req.Payload)
	if err != nil {
		return nil, err
	}
	if own == nil {
		current := g.own.Current(id.Name)
		return &call{done: true, out: proto.Outcome{
			Payloads: map[string][]byte{}, Missing: []string{g.env.ID}, Gone: true, Current: current,
			Reached: map[string]uint64{g.env.ID: current},
		}}, nil
	}
	own.State.failFast = own.State.failFast || req.FailFast
	if g.tree.Term == 0 {
		g.moveInTree(func() { g.tree.Found(g.overlay) })
	}
	r := g.open(now, id)
	c := &call{g: g, round: r, own: own, from: req.From, failFast: req.FailFast, goneAt: proto.Never}
	for id := range req.From { // only whether any is left matters, so order does not matter
		c.absent = append(c.absent, id)
	}
	r.calls = append(r.calls, c)
	if r.closure == nil {
		r.closure = &closure{round: r, self: g.env.ID, stale: true}
	}
	g.contribute(r)
	g.want(now, r, nil)
	g.advance(now, r)
	c.notify = req.Notify
	g.retire(id.Name)
	g.trim()
	return c, nil
}

// Done reports whether the call has nothing more to wait for.
func (c *call) Done() bool { return c.done }

// End ends the call and returns where it stood.
func (c *call) End() proto.Outcome {
	r := c.round
	if r == nil {
		return c.out
	}
	if !c.done {
		c.out = c.outcome()
	}
	c.round, r.calls = nil, slices.DeleteFunc(r.calls, func(other *call) bool { return other == c })
	if len(r.calls) == 0 {
		r.closure = nil
	}
	if c.from == nil && len(c.out.Missing) == 0 {
		c.own.State.finished = true
	}
	c.g.own.End(c.own, c.out)
	c.g.trim()
	return c.out
}

func (c *call) wants(id string) bool { return c.from == nil || c.from[id] }

// check ends the wait if every share that it needs is there.
func (c *call) check(now proto.Time) {
	if c.done {
		return
	}
	r := c.round
	r.closure.settle()
	c.absent = slices.DeleteFunc(c.absent, func(id string) bool { return r.shares[id] != nil })
	if len(r.closure.missing) == 0 || c.from != nil && len(c.absent) == 0 {
		c.finish()
		return
	}
	if slices.ContainsFunc(r.closure.gone, func(s *share) bool { return c.wants(s.ID) }) {
		c.goneAt = min(c.goneAt, now+timers.Gone)
	} else { // a copy that some other node had kept may have replaced it
		c.goneAt = proto.Never
	}
	if c.goneAt != proto.Never || c.failFast {
		c.g.tickIn(now, timers.GatherPoll)
	}
	c.g.tickIn(now, max(r.wantedAt+timers.GatherWanted-now, timers.GatherPoll))
}

// poll ends a call that cannot succeed. Otherwise it tells the other nodes that it waits.
func (c *call) poll(now proto.Time) {
	switch {
	case c.done:
	case now >= c.goneAt || c.failFast && c.allDown():
		c.finish()
	case now >= c.round.wantedAt+timers.GatherWanted:
		c.g.want(now, c.round, nil)
	}
}

func (c *call) allDown() bool {
	closure := c.round.closure
	closure.settle()
	hopeful := closure.hopeful()
	return len(hopeful) == 0 || c.from != nil &&
		!slices.ContainsFunc(c.absent, func(id string) bool { return hopeful[id] || closure.missing[id] == nil })
}

// finish fixes the outcome, which a later change of peers must not undo.
func (c *call) finish() {
	if c.done, c.out = true, c.outcome(); c.notify != nil {
		c.notify()
	}
}

func (c *call) outcome() proto.Outcome {
	r := c.round
	r.closure.settle()
	closed := len(r.closure.missing) == 0
	out := proto.Outcome{Payloads: make(map[string][]byte, len(r.shares))}
	for _, s := range r.log {
		switch {
		// A share that came round a missing node is part of a partial result.
		case s == nil || !c.wants(s.ID) || closed && !s.member:
		case !s.Gone:
			out.Payloads[s.ID] = s.Payload
		default:
			if !out.Gone || s.Current < out.Current {
				out.Current = s.Current
			}
			out.Missing, out.Gone = append(out.Missing, s.ID), true
		}
	}
	if c.from == nil {
		for id := range r.closure.missing {
			out.Missing = append(out.Missing, id)
		}
	} else if !closed { // otherwise they are not in the graph
		out.Missing = append(out.Missing, c.absent...)
	}
	slices.Sort(out.Missing)
	c.g.noteReached(&out, r)
	return out
}
