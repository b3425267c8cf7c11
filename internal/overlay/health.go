package overlay

import (
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// movingBytes between two readings are more than heartbeats: about one packet.
const movingBytes = 1000

// Meters are what the transport measures on each link.
type Meters interface {
	// RTT returns a link's smoothed round-trip time.
	RTT(id string) time.Duration
	// LatestRTT returns its latest sample.
	LatestRTT(id string) time.Duration
	// Traffic returns the bytes of a link's packets so far.
	Traffic(id string) (sent, received uint64)
	// Losses returns how many packets it has sent, and how many of those were lost.
	Losses(id string) (sent, lost uint64)
}

// health is what is known of whether a link works. Life is judged by frames and not by
// packets, so a peer whose process hangs behind a live connection is found too.
type health struct {
	// HeardAt and SentAt are when a frame last came and left. The engine keeps them.
	HeardAt, SentAt proto.Time

	probedAt       proto.Time // 0 if no probe is out
	sent, received uint64     // bytes of packets, at the last reading
	loaded         bool       // data has left or come, and no packet has answered it
	movedAt        proto.Time // when one last did
	silence
}

// Watch starts to follow the health of a new link.
func (o *Overlay) Watch(now proto.Time, l *Link) {
	l.HeardAt, l.SentAt, l.packetAt = now, now, now
	l.sent, l.received = o.meters.Traffic(l.ID)
	l.upAt, o.awakeAt = now, min(o.awakeAt, now)
	l.sample(now, o.meters.LatestRTT(l.ID), l.sent+l.received)
	if o.confirmed {
		o.reprice(now)
	}
}

// RTT returns the link's smoothed round-trip time.
func (o *Overlay) RTT(l *Link) time.Duration { return o.meters.RTT(l.ID) }

// OnlyDelayed reports whether a new link's handshake, which took that long, was held up by
// nothing but the path. On a host that is short of CPU it takes longer than its round trips
// explain, and those differ widely.
func (o *Overlay) OnlyDelayed(l *Link, took time.Duration) bool {
	rtt := o.RTT(l)
	return took <= timers.Unhindered(rtt) && (o.meters.LatestRTT(l.ID)-rtt).Abs() <= rtt/8
}

// MovedAt returns when the link was last seen to carry more than heartbeats. That tells
// a thin link with a large frame on its way from one that has stopped.
func (o *Overlay) MovedAt(now proto.Time, l *Link) proto.Time {
	sent, received := o.meters.Traffic(l.ID)
	l.loaded = l.loaded || sent-l.sent+received-l.received >= movingBytes
	if l.loaded && received > l.received {
		l.loaded, l.movedAt = false, now
	}
	if received > l.received {
		l.notePackets(now)
	}
	l.sent, l.received = sent, received
	return l.movedAt
}

// Check reads the meters of every link. Paused is a time for which this node itself has
// not run, which is not held against its peers.
func (o *Overlay) Check(now proto.Time, paused time.Duration) {
	var lag, nearRTT time.Duration
	near := 0
	if paused > 0 {
		o.awakeAt = now
	}
	for l := range o.links {
		o.MovedAt(now, l)
		o.CountSent(l)
		l.noteAcknowledged(o.checkedAt)
		if l.HeardAt = min(now, l.HeardAt+paused); l.HeardAt > l.probedAt {
			l.probedAt = 0
		}
		l.sample(now, o.meters.LatestRTT(l.ID), l.sent+l.received)
		lag += max(o.meters.RTT(l.ID)-l.recent().least, 0)
		if o.forgive(now, l); !l.Far() {
			nearRTT, near = nearRTT+l.held, near+1
		}
	}
	o.checkedAt = now
	o.lag, o.nearRTT = lag/time.Duration(max(len(o.byID), 1)), nearRTT/time.Duration(max(near, 1))
	o.measureNoise()
	o.checkLosses(now)
	o.reprice(now)
}

// AwakeSince returns when the node first had a link, or last woke from a pause.
func (o *Overlay) AwakeSince(now proto.Time) proto.Time { return min(o.awakeAt, now) }

// Lag returns how long packets have lately spent in queues, on a round trip. It is next
// to nothing unless the network or the hosts are overloaded.
func (o *Overlay) Lag() time.Duration { return o.lag }

// Pace returns the least time between two batches of news about a table of nodes.
func (o *Overlay) Pace(nodes int) time.Duration { return timers.Pace(nodes, o.lag) }

// Probe notes that the link has to answer at once, as its peer may have restarted. It
// reports false if that has been noted already.
func (l *Link) Probe(now proto.Time) bool {
	fresh := l.probedAt == 0
	if fresh {
		l.probedAt = now
	}
	return fresh
}

// SilentFor returns how long the link has brought no frame and moved no data.
func (l *Link) SilentFor(now proto.Time) time.Duration { return now - max(l.HeardAt, l.movedAt) }

// still is the meters of a machine that runs with no engine.
type still struct{}

func (still) RTT(string) time.Duration               { return 0 }
func (still) LatestRTT(string) time.Duration         { return 0 }
func (still) Losses(string) (sent, lost uint64)      { return 0, 0 }
func (still) Traffic(string) (sent, received uint64) { return 0, 0 }
