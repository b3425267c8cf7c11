package neighborx

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	// defaultPatience outlasts a handshake on an overloaded machine.
	defaultPatience = 3 * time.Second
	// maxFailures is how many of its calls may fail before a run gives up.
	// With that many peers down, random calls are a poor way to find the rest.
	maxFailures = 5
	// maxQueued bounds the frames of one sender between two Steps. One run of
	// an honest sender has at most three on the way.
	maxQueued = 16
	// crowded is how many links a node takes, for each call of a Superstep
	// half, before it calls further ones spare. The mean is under two.
	crowded = 3
)

// Config is what a node knows when it starts a Run.
type Config struct {
	Self wire.Key
	// Peers are the neighbours, ascending. The run keeps the slice.
	Peers []wire.Key
	// Callable is false for a peer that can only call this node. Nil means
	// that all can be called.
	Callable func(wire.Key) bool
	// Rand makes the random choices. Nil means a source seeded by Self.
	Rand *rand.Rand
	// Tau is the most calls in one half of a Superstep iteration. Zero means
	// ceil(log2 of the unpruned edges) + 1. A Tau over 6 also lets markers
	// travel that many hops.
	Tau int
	// Epsilon is DirectExchange's slack. Zero means schedule.DefaultEpsilon.
	Epsilon float64
	// Patience ends a wait for another node. Zero means 3 s. Superstep's second
	// half adds the time that its first half took, so that it bears with a
	// cluster that is merely slow.
	Patience time.Duration
	// Reach returns whom this node reaches by other means than this run,
	// ascending. Late callers are told, and need not call those. It may be nil.
	Reach func() []wire.Key
	// Prepare is told of the peers that Superstep is about to call, so that their
	// handshakes need not wait for each other. It may be nil.
	Prepare func(wire.Key)
}

// A Send is a frame to deliver. The frame is the caller's, its slices are not.
type Send struct {
	To    wire.Key
	Frame *wire.Gossip
}

// A Run is one node's part in one execution of a strategy. It is not safe for
// concurrent use.
type Run struct {
	cfg      Config
	strategy Strategy
	plan     plan
	hops     int // how far markers travel

	peers []peerState // parallel to cfg.Peers
	open  int         // peers that are unheard
	known markers     // everyone heard of, but for met
	met   []wire.Key  // peers that were heard directly, not yet in known

	inbox   []arrival
	queued  map[wire.Key]int // frames in inbox, by sender
	held    []arrival        // calls that this node is not ready for, oldest first
	failing []int            // peers given to Fail since the last Step
	pending []ownCall        // calls that may still be unanswered, oldest first

	calls, answered, links, failures int
	started, done                    bool

	// These last for one Step.
	now  proto.Time
	out  []Send
	told lateReply
}

// A plan is what differs between strategies.
type plan interface {
	// advance makes whatever calls are due, and sets Run.done at the end.
	advance()
	// deadline is when advance has something to do without any event.
	deadline() proto.Time
}

type peerState uint8

const (
	callable peerState = 1 << iota // this node can call it
	unheard                        // callable, and neither heard of nor dropped
	linked                         // a call passed, one way or the other
	asked                          // this node called it
	awaited                        // and waits for the answer
	answered                       // it answered a call
	holding                        // a call of its is in Run.held
	dropped                        // it failed, or let a call time out
)

func (s peerState) is(flags peerState) bool { return s&flags != 0 }

// An arrival is a frame with its markers checked.
type arrival struct {
	from    wire.Key
	peer    int // index in Config.Peers, or -1
	frame   *wire.Gossip
	markers markers
	due     proto.Time // when a held call is answered regardless
}

type ownCall struct {
	peer int
	due  proto.Time
}

