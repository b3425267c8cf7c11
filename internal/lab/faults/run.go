package faults

import (
	"fmt"
	"hash"
	"io"
	"math/rand/v2"
	"runtime/debug"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/lab/sim"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/rumor"
)

// A Promise is one of the things that a run is held to.
type Promise string

// The promises.
const (
	PeersOnly       Promise = "talks only to peers"
	Exact           Promise = "results are exact"
	Complete        Promise = "results are complete"
	InOrder         Promise = "messages come once and in order"
	TrueGaps        Promise = "gaps are exact"
	NoNeedlessGap   Promise = "a gap is a last resort"
	NoNeedlessStall Promise = "nothing waits for nothing"
	RunsInOrder     Promise = "an ID's runs come in order"
	HandsOn         Promise = "a nil Shutdown loses nothing"
	Answers         Promise = "requests are answered, and handled once"
	Bounded         Promise = "tables are bounded"
	Converges       Promise = "converges once faults stop"
	Calms           Promise = "links and traffic die down"
	NoPanic         Promise = "never panics or spins"
)

// A Violation is a broken promise.
type Violation struct {
	Promise Promise
	At      time.Duration
	Detail  string
}

// String describes the violation.
func (v *Violation) String() string { return fmt.Sprintf("%v: %s: %s", v.At, v.Promise, v.Detail) }

// Options are ways to look into a run, and to plant faults in it.
type Options struct {
	// Log gets a line for each event and frame, heartbeats aside.
	Log io.Writer
	// Trace gets every frame with its time and ends, and every result.
	Trace hash.Hash

	plant plant
}

// A plant makes the product seem to misbehave, to show that the checker notices.
type plant struct {
	frame    func(from, to int, f wire.Frame) wire.Frame
	outcome  func(op Op, out *proto.Outcome)
	delivery func(r *reader, d rumor.Delivery) []rumor.Delivery
	refuse   func(l *life, now time.Duration) bool // a Broadcast
	drained  func(l *life, done bool, err error) (bool, error)
	tune     func(cfg *engine.Config)
	start    func(w *world)
}

// A Result is how a run went.
type Result struct {
	Violation *Violation // the first, or nil
	// Recovery is how long after the storm all that was owed had arrived, less the
	// time in which a thin link was busy.
	Recovery time.Duration
	// The rest counts what the run got to exercise.
	Complete, Partial, Gone int // calls, by how they ended
	Messages, Gaps          int
	Superseded              int // messages that came after a later run's
	Waits                   int // times that a Broadcast was refused
	Shutdowns               int // those that returned nil
	Answered                int // requests
	Guests                  int // links that came up as a guest's
	Relayed                 int // peers that ended with no link of their own
}

type world struct {
	Scenario
	Options
	Result
	sim     *sim.Sim
	rng     *rand.Rand // for what nodes do as they start
	nodes   []*node
	cuts    map[[2]int]int
	terrain *terrain
	history
	unfinished int           // shutdowns and restarts under way
	congested  time.Duration // for how long some queue has not been empty

	moments  moment
	rounds   []Step // those begun so far
	calls    []*call
	requests []*request

	origins            map[uint64]*life // by Delivery.Incarnation
	senders            []*life          // the same, in the order of their first messages
	largest, sentBytes int              // of the broadcasts
	undelivered        bool             // some node may lack a message

	// busyAt is when the network last did more than keep its links alive.
	busyAt   time.Duration
	busyWith sim.Event
	dials    map[[2]int]int // since then
	buffer   []byte
}

// Run plays a scenario and checks it. The same scenario gives the same run.
func Run(sc Scenario, opts Options) (result Result) {
	w := newWorld(sc, opts)
	defer func() {
		if p := recover(); p != nil {
			w.fail(NoPanic, "%v\n%s", p, debug.Stack())
		}
		result = w.Result
	}()
	for _, n := range w.nodes {
		w.start(n)
	}
	for _, s := range sc.Steps {
		w.sim.After(s.At, func() { w.apply(s) })
	}
	w.watchWaits()
	if opts.plant.start != nil {
		opts.plant.start(w)
	}
	for _, phase := range []func(){w.storm, w.converge, w.calmDown, w.workAgain, w.stopAll} {
		if w.Violation == nil {
			phase()
		}
	}
	return
}

