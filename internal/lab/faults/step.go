package faults

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/wire"
)

// An Op is a fault, or a piece of work.
type Op string

// The faults, each of which strikes at a node.
const (
	Slow      Op = "slow"      // the whole network's delays grow
	Throttle  Op = "throttle"  // its uplink or downlink narrows
	Lose      Op = "lose"      // its paths lose some packets
	Stall     Op = "stall"     // one lane of each of its links lags
	Reset     Op = "reset"     // some of its links break
	Cut       Op = "cut"       // one of its links drops packets, one way or both
	Partition Op = "partition" // it and some others are cut off, one way or both
	Late      Op = "late"      // it starts after the rest
	Crash     Op = "crash"     // it dies, and restarts at the same address
	Move      Op = "move"      // it dies, and restarts at another
	Close     Op = "close"     // it says goodbye, and restarts
	Leave     Op = "leave"     // it shuts down gracefully, and restarts
	Roll      Op = "roll"      // node after node does so
	Pause     Op = "pause"     // its process freezes
	Jump      Op = "jump"      // its clock leaps ahead
	Unlist    Op = "unlist"    // it drops some peers, which still list it
	Part      Op = "part"      // it and some peers drop each other
	Join      Op = "join"      // it and some other nodes list each other
)

// The work.
const (
	Exchange  Op = "exchange"  // every node calls one round
	Gather    Op = "gather"    // likewise
	Race      Op = "race"      // some nodes run through more rounds than are kept
	Broadcast Op = "broadcast" // the node sends a burst
	Flood     Op = "flood"     // it sends a given number of bytes
	Requests  Op = "requests"  // it asks other nodes, again and again
	Neglect   Op = "neglect"   // it subscribes, and reads nothing for a while
	Subscribe Op = "subscribe" // the node gains a reader
)

// The mild faults excuse nothing.
var (
	mildOps  = []Op{Slow, Throttle, Lose, Leave, Roll, Join}
	faultOps = append([]Op{Stall, Reset, Cut, Partition, Late, Crash, Move, Close, Pause, Jump, Unlist, Part}, mildOps...)
)

// Forever is the length of a fault that outlasts the storm.
const Forever time.Duration = -1

// A Step is one thing that happens to a cluster.
type Step struct {
	At    time.Duration
	Op    Op
	Node  int
	For   time.Duration
	Round uint64
	Bytes int // of a flood
	// Luck seeds the step's remaining choices, so that dropping one step leaves
	// the others much as they were.
	Luck uint64
}

// String describes the step.
func (s Step) String() string {
	switch {
	case s.Op == Exchange || s.Op == Gather:
		return fmt.Sprintf("%v: %s round %d", s.At, s.Op, s.Round)
	case s.Op == Flood:
		return fmt.Sprintf("%v: flood of %d bytes at node %d over %v", s.At, s.Bytes, s.Node, s.For)
	case s.For == Forever:
		return fmt.Sprintf("%v: %s at node %d for ever", s.At, s.Op, s.Node)
	}
	return fmt.Sprintf("%v: %s at node %d for %v", s.At, s.Op, s.Node, s.For)
}

func (w *world) apply(s Step) {
	rng := rand.New(rand.NewPCG(s.Luck, 2))
	w.logf("%v", s)
	switch s.Op {
	case Slow, Throttle, Lose:
		w.degrade(s, rng)
	case Leave:
		w.leave(w.nodes[s.Node], s.For, rng, func() {})
	case Roll:
		w.roll(s, rng)
	case Stall, Reset, Cut, Partition:
		w.disturb(s, rng)
	case Late, Crash, Move, Close, Pause, Jump:
		w.strike(s)
	case Unlist, Part, Join:
		w.relist(s, rng)
	case Exchange, Gather:
		w.startRound(s, rng)
	case Race:
		w.race(rng)
	case Broadcast:
		w.burst(w.nodes[s.Node], rng)
	case Flood:
		w.flood(s, rng)
	case Requests:
		w.stream(s, rng)
	case Neglect:
		w.when(w.nodes[s.Node], func() { w.subscribe(&reader{life: w.nodes[s.Node].life, lag: s.For}) })
	case Subscribe:
		w.when(w.nodes[s.Node], func() { w.addReader(w.nodes[s.Node].life, rng) })
	}
}

