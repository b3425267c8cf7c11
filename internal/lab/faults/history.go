package faults

import (
	"errors"
	"math"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
)

const (
	// linkTimeout is how long it is documented to take to notice a dead link.
	linkTimeout = 5 * time.Second
	// holdFor is how long a silent peer or a slow reader is waited for. It is
	// documented as about that, which the checker takes as within holdSlack.
	holdFor   = 3 * time.Second
	holdSlack = 500 * time.Millisecond
	// stuckFor is the same for a peer that answers, and takes nothing.
	stuckFor = 30 * time.Second
	// An edge that comes back may wait for a dial. The longer it was away, the
	// longer that takes.
	minRedial, maxRedial = 2 * time.Second, 10 * time.Second

	open time.Duration = math.MaxInt64 / 2 // the end of a period that has none yet
)

type period struct{ from, to time.Duration }

func (p period) overlaps(q period) bool { return p.from <= q.to && q.from <= p.to }

// periods are in order, and do not overlap.
type periods []period

func (ps periods) overlap(q period) bool { return slices.ContainsFunc(ps, q.overlaps) }

// set opens a period or ends one, and reports whether that was a change.
func (ps *periods) set(now time.Duration, on bool) bool {
	switch last := len(*ps) - 1; {
	case on == (last >= 0 && (*ps)[last].to == open):
		return false
	case on:
		*ps = append(*ps, period{now, open})
	default:
		(*ps)[last].to = now
	}
	return true
}

// A trouble is a fault that may excuse a node. Thin links, delay, loss, pruning
// and a Shutdown that returns nil are none.
type trouble struct {
	period
	a, b int // the ends of an edge, or one node twice
	// silent says that nothing was lost, so that it counts only if it is long.
	silent bool
	// aside says that it is on a lane that Broadcast does not use.
	aside bool
	// bulk says that it is on the bulk lane alone, so the peer answers and takes nothing.
	bulk bool
}

// holds returns how long senders are promised to wait for it.
func (t *trouble) holds() time.Duration {
	if t.bulk {
		return stuckFor
	}
	return holdFor
}

func (t *trouble) touches(a, b int) bool {
	return t.a == t.b && (t.a == a || t.a == b) || t.a == a && t.b == b || t.a == b && t.b == a
}

// history is what happened to the network, kept to judge excuses by.
type history struct {
	troubles []*trouble
	// These are by pair of nodes: when the first had a link to the second, and
	// when the two could have made one with neither frozen nor shutting down.
	links, ways [][]periods
	breaks      []time.Duration // when a way ended
	surveying   bool
	jumps       []jump
}

type jump struct{ at, by time.Duration }

func newHistory(size int) history {
	var h history
	for range size {
		h.links, h.ways = append(h.links, make([]periods, size)), append(h.ways, make([]periods, size))
	}
	return h
}

// jumpedSince returns how far clocks have jumped since t, all together.
func (h *history) jumpedSince(t time.Duration) (sum time.Duration) {
	for _, jump := range h.jumps {
		if jump.at >= t {
			sum += jump.by
		}
	}
	return sum
}

// broke records a fault that loses frames or state, and lasts for d.
func (w *world) broke(a, b int, d time.Duration) *trouble {
	t := &trouble{period: period{w.now(), w.now() + d}, a: a, b: b}
	w.troubles = append(w.troubles, t)
	return t
}

func (w *world) silenced(a, b int, p period, lane wire.Lane) {
	aside := lane != wire.LaneControl && lane != wire.LaneRumor && lane != wire.LaneBulk
	w.troubles = append(w.troubles, &trouble{p, a, b, true, aside, lane == wire.LaneBulk})
}

// linkChanged records one end of a link. A link that dies some time after a fault
// is part of that fault. One that dies for no reason excuses nothing.
func (w *world) linkChanged(n *node, peer int, up bool, why error) {
	if t := n.retiring[peer]; t != nil {
		t.to, n.retiring[peer] = w.now(), nil
	}
	n.linked[peer] = up
	w.links[n.Index][peer].set(w.now(), up)
	if n.life != nil {
		n.life.parted[peer] = why
		if up {
			n.life.met[peer] = w.nodes[peer].lives[len(w.nodes[peer].lives)-1]
		}
	}
	if up || why == nil || errors.Is(why, proto.ErrUnused) || errors.Is(why, proto.ErrPeerClosed) {
		return
	}
	lately := period{w.now() - linkTimeout, w.now()}
	if slices.ContainsFunc(w.troubles, func(t *trouble) bool { return t.touches(n.Index, peer) && t.overlaps(lately) }) {
		w.broke(n.Index, peer, 0)
	}
}