// New returns a run that starts at its first Step. One with no Peers, or with
// a strategy that is not Valid, is Done at once and only answers calls.
func New(s Strategy, cfg Config) *Run {
	cfg.Peers = sortedSet(cfg.Peers)
	if cfg.Patience <= 0 {
		cfg.Patience = defaultPatience
	}
	if cfg.Rand == nil {
		cfg.Rand = rand.New(rand.NewPCG(uint64(cfg.Self), 0))
	}
	r := &Run{
		cfg:      cfg,
		strategy: s,
		hops:     min(max(cfg.Tau, defaultHops), maxHops),
		peers:    make([]peerState, len(cfg.Peers)),
		known:    markersAt(0, cfg.Self),
	}
	for i, k := range cfg.Peers {
		if k != cfg.Self && (cfg.Callable == nil || cfg.Callable(k)) {
			r.peers[i] = callable | unheard
			r.open++
		}
	}
	switch {
	case r.open == 0 || !s.Valid():
		r.done = true
	case s == Superstep:
		r.plan = &superstep{r: r}
	case s == TreeGossip:
		r.plan = &tree{r: r}
	case s == UniformGossip:
		r.plan = newUniform(r)
	default:
		r.plan = newDirect(r)
	}
	return r
}

// Receive queues a frame for the next Step. The run may keep its slices.
func (r *Run) Receive(from wire.Key, f *wire.Gossip) {
	if f == nil || r.queued[from] >= maxQueued || len(r.inbox) >= maxQueued*wire.MaxKeys {
		return
	}
	if r.queued == nil {
		r.queued = make(map[wire.Key]int)
	}
	r.queued[from]++
	r.inbox = append(r.inbox, arrival{from: from, peer: r.index(from), frame: f, markers: markersOf(f)})
}

// Fail says that the peer cannot be reached, or is no longer one. From the next
// Step the run neither calls it nor waits for it. After five of its calls have
// failed or timed out, a run gives up.
func (r *Run) Fail(peer wire.Key) {
	if i := r.index(peer); i >= 0 && !r.peers[i].is(dropped) {
		r.peers[i] |= dropped
		r.failing = append(r.failing, i)
	}
}

// Step handles what was queued and what is due, and returns the frames to
// send. Call it at the start, after each batch of Receive and Fail, and at
// Deadline. An answer never holds what came in the same batch as its call, so
// in lockstep a marker moves one hop a round.
func (r *Run) Step(now proto.Time) []Send {
	r.now, r.told = now, lateReply{known: r.known, met: len(r.met)}
	if !r.started {
		r.started = true
		r.advance()
	}
	r.serve(r.inbox)
	for _, in := range r.inbox {
		r.handle(in)
	}
	r.expire()
	r.advance()
	for len(r.held) > 0 && r.serve(nil) {
		r.advance()
	}
	out := r.out
	r.inbox, r.queued, r.out, r.told = nil, nil, nil, lateReply{}
	return out
}

// Deadline is when Step must next be called, or proto.Never.
func (r *Run) Deadline() proto.Time {
	if r.plan == nil {
		return proto.Never
	}
	if !r.started {
		return 0
	}
	at := r.plan.deadline()
	if len(r.pending) > 0 {
		at = min(at, r.pending[0].due)
	}
	if len(r.held) > 0 {
		at = min(at, r.held[0].due)
	}
	return at
}

// Done reports whether the run has ended. It still answers calls after that,
// and under TreeGossip passes them on over the links that it has Called.
func (r *Run) Done() bool { return r.done }

// Called returns the peers that answered a call of this node's, ascending.
// Under DirectExchange these are the node's edges in the orientation. Under
// Superstep it leaves out a crowded callee that had already heard of this node.
func (r *Run) Called() []wire.Key {
	keys := make([]wire.Key, 0, r.answered)
	for i, s := range r.peers {
		if s.is(answered) {
			keys = append(keys, r.cfg.Peers[i])
		}
	}
	return keys
}

// Calls counts the calls made so far, answered or not. Superstep's second half
// replays calls, and adds none.
func (r *Run) Calls() int { return r.calls }

func (r *Run) advance() {
	if r.plan != nil {
		r.plan.advance()
	}
}

func (r *Run) index(k wire.Key) int {
	if i, ok := slices.BinarySearch(r.cfg.Peers, k); ok {
		return i
	}
	return -1
}

// after returns the time d from now, short of overflow.
func (r *Run) after(d time.Duration) proto.Time {
	return r.now + min(d, proto.Never-1-max(r.now, 0))
}
