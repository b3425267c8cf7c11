// Package engine joins the protocol machines into one node with no IO. A Node
// drives it over QUIC, and the simulator drives the same code in virtual time.
// It is not safe for concurrent use.
package engine

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/exchange"
	"github.com/earshot-go/earshot/internal/overlay"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/request"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/neighborx"
	"github.com/earshot-go/earshot/rumor"
	"github.com/earshot-go/earshot/schedule"
)

// Config holds a node's settings. Start from [Defaults].
type Config struct {
	ID          string
	Incarnation uint64
	Seed        uint64
	Zone        string

	Strategy    neighborx.Strategy
	Epsilon     float64 // 0 for the strategy's default
	NoCache     bool
	DirectLimit int
	MaxPayload  int
	MaxGuests   int
	LinkTimeout time.Duration
	Rumor       RumorConfig
}

// Defaults returns the settings of a node with no options.
func Defaults() Config {
	return Config{
		// Up to 17 nodes then form a full mesh, and a direct node holds about as
		// many links as Superstep leaves in a clique of a thousand.
		DirectLimit: 16,
		MaxPayload:  1 << 20,
		// A thousand nodes can join by one seed at once, for about 40 MB of connections.
		MaxGuests:   1024,
		LinkTimeout: timers.LinkTimeout,
	}
}

// A Host carries out the engine's effects. No method may block or re-enter it.
type Host interface {
	// Dial makes one attempt at a link, and reports its end by DialEnded.
	Dial(p proto.Peer)
	// CancelDial abandons the attempt, whose end must then not be reported.
	CancelDial(id string)
	// CloseLink ends a link. The engine has already counted it as down, and must
	// be given no more of its events.
	CloseLink(id string, reason error)
	// Wake asks for Next to be called for the lane until it returns nil.
	Wake(id string, lane wire.Lane)
	// PeerChanged says that the peer's status may have changed.
	PeerChanged(id string)
	overlay.Meters
}

// An Engine is one node.
type Engine struct {
	cfg      Config
	env      proto.Env
	host     Host
	counters proto.Counters

	expectsPeers bool // an empty list means that they have yet to be found

	peers    []proto.Peer // sorted by ID
	overlay  *overlay.Overlay
	links    overlay.Links[link] // with those to former peers that still drain
	delisted int                 // how many of them are that
	guests   map[wire.Key]*link
	drains   drains

	schedule  *schedule.Cache
	discovery discovery
	checkAt   proto.Time // when the links are next looked at
	restarts  []restart  // the latest that were heard of
	warnings  []warning
	exchange  *exchange.Machine
	machines  []proto.Machine
	lanes     [wire.Lanes]proto.Machine // by lane; nil for the control lane

	broadcast *rumor.Broadcast
	gather    *rumor.Gather
	requests  *request.Machine
}

type link struct {
	*overlay.Link
	incarnation uint64
	attached    bool         // the machines have been told of it
	greeted     bool         // a frame has come, so the peer has the link too
	control     []wire.Frame // the engine's own frames, which are few
	controlKeys int          // the markers in them
	drain
	beats
}

// New returns a node with no peers.
func New(cfg Config, host Host) *Engine {
	e := &Engine{cfg: cfg, host: host, guests: map[wire.Key]*link{}, overlay: overlay.New(cfg.ID, cfg.Zone, host)}
	e.overlay.Repriced = e.repriced
	e.links = overlay.NewLinks[link](e.overlay)
	e.drains.pollAt = proto.Never
	e.env = proto.Env{
		ID: cfg.ID, Incarnation: cfg.Incarnation, Wake: host.Wake, Counters: &e.counters,
		Rand:    rand.New(rand.NewPCG(cfg.Seed, cfg.Incarnation)),
		Overlay: e.overlay,
	}
	limit := cfg.DirectLimit
	if cfg.NoCache {
		limit = 0
	}
	e.env.Slowness = float64(timers.FirstSlowness(cfg.LinkTimeout))
	e.schedule = schedule.New(e.env, scheduleEffects{e}, limit, cfg.Strategy.Relays())
	e.exchange = exchange.New(e.env, exchange.Config{
		MaxPayload: cfg.MaxPayload, Changed: host.PeerChanged,
	})
	e.attach(e.exchange, wire.LaneExchange)
	e.attachRumor()
	e.requests = request.New(e.env)
	e.attach(e.requests, wire.LaneRequest)
	return e
}

// attach gives a machine every link event, and the frames of its lanes.
func (e *Engine) attach(m proto.Machine, lanes ...wire.Lane) {
	e.machines = append(e.machines, m)
	for _, lane := range lanes {
		e.lanes[lane] = m
	}
}

