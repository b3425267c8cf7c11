package earshot

import (
	"errors"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/timers"
)

// maxReasons is how many reasons for one state of a peer a watcher remembers.
const maxReasons = 8

// A report is what a watcher has been told of one peer. It decides what is news: a change
// in the peer, and not one in a route to it or in the wording of an error.
type report struct {
	state   PeerState
	addr    string
	run     uint64   // the incarnation that was last within reach
	reasons []string // those told in this state, without their numbers
	lost    bool     // the only reason told is the one for which it went out of reach

	pending PeerState // a state that has yet to last, or ""
	since   proto.Time
	hosting hosting

	// Of a guest, only its address and these are kept.
	guest bool
	gone  error // why its link has ended
}

// A sighting is how a peer stands at one moment.
type sighting struct {
	PeerStats
	status engine.PeerStatus
	run    uint64
}

// update reports whether the sighting is news. If it may become so, it says when to look again.
func (r *report) update(now proto.Time, s sighting) (news bool, again proto.Time) {
	if s.State != r.state {
		if s.State != r.pending {
			r.pending, r.since = s.State, now
		}
		if at := r.since + r.doubt(s); now < at {
			return false, at
		}
		news, r.reasons = true, r.reasons[:0]
		r.lost = r.state == PeerLinked || r.state == PeerRelayed
	} else if s.Addr != r.addr {
		r.reasons, r.lost = r.reasons[:0], false
	}
	r.state, r.addr, r.pending = s.State, s.Addr, ""
	if s.status.Usable() {
		r.run = s.run
		return r.hosting.update(now, errors.Is(s.status.Err, proto.ErrGuest), news)
	}
	reason := withoutNumbers(s.Reason)
	if slices.Contains(r.reasons, reason) || !news && r.lost && errors.Is(s.status.Err, proto.ErrNoAnswer) {
		return news, proto.Never
	}
	r.reasons, r.lost = append(r.reasons[max(0, len(r.reasons)-maxReasons+1):], reason), r.lost && news
	return true, proto.Never
}

// doubt returns how long a new state has to last.
func (r *report) doubt(s sighting) time.Duration {
	closed := errors.Is(s.status.Err, proto.ErrPeerClosed)
	switch {
	case r.state == "":
	case s.State == PeerConnecting:
		return timers.Stable // by then a dial has had its say
	case s.State == PeerRelayed && s.run == r.run && (r.state == PeerDown || closed):
		return timers.Revival
	case s.State == PeerDown && r.state == PeerRelayed,
		s.State == PeerDown && r.state == PeerLinked && s.status.Via != "" && !closed:
		return timers.Rerouting
	}
	return 0
}

// withoutNumbers drops the ports, durations and the like that differ between two errors
// of one fault.
func withoutNumbers(reason string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsDigit(r) {
			return -1
		}
		return r
	}, reason)
}
