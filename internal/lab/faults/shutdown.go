package faults

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
)

const (
	// patientDeadline is that of a Shutdown that is given the time that it needs.
	patientDeadline = 15 * time.Second
	// moveOffFor is how long a link that is to close waits for routes to leave it,
	// beside some round trips.
	moveOffFor = 3 * time.Second
)

// leave shuts a node down and restarts it, as a deploy does, and then calls next.
func (w *world) leave(n *node, down time.Duration, rng *rand.Rand, next func()) {
	if !n.staying() {
		next()
		return
	}
	w.shutDown(n.life, pick(rng, time.Second, 5*time.Second, patientDeadline, patientDeadline), func(closed bool) {
		if !closed || down == Forever {
			next()
			return
		}
		w.hold(min(down, w.left()), func() {
			n.Moved = chance(rng, 30)
			w.start(n)
			next()
		})
	})
}

// roll restarts nodes one after another, for as long as the step lasts.
func (w *world) roll(s Step, rng *rand.Rand) {
	order, rest := rng.Perm(len(w.nodes)), pick(rng, 0, 500*time.Millisecond, 2*time.Second)
	var next func()
	next = func() {
		if len(order) > 0 && w.now() <= s.At+s.For {
			n := w.nodes[order[0]]
			order = order[1:]
			w.leave(n, between(rng, 0, 500*time.Millisecond), rng, func() { w.hold(rest, next) })
		}
	}
	next()
}

// hold is sim.After for what the storm cannot end without.
func (w *world) hold(d time.Duration, f func()) {
	w.unfinished++
	w.sim.After(d, func() {
		w.unfinished--
		f()
	})
}

// shutDown does as Node.Shutdown does. It tells done whether it closed the node,
// which it has not if the node crashed first.
func (w *world) shutDown(l *life, deadline time.Duration, done func(closed bool)) {
	n, end := l.node, w.now()+deadline
	var poll func()
	poll = func() {
		switch {
		case !l.alive():
			done(false)
			return
		case n.Paused():
			w.hold(tick, poll)
			return
		case !l.leaving():
			w.logf("%v begins to shut down", l)
			l.leftAt, l.unsent, l.wait.idle = w.now(), nil, 0
			w.survey()
			n.Drain()
		}
		drained, err := n.Engine.Drained()
		if w.plant.drained != nil {
			drained, err = w.plant.drained(l, drained, err)
		}
		if !drained && w.now() < end {
			w.hold(min(2*time.Millisecond+(w.now()-l.leftAt)/8, tick), poll)
			return
		}
		if !drained {
			err = context.DeadlineExceeded
		}
		w.logf("%v's Shutdown returns %v", l, err)
		if l.handedOn = err == nil; l.handedOn {
			w.Shutdowns++
			w.checkHandedOn(l)
		} else if drained && w.lastOut(l) {
			w.fail(NoNeedlessStall, "%v's Shutdown fails with %q, though its peers had everything and left", l, err)
		}
		l.closed = true
		n.Close()
		w.kill(n)
		done(true)
	}
	poll()
}

// checkHandedOn judges a Shutdown that is about to return nil.
func (w *world) checkHandedOn(l *life) {
	var owed, absent []*life
	call := period{l.leftAt - w.grace(), w.now()}
	for i, met := range l.met {
		peer, self := w.nodes[i], l.node.Index
		last := peer.lives[len(peer.lives)-1]
		switch {
		case met == nil || !mutual(l.node, peer):
		case !peer.Up() || !w.open(l.node, peer) || peer.Paused():
			// One that said goodbye has no subscriber left to lose anything.
			if !met.closed && !last.closed {
				absent = append(absent, met)
			}
		case met == last && last.began < l.leftAt && w.linkedAt(self, i, l.leftAt-1) &&
			!w.troubled(call, func(t *trouble) bool { return t.touches(self, i) }):
			owed = append(owed, last)
		}
	}
	for _, origin := range w.senders {
		for seq := uint64(1); seq <= uint64(len(origin.sent)); seq++ {
			if got := l.receipt(origin, seq); origin == l || got.delivered && got.deliveredAt < l.leftAt {
				w.checkHolders(l, origin, seq, owed, absent)
			}
		}
	}
}

// has reports whether the life may have had the message, or been told of its loss.
func (l *life) has(origin *life, seq uint64) bool {
	return l.receipt(origin, seq).arrived || l.heard(origin, seq)
}

