package overlay

import (
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// When hosts are short of CPU, every round trip is mostly waiting, and a link that has had
// no lucky sample looks far or late. To route round it would only add work. What gives such
// a time away is that most of a node's links are slow at once.

// noiseFactor is how many times the noise a round trip must be, to be the path's own.
const noiseFactor = 4

// measureNoise notes how far the middle link's round trips have lately been above its
// least, beyond what jitter explains. A high figure fades over some seconds.
func (o *Overlay) measureNoise() {
	o.excess = o.excess[:0]
	for l := range o.links {
		if recent := l.recent(); l.theirs.Delay == 0 { // or its peer has seen through the noise
			o.excess = append(o.excess, max(recent.spread(), o.meters.RTT(l.ID)-recent.least)-recent.least/2)
		}
	}
	o.noise -= o.noise / 16
	switch slices.Sort(o.excess); {
	case len(o.excess) > 1:
		o.noise = max(o.noise, o.excess[(len(o.excess)-1)/2])
	case len(o.byID) > len(o.excess):
		o.noise = 0
	}
}

// clear reports whether a round trip stands clear of the noise.
func (o *Overlay) clear(rtt time.Duration) bool { return rtt > noiseFactor*o.noise }

// excuse reports whether a link that has not answered gets one more wait, because others
// are late too.
func (o *Overlay) excuse(now proto.Time, l *Link) bool {
	if now < l.excusedUntil {
		return false
	}
	late := 1
	for other := range o.links {
		if other != l && other.askedAt != 0 {
			late++
		}
	}
	if late == 1 || 4*late < len(o.byID) {
		return false
	}
	o.noise = max(o.noise, timers.Crowd)
	l.excusedUntil = now + 2*o.patience(l)
	return true
}