// survey brings the ways up to date, once this instant's changes are made.
func (w *world) survey() {
	if w.surveying {
		return
	}
	w.surveying = true
	w.sim.After(0, func() {
		w.surveying = false
		broken := false
		for _, a := range w.nodes {
			for _, b := range w.nodes {
				way := w.linkable(a, b) && a.staying() && b.staying() && !a.Paused() && !b.Paused()
				broken = w.ways[a.Index][b.Index].set(w.now(), way) && !way || broken
			}
		}
		if broken {
			w.breaks = append(w.breaks, w.now())
		}
	})
}

// grace is how long the nodes may take to get over a fault once it has ended.
func (w *world) grace() time.Duration { return w.graceUnder(w.terrain.worst) }

func (w *world) graceUnder(l load) time.Duration {
	return 500*time.Millisecond + 2*w.terrain.crossing(l)
}

// trip is about the longest round trip on one link.
func (w *world) trip() time.Duration { return 2 * w.terrain.oneWay(w.terrain.worst) }

// troubled reports whether the troubles that matter excuse anything in a period.
// Silences that follow closely on each other count as one.
func (w *world) troubled(p period, matters func(*trouble) bool) bool {
	var silences []period
	for _, t := range w.troubles {
		switch {
		case t.from > p.to || !t.silent && t.to < p.from || !matters(t):
		case !t.silent:
			return true
		default:
			silences = append(silences, t.period)
		}
	}
	slices.SortFunc(silences, func(a, b period) int { return int(a.from - b.from) })
	trip, run := w.trip(), period{-open, -open}
	for _, s := range silences {
		if s.from > run.to+trip+holdSlack {
			run = s
		}
		if run.to = max(run.to, s.to); run.overlaps(p) && run.to-run.from+trip >= holdFor-holdSlack {
			return true
		}
	}
	return false
}

// troubledBetween reports whether a node or link on some way between two nodes
// was in trouble in a period. Only links that were up then make a way.
func (w *world) troubledBetween(a, b int, p period, anyLane bool) bool {
	var g mesh
	var between set
	return w.troubled(p, func(t *trouble) bool {
		if t.aside && !anyLane {
			return false
		}
		if g == nil {
			g = w.mesh(func(a, b int) bool { return w.links[a][b].overlap(p) || w.links[b][a].overlap(p) })
			between = g.between(a, b)
		}
		return between.has(t.a) && between.has(t.b) && (t.a == t.b || g[t.a].has(t.b))
	})
}

// linkedAt reports whether both ends had a link at t.
func (h *history) linkedAt(a, b int, t time.Duration) bool {
	at := period{t + 1, t + 1}
	return h.links[a][b].overlap(at) && h.links[b][a].overlap(at)
}

// wayAt reports whether, at t, two nodes had had the time to make a link.
func (h *history) wayAt(a, b int, t time.Duration) bool {
	var lost time.Duration
	for _, p := range h.ways[a][b] {
		if p.from+min(minRedial+p.from-lost, maxRedial) <= t && t < p.to {
			return true
		}
		lost = p.to
	}
	return false
}

// joinedThroughout reports whether joined holds of the usable edges all through a
// period. A node that is shutting down is no way for others. For its own traffic,
// source has the links that it had when it began to.
func (w *world) joinedThroughout(source *life, p period, joined func(mesh) bool) bool {
	for _, t := range append([]time.Duration{p.from}, w.breaks...) {
		if t < p.from || t > p.to {
			continue
		}
		var staying set
		for _, n := range w.nodes {
			if slices.ContainsFunc(n.lives, func(l *life) bool { return l.began <= t && t < l.leftAt }) {
				staying = staying.with(n.Index)
			}
		}
		from := source.node.Index
		usable := w.mesh(func(a, b int) bool {
			if other := a + b - from; (a == from || b == from) && t >= source.leftAt {
				return staying.has(other) && w.linkedAt(a, b, source.leftAt-1)
			}
			return staying.has(a) && staying.has(b) && (w.linkedAt(a, b, t) || w.wayAt(a, b, t))
		})
		if t < source.began || !joined(usable) {
			return false
		}
	}
	return true
}
