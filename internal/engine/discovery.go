package engine

import (
	"slices"
	"strconv"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/neighborx"
)

const (
	// epochsKept is how many uncached rounds are remembered as discovered.
	epochsKept = 256
	// After maxFailures the schedule stops waiting for the run, since its repair
	// copes better with many dead peers.
	maxFailures = 2
)

// discovery runs the strategy. With the cache on there is one epoch, 0. With it
// off, each round has an epoch and a run of its own.
type discovery struct {
	run     *neighborx.Run
	clock   slowClock // the run's
	epoch   uint64
	epochs  []uint64
	peers   map[wire.Key]proto.Peer // those of the run, while it lasts
	waiting map[wire.Key][]wire.Frame
	dials   []callDial // for those, oldest first
	ahead   ahead
	// active says that the schedule is waiting for the run.
	active   bool
	pending  bool // the run has had events since its last step
	failures int
	counted  int // calls of the run that are in the counters
	// Uncached payloads wait for the run until holdUntil, or not at all if it is 0.
	// A run that takes longer is waiting for a peer that does not answer.
	holdUntil proto.Time
}

// A callDial is the dial of a call. It may wait for a dead peer longer than the run should.
type callDial struct {
	peer  wire.Key
	until proto.Time // on the run's clock
}

func epochOf(name string, round uint64) uint64 {
	return uint64(wire.KeyOf(strconv.FormatUint(round, 10)+" "+name)) | 1
}

func (d *discovery) deadline() proto.Time {
	switch {
	case d.run == nil:
		return proto.Never
	case d.pending:
		return 0
	case d.holdUntil != 0:
		return min(d.holdUntil, d.nextStep())
	}
	return d.nextStep()
}

func (d *discovery) nextStep() proto.Time {
	at := d.run.Deadline()
	if len(d.dials) > 0 {
		at = min(at, d.dials[0].until)
	}
	return d.clock.when(at)
}

// expireDials fails the calls that still have no link.
func (d *discovery) expireDials(at proto.Time) {
	for ; len(d.dials) > 0; d.dials = d.dials[1:] {
		if dial := d.dials[0]; d.waiting[dial.peer] != nil {
			if at < dial.until {
				return
			}
			d.fail(dial.peer)
		}
	}
}

func (d *discovery) running() bool { return d.run != nil && !d.run.Done() }

func (d *discovery) fail(peer wire.Key) {
	if _, called := d.waiting[peer]; called {
		delete(d.waiting, peer)
		d.failures++
	}
	if d.run != nil {
		d.run.Fail(peer)
		d.pending = true
	}
}

// onStatus takes a peeled peer out of the run. Its edge is a link for good, and
// it runs no strategy, so a hub would otherwise have to call each of its leaves.
func (d *discovery) onStatus(peer wire.Key, status *wire.Status) {
	if status.Level != 0 && d.running() {
		d.run.Fail(peer)
		d.pending = true
	}
}

// peersAdded runs the strategy if there are more new peers than could all be
// direct. A smaller change is left to the schedule's repair.
func (e *Engine) peersAdded(now proto.Time, added int) {
	many := added > e.cfg.DirectLimit || e.cfg.NoCache && added > 0
	if !many || e.discovery.running() {
		return
	}
	unreached := slices.DeleteFunc(slices.Clone(e.peers), func(p proto.Peer) bool {
		return e.schedule.Reach(p.Key).Via != ""
	})
	e.startRun(now, 0, unreached, false)
}

// rediscover starts an uncached round's run, unless a peer's call already has.
// Rounds that overlap share a run. Their payloads wait for it.
func (e *Engine) rediscover(now proto.Time, epoch uint64) {
	d := &e.discovery
	if !slices.Contains(d.epochs, epoch) {
		d.epochs = append(d.epochs[max(0, len(d.epochs)-epochsKept+1):], epoch)
		if !d.running() {
			e.startRun(now, epoch, e.peers, true)
		}
	}
	e.exchange.Pause(d.holdUntil != 0)
}

