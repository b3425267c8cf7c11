package overlay

import (
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// A link is lossy if it keeps losing far more packets than its node's other links. An idle
// link sends few, so the evidence is gathered over half a minute.
const (
	lossSpans = 6
	// It must have lost minLost packets, and one in lossShare of those sent, spread over
	// minLossySpans. A single outage is thus not enough.
	minLost       = 4
	lossShare     = 25
	minLossySpans = 3
	// It must also have lost this many times the mean of the others.
	lossFactor = 6
	// minBlame is how many peers must have found a node's links lossy for it to believe them.
	minBlame = 2
)

// losses are a link's packets in each of the latest spans.
type losses struct {
	counts [lossSpans]packetCount // the latest first
	total  packetCount
	lossy  bool
}

type packetCount struct{ sent, lost uint64 }

// penalty returns what is added to the link's round trip.
func (o *Overlay) penalty(l *Link) time.Duration {
	if l.lossy || o.lossy {
		return timers.LostPacket
	}
	return 0
}

// sum returns the packets of all the spans, and how many of those had a loss.
func (l *losses) sum() (all packetCount, lossy int) {
	for _, c := range l.counts {
		if all.sent, all.lost = all.sent+c.sent, all.lost+c.lost; c.lost > 0 {
			lossy++
		}
	}
	return all, lossy
}

// checkLosses ends a span, and decides which links are lossy. The losses of a link that is
// busy are of its own making, and do not count.
func (o *Overlay) checkLosses(now proto.Time) {
	if now < o.lossesAt {
		return
	}
	o.lossesAt = now + timers.DelaySpan
	var everywhere uint64
	for l := range o.links {
		sent, lost := o.meters.Losses(l.ID)
		// A packet that was only late is taken off the count again.
		latest := packetCount{sent - l.total.sent, lost - min(lost, l.total.lost)}
		if l.total = (packetCount{sent, lost}); latest.sent > busyBytes/movingBytes {
			latest = packetCount{}
		}
		copy(l.counts[1:], l.counts[:])
		l.counts[0] = latest
		all, _ := l.sum()
		everywhere += all.lost
	}
	blamed := 0
	for l := range o.links {
		all, spans := l.sum()
		if all.lost > 0 && o.near(l.held) && l.theirs.Delay >= milliseconds(timers.LostPacket) {
			blamed++
		}
		others := max(uint64(len(o.byID))-1, 1)
		weight := all.lost
		if l.lossy {
			weight *= 2 // so that a link at the border does not keep changing its price
		}
		stands := weight*others > lossFactor*(everywhere-all.lost) && weight*lossShare >= all.sent
		l.lossy = stands && (l.lossy && spans > 1 || all.lost >= minLost && spans >= minLossySpans)
	}
	// A node whose links all lose packets has none that stands out. It learns from its peers
	// that the fault is its own, and then prices its new links too.
	o.lossy = blamed >= minBlame && 2*blamed > len(o.byID)
}