func newWorld(sc Scenario, opts Options) *world {
	size := len(sc.Nodes)
	if size > maxNodes {
		panic(fmt.Sprintf("a scenario of %d nodes, with a limit of %d", size, maxNodes))
	}
	w := &world{
		Scenario: sc, Options: opts, rng: rand.New(rand.NewPCG(sc.Seed, 3)),
		origins: map[uint64]*life{}, cuts: map[[2]int]int{}, dials: map[[2]int]int{},
		terrain: newTerrain(sc), history: newHistory(size),
	}
	w.sim = sim.New(sim.Config{
		Graph: sc.Graph, Seed: sc.Seed, Paths: w.terrain.path, Tune: w.tune, Tap: w.tap, Watch: w.watch,
	})
	for i, settings := range sc.Nodes {
		n := &node{Node: w.sim.Nodes[i], Settings: settings, listed: make([][]span, size), linked: make([]bool, size)}
		n.TakesGuests = n.Host
		n.Dialable, n.carrying, n.retiring = !n.DialOnly, make([]int, size), make([]*trouble, size)
		for _, peer := range n.Peers() {
			n.listed[peer] = []span{{0, never}}
		}
		w.nodes = append(w.nodes, n)
	}
	for _, edge := range sc.Firewalled {
		w.cut(edge, 1)
		w.cut([2]int{edge[1], edge[0]}, 1)
	}
	return w
}

func (w *world) tune(i int, cfg *engine.Config) {
	s := w.Nodes[i]
	cfg.Strategy, cfg.NoCache, cfg.DirectLimit = s.Strategy, s.NoCache, s.DirectLimit
	cfg.Rumor.Retention = rumor.Retention{Bytes: s.RetainBytes, Age: s.RetainFor}
	l := w.nodes[i].life
	cfg.Rumor.Ready = func() {
		if len(l.unsent) > 0 {
			w.later(l, 0, func() { w.publish(l) })
		}
	}
	if w.plant.tune != nil {
		w.plant.tune(cfg)
	}
}

func (w *world) now() time.Duration { return w.sim.Now() }

// left returns how much of the storm is to come.
func (w *world) left() time.Duration { return max(0, w.Storm-w.now()) }

func (w *world) fail(p Promise, format string, args ...any) {
	if w.Violation == nil {
		w.Violation = &Violation{p, w.now(), fmt.Sprintf(format, args...)}
		w.logf("VIOLATION %v", w.Violation)
	}
}

func (w *world) logf(format string, args ...any) {
	if w.Log != nil {
		fmt.Fprintf(w.Log, "%.5f %s\n", w.now().Seconds(), fmt.Sprintf(format, args...))
	}
	if w.Trace != nil {
		fmt.Fprintf(w.Trace, format, args...)
	}
}

// run lets time pass, unless a promise is broken first.
func (w *world) run(d time.Duration) {
	w.sim.RunUntil(d, func() bool { return w.Violation != nil })
}

// idle is the time so far in which no thin link was busy. Budgets are spent in it.
func (w *world) idle() time.Duration { return w.now() - w.congested }

// runIdle is run for a length of idle time.
func (w *world) runIdle(d time.Duration) {
	end := w.idle() + d
	w.sim.RunUntil(d+maxCongestion, func() bool { return w.Violation != nil || w.idle() >= end })
}

func (w *world) start(n *node) {
	w.logf("%d starts", n.Index)
	l := &life{
		node: n, number: len(n.lives), span: span{w.stamp(), never}, began: w.now(), leftAt: open,
		met: make([]*life, len(w.nodes)), parted: make([]error, len(w.nodes)),
		given: map[roundID]offer{}, reached: map[*life]time.Duration{},
		wait: wait{excused: map[*trouble]time.Duration{}},
	}
	n.life, n.lives, w.undelivered = l, append(n.lives, l), true
	n.Start()
	w.survey()
	w.serve(l)
	for topic := range topics {
		l.witnesses[topic] = &reader{life: l, topic: topic}
		w.subscribe(l.witnesses[topic])
	}
	if chance(w.rng, w.OddReaders) {
		w.addReader(l, w.rng)
	}
	w.catchUp(n)
}

func (w *world) kill(n *node) {
	l := n.life
	n.Kill()
	l.span.to, l.leftAt, n.life, n.backlog = w.stamp(), min(l.leftAt, w.now()), nil, nil
	if !l.handedOn {
		w.broke(n.Index, n.Index, linkTimeout)
	}
	for peer := range w.nodes {
		w.linkChanged(n, peer, false, nil)
	}
	w.survey()
}

// when runs f as one of the node's callers: now, or once a pause has ended, or
// not at all if the node is down by then.
func (w *world) when(n *node, f func()) {
	switch {
	case !n.Up():
	case !n.Paused() && len(n.backlog) == 0:
		f()
	default:
		if n.backlog = append(n.backlog, f); len(n.backlog) == 1 {
			w.resume(n)
		}
	}
}

func (w *world) resume(n *node) {
	if n.Paused() {
		w.sim.After(5*time.Millisecond, func() { w.resume(n) })
		return
	}
	backlog := n.backlog
	n.backlog = nil
	for _, f := range backlog {
		f()
	}
}

// later is when, after a wait, if the node has not restarted meanwhile.
func (w *world) later(l *life, wait time.Duration, f func()) {
	w.sim.After(wait, func() {
		if l.alive() {
			w.when(l.node, f)
		}
	})
}
