package timers

import "time"

const (
	// Trail is how long the way that a request came is remembered, so that a node that has
	// been asked can ask back.
	Trail = time.Minute
	// InUse is how long a link counts as in use after a request. The next may be on its way
	// from a peer that does not know that the link is going.
	InUse = 2 * time.Second
	// FirstResend is the first pause before a request is sent again.
	FirstResend = 5 * time.Millisecond
	// LastResend is what that pause grows to.
	LastResend = 250 * time.Millisecond
	// Detour is a backstop. A request's wait for a way ends sooner, when a search finds none.
	Detour = 30 * time.Second
	// DetourRoute is the time that the route to a peer gets to be mended, before a search.
	DetourRoute = 50 * time.Millisecond
	// DetourDial is added to Unsure for a peer whose route drains, since it will be dialled.
	DetourDial = 2 * time.Second
)

// Searching for a node.
const (
	// Unsettled is how long a node doubts a search that fails, after a link of its own has
	// opened or ended. The node that is sought may be about to link.
	Unsettled = 2 * time.Second
	// Unsure is how long a search that is in doubt is repeated.
	Unsure = 1500 * time.Millisecond
	// Lost is how long requests fail with no further search, after one has failed. Each search
	// that reaches a node adds SearchLoad to a backlog there, which lengthens that up to
	// LongestLost. So a large cluster that keeps asking for a dead node does not flood itself.
	Lost        = time.Second
	LongestLost = 5 * time.Second
	SearchLoad  = 50 * time.Millisecond
	// Search is the mean time between those of a node's searches that fail, after a first
	// few that fit into SearchBurst.
	Search      = 100 * time.Millisecond
	SearchBurst = 8 * Search
	// SearchStuck is how long a search that has not ended holds up the next for the same node.
	SearchStuck = 5 * time.Second
)

// Linking the nodes that ask each other steadily.
const (
	// Requests are steady once they have gone on for SteadyRun, with no pause over SteadyGap.
	SteadyRun = 2 * time.Second
	SteadyGap = 2 * time.Second
	// SteadyMean is the time over which their rate is averaged. A shorter one lets chance
	// decide which partners are the busiest.
	SteadyMean = 30 * time.Second
	// SteadyIdle is the pause after which a partner gives way to any other, and SteadyHold
	// how long it keeps its link otherwise.
	SteadyIdle = 10 * time.Second
	SteadyHold = 30 * time.Second
	// SteadyYield is how long the end that is asked leaves the dial to the end that asks.
	SteadyYield = 2 * time.Second
)
