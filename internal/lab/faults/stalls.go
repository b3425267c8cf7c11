package faults

import (
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/wire"
)

// tick is how often the checker looks at who waits, and at what holds them up.
const tick = 100 * time.Millisecond

// A wait is one life's calls of Broadcast, or its Shutdown.
type wait struct {
	idle time.Duration // spent with no excuse since it last got anywhere
	// excused is how long each trouble has held it up.
	excused map[*trouble]time.Duration
}

// A holdup is what may keep messages from going anywhere at present.
type holdup struct {
	// working says that payloads are on a link, or that a full subscription is
	// still waited for.
	working  bool
	troubles []*trouble // those on links that are up, or were just now
}

// slack is how long nodes may take to get something going.
func (w *world) slack() time.Duration { return time.Second + 3*w.terrain.crossing(w.terrain.lately) }

// watchWaits runs at each tick.
func (w *world) watchWaits() {
	w.sim.After(tick, w.watchWaits)
	queued := w.sim.Queued()
	if w.terrain.sample(queued); queued > 0 {
		w.congested += tick
	}
	reading, waiting := false, w.undelivered
	for _, n := range w.nodes {
		if n.Up() {
			reading = n.life.holdsSenders() || reading
			waiting = waiting || len(n.life.unsent) > 0 || n.life.leaving()
		}
	}
	if !waiting {
		return
	}
	h := holdup{reading || w.payloadsMove(), w.presentTroubles()}
	for _, n := range w.nodes {
		switch {
		case !n.Up() || n.Paused():
		case n.life.leaving():
			w.checkShutdownWait(n.life, h)
		case len(n.life.unsent) > 0 && !h.working:
			w.checkBroadcastWait(n.life, h)
		}
	}
	if w.undelivered && !h.working && !slices.ContainsFunc(h.troubles, func(t *trouble) bool { return !t.aside }) {
		w.checkLateness()
	}
}

// holdsSenders counts a tick against the life's full subscriptions, and reports
// whether any is still to be waited for.
func (l *life) holdsSenders() (holds bool) {
	for _, r := range l.readers {
		if r.full && r.woken {
			if r.keepsPace(l.node.Now()) {
				r.held = 0
			}
			holds = holds || r.held < holdFor+holdSlack
			if !l.node.Paused() {
				r.held += tick
			}
		}
	}
	return holds
}

func (w *world) payloadsMove() bool {
	for _, n := range w.nodes {
		for peer, frames := range n.carrying {
			if frames > 0 && (w.sim.Moving(n.Index, peer, wire.LaneRumor) || w.sim.Moving(n.Index, peer, wire.LaneBulk)) {
				return true
			}
		}
	}
	return false
}

func (w *world) presentTroubles() (present []*trouble) {
	lately := period{w.now() - w.graceUnder(w.terrain.lately), w.now()}
	for _, t := range w.troubles {
		if !t.overlaps(lately) {
			continue
		}
		for peer := range w.nodes {
			if t.touches(t.a, peer) && (w.links[t.a][peer].overlap(lately) || w.links[peer][t.a].overlap(lately)) {
				present = append(present, t)
				break
			}
		}
	}
	return present
}

// checkBroadcastWait lets each trouble hold a sender up once.
func (w *world) checkBroadcastWait(l *life, h holdup) {
	for _, t := range h.troubles {
		if !t.aside && l.wait.excused[t] < t.holds()+holdSlack {
			l.wait.excused[t] += tick
			return
		}
	}
	if l.wait.idle += tick; l.wait.idle > w.slack() {
		w.fail(NoNeedlessStall, "%v's Broadcast of #%d has waited for %v with nothing to hold it up", l, len(l.sent)+1, l.wait.idle)
	}
}

// checkLateness counts a tick against each message that has yet to reach a node
// that links join to its sender.
func (w *world) checkLateness() {
	g := w.mesh(func(a, b int) bool { return w.nodes[a].linked[b] && w.nodes[b].linked[a] })
	w.undelivered = false
	for _, origin := range w.senders {
		if !origin.alive() {
			continue
		}
		joined := g.reach(1<<origin.node.Index, 0)
		for _, n := range w.nodes {
			if !n.staying() {
				continue
			}
			book := n.life.ledger(origin)
			seq := max(w.nextOwed(n.life.witnesses[0], origin), w.nextOwed(n.life.witnesses[1], origin))
			w.undelivered = w.undelivered || seq > 0
			if seq == 0 || !joined.has(n.Index) {
				book.idle = 0
			} else if book.idle += tick; book.idle > w.slack() {
				w.fail(NoNeedlessStall, "%v has waited for #%d of %v for %v with nothing to hold it up", n.life, seq, origin, book.idle)
			}
		}
	}
}
