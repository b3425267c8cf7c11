// Package request carries a request to one node, hop by hop, and its response
// back along the same links.
//
// Every node on the path remembers the request until it has answered upstream.
// A link that dies therefore fails its requests at once, and a link that drains
// knows when it has none left. A request that comes back without having reached
// its node is sent another way, so a handler still runs at most once.
package request

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/earshot-go/earshot/internal/overlay"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	// maxHops is a backstop. A loop is caught when it first closes.
	maxHops = 4096
	// maxOpen bounds the unanswered requests in one direction of a link, and
	// those that wait for one service.
	maxOpen = 1024
	// maxQueued bounds the payload bytes that wait for one link or service.
	maxQueued = 64 << 20
	// maxFrames bounds the frames that wait for a link, should its peer answer
	// requests that it has not read. An honest peer leaves room for a request, a
	// cancel and a response for each of maxOpen, and for its searches and their answers.
	maxFrames = 4 * maxOpen

	shuttingDown = "%q is shutting down"
)

// A Machine is one node's part in every request that it makes, relays or serves.
type Machine struct {
	env      proto.Env
	overlay  *overlay.Overlay
	links    overlay.Links[link]
	calls    map[uint64]*call // those not yet answered
	services map[string]*service
	trails   *overlay.Trails
	observer Observer // may be nil

	held     held
	kept     int // payload bytes that this node could send again for released nodes
	searches searches

	leaving      bool
	drainedUntil proto.Time // until then, a link has lately drained
}

// A call is a request as one node on its path sees it.
type call struct {
	id       uint64
	from, to string
	upstream *link                // nil at its sender
	answer   func(*wire.Response) // passes the response upstream
	abandon  func()               // tells whatever is downstream to stop; may be nil
	finished bool
	sentAt   proto.Time // of its latest try
	probes   *branch    // the search that it is made for, if any
	pact     wire.Pact  // what its node has to say to its sender
	retry
}

// A link holds what is owed in each direction between this node and a peer.
type link struct {
	*overlay.Link
	in     map[uint64]*call // until the response has left
	out    map[uint64]*call // until the response has come
	queue  []wire.Frame
	queued int // payload bytes in queue

	seeks     map[uint64]*branch     // until the last answer has come
	owedSeeks int                    // until the last answer has left
	reports   map[uint64]*wire.Found // those in queue that can take more news

	usedUntil, relaysUntil proto.Time
}

// New returns a machine with no links.
func New(env proto.Env) *Machine {
	shared := overlay.Of(env)
	return &Machine{
		env:      env,
		overlay:  shared,
		trails:   &shared.Trails,
		links:    overlay.NewLinks[link](shared),
		calls:    make(map[uint64]*call),
		services: make(map[string]*service),
		searches: searches{targets: make(map[string]*target), at: proto.Never},
		held:     held{at: proto.Never},
	}
}

// Start sends a request. It calls answer exactly once, perhaps before it
// returns. The function that it returns gives the request up.
func (m *Machine) Start(now proto.Time, to, service string, payload []byte, answer func(*wire.Response)) (cancel func()) {
	c := &call{id: m.env.Rand.Uint64(), from: m.env.ID, to: to, answer: answer}
	m.overlay.CountRequest(now, to, true)
	m.route(now, c, wire.Request{
		ID: c.id, From: m.env.ID, To: to, Service: service, Hops: maxHops, Payload: payload, Pact: m.overlay.Partners.Say(now, to),
	})
	return func() { m.cancel(c) }
}

// route serves a request here, passes it on, or refuses it.
func (m *Machine) route(now proto.Time, c *call, req wire.Request) {
	switch {
	case m.calls[c.id] != nil:
		m.finish(c, unserved(false, loops+"%q", m.env.ID))
	case req.To == m.env.ID && m.leaving && c.upstream != nil:
		m.observe(c, req.Service)
		m.fail(c, wire.ReplyUnreachable, shuttingDown, m.env.ID)
	case c.upstream != nil && c.upstream.State.Refusing:
		m.finish(c, unserved(true, "%q"+noRoute, m.env.ID))
	case req.To == m.env.ID:
		m.calls[c.id] = c
		if c.upstream != nil && req.Service != probeService {
			m.overlay.CountRequest(now, c.from, false)
			m.overlay.Partners.Hear(now, c.from, req.Pact)
			c.pact = m.overlay.Partners.Say(now, c.from)
		}
		m.serve(c, &req)
	default:
		m.calls[c.id] = c
		if c.upstream == nil || !req.Kept && m.kept+len(req.Payload) <= maxQueued {
			req.Kept, c.req = true, &req
			m.kept += c.keptForOthers()
		}
		m.forward(now, c, req)
	}
}

