package sim

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

// A Node is one simulated process.
type Node struct {
	Index int
	ID    string
	Key   wire.Key
	// Engine is nil while the node is down. Change it only inside Do.
	Engine      *engine.Engine
	Incarnation uint64
	// Dialable says whether others are given an address for the node.
	Dialable bool
	// TakesGuests says whether it takes links from nodes that it does not list.
	TakesGuests bool
	// Moved says that the node restarts at another address, so that its old
	// links get no stateless reset and must time out.
	Moved bool
	// BytesIn and BytesOut count encoded frames with their length prefixes.
	BytesIn, BytesOut int

	sim      *Sim
	peers    []int
	bornAt   proto.Time // less any jumps of its clock
	ends     map[string]*end
	dials    map[string]*dial
	awake    []woken
	flushing bool
	closing  bool // its lanes take all that they can
	timerAt  proto.Time
	resumeAt proto.Time
	held     []func() // what arrived during a pause
	// These are departNow and ringNow, bound once and not at each event.
	depart, ring func()
}

type woken struct {
	end  *end
	lane wire.Lane
}

// Up reports whether the node is running.
func (n *Node) Up() bool { return n.Engine != nil }

// Now returns the node's own clock.
func (n *Node) Now() proto.Time { return n.sim.now - n.bornAt }

// Peers returns the nodes that this one lists.
func (n *Node) Peers() []int { return n.peers }

// Start starts a new incarnation of the node, after killing any that runs.
func (n *Node) Start() {
	n.Kill()
	s := n.sim
	cfg := engine.Defaults()
	cfg.ID, cfg.Incarnation, cfg.Seed = n.ID, s.rand.Uint64(), s.rand.Uint64()
	if s.Tune != nil {
		s.Tune(n.Index, &cfg)
	}
	n.Incarnation, n.bornAt, n.timerAt = cfg.Incarnation, s.now, proto.Never
	n.ends, n.dials = map[string]*end{}, map[string]*dial{}
	n.Engine = engine.New(cfg, host{n})
	n.SetPeers(n.peers)
}

// Kill stops the node without a word to its peers.
func (n *Node) Kill() {
	for _, e := range n.ends {
		e.closed = true
	}
	n.Engine, n.ends, n.dials, n.awake, n.held, n.resumeAt = nil, nil, nil, nil, nil, 0
}

// Close stops the node as Node.Close does: it sends what is queued and says goodbye.
func (n *Node) Close() {
	if !n.Up() {
		return
	}
	n.Engine.Flush()
	for _, id := range slices.Sorted(maps.Keys(n.ends)) {
		for lane := range wire.Lanes {
			if e := n.ends[id]; e.lanes[lane].unsent > 0 {
				e.refill(lane)
			}
		}
	}
	n.closing = true
	n.flush()
	n.closing = false
	for _, id := range slices.Sorted(maps.Keys(n.ends)) {
		n.ends[id].close(proto.ErrPeerClosed)
	}
	n.Kill()
}

// SetPeers changes the nodes that this one lists, also for later incarnations.
func (n *Node) SetPeers(indices []int) {
	n.peers = indices
	peers := make([]proto.Peer, len(indices))
	for i, index := range indices {
		p := n.sim.Nodes[index]
		if peers[i] = (proto.Peer{ID: p.ID, Key: p.Key}); p.Dialable {
			peers[i].Addr = p.ID
		}
	}
	n.Do(func(now proto.Time, e *engine.Engine) { e.SetPeers(now, peers) })
}

// Pause freezes the process for d. What arrives meanwhile waits for it.
func (n *Node) Pause(d time.Duration) {
	s := n.sim
	n.resumeAt = max(n.resumeAt, s.now+d)
	s.After(d, func() {
		for !n.Paused() && len(n.held) > 0 {
			f := n.held[0]
			n.held = n.held[1:]
			f()
		}
		n.stir()
	})
}

// Paused reports whether the process is frozen.
func (n *Node) Paused() bool { return n.sim.now < n.resumeAt }

// JumpClock moves the node's clock forward. The engine's clock is monotonic, so
// there is no jump back; the wall clock is never read.
func (n *Node) JumpClock(d time.Duration) {
	n.bornAt -= d
	n.stir()
}

// Do calls f with the engine, if the node is up, and then carries out its effects.
func (n *Node) Do(f func(now proto.Time, e *engine.Engine)) {
	if n.Up() {
		f(n.Now(), n.Engine)
		n.stir()
	}
}

// handle runs an event of the network, now or when a pause ends.
func (n *Node) handle(f func()) {
	if n.Paused() || len(n.held) > 0 {
		n.held = append(n.held, f)
		return
	}
	f()
	n.stir()
}

// stir has the node tick and send at the end of this instant.
func (n *Node) stir() {
	if !n.flushing && n.Up() {
		n.flushing = true
		n.sim.at(n.sim.now, departure, n.depart)
	}
}

func (n *Node) departNow() {
	n.flush()
	n.flushing = false
}

// ringNow ignores a timer that an earlier one has replaced.
func (n *Node) ringNow() {
	if n.timerAt == n.sim.now {
		n.timerAt = proto.Never
		n.stir()
	}
}

func (n *Node) flush() {
	if !n.Up() || n.Paused() {
		return
	}
	const maxSpins = 10_000
	deadline := n.Engine.Deadline()
	for spins := 0; deadline <= n.Now() || len(n.awake) > 0; spins, deadline = spins+1, n.Engine.Deadline() {
		if spins == maxSpins {
			panic(fmt.Sprintf("seed %d: node %s is busy without end at %v", n.sim.Seed, n.ID, n.sim.now))
		}
		if deadline <= n.Now() {
			n.Engine.Tick(n.Now())
			continue
		}
		awake := len(n.awake)
		for _, w := range n.awake {
			w.end.pull(w.lane)
		}
		n.awake = slices.Delete(n.awake, 0, awake)
	}
	if deadline != proto.Never && deadline+n.bornAt < n.timerAt {
		n.timerAt = deadline + n.bornAt
		n.sim.at(n.timerAt, arrival, n.ring)
	}
}

// host is a node as its engine sees it.
type host struct{ n *Node }

func (h host) Dial(p proto.Peer)    { h.n.dial(h.n.sim.byID[p.ID]) }
func (h host) CancelDial(id string) { delete(h.n.dials, id) }
func (h host) PeerChanged(string)   {}

func (h host) CloseLink(id string, reason error) { h.n.ends[id].close(reason) }

func (h host) Wake(id string, lane wire.Lane) {
	if e := h.n.ends[id]; e != nil && !e.lanes[lane].awake {
		e.lanes[lane].awake = true
		h.n.awake = append(h.n.awake, woken{e, lane})
	}
}