// SetPeers replaces the peers. Their IDs are distinct, and none is this node's.
// The engine keeps the slice.
func (e *Engine) SetPeers(now proto.Time, peers []proto.Peer) {
	slices.SortFunc(peers, func(a, b proto.Peer) int { return cmp.Compare(a.ID, b.ID) })
	old := e.peers
	e.peers = peers
	e.closeRelisted(now)
	listed := e.listedGuests(now)
	kept := 0
	for _, p := range old {
		if e.IsPeer(p.ID) {
			kept++
			continue
		}
		e.delist(now, p.ID)
		e.discovery.fail(p.Key)
		e.host.PeerChanged(p.ID)
	}
	e.schedule.SetPeers(now, peers)
	e.exchange.SetPeers(now, peers)
	e.gather.SetPeers(now, peers)
	for _, l := range listed {
		e.promote(now, l)
	}
	e.peersAdded(now, len(peers)-kept)
}

// Peers returns the peers, sorted by ID. The caller must not change the slice.
func (e *Engine) Peers() []proto.Peer { return e.peers }

// ExpectPeers says whether there are peers to be found while none is listed.
func (e *Engine) ExpectPeers(expect bool) { e.expectsPeers = expect }

// Seeking reports whether the node expects peers, and lists none.
func (e *Engine) Seeking() bool { return e.expectsPeers && len(e.peers) == 0 }

// IsPeer reports whether this node lists the ID.
func (e *Engine) IsPeer(id string) bool {
	_, ok := e.Peer(id)
	return ok
}

// Peer returns the peer with the ID.
func (e *Engine) Peer(id string) (proto.Peer, bool) {
	i, ok := slices.BinarySearchFunc(e.peers, id, func(p proto.Peer, id string) int { return cmp.Compare(p.ID, id) })
	if !ok {
		return proto.Peer{}, false
	}
	return e.peers[i], true
}

// LinkUp reports a link to a node that has none: a peer, or else a guest for which
// RoomForGuest has just found room.
func (e *Engine) LinkUp(now proto.Time, id string, incarnation uint64) {
	l := e.links.Add(id, func(l *overlay.Link) *link { return &link{Link: l, incarnation: incarnation} })
	e.counters.LinksOpened++
	e.watch(now, l)
	if l.Guest = !e.IsPeer(id); l.Guest {
		e.guests[l.Key] = l
		e.schedule.GuestUp(now, id)
		e.host.PeerChanged(id)
	} else {
		e.schedule.LinkUp(now, id)
	}
	for _, m := range e.machines {
		m.LinkUp(now, id)
	}
	l.attached = true
	e.sendWaiting(l)
	e.linkedAhead(now, l)
	if e.drains.leaving {
		e.advance(now, l, wire.StageGoing)
	}
}

// LinkDown reports the end of a link.
func (e *Engine) LinkDown(now proto.Time, id string, reason error) {
	l := e.links.Get(id)
	e.endDrain(l, reason)
	if l.delisted {
		e.delisted--
	} else {
		e.detach(now, l, reason)
	}
	e.links.Remove(id)
	if e.requests.LinkDown(now, id); l.Guest {
		delete(e.guests, l.Key)
	}
}

// detach takes a link from the schedule, and from every machine but the one for
// requests.
func (e *Engine) detach(now proto.Time, l *link, reason error) {
	l.attached = false
	e.schedule.LinkDown(now, l.ID, reason)
	for _, m := range e.machines {
		if m != e.requests {
			m.LinkDown(now, l.ID)
		}
	}
	e.discovery.fail(l.Key)
}

// peerLink returns the link to a peer or a guest, or nil if there is none or it is delisted.
func (e *Engine) peerLink(id string) *link {
	if l := e.links.Get(id); l != nil && !l.delisted {
		return l
	}
	return nil
}

// DialEnded reports the end of a dial, with nil if it made a link.
func (e *Engine) DialEnded(now proto.Time, id string, err error) {
	if e.peerLink(id) == nil {
		e.schedule.DialEnded(now, id, err)
		e.discovery.fail(wire.KeyOf(id))
	}
}

// Receive handles a frame from a linked peer. One that breaks the protocol ends
// the link.
func (e *Engine) Receive(now proto.Time, id string, f wire.Frame) {
	l := e.links.Get(id)
	if l.Heard(now); !l.greeted {
		l.greeted = true
		e.host.Wake(id, wire.LaneRequest)
	}
	e.counters.FramesReceived++
	e.touch(l)
	e.receiveReleased(l, f)
	switch f := f.(type) {
	case *wire.Drain:
		e.onDrain(now, l, f)
	case *wire.Drained:
		l.onDrained(f)
	case *wire.Heartbeat:
		e.onHeartbeat(l, f)
	default:
		if l.delisted {
			e.receiveDelisted(now, l, f)
		} else {
			e.receiveFromPeer(now, l, f)
		}
	}
}