// keptForOthers returns the bytes that a relay holds to send the request again.
func (c *call) keptForOthers() int {
	if c.req == nil || c.upstream == nil {
		return 0
	}
	return len(c.req.Payload)
}

// forward makes one try at passing a request on.
func (m *Machine) forward(now proto.Time, c *call, req wire.Request) {
	if l := m.links.Get(c.to); l != nil && l.State.PeerLeaving {
		m.fail(c, wire.ReplyUnreachable, shuttingDown, c.to)
		return
	}
	switch l, moving := m.toward(now, c); {
	case l == nil:
		m.noRoute(now, c, moving)
	case l.Stalled() && l.ID != c.to && req.Kept:
		r := unserved(moving, "%q"+noRoute, m.env.ID)
		r.Stalled = true
		m.returned(now, c, "", r)
	case req.Hops == 0 || l.out[c.id] != nil:
		m.fail(c, wire.ReplyUnreachable, "the hop limit ran out at %q", m.env.ID)
	case len(l.out) >= maxOpen || len(l.queue) >= maxFrames || l.queued+len(req.Payload) > maxQueued:
		m.fail(c, wire.ReplyBusy, "the link from %q to %q is full", m.env.ID, l.ID)
	default:
		m.pass(now, l, c, req)
	}
}

// pass sends a request over a link.
func (m *Machine) pass(now proto.Time, l *link, c *call, req wire.Request) {
	req.Hops--
	l.out[c.id], c.sentAt = c, now
	c.abandon = func() { m.send(l, &wire.Cancel{ID: c.id}) }
	m.use(now, l, c)
	m.send(l, &req)
}

func (m *Machine) onResponse(now proto.Time, l *link, r *wire.Response) {
	c := l.out[r.ID]
	if c == nil {
		return
	}
	delete(l.out, r.ID)
	m.use(now, l, c)
	switch {
	case c.finished:
		return
	case c.probes != nil:
		m.probed(now, l, c, r.Status == wire.ReplyNoHandler)
		return
	case isUnserved(r):
		// A released node cannot say whether a link drains, so it gets the benefit of the doubt.
		r.Moving = r.Moving || l.State.Going || !r.Unserved
		m.returned(now, c, l.ID, *r)
		return
	case r.Status == wire.ReplyUnreachable:
		m.trails.Forget(c.to)
	case r.Status != wire.ReplyBusy:
		if m.answered(now, c.to); c.to != l.ID {
			m.overlay.NoteTrail(now, c.to, l.Link)
		}
		if c.upstream == nil {
			m.overlay.Partners.Hear(now, c.to, r.Pact)
		}
	}
	m.finish(c, *r)
}

// finish answers a call, unless that has been done.
func (m *Machine) finish(c *call, r wire.Response) {
	if c.finished {
		return
	}
	c.finished = true
	if m.calls[c.id] == c {
		delete(m.calls, c.id)
	}
	m.kept -= c.keptForOthers()
	c.req, r.ID, r.Pact = nil, c.id, max(r.Pact, c.pact)
	c.answer(&r)
}

func (m *Machine) fail(c *call, status wire.ReplyStatus, format string, args ...any) {
	m.finish(c, failure(status, format, args...))
}

func failure(status wire.ReplyStatus, format string, args ...any) wire.Response {
	reason := fmt.Sprintf(format, args...)
	if len(reason) > wire.MaxReason {
		reason = strings.ToValidUTF8(reason[:wire.MaxReason], "")
	}
	return wire.Response{Status: status, Reason: reason}
}

func (m *Machine) cancel(c *call) {
	if c.finished {
		return
	}
	m.finish(c, wire.Response{Status: wire.ReplyCanceled})
	if c.abandon != nil {
		c.abandon()
	}
}

func (m *Machine) send(l *link, f wire.Frame) {
	if m.links.Of(l.Link) != l {
		return
	}
	l.queue = append(l.queue, f)
	l.queued += payloadSize(f)
	m.env.Wake(l.ID, wire.LaneRequest)
}

