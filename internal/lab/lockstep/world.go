package lockstep

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/neighborx"
)

// A world is one simulation. Node v has key v.
//
// A call is one frame each way. It takes the caller's line from the round in
// which its frame crosses to the round in which the answer does; further calls
// wait their turn.
type world struct {
	strategy Strategy
	opts     Options
	repeat   bool
	know     *knowledge
	nodes    []node
	clock    clock
	now      proto.Time

	round   int
	running int           // nodes whose first run has not ended
	callers nodeSet       // nodes that have a call to make or to hold
	pending nodeSet       // nodes that have a frame to handle
	seen    map[edge]bool // calls made so far
	result  Result
}

type edge struct{ from, to int32 }

type node struct {
	cfg       neighborx.Config
	machine   machine
	epoch     uint64 // runs that it has ended, unless the strategy is ageless
	repeating bool   // its first run has ended
	ended     bool   // machine is done, and is counted so
	calls     int

	queue   []letter // calls yet to be made
	line    letter   // the call that holds the line, if it has a frame
	replies []letter // frames for it that wait for its line
	inbox   []letter
	ahead   []letter // calls that wait for it to begin a later run
}

// A letter is a frame and the node at its far end.
type letter struct {
	peer  int
	frame *wire.Gossip
	round int // the first in which it may cross
}

// A nodeSet is a set of nodes, in the order in which they were added.
type nodeSet struct {
	list []int
	in   []bool
}

func (r *nodeSet) add(v int) {
	if !r.in[v] {
		r.in[v], r.list = true, append(r.list, v)
	}
}

func (r *nodeSet) take() []int {
	list := r.list
	r.list = make([]int, 0, len(list))
	for _, v := range list {
		r.in[v] = false
	}
	return list
}

func newWorld(s Strategy, know *knowledge, repeat bool, o Options) *world {
	n := o.Over.Len()
	w := &world{
		strategy: s, opts: o, repeat: repeat, know: know, nodes: make([]node, n), running: n,
		callers: nodeSet{in: make([]bool, n)}, pending: nodeSet{in: make([]bool, n)},
		seen: make(map[edge]bool), result: Result{Called: make([][]int, n)},
	}
	if s.clock != nil {
		w.clock = s.clock(o)
	}
	rng := rand.New(rand.NewPCG(o.Seed, 0x9e3779b97f4a7c15))
	for v := range w.nodes {
		peers := make([]wire.Key, o.Over.Degree(v))
		for i, u := range o.Over.Neighbors(v) {
			peers[i] = wire.Key(u)
		}
		cfg := neighborx.Config{Self: wire.Key(v), Peers: peers, Rand: rng, Tau: o.Tau, Epsilon: o.Epsilon, Patience: patience}
		w.nodes[v] = node{cfg: cfg, machine: s.machine(cfg)}
		w.pending.add(v)
	}
	return w
}

func (w *world) run(ctx context.Context) (Result, error) {
	err := w.step(false)
	for err == nil && !w.over() {
		switch {
		case ctx.Err() != nil:
			err = context.Cause(ctx)
		case w.round == w.opts.Limit:
			err = fmt.Errorf("%w, %d", ErrLimit, w.opts.Limit)
		case len(w.callers.list) == 0 && (w.clock == nil || w.running == 0):
			err = fmt.Errorf("%w: it stopped in round %d with %d nodes unfinished and %d uninformed",
				ErrViolation, w.round, w.running, len(w.nodes)-w.know.satisfied)
		default:
			err = w.play()
		}
	}
	w.result.Rounds = w.round
	return w.result, err
}

func (w *world) over() bool {
	return w.know.solved() && (w.repeat || w.running == 0 && len(w.callers.list) == 0)
}

// play plays one round: calls cross, callees answer, and answers cross.
func (w *world) play() error {
	if err := w.tick(); err != nil {
		return err
	}
	w.round++
	callers := w.callers.take()
	lines := make([]edge, len(callers))
	for i, v := range callers {
		n := &w.nodes[v]
		if n.line.frame == nil {
			n.line, n.queue = n.queue[0], n.queue[1:]
			n.line.round = w.round
			w.count(v, n.line)
			if err := w.cross(v, n.line.peer, n.line.frame); err != nil {
				return err
			}
		}
		lines[i] = edge{int32(v), int32(n.line.peer)}
		w.know.connect(v, n.line.peer)
	}
	if err := w.step(true); err != nil {
		return err
	}
	for _, v := range callers {
		if err := w.answer(v); err != nil {
			return err
		}
	}
	unsolved := !w.know.solved()
	for _, e := range lines {
		w.know.commit(int(e.from))
		w.know.commit(int(e.to))
	}
	if unsolved {
		w.result.Solved = w.round
	}
	if w.opts.Progress != nil {
		w.opts.Progress(w.know.satisfied)
	}
	return w.step(false)
}

// tick moves the clock on to the next round, and steps the nodes that are due.
func (w *world) tick() error {
	if w.clock == nil {
		return nil
	}
	before := w.now
	if w.now = w.clock(); w.now == before {
		return nil
	}
	for v := range w.nodes {
		if w.nodes[v].machine.Deadline() <= w.now {
			w.pending.add(v)
		}
	}
	return w.step(false)
}

func (w *world) count(v int, call letter) {
	if call.frame.Op != wire.GossipBackCall {
		w.nodes[v].calls++
		w.result.Calls = max(w.result.Calls, w.nodes[v].calls)
	}
	if e := (edge{int32(v), int32(call.peer)}); !w.seen[e] {
		w.seen[e] = true
		w.result.Called[v] = append(w.result.Called[v], call.peer)
	}
}

// answer brings v the answer to the call on its line, if that is ready.
func (w *world) answer(v int) error {
	n := &w.nodes[v]
	i := slices.IndexFunc(n.replies, func(l letter) bool { return l.round <= w.round && n.line.answeredBy(l) })
	if i < 0 || len(n.queue) > 0 {
		w.callers.add(v)
	}
	if i < 0 {
		return nil
	}
	reply := n.replies[i]
	n.replies, n.line = slices.Delete(n.replies, i, i+1), letter{}
	return w.cross(reply.peer, v, reply.frame)
}

func (call letter) answeredBy(reply letter) bool {
	return call.frame != nil && call.peer == reply.peer && call.frame.Epoch == reply.frame.Epoch &&
		(call.frame.Op == wire.GossipBackCall) == (reply.frame.Op == wire.GossipBackAnswer)
}

// cross carries a frame over an open line.
func (w *world) cross(from, to int, f *wire.Gossip) error {
	has := w.know.has[from]
	for _, k := range f.Keys {
		if !has.has(k) {
			return fmt.Errorf("%w: in round %d node %d passed on the marker of node %d, which it did not have when the round began",
				ErrViolation, w.round, from, k)
		}
	}
	w.nodes[to].inbox = append(w.nodes[to].inbox, letter{peer: from, frame: f})
	w.pending.add(to)
	return nil
}
