// Package sim runs whole clusters of the production engine in virtual time.
//
// Every frame passes through the real codec. Links are modelled as the transport
// provides them: ordered lanes with a window, after a handshake that takes time
// and can fail. Each path has its own delay, loss and bandwidth. A seed replays a
// run exactly.
package sim

import (
	"math/rand/v2"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// Config describes a cluster.
type Config struct {
	Graph *graph.Graph
	Seed  uint64
	// Delay is the least one-way delay, 1 ms if zero. Each transmission takes
	// up to Jitter more.
	Delay, Jitter time.Duration
	// Bandwidth is the bytes a second that a link carries each way, or 0 for no
	// limit but the window.
	Bandwidth int
	// Paths, if set, gives each path in place of those three. It is asked at each
	// use, so its answer may change.
	Paths func(from, to int) Path
	// Tune, if set, changes a node's settings each time it starts.
	Tune func(node int, cfg *engine.Config)
	// Tap, if set, sees each frame as it is delivered, and returns the frame to
	// hand over: the same one, or another or nil to plant a fault.
	Tap func(from, to int, f wire.Frame, size int) wire.Frame
	// Watch, if set, is told what each node does on the network.
	Watch func(Event)
	// Settling, if set, is told how many quiet seconds Settle has seen, of those it needs.
	Settling func(quiet, needed int)
}

// A Sim is a cluster. Its nodes are down until they are started.
type Sim struct {
	Config
	Nodes []*Node
	// Links counts the links ever made.
	Links int

	now    proto.Time
	events agenda
	order  uint64
	rand   *rand.Rand
	noise  *rand.Rand // for measurements, so that taking one changes nothing else
	byID   map[string]*Node
	cut    map[[2]int]bool
	paths  map[[2]int]Path
	buffer []byte
	frames [][]byte
	// queuedTill is when the last queue will be empty.
	queuedTill proto.Time
}

// New returns a cluster in which each node lists its neighbours in the graph.
func New(cfg Config) *Sim {
	if cfg.Delay == 0 {
		cfg.Delay = time.Millisecond
	}
	s := &Sim{Config: cfg, rand: rand.New(rand.NewPCG(cfg.Seed, 0)), byID: map[string]*Node{}, cut: map[[2]int]bool{}}
	s.paths = map[[2]int]Path{}
	s.noise = rand.New(rand.NewPCG(cfg.Seed, 1))
	for i := range cfg.Graph.Len() {
		id := cfg.Graph.Name(i)
		n := &Node{sim: s, Index: i, ID: id, Key: wire.KeyOf(id), Dialable: true, peers: cfg.Graph.Neighbors(i)}
		n.depart, n.ring = n.departNow, n.ringNow
		s.Nodes, s.byID[id] = append(s.Nodes, n), n
	}
	return s
}

// Start returns a cluster whose nodes have all started together.
func Start(cfg Config) *Sim {
	s := New(cfg)
	for _, n := range s.Nodes {
		n.Start()
	}
	return s
}

// Node returns the node with the ID, or nil.
func (s *Sim) Node(id string) *Node { return s.byID[id] }

// Now returns the virtual time since the cluster was made.
func (s *Sim) Now() time.Duration { return s.now }

// After calls f after d of virtual time.
func (s *Sim) After(d time.Duration, f func()) { s.at(s.now+d, arrival, f) }

// Run runs the cluster for d.
func (s *Sim) Run(d time.Duration) { s.RunUntil(d, func() bool { return false }) }

// RunUntil runs until done holds, for at most d, and reports whether it does.
// It asks each time that the clock is about to move.
func (s *Sim) RunUntil(d time.Duration, done func() bool) bool {
	end := s.now + d
	for {
		for len(s.events) > 0 && s.events[0].at <= s.now {
			s.events.pop().do()
		}
		if done() {
			return true
		}
		if len(s.events) == 0 || s.events[0].at > end {
			s.now = end
			return done()
		}
		s.now = s.events[0].at
	}
}

// Settle runs until every running node's schedule is ready and no link has
// opened or closed for five seconds, for at most a minute. It reports whether
// that happened.
func (s *Sim) Settle() bool {
	const calm = 5
	var last [2]int
	for quiet, second := 0, 0; second < 60; second++ {
		if s.Settling != nil {
			s.Settling(quiet, calm)
		}
		s.Run(time.Second)
		state, ready := [2]int{s.Links, 0}, true
		for _, n := range s.Nodes {
			if n.Up() {
				state[1] += n.Engine.Links()
				ready = ready && n.Engine.Ready()
			}
		}
		if quiet++; !ready || state != last {
			quiet, last = 0, state
		}
		if quiet == calm {
			return true
		}
	}
	return false
}

// Totals returns the sum of one counter over the running nodes.
func (s *Sim) Totals(counter func(proto.Counters) uint64) uint64 {
	var sum uint64
	for _, n := range s.Nodes {
		if n.Up() {
			sum += counter(n.Engine.Counters())
		}
	}
	return sum
}

// Spanner returns the links that are up, each once.
func (s *Sim) Spanner() [][2]int {
	var edges [][2]int
	for _, n := range s.Nodes {
		for _, i := range n.peers {
			if n.Index < i && n.Up() && n.Engine.Linked(s.Nodes[i].ID) {
				edges = append(edges, [2]int{n.Index, i})
			}
		}
	}
	return edges
}