func (e *Engine) startRun(now proto.Time, epoch uint64, peers []proto.Peer, fresh bool) {
	byKey, keys := make(map[wire.Key]proto.Peer, len(peers)), make([]wire.Key, len(peers))
	for i, p := range peers {
		byKey[p.Key], keys[i] = p, p.Key
	}
	slices.Sort(keys)
	d := &e.discovery
	*d = discovery{
		epoch: epoch, epochs: d.epochs, peers: byKey, waiting: map[wire.Key][]wire.Frame{},
		ahead:  ahead{dialledAt: now, wary: e.slowness() > 1},
		active: true, pending: true, clock: slowClock{real: now, slow: now, factor: 1},
	}
	if e.cfg.NoCache {
		d.holdUntil = now + timers.Call*time.Duration(e.slowness())
	}
	d.run = e.newRun(keys)
	e.schedule.Discover(now, true, fresh)
}

func (e *Engine) newRun(peers []wire.Key) *neighborx.Run {
	return neighborx.New(e.cfg.Strategy, neighborx.Config{
		Self: wire.KeyOf(e.cfg.ID), Peers: peers, Rand: e.env.Rand, Epsilon: e.cfg.Epsilon, Reach: e.schedule.Reached,
		Patience: timers.Call,
		Prepare:  e.dialAhead,
		Callable: func(key wire.Key) bool {
			p := e.discovery.peers[key]
			return p.Addr != "" || e.peerLink(p.ID) != nil
		},
	})
}

func (e *Engine) onGossip(now proto.Time, l *link, f *wire.Gossip) {
	d := &e.discovery
	if e.cfg.NoCache && f.Epoch != 0 && f.Epoch != d.epoch && !d.running() {
		e.rediscover(now, f.Epoch)
	}
	if d.run != nil && f.Epoch == d.epoch {
		d.run.Receive(l.Key, f)
		d.pending = true
		return
	}
	if l.full() {
		return
	}
	// A run with no peers answers as a node does that has finished.
	idle := e.newRun(nil)
	idle.Receive(l.Key, f)
	for _, s := range idle.Step(now) {
		s.Frame.Epoch = f.Epoch
		e.send(l, s.Frame)
	}
}

// discover steps the run, and hands over to the schedule when it has ended.
func (e *Engine) discover(now proto.Time) {
	d := &e.discovery
	if now < d.deadline() {
		return
	}
	at := d.clock.advance(now, e.slowness())
	d.expireDials(at)
	d.pending = false
	for _, s := range d.run.Step(at) {
		s.Frame.Epoch = d.epoch
		e.sendGossip(now, s)
	}
	e.counters.Calls += uint64(d.run.Calls() - d.counted)
	d.counted = d.run.Calls()
	e.schedule.Adopt(d.run.Called())
	if d.active && (d.run.Done() || d.failures >= maxFailures) {
		d.active = false
		e.schedule.Discover(now, false, false)
	}
	if d.holdUntil != 0 && (!d.active || now >= d.holdUntil) {
		d.holdUntil = 0
		e.exchange.Pause(false)
	}
	if d.run.Done() {
		// The run itself stays, to answer those who are behind.
		d.peers, d.waiting, d.dials = nil, nil, nil
	}
}

func (e *Engine) sendGossip(now proto.Time, s neighborx.Send) {
	d := &e.discovery
	switch reach := e.schedule.Reach(s.To); {
	case reach.Hops == 1:
		e.send(e.peerLink(reach.Via), s.Frame)
	case s.Frame.Op.FromCaller() && !d.run.Done() && e.schedule.Connect(now, s.To):
		d.waiting[s.To] = append(d.waiting[s.To], s.Frame)
		d.dials = append(d.dials, callDial{s.To, d.clock.slow + timers.LongestDial})
	default:
		d.fail(s.To)
	}
}

// sendWaiting sends the calls that were waiting for a new link.
func (e *Engine) sendWaiting(l *link) {
	for _, f := range e.discovery.waiting[l.Key] {
		e.send(l, f)
	}
	delete(e.discovery.waiting, l.Key)
	if d := &e.discovery; d.running() && d.clock.factor > 1 {
		d.pending = true // the link may show that the network is not that slow
	}
}
