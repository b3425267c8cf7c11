package rumor

import (
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// A link that is pruned changes every tree that ran over it, at every node beyond. When a hub
// sheds its links one by one, each of those changes would cost a frame a link. So while
// links drain, news of a route that still serves is paced: a link takes a few frames of it at
// once, and then one batch after each pause. At other times such news means a failure.

// burstFrames is how many of them leave with no pause.
const burstFrames = 6

// A pacer spaces one link's frames of such news.
type pacer struct {
	restedAt proto.Time // when it will have a whole burst again
	dueAt    proto.Time // when the waiting news leaves; 0 if there is none
}

// tellSoon sends the origin's report now, or with the link's next batch.
func (b *Broadcast) tellSoon(now proto.Time, o *origin, l *link) {
	if !b.overlay.Routes.Moving() {
		b.tell(o, l)
		return
	}
	o.at(l).dirty = true
	b.note(o, l)
	p := &l.pacer
	if l.urgent || p.dueAt != 0 {
		return
	}
	pause := timers.Reshape(b.overlay.Pace(len(b.origins)))
	p.restedAt = max(p.restedAt, now) + pause
	if at := p.restedAt - burstFrames*pause; at > now {
		p.dueAt, b.batchAt = at, min(b.batchAt, at)
	} else {
		b.flush(l)
	}
}

// sendBatches sends the news that has waited out its pause.
func (b *Broadcast) sendBatches(now proto.Time) {
	b.batchAt = proto.Never
	for l := range b.links.All() {
		switch p := &l.pacer; {
		case p.dueAt > now:
			b.batchAt = min(b.batchAt, p.dueAt)
		case p.dueAt != 0:
			p.dueAt = 0
			b.flush(l)
		}
	}
}
