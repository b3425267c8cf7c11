package faults

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/earshot-go/earshot/rumor"
)

func (w *world) checkDelivery(r *reader, d rumor.Delivery) {
	origin := w.origins[d.Incarnation]
	if origin == nil || origin.node.ID != d.Origin || d.Seq == 0 || d.Seq > uint64(len(origin.sent)) || d.GapFrom > d.Seq {
		w.fail(Exact, "%v gets #%d of %q, which was never sent", r, d.Seq, d.Origin)
		return
	}
	first := cmp.Or(d.GapFrom, d.Seq)
	if w.Log != nil || w.Trace != nil {
		w.logf("%v gets #%d-%d of %v, gap %t", r, first, d.Seq, origin, d.GapFrom > 0)
	}
	if first <= r.read(origin) {
		w.fail(InOrder, "%v gets #%d of %v after #%d", r, first, origin, r.read(origin))
	}
	if skipped := w.nextOwed(r, origin); skipped != 0 && skipped < first {
		w.fail(InOrder, "%v gets #%d of %v, and no word of #%d", r, first, origin, skipped)
	}
	r.last = append(r.last, make([]uint64, max(0, origin.index+1-len(r.last)))...)
	r.last[origin.index] = d.Seq
	if r.witness() {
		r.life.ledger(origin).idle = 0
	}
	w.checkRun(r, origin, d)
	if d.GapFrom > 0 {
		w.checkGap(r, origin, d)
		return
	}
	w.Messages++
	m := origin.sent[d.Seq-1]
	switch {
	case m.topic != r.topic || !bytes.Equal(m.payload, d.Payload):
		w.fail(Exact, "%v gets %.40q as #%d of %v, which is %.40q on %s", r, d.Payload, d.Seq, origin, m.payload, topics[m.topic])
	case r.newOnly && m.when < r.when-time.Duration(len(w.nodes))*w.trip()-time.Second && w.calmNetwork():
		w.fail(Exact, "%v gets #%d of %v, sent at %v", r, d.Seq, origin, m.when)
	}
	if l := r.life; r.witness() {
		got := l.receipt(origin, d.Seq)
		got.delivered, got.deliveredAt = true, w.now()
		for _, other := range l.readers {
			if other.topic == m.topic && other != r {
				other.queue(m.cost())
			}
		}
	}
}

// calmNetwork reports whether nothing has held a frame up on its way. Nodes share
// no clock, so only then can they know a message's age.
func (w *world) calmNetwork() bool {
	return w.congested == 0 &&
		!slices.ContainsFunc(w.Steps, func(s Step) bool { return s.Op == Stall || s.Op == Cut || s.Op == Partition || s.Op == Pause })
}

// nextOwed returns the first of an origin's messages that the reader must still
// get, or get a gap for; 0 if there is none.
func (w *world) nextOwed(r *reader, origin *life) uint64 {
	for seq := r.read(origin) + 1; seq <= origin.lastOn[r.topic]; seq++ {
		if m := origin.sent[seq-1]; m.topic == r.topic && w.owes(r, origin, m) {
			return seq
		}
	}
	return 0
}

// owes reports whether a reader is promised word of a message on its topic. Ages
// travel in place of clocks, so a message looks older by any jump of a clock that
// held it.
func (w *world) owes(r *reader, origin *life, m message) bool {
	switch {
	case r.newOnly && (m.at < r.at || m.when < r.when+w.jumpedSince(r.when)):
		return false
	case max(0, r.when-m.when)+w.jumpedSince(m.when) < goneAfter:
		return true
	}
	// It may seem to be from before the subscription, and long ago.
	return m.at > r.at && origin.alive() && w.component(origin.node, w.carries)[r.life.node.Index]
}

// overdueMessage describes a message that has not arrived, though it could have.
// The messages of an origin that is gone are owed as far as some node has word of them.
func (w *world) overdueMessage() string {
	done := make([]bool, len(w.nodes))
	for _, n := range w.nodes {
		if !n.Up() || done[n.Index] {
			continue
		}
		in := w.component(n, w.carries)
		var readers []*reader
		for _, member := range w.nodes {
			if in[member.Index] {
				done[member.Index], readers = true, append(readers, member.life.readers...)
				if len(member.life.unsent) > 0 {
					return fmt.Sprintf("node %d's Broadcast still waits", member.Index)
				}
			}
		}
		for _, origin := range w.senders {
			if amiss := w.overdueOf(origin, readers, in[origin.node.Index] && origin.alive()); amiss != "" {
				return amiss
			}
		}
	}
	return ""
}

func (w *world) overdueOf(origin *life, readers []*reader, present bool) string {
	reach := uint64(len(origin.sent))
	if !present {
		reach = 0
		for _, r := range readers {
			reach = max(reach, r.read(origin))
		}
	}
	for i := 0; i < len(readers) && reach > 0; i++ {
		if seq := w.nextOwed(readers[i], origin); seq != 0 && seq <= reach {
			return fmt.Sprintf("%v has no word of #%d of %v", readers[i], seq, origin)
		}
	}
	return ""
}

// checkRetention is for a calm: until then, what a peer awaits may stay longer.
func (w *world) checkRetention(n *node) {
	// The latest message may stay too, whatever its size.
	stats := n.Engine.Broadcast().Stats()
	if stats.Bytes > n.retainBytes()+w.largest+2*overhead {
		w.fail(Bounded, "node %d retains %d bytes, with a limit of %d", n.Index, stats.Bytes, n.retainBytes())
	}
	if stats.Origins > len(w.origins) {
		w.fail(Bounded, "node %d knows %d origins, of %d", n.Index, stats.Origins, len(w.origins))
	}
}
