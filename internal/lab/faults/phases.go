package faults

import (
	"errors"
	"fmt"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/proto"
)

const (
	// recoveryBudget is how long after the storm everything owed must be there.
	// It covers a link that times out, the longest wait before a redial, and a
	// fetch that has to be repeated.
	recoveryBudget = 20 * time.Second
	// calmBudget is how long after that a calm must begin. In a calm no link
	// opens or closes, and only heartbeats are sent.
	calmBudget = 40 * time.Second
	calmFor    = 10 * time.Second
	// maxDialRate bounds, in a calm, the dials a second to a peer that is out of reach.
	maxDialRate = 3
	// workBudget is what new work may take on a calm cluster, beside its hops.
	workBudget = 5 * time.Second
	// patience is how long a call that cannot end has to get what it can.
	patience = 6 * time.Second

	// maxCongestion is how long busy links may add to any of these.
	maxCongestion = 5 * time.Minute

	glance = 250 * time.Millisecond
)

func (w *world) storm() {
	for w.Violation == nil && (w.now() <= w.Storm || w.unfinished > 0) {
		w.run(glance)
		w.checkBounds()
	}
}

// await runs until none of the checks finds anything amiss, and fails the run if
// that takes more than the budget.
func (w *world) await(budget time.Duration, checks ...func() string) {
	end, limit := w.idle()+budget, w.now()+budget+maxCongestion
	for ; w.Violation == nil; w.run(glance) {
		amiss := ""
		for i := 0; i < len(checks) && amiss == ""; i++ {
			amiss = checks[i]()
		}
		if amiss == "" {
			return
		}
		if w.idle() >= end || w.now() >= limit {
			w.fail(Converges, "after %v, %s", budget, amiss)
		}
	}
}

func (w *world) converge() {
	start := w.idle()
	w.await(recoveryBudget, w.wrongStatus, w.overdueCall, w.overdueRequest, w.overdueMessage)
	w.Recovery = w.idle() - start
	w.endCalls()
}

func (w *world) calmDown() {
	start, congested := w.now(), w.congested
	w.busyAt = start
	clear(w.dials)
	for w.Violation == nil && w.now() < w.busyAt+calmFor {
		if w.busyAt > start+calmBudget+min(w.congested-congested, maxCongestion) {
			w.fail(Calms, "after %v, node %s", calmBudget, w.describe(w.busyWith))
		}
		w.run(w.busyAt + calmFor - w.now())
	}
	for a := range w.nodes {
		for b := range w.nodes {
			if dials := w.dials[[2]int{a, b}]; dials > maxDialRate*int(calmFor/time.Second) {
				w.fail(Calms, "node %d dialled %d %d times in %v", a, b, dials, calmFor)
			}
		}
	}
	w.await(0, w.wrongStatus, w.overdueMessage)
	w.checkBounds()
	for _, n := range w.nodes {
		if n.Up() {
			w.checkRetention(n)
		}
		for _, peer := range n.Peers() {
			if w.owed(n, w.nodes[peer]) && !n.linked[peer] {
				w.Relayed++
			}
		}
	}
}

// workAgain shows that the calm is that of a cluster that works.
func (w *world) workAgain() {
	for _, n := range w.nodes {
		if n.Up() {
			w.lastCalls(n)
			w.send(n.life, 0, 0)
		}
	}
	hops := 10*len(w.nodes) + 40
	w.await(workBudget+time.Duration(hops)*w.terrain.longest, w.overdueCall, w.overdueMessage)
	w.endCalls()
}

// wrongStatus describes a peer that a node has the wrong idea of, if any.
func (w *world) wrongStatus() string {
	for _, n := range w.nodes {
		for _, i := range n.Peers() {
			if !n.Up() {
				break
			}
			peer := w.nodes[i]
			s, right := n.Engine.Status(peer.Key), true
			switch {
			case w.owed(n, peer):
				right = s.Usable()
			case !peer.Up():
				right = !s.Usable() && s.Down
			case w.visits(n, peer):
				right = s.State == engine.OneSided && s.Via != "" || s.State == engine.Linked && errors.Is(s.Err, proto.ErrGuest)
			case !mutual(n, peer):
				right = s.State == engine.OneSided || !s.Usable() && (peer.DialOnly || !w.open(n, peer))
			}
			if !right || n.linked[i] != peer.linked[n.Index] {
				return fmt.Sprintf("node %d takes %d (up %t, mutual %t, linkable %t) for %+v",
					n.Index, i, peer.Up(), mutual(n, peer), w.linkable(n, peer), s)
			}
		}
	}
	return ""
}

func (w *world) checkBounds() {
	for _, n := range w.nodes {
		if n.Up() {
			w.checkRoundsKept(n)
			if plan := n.Engine.Plan(); plan.Routes >= len(w.nodes) {
				w.fail(Bounded, "node %d has %d routes among %d nodes", n.Index, plan.Routes, len(w.nodes))
			}
		}
	}
}
