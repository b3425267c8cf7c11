package faults

import (
	"slices"
	"time"

	"github.com/earshot-go/earshot/rumor"
)

const (
	// goneAfter is how long, beyond the retention, the last message of an origin
	// that is gone earns a new subscription a gap.
	goneAfter = 10 * time.Minute
	// goneSlack covers the time on links, which ages leave out, and the time that
	// it takes to notice that an origin has gone.
	goneSlack = time.Minute
)

func (w *world) checkGap(r *reader, origin *life, d rumor.Delivery) {
	w.Gaps++
	// The latest message has had the least time to meet an excuse.
	seq := d.Seq
	for seq >= d.GapFrom && origin.sent[seq-1].topic != r.topic {
		seq--
	}
	if seq < d.GapFrom {
		w.fail(TrueGaps, "%v has a gap for #%d-%d of %v, none of which is on its topic", r, d.GapFrom, d.Seq, origin)
		return
	}
	switch m := origin.sent[seq-1]; {
	case m.at > r.at && !w.gapExcused(r, origin, seq):
		w.fail(NoNeedlessGap, "%v has a gap for #%d-%d of %v, and nothing between them has failed since #%d was sent at %v",
			r, d.GapFrom, d.Seq, origin, seq, m.when)
	case !slices.ContainsFunc(w.nodes, func(n *node) bool { return w.mayExpire(n, m) }):
		w.fail(TrueGaps, "%v has a gap at #%d of %v, though every node retains everything", r, seq, origin)
	case w.longGone(origin, r.when):
		w.fail(TrueGaps, "%v has a gap for %v, which was long gone when it subscribed", r, origin)
	}
}

func (w *world) mayExpire(n *node, m message) bool {
	return w.sentBytes > n.retainBytes() || w.now()-m.when+w.jumpedSince(m.when) >= n.retainFor()
}

func (w *world) longGone(origin *life, at time.Duration) bool {
	age := at - origin.sent[len(origin.sent)-1].when
	return !origin.alive() && origin.leftAt+goneSlack < at &&
		!slices.ContainsFunc(w.nodes, func(n *node) bool { return age < n.retainFor()+goneAfter+goneSlack })
}

// gapExcused reports whether a subscription that was open may miss a message.
func (w *world) gapExcused(r *reader, origin *life, seq uint64) bool {
	l := r.life
	switch {
	case r.lapsed:
		return true
	case l == origin || l.receipt(origin, seq).delivered:
		return false // its node had the message
	case l.leaving():
		return true
	}
	from, to := origin.node.Index, l.node.Index
	due := period{origin.sent[seq-1].when - w.grace(), w.now()}
	// A node's earlier run reaches it only by way of others.
	return from == to || l.began > due.from || w.troubledBetween(from, to, due, false) ||
		!w.joinedThroughout(origin, due, func(g mesh) bool { return g.joins(from, to) })
}
