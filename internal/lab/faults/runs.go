package faults

import "github.com/earshot-go/earshot/rumor"

// A run is the latest life of one node that a reader has heard.
type run struct {
	mentioned int   // its number, if gaps count too
	life      *life // the latest of which it has had a message, or nil
	seq       uint64
}

// checkRun holds a delivery to the order of its node's lives.
func (w *world) checkRun(r *reader, origin *life, d rumor.Delivery) {
	if len(origin.node.lives) == 1 && !d.Superseded {
		return
	}
	latest := r.runs[origin.node]
	switch late := latest.life != nil && latest.life.number > origin.number; {
	case d.GapFrom > 0:
	case late && !d.Superseded:
		w.fail(RunsInOrder, "%v gets #%d of %v after a message of %v, and is not told so", r, d.Seq, origin, latest.life)
	case d.Superseded && latest.mentioned <= origin.number:
		w.fail(RunsInOrder, "%v is told that #%d of %v is superseded, and has heard no later run", r, d.Seq, origin)
	case late:
		w.Superseded++
		if holder := w.knewInTime(r, origin, d.Seq, latest); holder != nil {
			w.fail(RunsInOrder, "%v gets #%d of %v after #%d of %v, though %v held it in time",
				r, d.Seq, origin, latest.seq, latest.life, holder)
		}
	case latest.life != origin:
		latest.life, latest.seq = origin, d.Seq
	}
	if latest.mentioned = max(latest.mentioned, origin.number); r.runs == nil {
		r.runs = map[*node]run{}
	}
	r.runs[origin.node] = latest
}

// knewInTime returns the reader's node, or a peer linked to it, if that held an
// old message early enough for it to go ahead of the later run.
func (w *world) knewInTime(r *reader, origin *life, seq uint64, later run) *life {
	l, first := r.life, *r.life.receipt(later.life, later.seq)
	if l.node == origin.node || !first.delivered {
		return nil
	}
	if got := l.receipt(origin, seq); got.delivered && got.deliveredAt < max(first.deliveredAt, r.when) {
		return l
	}
	// A later reader starts with what its node has, so peers count as of when the node took the later run.
	at := first.deliveredAt
	for _, peer := range w.nodes {
		// The peer that brought the later run could have spoken first. Any other
		// needs the time to be heard.
		by := at - w.grace()
		if peer.Index == first.from {
			by = first.arrivedAt - 1
		}
		linked := w.linkedAt(l.node.Index, peer.Index, by) && w.linkedAt(l.node.Index, peer.Index, at)
		if !linked || w.troubled(period{by, at}, func(t *trouble) bool { return t.touches(l.node.Index, peer.Index) }) {
			continue
		}
		for _, holder := range peer.lives {
			got := holder.receipt(origin, seq)
			if got.delivered && got.deliveredAt < at-w.grace() && holder.leftAt > at && w.retains(holder, origin, seq) {
				return holder
			}
		}
	}
	return nil
}
