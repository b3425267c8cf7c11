package timers

import "time"

// Discovery.
const (
	// Call is how long a strategy waits for a peer that it has called.
	Call = 3 * time.Second
	// Alone is how long a node with no link waits for its strategy, whose calls go one
	// at a time and may all be to peers that are down.
	Alone = 750 * time.Millisecond
	// Fruitless is how long repair waits for a strategy, or for routes, while no peer comes
	// within reach. Calls may go on for long to peers that are, and come last to one that is down.
	Fruitless = 2 * Call
)

// Unhindered is the longest that a link takes to open if neither end has to wait for CPU.
func Unhindered(rtt time.Duration) time.Duration { return rtt * 11 / 4 }

// Slowness is how many times longer than usual discovery waits, where a round trip takes
// rtt. A long link timeout allows a slow network or a starved processor, but only the
// round trip shows that there is one.
func Slowness(linkTimeout, rtt time.Duration) int {
	const usual = Call / 12 // a call is a handshake and an answer, at each of several nodes
	return int(max(1, min(linkTimeout/LinkTimeout, 1+rtt/usual)))
}

// FirstSlowness is the same for a node that has no link to measure yet.
func FirstSlowness(linkTimeout time.Duration) int { return Slowness(linkTimeout, time.Second) }

// Keeping links.
const (
	// AskForRelays is how long a peeled node tries for a link before it asks for relays.
	// Most links come up sooner, so sparse graphs carry no routes.
	AskForRelays = 500 * time.Millisecond
	// Linger is the least time that an unwanted link stays open. Up to as much again is
	// added, so that two links that back each other up rarely go together.
	Linger = time.Second
	// Pin is how soon a link must be needed again, after it was closed as unused, to be
	// kept for good.
	Pin = time.Minute
	// Stable is how long a link or a route must last for past failures to be forgotten.
	Stable = 2 * time.Second
	// Unheard is how long a peer that can only dial us may stay out of reach before it
	// counts as down.
	Unheard = 5 * time.Second
)

// Dialling.
const (
	// Yield is how long a peeled node leaves a link to the other end, so that nodes that
	// start together do not make every link twice.
	Yield = 200 * time.Millisecond
	// LongestDial is the most that a dial is believed to take. One that seems to take
	// longer spanned a pause of this node.
	LongestDial = 2 * time.Second
	// Redials back off from FirstRedial to FastRedial. They slow to SlowRedial after many
	// failures, unless the peer is silent and was or should be linked: then a healed
	// network should be noticed soon.
	FirstRedial = 50 * time.Millisecond
	FastRedial  = time.Second
	SlowRedial  = 8 * time.Second
	// LastTopUp is the longest pause of a node that cannot reach its floor of links.
	LastTopUp = time.Minute
)

// RouteGrace is the time that routes get to settle before a core node dials. It grows
// with how long dials take, so that a slow network or a busy machine is not answered with
// more handshakes.
func RouteGrace(dialTime time.Duration) time.Duration { return max(150*time.Millisecond, 3*dialTime) }

// Replace is the most of that for a route that drains. The link under it waits only for
// Handover, which follows its own round trip and not that of the dial.
const Replace = 150 * time.Millisecond

// Shorten is how long routes get to hear of a new link, before a node dials to shorten one.
// Up to twice as much is added, since one link shortens several nodes' routes.
func Shorten(rtt time.Duration) time.Duration { return 2 * rtt }

// DialSpread is the span over which the neighbours of a lost peer spread their dials.
// They all miss it at once, and one link serves them all.
func DialSpread(peers int) time.Duration {
	return min(8*time.Millisecond*time.Duration(peers), 2*time.Second)
}
