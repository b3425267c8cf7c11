package faults

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/proto"
)

// keptRounds is how many rounds of a name a node is documented to keep.
const keptRounds = 64

type roundID struct {
	op     Op // Exchange or Gather
	name   string
	number uint64
}

// An offer is the payload that one life gave to a round.
type offer struct {
	payload []byte
	at      moment
}

// A call is one caller's wait for a round.
type call struct {
	roundID
	life     *life
	at       moment
	peers    []int // those listed then
	from     []int // nil for all
	failFast bool
	// strict says that the call has no excuse for ending without what is owed.
	strict bool
	handle proto.Call // nil once it has ended
	then   func(proto.Outcome)
}

func (c *call) waiting() bool { return c.handle != nil && c.life.alive() }

func (c *call) wants(node int) bool { return c.from == nil || slices.Contains(c.from, node) }

func (c *call) String() string {
	return fmt.Sprintf("node %d's %s of %s/%d", c.life.node.Index, c.op, c.name, c.number)
}

// payload returns bytes that name their source. Now and then there are none.
func payload(l *life, id roundID, size int) []byte {
	if size < 0 {
		return nil
	}
	b := fmt.Appendf(nil, "%d.%d %s %s/%d", l.node.Index, l.number, id.op, id.name, id.number)
	return append(b, make([]byte, size)...)
}

func (w *world) startRound(s Step, rng *rand.Rand) {
	w.rounds = append(w.rounds, s)
	spread := min(pick(rng, 0, 4*w.Delay, time.Second, 5*time.Second), w.Storm-s.At)
	for _, n := range w.nodes {
		size := pick(rng, -1, 0, 0, 0, 0, 0, 100)
		if n.Index == s.Node {
			size = pick(rng, 0, 0, 0, 0, 0, 5<<10, 5<<10, 5<<10, 100<<10)
		}
		wait, luck := between(rng, 0, spread), rand.New(rand.NewPCG(rng.Uint64(), 0))
		if n.Up() {
			w.later(n.life, wait, func() { w.join(n.life, roundID{s.Op, "r", s.Round}, size, luck) })
		}
	}
}

// catchUp has a restarted node call some of the rounds that it missed or lost.
func (w *world) catchUp(n *node) {
	for _, s := range w.rounds {
		if chance(w.rng, 85) {
			w.join(n.life, roundID{s.Op, "r", s.Round}, 0, w.rng)
		}
	}
}

// join calls a round in one of the ways that callers do.
func (w *world) join(l *life, id roundID, size int, rng *rand.Rand) {
	c := &call{roundID: id, life: l, failFast: chance(rng, 10)}
	if chance(rng, 8) {
		c.from = append([]int{}, some(rng, w.everyone())...)
	}
	if chance(rng, 25) {
		// It gives up, and resumes later.
		left := w.left() / 2
		w.later(l, between(rng, 0, min(left, time.Second)), func() { w.end(c) })
		wait := between(rng, 0, left)
		c.then = func(proto.Outcome) {
			w.later(l, min(wait, w.left()), func() { w.begin(&call{roundID: id, life: l}, size) })
		}
	}
	w.begin(c, size)
}

// race has some nodes run ahead until round 0 is gone, and the others ask for it.
func (w *world) race(rng *rand.Rand) {
	op, ahead := pick(rng, Exchange, Exchange, Gather), some(rng, w.everyone())
	left := w.Storm - w.now()
	for _, n := range w.nodes {
		l := n.life
		switch {
		case l == nil:
		case !slices.Contains(ahead, n.Index):
			w.later(l, between(rng, 0, left), func() { w.begin(&call{roundID: roundID{op, "race", 0}, life: l}, 0) })
		default:
			for number := range uint64(keptRounds + 2) {
				w.later(l, time.Duration(number)*min(w.Delay, left/(keptRounds+2)), func() {
					w.begin(&call{roundID: roundID{op, "race", number}, life: l, from: []int{}}, 0)
				})
			}
		}
	}
}

// lastCalls starts a round of each kind on a calm cluster.
func (w *world) lastCalls(n *node) {
	for _, op := range []Op{Exchange, Gather} {
		w.begin(&call{roundID: roundID{op, "last", 0}, life: n.life, failFast: !n.NoCache, strict: true}, 0)
	}
}

func (w *world) begin(c *call, size int) {
	l, n := c.life, c.life.node
	if l.leaving() {
		return
	}
	c.at, c.peers = w.stamp(), n.Peers()
	if _, given := l.given[c.roundID]; !given {
		l.given[c.roundID] = offer{payload(l, c.roundID, size), c.at}
	}
	req := proto.Request{Name: c.name, Round: c.number, Payload: l.given[c.roundID].payload, FailFast: c.failFast}
	req.Notify = func() { w.later(l, 0, func() { w.end(c) }) }
	if c.from != nil {
		req.From = map[string]bool{}
		for _, i := range c.from {
			req.From[w.nodes[i].ID] = true
		}
	}
	w.logf("%v begins, from %v, fail fast %t", c, c.from, c.failFast)
	n.Do(func(now proto.Time, e *engine.Engine) {
		start := e.Exchange
		if c.op == Gather {
			start = e.Gather
		}
		var err error
		if c.handle, err = start(now, req); err != nil {
			w.fail(Complete, "%v is refused: %v", c, err)
		}
	})
	if w.calls = append(w.calls, c); c.waiting() && c.handle.Done() {
		w.end(c)
	}
}

func (w *world) end(c *call) {
	if !c.waiting() {
		return
	}
	var out proto.Outcome
	done := c.handle.Done()
	c.life.node.Do(func(proto.Time, *engine.Engine) { out = c.handle.End() })
	c.handle = nil
	if w.plant.outcome != nil {
		w.plant.outcome(c.op, &out)
	}
	w.logf("%v ends with %d, missing %v, gone %t", c, len(out.Payloads), out.Missing, out.Gone)
	w.checkOutcome(c, out, done)
	if c.then != nil {
		c.then(out)
	}
}

// endCalls ends the calls that wait for what will never come.
func (w *world) endCalls() {
	if slices.ContainsFunc(w.calls, (*call).waiting) {
		w.runIdle(patience)
	}
	for _, c := range w.calls {
		c.strict, c.then = true, nil
		w.end(c)
	}
	w.calls = nil
}
