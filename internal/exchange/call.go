package exchange

import (
	"maps"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/rounds"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

// A Call is one caller's wait for a round.
type Call struct {
	m        *Machine
	round    *round // nil if this node itself no longer keeps it
	failFast bool
	notify   func()

	payloads map[string][]byte
	missing  map[wire.Key]*origin
	waited   []awaited           // sorted by ID
	gone     map[wire.Key]uint64 // those that no longer keep the round, and where each is
	goneAt   proto.Time
	done     bool

	backoff time.Duration
	retryAt proto.Time
}

type awaited struct {
	id  string
	key wire.Key
}

// Start gives this node's payload to its peers, and begins to wait for theirs.
// Every call must be ended by End.
func (m *Machine) Start(now proto.Time, req proto.Request) (proto.Call, error) {
	id := rounds.At(req.Name, req.Round)
	previous := m.store.own.Latest(id.Name)
	own, err := m.store.own.Begin(id, req.Payload)
	if err != nil {
		return nil, err
	}
	c := m.newCall(now, req)
	if own == nil {
		c.gone, c.done = map[wire.Key]uint64{m.self.key: m.store.own.Current(id.Name)}, true
		return c, nil
	}
	r := m.round(id)
	if r.own == nil {
		m.store.adopt(r, own)
		m.unsent = append(m.unsent, r)
	}
	c.round, r.calls, m.calls = r, append(r.calls, c), append(m.calls, c)
	for _, peer := range c.waited {
		o := m.origins[peer.key]
		if c.collect(o); c.missing[o.key] != nil && !flowing(previous, r, o) {
			m.want(now, r, o, false)
		}
	}
	// The fetches go first. A peer that has only waited for this payload may
	// close as soon as it has it.
	if !m.paused {
		m.publish()
	}
	c.check()
	c.notify = req.Notify
	m.due(now, c.retryAt)
	m.trim(r)
	for _, dropped := range m.store.own.DropExcess() {
		m.evict(dropped.State)
	}
	return c, nil
}

func (m *Machine) newCall(now proto.Time, req proto.Request) *Call {
	n := len(m.peers)
	c := &Call{
		m: m, failFast: req.FailFast, backoff: timers.FirstFetch, goneAt: proto.Never,
		payloads: make(map[string][]byte, n), missing: make(map[wire.Key]*origin, n), waited: make([]awaited, 0, n),
	}
	for _, o := range m.peers {
		if req.From == nil || req.From[o.peer] {
			c.missing[o.key], c.waited = o, append(c.waited, awaited{o.peer, o.key})
			c.backoff = max(c.backoff, timers.FirstFetch+timers.Due(o.metric.Delay()))
		}
	}
	c.retryAt = now + c.backoff
	return c
}

// flowing reports whether a peer's payload for round r will come unasked: its
// payload for the previous round came over the present tree, and it was not yet
// at r then.
func flowing(previous *rounds.Own[*round], r *round, o *origin) bool {
	if previous == nil || previous.Number >= r.Number || r.Number < r.series.droppedBelow {
		return false
	}
	e := previous.State.entries[o.key]
	return e != nil && e.held && o.fresh && e.heardAt > o.infoAt && e.current < r.Number
}

// Pause holds back, or lets go, the payloads of rounds that start meanwhile.
func (m *Machine) Pause(paused bool) {
	if m.paused = paused; !paused {
		m.publish()
	}
}

func (m *Machine) publish() {
	for _, r := range m.unsent {
		r.ownEntry.held = true
		if se := r.series; r.own == m.store.own.Latest(r.Name) {
			se.sentAt, se.servedAt = m.stamp(), nil
		} else {
			m.tellPosition(se, m.self) // otherwise peers would take this round for the latest
		}
		m.forward(r, m.self, &r.ownEntry, wire.Item{Node: m.self.key, Payload: r.own.Payload})
	}
	m.unsent = nil
}

// Done reports whether the call has nothing more to wait for.
func (c *Call) Done() bool { return c.done }

// End ends the call and returns where it stood.
func (c *Call) End() proto.Outcome {
	out := proto.Outcome{Payloads: c.payloads, Gone: len(c.gone) > 0 && (c.round == nil || len(c.missing) > 0)}
	if out.Gone {
		out.Current = slices.Min(slices.Collect(maps.Values(c.gone)))
	}
	for _, peer := range c.waited {
		if c.missing[peer.key] != nil {
			out.Missing = append(out.Missing, peer.id)
			c.noteReached(&out, peer)
		}
	}
	if r := c.round; r != nil {
		isThis := func(other *Call) bool { return other == c }
		r.calls, c.m.calls = slices.DeleteFunc(r.calls, isThis), slices.DeleteFunc(c.m.calls, isThis)
		c.m.store.own.End(r.own, out)
		r.finished = r.finished || len(out.Missing) == 0
		c.m.trim(r)
	}
	return out
}

// collect takes a peer's payload, if it is at hand and the edge is mutual.
func (c *Call) collect(o *origin) {
	e := c.round.entries[o.key]
	if e == nil || !e.held || c.missing[o.key] == nil {
		return
	}
	if !e.accepted && !o.direct() && e.incarnation != 0 && e.incarnation != o.info.Incarnation {
		// The peer list at hand is another run's, and cannot vouch for it. It is fetched anew.
		c.m.store.charge(c.round, -len(e.payload))
		e.payload, e.held, e.askedOf = nil, false, 0
		return
	}
	if e.accepted = e.accepted || o.mutual(); e.accepted {
		c.payloads[o.peer] = e.payload
		c.release(o)
	}
}

// release stops waiting for a peer.
func (c *Call) release(o *origin) {
	delete(c.missing, o.key)
	// A call that is done keeps its record of who is gone, since that is why it ended.
	if !c.done {
		if delete(c.gone, o.key); len(c.gone) == 0 {
			c.goneAt = proto.Never
		}
	}
	c.check()
}

// check ends the wait if no missing peer can still answer.
func (c *Call) check() {
	if c.done || len(c.missing) > len(c.gone) && !c.failFast {
		return
	}
	for key := range c.missing {
		if _, gone := c.gone[key]; !gone && (!c.failFast || !c.m.hopeless(key)) {
			return
		}
	}
	c.finish()
}

func (c *Call) finish() {
	if c.done = true; c.notify != nil {
		c.notify()
	}
}

func (m *Machine) hopeless(peer wire.Key) bool {
	return m.overlay.Reach(peer).Down || m.Listing(peer) == OneSided
}

func (m *Machine) noteGone(now proto.Time, c *Call, o *origin, current uint64) {
	if c.missing[o.key] == nil {
		return
	}
	if len(c.gone) == 0 {
		c.gone, c.goneAt = map[wire.Key]uint64{}, now+timers.Gone
		m.due(now, c.goneAt)
	}
	c.gone[o.key] = current
	c.check()
}

func (m *Machine) retry(now proto.Time, c *Call) {
	if c.done {
		return
	}
	if m.due(now, c.goneAt) {
		c.finish()
		return
	}
	if m.due(now, c.retryAt) {
		for _, key := range sortedKeys(c.missing) {
			m.want(now, c.round, c.missing[key], true)
		}
		c.backoff = min(2*c.backoff, timers.LastFetch)
		c.retryAt = now + c.backoff
		m.due(now, c.retryAt)
	}
}
