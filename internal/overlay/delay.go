package overlay

import (
	"math"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// A link is far if its round trip is several times the scale, which is the least round
// trip in this part of the network. So where all paths are alike, however slow, no link is
// far and routes count hops.

const (
	farFactor = 3
	// slowHop is the round trip from which a hop fewer is worth another link.
	slowHop = 10 * time.Millisecond
	// busyBytes in one span are enough for a link to have filled a queue by itself.
	busyBytes = 256 << 10
)

// A roundTrip is a link's delay, as measured. Queues only ever add to a round trip, so the
// least of recent samples is the path's own.
type roundTrip struct {
	spans   [3]span // the latest first
	spanEnd proto.Time
	traffic uint64 // the link's bytes when the latest span began
	upAt    proto.Time

	held    time.Duration // changes only when the path clearly has
	trusted bool          // held is more than the noise of a busy start
	delay   uint16        // held, in milliseconds, if the link is far
}

// A span sums up the samples of a few seconds.
type span struct {
	least, sum time.Duration
	count      int64
	busy       bool
}

func (s *span) add(other span) {
	if s.count == 0 || other.count > 0 && other.least < s.least {
		s.least = other.least
	}
	s.sum, s.count, s.busy = s.sum+other.sum, s.count+other.count, s.busy || other.busy
}

// spread returns how far the mean is above the least.
func (s span) spread() time.Duration { return s.sum/time.Duration(max(s.count, 1)) - s.least }

// recent sums up all the spans.
func (r *roundTrip) recent() (all span) {
	for _, s := range r.spans {
		all.add(s)
	}
	return all
}

// sample takes in the link's latest round trip. A lower delay is believed at once. A higher
// one must have lasted, stand well clear of the noise, and not be the link's own queue.
func (r *roundTrip) sample(now proto.Time, rtt time.Duration, traffic uint64) {
	if now >= r.spanEnd {
		r.spans[0].busy = traffic-r.traffic >= busyBytes
		if all := r.recent(); !all.busy && all.least > r.held+r.held/5+2*all.spread() {
			r.held = all.least
		}
		copy(r.spans[1:], r.spans[:])
		r.spans[0], r.spanEnd, r.traffic = span{}, now+timers.DelaySpan, traffic
	}
	margin := r.held / 5
	if now-r.upAt >= timers.DelaySpan { // by then it is near the least, and a lucky sample is no news
		margin += min(r.recent().spread(), r.held/3)
	}
	if r.held == 0 || rtt < r.held-margin || !r.trusted && rtt < r.held {
		r.held = rtt
	}
	r.spans[0].add(span{least: rtt, sum: rtt, count: 1})
	if !r.trusted && now-r.upAt >= timers.DelayTrusted {
		// A lone late packet among a new link's few samples is not to count against it.
		latest := r.spans[0]
		r.trusted = latest.count > 1 && rtt <= r.held+r.held/2 && latest.spread() <= r.held
	}
}

func milliseconds(d time.Duration) uint16 {
	return uint16(min(max((d+time.Millisecond/2)/time.Millisecond, 1), math.MaxUint16/2))
}

// hearsay returns what a peer's scale counts for. It is a little more, so that one whose
// source has gone does not circulate for ever.
func hearsay(scale uint16) uint16 {
	scale = min(scale, math.MaxUint16/2)
	return scale + scale/4 + 1
}

// near reports whether a round trip is one within a region, by the present scale.
func (o *Overlay) near(rtt time.Duration) bool {
	return int(milliseconds(rtt)) <= farFactor*int(o.scale)
}

// reprice works out the scale, and which links are far.
func (o *Overlay) reprice(now proto.Time) {
	o.scale = 0
	lower := func(scale uint16) {
		if o.scale == 0 || scale < o.scale {
			o.scale = scale
		}
	}
	for l := range o.links {
		if l.trusted {
			lower(milliseconds(l.held))
		}
		if l.theirs.Scale > 0 {
			lower(hearsay(l.theirs.Scale))
		}
	}
	if told, scale := int(o.toldScale), int(o.scale); 3*scale <= 2*told || 2*scale >= 3*told {
		o.toldScale = o.scale
	}
	// Once both ends of one link have found it far, the network has regions. To price all
	// the links at once then changes the routes less often.
	for l := range o.links {
		o.confirmed = o.confirmed || l.delay > 0 && l.theirs.Delay > 0
	}
	far, farGuests := 0, false
	for l := range o.links {
		was := l.Toll()
		l.trusted = l.trusted || o.confirmed
		switch rtt := l.held + o.penalty(l); {
		case !l.trusted || o.near(rtt):
			l.delay = 0
		case milliseconds(rtt) < l.delay || o.clear(rtt) || l.delay == 0 && l.theirs.Delay > 0:
			l.delay = milliseconds(rtt)
		}
		if o.changed(now, l, was); l.Far() && l.Guest {
			farGuests = true
		} else if l.Far() {
			far++
		}
	}
	if !o.uneven {
		o.unevenAt = now
	}
	o.farLinks, o.uneven = far, far > 0 || o.Inland
	o.Routes.uneven, o.confirmed = o.uneven, o.confirmed && (o.uneven || farGuests)
}

// changed reports a link whose toll is no longer what it was.
func (o *Overlay) changed(now proto.Time, l *Link, was Toll) {
	if l.Toll() != was {
		o.Repriced(now, l)
	}
}

// FarLinks returns how many links to peers join two regions or zones.
func (o *Overlay) FarLinks() int { return o.farLinks }

// Uneven reports whether the node has any, or has left them to others.
func (o *Overlay) Uneven() bool { return o.uneven }

// UnevenSince returns when that began.
func (o *Overlay) UnevenSince() proto.Time { return o.unevenAt }

// SlowHops reports whether all links are alike and slow, and not for want of CPU. It also
// returns the least of their round trips.
func (o *Overlay) SlowHops() (rtt time.Duration, slow bool) {
	rtt = proto.Never
	for l := range o.links {
		rtt = min(rtt, l.held)
	}
	return rtt, rtt >= slowHop && rtt < proto.Never && o.clear(rtt) && !o.uneven
}

// Scale returns the least round trip in this part of the network as peers are told it, in
// milliseconds, or 0 if it is not known yet.
func (o *Overlay) Scale() uint16 { return o.toldScale }

// Cost returns what a round trip by a way is expected to take.
func (o *Overlay) Cost(m Metric) time.Duration {
	return m.Delay() + time.Duration(max(m.Hops()-m.Crossings(), 0))*o.nearRTT
}
