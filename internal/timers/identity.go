package timers

import "time"

// Telling a restart from a second process with the same ID.
const (
	// OwnerGrace is how long the owner of an ID may be silent on a fast network, when a new
	// run turns up. More would keep a real restart from being back within 2 s.
	OwnerGrace = 1400 * time.Millisecond
	// ProbeRepeat is how often a probe is sent again. QUIC doubles its pauses, and would
	// waste up to half of the time.
	ProbeRepeat = 100 * time.Millisecond
	// Vetting is the longest that a new run of a peer waits for the old one to answer or
	// to lose its route. The new one's handshake may stall for a little longer.
	Vetting = LinkTimeout
	// VettingPoll is how often the answer and the routes are looked at meanwhile.
	VettingPoll = 20 * time.Millisecond
	// AnswerLead is how far an answer may be ahead of the news of which run gave it.
	AnswerLead = 250 * time.Millisecond
	// FormerRun is how long the run at a peer's former address is watched for, once it is
	// out of reach. It covers several of its slowest redials.
	FormerRun = 4 * SlowRedial
)

// Unrouted is how long the owner of an ID may be without a route before it counts as gone.
// A rival is no restart and can wait, so against one it allows for slow changes of route.
func Unrouted(rival bool) time.Duration {
	if rival {
		return 3 * Rerouting
	}
	return Rerouting
}

// Telling watchers of a peer. A state that a change of route can cause in passing has to
// last before it is news.
const (
	// Rerouting covers a change from one route to the next.
	Rerouting = 500 * time.Millisecond
	// Revival outlasts the routes to a dead peer. Its neighbours notice within a heartbeat
	// of each other.
	Revival = LinkTimeout/4 + Rerouting
)
