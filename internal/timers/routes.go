package timers

import "time"

// Measuring delay.
const (
	// DelaySpan is a third of the time over which a link's least round trip is taken. So a
	// path that has become slower is noticed within 20 s.
	DelaySpan = 5 * time.Second
	// LostPacket is about what a loss adds to a round trip, since QUIC first waits for an
	// acknowledgement that may have been held back.
	LostPacket = 30 * time.Millisecond
	// DelayTrusted is how old a link must be before it can be called far, unless its node
	// is sure of another. The first round trips of a busy start are mostly queues.
	DelayTrusted = 2 * time.Second
)

// HoldDown is how long a route that has got worse takes no offer that may have come from
// this node itself. It is a few hops of news within a region, at the slowest pace.
const HoldDown = 200 * time.Millisecond

// Churn is the pause between two batches of routes in an uneven network, given the last
// pause and the time since. News comes in over far links for hundreds of milliseconds, and
// near links would pass on each bit of it alone. So the pause doubles while news keeps coming.
func Churn(pause, since time.Duration) time.Duration {
	const longest = 64 * time.Millisecond
	if since > 4*longest {
		return 0
	}
	return min(2*pause+time.Millisecond, longest)
}

// Suspecting a link.
const (
	// Late is how far a node's own timer may be behind before it doubts itself and not its peer.
	Late = 20 * time.Millisecond
	// AlarmMemory is how often the leeway that false alarms have earned a link shrinks.
	AlarmMemory = time.Minute
	// Crowd is the lag that a node assumes when several links are late at once, until it has
	// measured it.
	Crowd = 60 * time.Millisecond
	// Warning is the least time between two warnings about one node that are passed on.
	Warning = 2 * time.Second
)

// Answer is how long a packet or a frame has to come back. QUIC may hold an acknowledgement
// for 25 ms, and one lost packet costs another round trip.
func Answer(rtt, lag time.Duration) time.Duration { return 40*time.Millisecond + 2*rtt + 4*lag }

// Leeway is what is added to that after another false alarm.
func Leeway(before time.Duration) time.Duration {
	return min(2*before+40*time.Millisecond, time.Second)
}

// Suspect is the least time for which routes go round a link that was late.
func Suspect(leeway time.Duration) time.Duration { return time.Second + 10*leeway }

// Shaping the links to the regions.
const (
	// Uneven is how long a node must have had a far link before it opens or closes any
	// on that account. By then the routes have their prices.
	Uneven = 2 * time.Second
	// Trial is how long a new link is kept in an uneven network, so that it can be measured.
	Trial = 3 * time.Second
	// Shortcut is the span over which the nodes of a region spread their tries for one.
	Shortcut = 2 * time.Second
)

// Due is how long a payload that has not come is waited for, beyond the usual, when its
// route has that much delay. A large one takes several round trips on a far link.
func Due(delay time.Duration) time.Duration { return 8 * delay }
