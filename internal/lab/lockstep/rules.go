package lockstep

import (
	"math"
	"math/bits"
	"slices"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/neighborx"
)

// A caller is the machine of the rules that exist only here. It makes one call
// after another, to whomever choose says, and answers every call at once.
type caller struct {
	cfg neighborx.Config
	// choose returns the next callee, or false when the node is done.
	choose func() (wire.Key, bool)
	op     wire.GossipOp
	heard  set        // the markers that it has, if op is GossipCall
	keys   []wire.Key // the same, as it sends them
	turns  []wire.Key // the schedule, if op is GossipDirect
	inbox  []letter

	busy, done bool
}

func (c *caller) Receive(from wire.Key, f *wire.Gossip) {
	c.inbox = append(c.inbox, letter{peer: int(from), frame: f})
}

func (*caller) Deadline() proto.Time { return proto.Never }

func (c *caller) Done() bool { return c.done }

func (c *caller) Step(proto.Time) []neighborx.Send {
	var out []neighborx.Send
	for _, l := range c.inbox {
		if l.frame.Op.FromCaller() {
			out = append(out, neighborx.Send{To: wire.Key(l.peer), Frame: &wire.Gossip{Op: wire.GossipLate, Keys: c.keys}})
		} else {
			c.busy = false
		}
	}
	for _, l := range c.inbox {
		if c.op == wire.GossipCall {
			c.hear(wire.Key(l.peer))
			c.hear(l.frame.Keys...)
		}
	}
	c.inbox = c.inbox[:0]
	if c.busy || c.done {
		return out
	}
	to, ok := c.choose()
	if c.busy, c.done = ok, !ok; ok {
		out = append(out, neighborx.Send{To: to, Frame: &wire.Gossip{Op: c.op, Keys: c.keys}})
	}
	return out
}

// hear only appends to keys, so the frames that share them do not change.
func (c *caller) hear(keys ...wire.Key) {
	for _, k := range keys {
		if c.heard.has(k) {
			continue
		}
		for int(k/64) >= len(c.heard) {
			c.heard = append(c.heard, 0)
		}
		c.heard.add(int(k))
		c.keys = append(c.keys, k)
	}
}

func newGossiper(cfg neighborx.Config) *caller {
	c := &caller{cfg: cfg, op: wire.GossipCall}
	c.hear(cfg.Self)
	return c
}

func newReplayer(cfg neighborx.Config, turns []wire.Key) *caller {
	turn := -1
	return &caller{cfg: cfg, op: wire.GossipDirect, turns: turns, choose: func() (wire.Key, bool) {
		if turn++; turn >= len(turns) {
			return 0, false
		}
		return turns[turn], true
	}}
}

// Unheard is the first rule of the paper's discussion: call a random neighbour
// whose message has not come yet. It is quick on most graphs, but hearing is
// not symmetric, and on Stall it takes a linear number of rounds.
func Unheard() Strategy {
	return Strategy{name: "unheard", machine: func(cfg neighborx.Config) machine {
		c, left := newGossiper(cfg), slices.Clone(cfg.Peers)
		c.choose = func() (wire.Key, bool) {
			if left = slices.DeleteFunc(left, c.heard.has); len(left) == 0 {
				return 0, false
			}
			return left[cfg.Rand.IntN(len(left))], true
		}
		return c
	}}
}

// Weighted is the second: prune nothing and reverse nothing, but halve an edge's
// weight in each round after its far end was heard of. No edge is ever removed,
// so no node stops by itself, and the count ends when the problem is solved.
func Weighted() Strategy {
	return Strategy{name: "weighted", endless: true, machine: func(cfg neighborx.Config) machine {
		c, weights := newGossiper(cfg), slices.Repeat([]float64{1}, len(cfg.Peers))
		// At this floor all the heard edges together weigh less than one that
		// is unheard, and none starves.
		floor := math.Ldexp(1, -bits.Len(uint(len(weights))))
		c.choose = func() (wire.Key, bool) {
			total := 0.0
			for i, k := range cfg.Peers {
				if c.heard.has(k) {
					weights[i] = max(weights[i]/2, floor)
				}
				total += weights[i]
			}
			draw := cfg.Rand.Float64() * total
			for i, weight := range weights {
				if draw -= weight; draw < 0 || i == len(weights)-1 {
					return cfg.Peers[i], true
				}
			}
			return 0, false
		}
		return c
	}}
}

// MinStall is the size of the smallest graph that Stall makes.
const MinStall = 16

// Stall returns the graph of the paper's discussion, with n nodes, n ≥ MinStall.
//
// Two hubs are joined by about log n paths of two edges, and by many more
// through spokes that each have a small clique to attend to first. The hubs
// hear of each other over the short paths. A spoke that only then calls one hub
// hears of both and stops, and the other hub is left to call all such spokes.
func Stall(n int) *graph.Graph {
	const clique = 2 // nodes, besides the spoke
	spokes := (n - 2 - bits.Len(uint(n))) / (clique + 1)
	var edges [][2]int
	for v := 2; v < n; {
		edges = append(edges, [2]int{0, v}, [2]int{1, v})
		end := v + 1
		if spokes--; spokes >= 0 {
			end += clique
		}
		for ; v < end; v++ {
			for w := v + 1; w < end; w++ {
				edges = append(edges, [2]int{v, w})
			}
		}
	}
	return graph.New(n, edges)
}
