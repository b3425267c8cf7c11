package timers

import "time"

// Backstop is how long the transport bears with a link that is idle, or whose writes
// make no progress. The floor keeps a short link timeout from mistaking congestion for a
// peer that has stopped reading. The cap only keeps the product from overflowing.
func Backstop(linkTimeout time.Duration) time.Duration {
	return max(12*time.Second, 3*min(linkTimeout, 365*24*time.Hour))
}

// Making a connection.
const (
	// Stagger is the head start that each of a name's addresses gets, as in RFC 8305.
	Stagger = 200 * time.Millisecond
	// FreshAttempt is how often a dial that has no answer starts a new connection. QUIC
	// doubles its pauses, so an old one would be slow to find a peer that has come up.
	FreshAttempt = 2 * time.Second
	// Beside is the least time between the connections of a dial that has had an answer.
	Beside = 5 * time.Second
	// RedialProbe is how long a link has to answer when its very peer dials again. That is
	// nearly always a crossed dial, so the link gets longer than RestartProbe.
	RedialProbe = 2 * RestartProbe
	// OwnCertificate is how long a node that is starting lets a callback look for its
	// certificate. It can start without.
	OwnCertificate = 2 * time.Second
)

// DialSilence is how long a dial waits for the first packet from the other end.
func DialSilence(linkTimeout time.Duration) time.Duration {
	return min(max(linkTimeout/2, FreshAttempt), time.Minute)
}

// Stranger is how long a listener waits for a hello, beyond the time that TLS took. When
// many wait to authenticate, it also bounds the TLS handshake of each further one.
func Stranger(linkTimeout time.Duration) time.Duration { return 5 * DialSilence(linkTimeout) }

// Handshake bounds the TLS handshake, and again a dialler's hellos. TLS may stall for half
// of it, which is the ratio that quic-go keeps. It allows for long certificates on a line
// of a few kilobytes a second.
func Handshake(linkTimeout time.Duration) time.Duration {
	return max(40*time.Second, Stranger(linkTimeout))
}

// Stalled is how long a handshake stands still before another is started beside it, given
// how long the first answer took. On a thin line a second one would only be in the way.
func Stalled(firstAnswer time.Duration) time.Duration { return FreshAttempt + 10*firstAnswer }

// Probe is how long a link has to answer, given the least for the occasion. It gets
// what a restart can spare, which takes about ten round trips after the probe.
func Probe(least, rtt time.Duration) time.Duration {
	return max(least, OwnerGrace-10*rtt, min(2*rtt, RedialProbe))
}

// Looking up names.
const (
	// Lookup bounds one lookup. The system's resolver gives each of three servers 5 s, twice.
	Lookup = 35 * time.Second
	// SlowLookup is the least time between lookups of a name that has long been failing.
	SlowLookup = 6 * time.Second
)

// LookupPause is the time between lookups of a name that has been failing for so long.
// The name of a pod that is starting appears within seconds.
func LookupPause(failing time.Duration) time.Duration { return min(failing/2, SlowLookup) }

// Getting past a stale port mapping. Linux keeps one until its flow has been quiet for 30 s.
const (
	// NewPort is how long an address is silent before it is also dialled from a new port.
	NewPort = 2 * LinkTimeout
	// RestAfter is how long an address is silent before a borrowed socket rests from
	// dialling it. A peer that merely restarts is back sooner.
	RestAfter = 45 * time.Second
	// Rest is how long the socket then sends nothing there, once in each RestCycle. The
	// two ends rest half a cycle apart, which allows for clocks that differ by 10 s.
	Rest      = 35 * time.Second
	RestCycle = 2 * (Rest + 10*time.Second)
	// ForgetFailure is how long a failed address or name is remembered if it is not tried.
	ForgetFailure = 30 * time.Second
)

// Reading the socket.
const (
	// ReadPause is the longest pause between reads that fail.
	ReadPause = 32 * time.Millisecond
	// SocketDead is how long every read must fail for the node to stop. Its links are
	// dead by then.
	SocketDead = LinkTimeout + time.Second
)

// Closing.
const (
	// Goodbye bounds how long Close waits for peers, all at once.
	Goodbye = 300 * time.Millisecond
	// UserCode bounds each of the waits for the user's code that follow: three for a
	// borrowed socket, and one for the callbacks.
	UserCode = 50 * time.Millisecond
)
