package faults

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

const service = "echo"

// A request is one call of Request. Its payload is its place in world.requests.
type request struct {
	from, to *life
	when     time.Duration
	work     time.Duration // what the handler takes
	// known is when the caller last had reason to think the other node in reach:
	// its status said so, or a request got through.
	known time.Duration
	runs  int
	ended bool
}

func (q *request) String() string {
	return fmt.Sprintf("%v's request to %v at %v", q.from, q.to, q.when)
}

func (w *world) serve(l *life) {
	_, err := l.node.Engine.Requests().Handle(service, func(from string, payload []byte, reply func([]byte, error)) func() {
		q := w.requests[binary.BigEndian.Uint32(payload)]
		if q.runs++; q.runs > 1 {
			w.fail(Answers, "%v is handled twice", q)
		}
		if from != q.from.node.ID || l.node != q.to.node {
			w.fail(Exact, "%v is handled by %v, as from %s", q, l, from)
		}
		w.later(l, q.work, func() { l.node.Do(func(proto.Time, *engine.Engine) { reply(payload, nil) }) })
		return func() {}
	})
	if err != nil {
		w.fail(Complete, "%v cannot serve: %v", l, err)
	}
}

// stream has a node ask a few others in turn, for as long as the step lasts. Two
// may not be its peers. One of those broadcasts first, and the other has to be searched for.
func (w *world) stream(s Step, rng *rand.Rand) {
	n, peers := w.nodes[s.Node], w.Graph.Neighbors(s.Node)
	targets := []int{pick(rng, peers...), pick(rng, peers...)}
	far := pick(rng, w.nodes...)
	w.when(far, func() { w.send(far.life, 0, 0) })
	targets = append(targets, far.Index, pick(rng, w.nodes...).Index)
	every, work := pick(rng, 40*time.Millisecond, 150*time.Millisecond), pick(rng, 0, 50*time.Millisecond, 400*time.Millisecond)
	var next func()
	next = func() {
		to, work := w.nodes[pick(rng, targets...)], between(rng, 0, work)
		w.when(n, func() { w.request(n.life, to, work) })
		if w.now()+every < s.At+s.For {
			w.sim.After(every, next)
		}
	}
	next()
}

func (w *world) request(l *life, to *node, work time.Duration) {
	if l.leaving() || !to.Up() || to == l.node {
		return
	}
	q := &request{from: l, to: to.life, when: w.now(), work: work, known: l.reached[to.life]}
	// Soon after a restart, the status may be that of the life before.
	if to.life.began+w.grace() < q.when && l.node.lists(to.Index) && l.node.Engine.Status(to.Key).Usable() {
		q.known, l.reached[q.to] = q.when, q.when
	}
	// Any other node is in reach once both have had time to link, and a failure to be forgotten.
	if max(l.began, to.life.began)+timers.LongestLost+w.grace() < q.when && !l.node.lists(to.Index) {
		q.known = max(q.known, q.when-timers.LongestLost)
	}
	payload := binary.BigEndian.AppendUint32(nil, uint32(len(w.requests)))
	w.requests = append(w.requests, q)
	l.node.Do(func(now proto.Time, e *engine.Engine) {
		e.Requests().Start(now, to.ID, service, payload, func(r *wire.Response) {
			switch {
			case q.ended:
				w.fail(Answers, "%v ends twice", q)
			case r.Status != wire.ReplyOK:
				w.checkFailure(q, r)
			case q.runs == 0 || !bytes.Equal(r.Payload, payload):
				w.fail(Exact, "%v gets %q, which its handler never gave", q, r.Payload)
			default:
				w.Answered++
				l.reached[q.to] = max(l.reached[q.to], q.when)
			}
			q.ended = true
		})
	})
}

// checkFailure accepts a failure only if something broke after the other node was
// known to be in reach.
func (w *world) checkFailure(q *request, r *wire.Response) {
	w.logf("%v fails: %s", q, r.Reason)
	from, to := q.from.node.Index, q.to.node.Index
	// Routes take a while to forget what is gone.
	due := period{q.known - minRedial - w.grace(), w.now()}
	if q.known == 0 || q.from.leaving() || q.to.leaving() || w.troubledBetween(from, to, due, true) {
		return
	}
	due.from = q.known
	if w.joinedThroughout(q.from, due, func(g mesh) bool { return g.joins(from, to) }) {
		w.fail(Answers, "%v fails (%d, %s), and nothing between them has failed since it was in reach at %v", q, r.Status, r.Reason, q.known)
	}
}

// overdueRequest describes a request that has not ended.
func (w *world) overdueRequest() string {
	for _, q := range w.requests {
		if !q.ended && q.from.alive() {
			return fmt.Sprintf("%v still waits", q)
		}
	}
	return ""
}
