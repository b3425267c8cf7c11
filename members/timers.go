package members

import "time"

// Declaring a member failed. Each wait starts when no chain of reports leads to it.
const (
	// shortGrace is for a member whose own links have gone silent. Links die within 4.75 s
	// by default, which leaves 0.75 s of 6 for the news to spread.
	shortGrace = 500 * time.Millisecond
	// longGrace is for a member that is cut off by another's failure. The nodes get that
	// long to open other links, or to find a way through nodes that have not joined.
	longGrace = 4 * time.Second
	// recent is how long the loss of a link counts against the member at its other end.
	recent = 10 * time.Second
	// paused is how late a timer has to be for the process to count as having been stopped.
	paused = 250 * time.Millisecond
	// forgetAfter is how long the record of a member that is gone is kept.
	forgetAfter = 5 * time.Minute
)

// selfDoubt is the wait for a node that has lost all of several links. That is more often its
// own fault than that of all the others, and it mostly passes.
func (l *List) selfDoubt() time.Duration { return max(5*l.node.LinkTimeout(), longGrace) }

// Publishing this member's record.
const (
	// firstPause is how long news that others need waits for more. It doubles, up to calm,
	// while news keeps coming.
	firstPause = 20 * time.Millisecond
	// calm is how long news waits that changes nobody's list, such as a link that the
	// schedule has replaced. With longGrace it stays under 6 s.
	calm = 1500 * time.Millisecond
	// overdue is when a broadcast should have reached the neighbours, and urgent news is
	// handed to them as well. It comes out of the time that is left after shortGrace.
	overdue = 150 * time.Millisecond
	// heldUp is how long the node may take to accept a record before it counts as held up
	// by other broadcasts.
	heldUp = time.Second
	// arrivalTrips is how many round trips after the last newcomer another may be in its
	// handshakes. longestWithheld bounds the wait of large metadata for that.
	arrivalTrips    = 6
	longestWithheld = 5 * time.Second
)

// introductionPause is the longest that a seed lets newcomers wait for more. Each batch of them
// changes every member's peers, of which every other member is told.
func introductionPause(members int) time.Duration {
	return firstPause + time.Duration(members)*3*time.Millisecond
}

// settling is how long the link to a seed takes to be replaced and closed. It is less than a
// link's timeout, so a closed link that counts for part of it hides no crash.
func (l *List) settling() time.Duration { return min(3*time.Second, l.node.LinkTimeout()*3/4) }

// Asking other members.
const (
	// inFlight is how long after the last news more is assumed to be on its way, so that
	// a record that is missing is not asked for yet. longestInFlight bounds the whole wait.
	inFlight        = 300 * time.Millisecond
	longestInFlight = 3 * time.Second
	// A request is tried again after firstRetry, and then less often, up to lastRetry.
	firstRetry = 250 * time.Millisecond
	lastRetry  = 10 * time.Second
	// syncTimeout is enough for a page of records on a line of 128 kbit/s.
	syncTimeout = 20 * time.Second
)

// Probing members to which no chain of links leads.
const (
	// firstProbe is how long such a member is left to its neighbours.
	firstProbe = 500 * time.Millisecond
	// probeGap is the least time between two first probes by one node.
	probeGap = 100 * time.Millisecond
	// probeEvery is too seldom for the requests to earn the two nodes a link.
	probeEvery   = 2500 * time.Millisecond
	probeTimeout = 3 * time.Second
)

// probeSilence outlasts a dead link on the way, and the search for another way.
func (l *List) probeSilence() time.Duration { return probeEvery + max(l.node.LinkTimeout(), longGrace) }

// Finding the cluster by its addresses.
const (
	firstFind = 100 * time.Millisecond
	// The pause between two tries grows to lonelyFind at a node that is alone, and
	// otherwise to lastFind.
	lonelyFind = 2 * time.Second
	lastFind   = 10 * time.Second
	// trial is how long a node that was found stays a peer without becoming a member.
	trial = 10 * time.Second
)

// pace is the least time between two looks at a table of that many records.
func pace(records int) time.Duration {
	return 2*time.Millisecond + time.Duration(records)*50*time.Microsecond
}

// An alarm is the earliest of the times that it has been given.
type alarm struct{ now, at time.Time }

// due reports whether t has come. If not, the alarm is set for t at the latest.
func (a *alarm) due(t time.Time) bool {
	if !t.After(a.now) {
		return true
	}
	if a.at.IsZero() || t.Before(a.at) {
		a.at = t
	}
	return false
}

// A backoff spaces the tries of something that keeps failing.
type backoff struct {
	at    time.Time // of the next try
	pause time.Duration
}

func (b *backoff) delay(now time.Time) {
	b.pause = min(max(2*b.pause, firstRetry), lastRetry)
	b.at = now.Add(b.pause)
}

func (b *backoff) reset() { *b = backoff{} }