func (w *world) checkHolders(l, origin *life, seq uint64, owed, absent []*life) {
	const lost = "%v's Shutdown returns nil, though #%d of %v "
	lacks := func(peer *life) bool { return !peer.has(origin, seq) }
	if origin == l && !w.anyOther(l, func(other *life) bool { return other.receipt(l, seq).arrived }) {
		w.fail(HandsOn, lost+"never reached another node", l, seq, origin)
	}
	if i := slices.IndexFunc(owed, lacks); i >= 0 && w.retains(l, origin, seq) {
		w.fail(HandsOn, lost+"has not reached its linked peer %v", l, seq, origin, owed[i])
	}
	// A node that had it during the call will do, whatever became of it afterwards.
	keeps := func(other *life) bool {
		got := other.receipt(origin, seq)
		return got.arrived && other.leftAt >= max(got.arrivedAt, l.leftAt)
	}
	// The node may not know of a restart, so the peer's later lives must lack it too.
	allLack := func(met *life) bool {
		return !slices.ContainsFunc(met.node.lives[met.number:], func(later *life) bool { return !lacks(later) })
	}
	if i := slices.IndexFunc(absent, allLack); i >= 0 && !w.anyOther(l, keeps) && w.retains(l, origin, seq) {
		w.fail(HandsOn, lost+"is with no node that stays, and its absent peer %v lacks it", l, seq, origin, absent[i])
	}
}

func (w *world) anyOther(l *life, is func(*life) bool) bool {
	return slices.ContainsFunc(w.nodes, func(n *node) bool {
		return slices.ContainsFunc(n.lives, func(other *life) bool { return other != l && is(other) })
	})
}

// checkShutdownWait counts a tick against a Shutdown that has nothing to wait for.
func (w *world) checkShutdownWait(l *life, h holdup) {
	links := l.node.links()
	if len(links) > 0 && (h.working || len(h.troubles) > 0 || w.sim.Queued() > 0) {
		return
	}
	if !slices.ContainsFunc(links, func(i int) bool { return w.nodes[i].staying() }) && !w.lastOut(l) {
		return
	}
	limit := w.slack()
	if slices.ContainsFunc(w.links[l.node.Index], func(ps periods) bool { return ps.overlap(period{l.leftAt, w.now()}) }) {
		limit += moveOffFor + 12*w.trip()
	}
	if l.wait.idle += tick; l.wait.idle > limit {
		w.fail(NoNeedlessStall, "%v's Shutdown has waited for %v with nothing to wait for", l, l.wait.idle)
	}
}

// lastOut reports whether all of a life's peers had everything that it has, and
// have then let it know that they are leaving or have dropped it. No node further
// away may lack anything either.
func (w *world) lastOut(l *life) bool {
	n := l.node
	for _, peer := range w.nodes {
		last := peer.lives[len(peer.lives)-1]
		if !n.lists(peer.Index) {
			if last != l && !w.hasAll(last, l) {
				return false
			}
			continue
		}
		since := period{last.leftAt - w.grace(), w.now()}
		dropped := !peer.lists(n.Index) && errors.Is(l.parted[peer.Index], proto.ErrNotListed)
		left := last.leaving() && (last.alive() || last.handedOn) && mutual(n, peer) &&
			w.wayAt(n.Index, peer.Index, min(last.leftAt, l.leftAt)-1) &&
			!w.troubled(since, func(t *trouble) bool { return t.touches(n.Index, peer.Index) })
		if !dropped && !left || !w.hasAll(last, l) {
			return false
		}
	}
	return slices.ContainsFunc(l.met, func(met *life) bool { return met != nil })
}

// hasAll reports whether one life has been given all that another may hold.
func (w *world) hasAll(peer, l *life) bool {
	for i, book := range l.ledgers {
		for j, got := range book.receipts {
			if theirs := peer.receipt(w.senders[i], uint64(j+1)); got.arrived && !theirs.delivered {
				return false
			}
		}
	}
	return true
}

// stopAll ends a run by shutting down every node that is up.
func (w *world) stopAll() {
	if w.Ending == "" {
		return
	}
	order := w.rng.Perm(len(w.nodes))
	var next func(bool)
	next = func(bool) {
		for len(order) > 0 {
			n := w.nodes[order[0]]
			if order = order[1:]; n.Up() {
				if w.shutDown(n.life, patientDeadline, next); w.Ending == InTurn {
					return
				}
			}
		}
	}
	next(true)
	w.sim.RunUntil(time.Hour, func() bool { return w.unfinished == 0 || w.Violation != nil })
}