func payloadSize(f wire.Frame) int {
	switch f := f.(type) {
	case *wire.Request:
		return len(f.Payload)
	case *wire.Response:
		return len(f.Payload)
	default:
		return 0
	}
}

// LinkUp implements proto.Machine.
func (m *Machine) LinkUp(now proto.Time, peer string) {
	m.searches.settledAt = now + timers.Unsettled
	m.links.Add(peer, func(l *overlay.Link) *link {
		return &link{
			Link: l, in: make(map[uint64]*call), out: make(map[uint64]*call),
			seeks: make(map[uint64]*branch), reports: make(map[uint64]*wire.Found),
		}
	})
}

// LinkDown implements proto.Machine.
func (m *Machine) LinkDown(now proto.Time, peer string) {
	l := m.links.Remove(peer)
	if l == nil {
		return
	}
	if l.State.Going {
		m.drainedUntil = now + timers.Moving
		m.trails.MoveAll(peer)
	}
	if l.State.PeerLeaving {
		m.trails.Set(peer, overlay.Trail{Left: true, Until: now + timers.Moving})
	} else if l.State.Going {
		m.trails.Move(now, peer)
	}
	unsent := l.unsent()
	m.searches.settledAt = now + timers.Unsettled
	m.searchWithout(now, l)
	for _, id := range slices.Sorted(maps.Keys(l.out)) {
		c := l.out[id]
		r := failure(wire.ReplyUnreachable, "the link from %q to %q went down", m.env.ID, peer)
		switch {
		case c.finished, c.probes != nil:
		case unsent[id]:
			r.Moving = l.State.Going && (c.to != peer || !l.State.PeerLeaving)
			m.returned(now, c, peer, r)
		default:
			if !l.State.Going {
				m.trails.Forget(c.to)
			}
			m.finish(c, r)
		}
	}
	for _, id := range slices.Sorted(maps.Keys(l.in)) {
		m.cancel(l.in[id])
	}
}

// unsent returns the IDs of the requests that have not left the link's queue.
func (l *link) unsent() map[uint64]bool {
	ids := make(map[uint64]bool)
	for _, f := range l.queue {
		if req, ok := f.(*wire.Request); ok {
			ids[req.ID] = true
		}
	}
	return ids
}

// Receive implements proto.Machine.
func (m *Machine) Receive(now proto.Time, peer string, f wire.Frame) error {
	l := m.links.Get(peer)
	if l == nil {
		return nil
	}
	switch f := f.(type) {
	case *wire.Request:
		return m.accept(now, l, f)
	case *wire.Response:
		m.onResponse(now, l, f)
	case *wire.Seek:
		return m.onSeek(now, l, f)
	case *wire.Found:
		m.onFound(now, l, f)
	case *wire.Cancel:
		if c := l.in[f.ID]; c != nil {
			m.cancel(c)
		}
	}
	return nil
}

func (m *Machine) accept(now proto.Time, l *link, req *wire.Request) error {
	switch {
	case l.in[req.ID] != nil:
		return fmt.Errorf("%w: request %d was sent twice", proto.ErrProtocol, req.ID)
	case len(l.in) >= maxOpen:
		return fmt.Errorf("%w: more than %d open requests", proto.ErrProtocol, maxOpen)
	}
	c := &call{id: req.ID, from: req.From, to: req.To, upstream: l, answer: func(r *wire.Response) {
		if l.queued+len(r.Payload) > maxQueued {
			r = &wire.Response{ID: r.ID, Status: wire.ReplyBusy, Reason: "the response found a link full"}
		}
		m.send(l, r)
	}}
	l.in[c.id] = c
	if req.From != l.ID && m.calls[c.id] == nil {
		m.overlay.NoteTrail(now, req.From, l.Link)
	}
	m.use(now, l, c)
	m.route(now, c, *req)
	return nil
}

// Next implements proto.Machine.
func (m *Machine) Next(now proto.Time, peer string, lane wire.Lane) wire.Frame {
	l := m.links.Get(peer)
	if l == nil || lane != wire.LaneRequest || len(l.queue) == 0 {
		return nil
	}
	f := l.queue[0]
	l.queue[0] = nil
	l.queue = l.queue[1:]
	l.queued -= payloadSize(f)
	switch f := f.(type) {
	case *wire.Response:
		m.use(now, l, l.in[f.ID])
		delete(l.in, f.ID)
	case *wire.Found:
		if delete(l.reports, f.ID); !f.More {
			l.owedSeeks--
		}
	}
	return f
}
