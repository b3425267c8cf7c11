package overlay

import (
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// silence is what tells an outage that has passed from a peer that is dead.
type silence struct {
	// Beat is the time between heartbeats, at both ends. The engine keeps it.
	Beat time.Duration
	// Turns says that the peer may leave out a heartbeat when it has just acknowledged
	// one of ours. The engine keeps it.
	Turns bool

	ackedAt   proto.Time // until when such an acknowledgement stands in for a frame
	packetAt  proto.Time // the last reading that found new packets
	resumedAt proto.Time // the last that found the first after an outage

	outage    time.Duration // the latest between two frames
	outageEnd proto.Time

	probePatience time.Duration
}

// notePackets records that packets have come. A peer whose process hangs goes on
// acknowledging heartbeats, so a gap between packets is the network's doing.
func (s *silence) notePackets(now proto.Time) {
	if now-s.packetAt >= timers.Overdue(s.Beat) {
		s.resumedAt = now
	}
	s.packetAt = now
}

// noteAcknowledged lets packets that have come since a time stand in for one heartbeat.
func (l *Link) noteAcknowledged(since proto.Time) {
	if l.Turns && l.packetAt > since {
		l.ackedAt = min(since, l.HeardAt+l.Beat)
	}
}

// aliveAt returns when the peer last showed life. Packets that go on coming with no frame
// among them are from a process that hangs, and count for nothing.
func (l *Link) aliveAt() proto.Time {
	if l.packetAt > l.HeardAt+2*l.Beat+timers.LinkCheck(l.Beat) {
		return l.HeardAt
	}
	return max(l.HeardAt, l.ackedAt)
}

// Heard notes that a frame has come.
func (l *Link) Heard(now proto.Time) {
	if quiet := now - l.aliveAt(); quiet > l.Beat+timers.LinkCheck(l.Beat) {
		l.outage, l.outageEnd = quiet, now
	}
	l.HeardAt = now
}

// HeldUp returns how long the frames that are coming now may have waited in an outage.
func (l *Link) HeldUp(now proto.Time) time.Duration {
	if now-l.outageEnd > timers.Backlog {
		return 0
	}
	return l.outage
}

// Overdue reports whether the link has missed a heartbeat.
func (l *Link) Overdue(now proto.Time) bool {
	return now-max(l.aliveAt(), l.movedAt) >= timers.Overdue(l.Beat)
}

// Calm reports whether the link is quick, and has lately lost no packet. Half the heartbeats
// are then enough to measure it, and to tell an outage from a death.
func (o *Overlay) Calm(now proto.Time, l *Link) bool {
	all, _ := l.sum()
	_, lost := o.meters.Losses(l.ID)
	// A new link's delay is wanted soon, unless it is too short to be far.
	measured := l.trusted || l.held < time.Millisecond || now-l.upAt >= timers.DelayTrusted
	return all.lost == 0 && lost <= l.total.lost && measured && !l.suspect && o.RTT(l) < timers.LinkCheck(l.Beat)
}

// Dead reports whether the link is to be given up.
func (l *Link) Dead(now proto.Time, linkTimeout time.Duration) bool {
	return now >= l.DeadAt(linkTimeout)
}

// DeadAt returns when the link is to be given up, if nothing more comes. The timeout is
// the length of an outage, which may have begun some time after the last frame. Once
// packets are back, QUIC may take as long again to send what was lost.
func (l *Link) DeadAt(linkTimeout time.Duration) proto.Time {
	at := max(l.aliveAt()+timers.Unnoticed(l.Beat), max(l.movedAt, l.resumedAt)+timers.LinkCheck(l.Beat)) + linkTimeout
	at = min(at, l.HeardAt+timers.Crowded(linkTimeout))
	if l.probedAt != 0 && l.packetAt <= l.probedAt {
		at = min(at, l.probedAt+l.probePatience)
	}
	return at
}

// Challenge is [Link.Probe] with the time to answer fitted to the link. Any later packet
// is an answer, since a process that has been replaced sends none. It returns when the
// time is up, or false if a probe is out already.
func (o *Overlay) Challenge(now proto.Time, l *Link) (proto.Time, bool) {
	o.MovedAt(now, l)
	l.probePatience = timers.Probe(timers.RestartProbe, o.RTT(l))
	return now + l.probePatience, l.Probe(now)
}
