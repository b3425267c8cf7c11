package overlay

import (
	"time"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// A link is suspect long before it is dead. Routes go round it, and nothing else follows.
//
// When data has left and no packet at all has come back in time, or a heartbeat is overdue,
// or a neighbour has its doubts, the peer is asked for a heartbeat. QUIC also acknowledges
// for a process that hangs, so only a frame counts as the answer.

// suspicion is where a link stands in that.
type suspicion struct {
	suspect bool
	// waitingSince is when data left that no packet has followed, or 0.
	waitingSince proto.Time
	receivedThen uint64
	askedAt      proto.Time // when the peer was asked for a heartbeat, or 0
	// leeway lengthens the waits after a false alarm.
	leeway       time.Duration
	alarmedAt    proto.Time
	excusedUntil proto.Time // it gets no second excuse before then
}

// Suspect reports whether the link has failed to answer in time.
func (l *Link) Suspect() bool { return l.suspect }

func (o *Overlay) patience(l *Link) time.Duration {
	return timers.Answer(o.meters.RTT(l.ID), max(o.lag, o.noise)) + l.leeway
}

// SentData notes that a frame has left on one of the link's data lanes.
func (o *Overlay) SentData(now proto.Time, l *Link) {
	_, received := o.meters.Traffic(l.ID)
	if l.waitingSince == 0 || received != l.receivedThen {
		if l.waitingSince == 0 {
			o.answerAt = min(o.answerAt, now+o.patience(l))
		}
		l.waitingSince, l.receivedThen = max(now, 1), received
	}
}

// Doubt reports whether the peer is to be asked for a heartbeat, and if so waits for it.
func (o *Overlay) Doubt(now proto.Time, l *Link) bool {
	if l.askedAt != 0 || l.suspect {
		return false
	}
	l.askedAt, o.answerAt = max(now, 1), min(o.answerAt, now+o.patience(l))
	return true
}

// AnswerDeadline returns when CheckAnswers is next due.
func (o *Overlay) AnswerDeadline() proto.Time { return o.answerAt }

// CheckAnswers calls ask for each link that is to be asked for a heartbeat, and alarm for
// each that has become suspect.
func (o *Overlay) CheckAnswers(now proto.Time, ask, alarm func(*Link)) {
	if now < o.answerAt {
		return
	}
	// If this node was late itself, the answers may be waiting in its own queues.
	late := now - o.answerAt
	o.answerAt = proto.Never
	overdue := func(l *Link, since *proto.Time) bool {
		if late > timers.Late {
			*since = now
		}
		due := *since + o.patience(l)
		if now < due {
			o.answerAt = min(o.answerAt, due)
			return false
		}
		*since = 0
		return true
	}
	for l := range o.links {
		if l.waitingSince != 0 {
			if _, received := o.meters.Traffic(l.ID); received != l.receivedThen {
				l.waitingSince = 0
			} else if overdue(l, &l.waitingSince) && o.Doubt(now, l) {
				ask(l)
			}
		}
		if l.askedAt != 0 && (l.HeardAt >= l.askedAt || o.MovedAt(now, l) > l.askedAt) {
			l.askedAt = 0
		}
		if l.askedAt != 0 && overdue(l, &l.askedAt) {
			if o.excuse(now, l) {
				o.Doubt(now, l)
				continue
			}
			l.suspect, l.alarmedAt = true, now
			o.Repriced(now, l)
			alarm(l)
		}
	}
}

// forgive clears a link that has answered again. After each false alarm it is given more
// time to answer, and is left alone for longer, so a shaky link does not shake the routes.
func (o *Overlay) forgive(now proto.Time, l *Link) {
	switch {
	case !l.suspect:
		if l.leeway > 0 && now-l.alarmedAt >= timers.AlarmMemory {
			l.leeway, l.alarmedAt = l.leeway/4, now
		}
	case l.HeardAt > l.alarmedAt && now-l.alarmedAt >= timers.Suspect(l.leeway):
		l.suspect, l.alarmedAt, l.leeway = false, now, timers.Leeway(l.leeway)
		o.Repriced(now, l)
	}
}
