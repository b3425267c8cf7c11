package neighborx

import (
	"math/bits"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// minLinks is how many calls a node makes even if the first answer covers all
// its neighbours, so that a late joiner does not hang by one link.
const minLinks = 2

// fewEdges is the most edges that a node simply calls. A half would call nearly
// all of so few, and leave the second half nothing to add but rounds.
const fewEdges = 4

// thriftyCalls is how many calls at the end of a long first half go back to
// earlier callers. They spread markers nearly as well as new links would, and keep
// the links of a node to 2(log2 d - 3) on average even if nobody can stop early.
// With more, some neighbours in a clique of a thousand end up 5 hops apart.
const thriftyCalls = 4

// superstep is the paper's Superstep, on causal order in place of rounds.
//
// In the first half a node makes its calls one after another, and logs every
// frame that it sends or receives. In the second half it plays the log
// backwards with a fresh marker: it sends where it had received, and waits
// where it had sent. Each causal path of the first half is thus walked the
// other way, which is the Reversal Lemma, and since the first half had no
// causal cycle the second cannot deadlock.
type superstep struct {
	r         *Run
	iteration int
	reversing bool
	direct    bool    // the iteration has too few edges to need a log
	markers   markers // a(v) in the first half, b(v) in the second
	pool      []int32 // this iteration's edges, less those already drawn
	drawn     []int32 // those drawn ahead of their calls
	left      int     // calls that the first half may still make
	thrifty   int     // how many of the last of those go over links that exist
	log       []event
	sent      map[replay]int // where in the log each replay is waited for

	began    proto.Time
	patience time.Duration // for each wait of the second half
	due      proto.Time
}

// A replay names one frame of the second half by the peer at its other end.
// In one iteration a pair of nodes has at most one call each way.
type replay struct {
	peer int
	op   wire.GossipOp
}

// An event is a frame of the first half, seen as its replay.
type event struct {
	replay
	wait    bool // it was sent, so its replay is received
	settled bool // the replay has come, or never will
	markers markers
}

func (s *superstep) deadline() proto.Time {
	if s.reversing {
		return s.due
	}
	return proto.Never
}

func (s *superstep) advance() {
	r := s.r
	for !r.done && !r.busy() {
		switch {
		case s.reversing:
			if !s.reverse() {
				return
			}
			s.begin()
		case s.iteration == 0:
			s.begin()
		case !s.callNext():
			r.known = r.known.merge(s.markers, 0, r.hops)
			s.reversing, s.markers, s.pool = true, markersAt(0, r.cfg.Self), nil
			s.patience = max(r.cfg.Patience, r.cfg.Patience+r.now-s.began)
			s.due = r.after(s.patience)
		}
	}
}

// begin starts an iteration on the edges that are left, or ends the run.
func (s *superstep) begin() {
	r := s.r
	r.known = r.known.merge(s.markers, 0, r.hops)
	*s = superstep{r: r, iteration: s.iteration + 1, began: r.now}
	if s.pool = r.unheardPeers(); len(s.pool) == 0 || r.gaveUp() {
		s.pool, r.done = nil, true
		return
	}
	s.markers, s.sent = markersAt(0, r.cfg.Self), make(map[replay]int)
	if s.left = r.cfg.Tau; s.left <= 0 {
		if s.left = halfLength(len(s.pool)); s.left > defaultHops {
			s.thrifty = min(s.left/2, thriftyCalls)
		}
	}
	if s.direct = len(s.pool) <= fewEdges; s.direct {
		s.left = len(s.pool)
	}
	if s.iteration == 1 && r.cfg.Prepare != nil {
		s.prepare()
	}
}

// prepare draws the first calls ahead. Half of them is as many links as a node is to keep
// in any case, even if its first answer ends the run.
func (s *superstep) prepare() {
	var drawn []int32
	for range min(s.left/2+1, s.left-s.thrifty) {
		if peer := s.draw(); peer >= 0 {
			drawn = append(drawn, int32(peer))
			s.r.cfg.Prepare(s.r.cfg.Peers[peer])
		}
	}
	s.drawn = drawn
}

// halfLength is the default number of calls in a half: ceil(log2 edges) + 1.
func halfLength(edges int) int { return bits.Len(uint(max(edges, 1)-1)) + 1 }

func (s *superstep) place() place { return place{iteration: s.iteration} }

// callNext makes the first half's next call, if there is one.
func (s *superstep) callNext() bool {
	r := s.r
	if s.left == 0 || r.gaveUp() || (r.open == 0 && r.answered >= minLinks) {
		return false
	}
	peer := -1
	if s.left <= s.thrifty {
		peer = s.drawCaller()
	}
	if peer < 0 {
		peer = s.draw()
	}
	if peer < 0 {
		return false
	}
	s.left--
	if s.direct {
		r.call(peer, wire.GossipDirect, s.place(), markers{})
		return true
	}
	// Until an answer says that the callee logged it too, no replay is due.
	s.logSend(replay{peer, wire.GossipBackAnswer}, true)
	r.call(peer, wire.GossipCall, s.place(), s.markers)
	return true
}

// draw returns one of the iteration's edges that has had no call yet, or -1.
// It is uniform over them, heard of or not: drawing only from the unheard would
// send everyone to the same few stragglers.
func (s *superstep) draw() int {
	for len(s.drawn) > 0 {
		peer := int(s.drawn[0])
		if s.drawn = s.drawn[1:]; !s.r.peers[peer].is(linked | dropped) {
			return peer
		}
	}
	for len(s.pool) > 0 {
		i, last := s.r.cfg.Rand.IntN(len(s.pool)), len(s.pool)-1
		peer := int(s.pool[i])
		s.pool[i], s.pool = s.pool[last], s.pool[:last]
		if !s.r.peers[peer].is(linked | dropped) {
			return peer
		}
	}
	return -1
}

// drawCaller returns the earliest of the iteration's callers that this node has
// not called, or -1. That is a random edge too, drawn by its other end.
func (s *superstep) drawCaller() int {
	for _, e := range s.log {
		if e.wait && e.op == wire.GossipBackCall && !s.r.peers[e.peer].is(asked|dropped) && s.r.peers[e.peer].is(callable) {
			return e.peer
		}
	}
	return -1
}

func (s *superstep) logSend(rep replay, settled bool) {
	s.sent[rep] = len(s.log)
	s.log = append(s.log, event{replay: rep, wait: true, settled: settled})
}

func (s *superstep) admit(in arrival) verdict {
	rep := replay{in.peer, wire.GossipBackCall}
	_, again := s.sent[rep]
	switch theirs, ours := in.frame.Iteration, s.place().wrap(); {
	case s.r.done || theirs < ours:
		return late
	case theirs > ours:
		return early
	case s.reversing || s.direct || again:
		return late
	}
	s.logSend(rep, false)
	s.r.send(in.from, wire.GossipAnswer, s.place(), s.markers)
	return onTime
}

func (s *superstep) absorb(in arrival) {
	switch op := in.frame.Op; op {
	case wire.GossipCall:
		s.log = append(s.log, event{replay: replay{in.peer, wire.GossipBackAnswer}})
		s.take(in.markers)
	case wire.GossipAnswer:
		if i, ok := s.sent[replay{in.peer, wire.GossipBackAnswer}]; ok {
			s.log[i].settled = false
			s.log = append(s.log, event{replay: replay{in.peer, wire.GossipBackCall}})
			s.take(in.markers)
		}
	default:
		i, ok := s.sent[replay{in.peer, op}]
		if ok && i < len(s.log) && in.frame.Iteration == s.place().wrap() {
			s.log[i].settled, s.log[i].markers = true, in.markers
		}
	}
}

func (s *superstep) take(m markers) {
	s.r.hear(m)
	s.markers = s.markers.merge(m, 1, s.r.hops)
}

// reverse plays the log backwards as far as it can, and reports whether it got
// to the start. Once one wait has timed out it waits for nothing more, since
// the rest are most likely held up by the same fault.
func (s *superstep) reverse() bool {
	r := s.r
	impatient := r.gaveUp()
	for ; len(s.log) > 0; s.log = s.log[:len(s.log)-1] {
		e := &s.log[len(s.log)-1]
		gone := r.peers[e.peer].is(dropped)
		switch {
		case !e.wait:
			if !gone {
				r.send(r.cfg.Peers[e.peer], e.op, s.place(), s.markers)
			}
		case e.settled || gone:
			s.take(e.markers)
			e.markers, s.due = markers{}, r.after(s.patience)
		case impatient || r.now >= s.due:
			impatient = true
		default:
			return false
		}
	}
	return true
}
