package timers

import "time"

const (
	// Trail is how long the way that a request came is remembered, so that a node that has
	// been asked can ask back.
	Trail = time.Minute
	// InUse is how long a link counts as in use after a request. The next may be on its way
	// from a peer that does not know that the link is going.
	InUse = 2 * time.Second
	// The pause before a request is sent again grows from FirstResend to LastResend.
	FirstResend = 5 * time.Millisecond
	LastResend  = 250 * time.Millisecond
	// Detour is a backstop. A request's wait for another way ends sooner, when a search finds
	// none or a dial to the node fails.
	Detour = 30 * time.Second
	// DetourDial is the time that the schedule gets to find a way to a peer, before a search
	// and again after one that failed.
	DetourDial = 2 * time.Second
	// DetourTree is the time that a broadcast tree gets after a search has failed, since a
	// search cannot cross released nodes.
	DetourTree = time.Second
	// Lost is how long requests then fail at once, with no further search.
	Lost = 10 * time.Second
	// Search is the least time between a node's searches for another, if they fail.
	Search = 500 * time.Millisecond
)