// receiveFromPeer handles the frames that count only while their sender is listed.
func (e *Engine) receiveFromPeer(now proto.Time, l *link, f wire.Frame) {
	id := l.ID
	switch f := f.(type) {
	case *wire.Restarted:
		e.onRestarted(now, l, f)
	case *wire.Suspect:
		e.onSuspect(now, l, f)
	case *wire.Gossip:
		e.onGossip(now, l, f)
	case *wire.Status:
		e.discovery.onStatus(l.Key, f)
		e.onStatus(now, l, f)
		e.agreeBeat(now, l, f)
		e.schedule.Receive(now, id, f)
	case *wire.Routes:
		e.schedule.Receive(now, id, f)
	default:
		for _, m := range e.machines {
			if err := m.Receive(now, id, f); err != nil {
				e.closeLink(now, id, fmt.Errorf("%w: %w", proto.ErrProtocol, err))
				return
			}
		}
	}
}

// Next returns the next frame for a lane of a link, or nil.
func (e *Engine) Next(now proto.Time, id string, lane wire.Lane) wire.Frame {
	l := e.links.Get(id)
	var f wire.Frame
	switch {
	case lane == wire.LaneRequest && !l.greeted:
		// The peer may yet give up its dial. A request that has not left can take another way.
	case lane != wire.LaneControl:
		f = e.nextOnLane(now, l, lane)
	case l.hasNews():
		f = l.news()
	case len(l.control) > 0:
		f, l.control[0] = l.control[0], nil
		l.control, l.controlKeys = l.control[1:], l.controlKeys-markers(f)
	case !l.delisted:
		f = l.withBeat(e.schedule.Next(id))
	}
	if f != nil {
		if l.SentAt = now; lane != wire.LaneControl {
			e.overlay.SentData(now, l.Link)
		}
		e.counters.FramesSent++
		e.touch(l)
	}
	return f
}

// Deadline returns when Tick is next due. It is to be read after every call,
// and may be in the past.
func (e *Engine) Deadline() proto.Time {
	at := min(e.schedule.Deadline(), e.discovery.deadline(), e.checkDeadline(), e.overlay.AnswerDeadline(), e.drains.deadline())
	for _, m := range e.machines {
		at = min(at, m.Deadline())
	}
	return at
}

// Tick does whatever is due.
func (e *Engine) Tick(now proto.Time) {
	e.checkLinks(now)
	e.checkAnswers(now)
	e.discover(now)
	e.schedule.Tick(now)
	e.tickDrains(now)
	for _, m := range e.machines {
		if m.Deadline() <= now {
			m.Tick(now)
		}
	}
}

// Exchange starts or resumes a round.
func (e *Engine) Exchange(now proto.Time, req proto.Request) (proto.Call, error) {
	if e.cfg.NoCache {
		e.rediscover(now, epochOf(req.Name, req.Round))
	}
	if e.Ready() {
		e.counters.CacheHits++
	} else {
		e.counters.CacheMisses++
	}
	return e.exchange.Start(now, req)
}

// Requests returns the machine that makes, relays and serves requests.
func (e *Engine) Requests() *request.Machine { return e.requests }

// Flush releases what is being held back for a batch, before the node closes.
func (e *Engine) Flush() {
	e.exchange.Flush()
	e.broadcast.Flush()
}

func (e *Engine) closeLink(now proto.Time, id string, reason error) {
	if e.links.Get(id) != nil {
		e.CountSent(id)
		e.host.CloseLink(id, reason)
		e.LinkDown(now, id, reason)
	}
}

// These bound a link's queue of the engine's own frames. Each of them only saves
// time, so one that does not fit is dropped.
const (
	maxControl     = 256
	maxControlKeys = 16 * wire.MaxKeys
)

func (l *link) full() bool { return len(l.control) >= maxControl || l.controlKeys >= maxControlKeys }

func markers(f wire.Frame) int {
	if gossip, ok := f.(*wire.Gossip); ok {
		return len(gossip.Keys)
	}
	return 0
}

func (e *Engine) send(l *link, f wire.Frame) {
	if !l.full() {
		l.control, l.controlKeys = append(l.control, f), l.controlKeys+markers(f)
		e.host.Wake(l.ID, wire.LaneControl)
	}
}

// scheduleEffects is the engine as the schedule sees it.
type scheduleEffects struct{ e *Engine }

func (s scheduleEffects) Dial(p proto.Peer)      { s.e.host.Dial(p) }
func (s scheduleEffects) Rerouted(node wire.Key) { s.e.exchange.Reroute(node) }

func (s scheduleEffects) CancelDial(id string) { s.e.host.CancelDial(id) }

// Close is only ever asked for a link that is unused.
func (s scheduleEffects) Close(id string, _ error) {
	s.e.drains.pruned = append(s.e.drains.pruned, s.e.peerLink(id))
}