// undo calls f when the step's time is up.
func (w *world) undo(s Step, f func()) {
	if s.For != Forever {
		w.sim.After(s.For, f)
	}
}

func (w *world) disturb(s Step, rng *rand.Rand) {
	linked := w.nodes[s.Node].links()
	cut := func(a, b, ways int) {
		w.broke(a, b, s.For)
		for way, edge := range [][2]int{{a, b}, {b, a}} {
			if ways>>way&1 != 0 {
				w.cut(edge, 1)
				w.undo(s, func() { w.cut(edge, -1) })
			}
		}
	}
	switch ways := pick(rng, 1, 2, 3, 3); s.Op {
	case Stall:
		lane := wire.Lane(rng.IntN(int(wire.Lanes)))
		for _, peer := range some(rng, linked) {
			end := max(w.sim.Stall(s.Node, peer, lane, s.For/2), w.sim.Stall(peer, s.Node, lane, between(rng, 0, s.For/2)))
			w.silenced(s.Node, peer, period{w.now(), end}, lane)
		}
	case Reset:
		for _, peer := range some(rng, linked) {
			w.broke(s.Node, peer, 0)
			w.sim.Reset(s.Node, peer)
		}
	case Cut:
		if len(linked) > 0 {
			cut(s.Node, pick(rng, linked...), ways)
		}
	default:
		side := append(some(rng, w.everyone()), s.Node)
		for _, a := range side {
			for b := range w.nodes {
				if !slices.Contains(side, b) {
					cut(a, b, ways)
				}
			}
		}
	}
}

// cut counts the faults on one direction of an edge, so that they may overlap.
func (w *world) cut(edge [2]int, change int) {
	w.survey()
	if w.cuts[edge] += change; w.cuts[edge] > 0 {
		w.sim.Cut(edge[0], edge[1])
	} else {
		w.sim.Heal(edge[0], edge[1])
	}
}

func (w *world) strike(s Step) {
	n := w.nodes[s.Node]
	switch {
	case !n.Up():
	case s.Op == Pause:
		n.Pause(s.For)
		n.thawsAt = max(n.thawsAt, w.now()+s.For)
		w.silenced(s.Node, s.Node, period{w.now(), w.now() + s.For}, wire.LaneControl)
		w.survey()
		w.undo(s, func() { w.thaw(n) })
	case s.Op == Jump:
		// To the node, its peers have been silent for that long.
		n.JumpClock(s.For)
		w.jumps = append(w.jumps, jump{w.now(), s.For})
		if s.For >= holdFor-holdSlack-w.trip() {
			w.broke(s.Node, s.Node, 0)
		}
	default:
		if n.life.closed = s.Op == Close; n.life.closed {
			n.Close()
		}
		w.kill(n)
		w.undo(s, func() {
			n.Moved = s.Op == Move
			w.start(n)
		})
	}
}

// thaw ends a pause. The node has yet to notice which of its links have died.
func (w *world) thaw(n *node) {
	w.survey()
	for _, peer := range n.links() {
		if !n.life.met[peer].alive() || !w.nodes[peer].linked[n.Index] {
			w.broke(n.Index, peer, linkTimeout)
		}
	}
}

func (w *world) relist(s Step, rng *rand.Rand) {
	n := w.nodes[s.Node]
	others := n.Peers()
	if s.Op == Join {
		others = slices.DeleteFunc(w.everyone(), func(i int) bool { return i == n.Index || n.lists(i) })
	}
	others = some(rng, others)
	change := func(listed bool) {
		w.list(n, others, listed)
		if s.Op == Unlist {
			return
		}
		// The two ends of an edge are never told at the same moment.
		for _, i := range others {
			lag := between(rng, 0, min(pick(rng, w.Delay, time.Second), w.left()))
			w.sim.After(lag, func() { w.list(w.nodes[i], []int{n.Index}, listed) })
		}
	}
	change(s.Op == Join)
	w.undo(s, func() { change(true) })
}

// some returns one of the values, or each with even odds, or all.
func some(rng *rand.Rand, from []int) []int {
	switch mode := rng.IntN(5); {
	case len(from) == 0:
		return nil
	case mode < 2:
		return []int{pick(rng, from...)}
	case mode < 4:
		return slices.DeleteFunc(slices.Clone(from), func(int) bool { return chance(rng, 50) })
	}
	return slices.Clone(from)
}
