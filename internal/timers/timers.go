// Package timers holds every wait of the protocol, each with its reason. A wait that
// follows the link timeout or a round trip is a function of it.
//
// This file has those of links. The others are by machine.
package timers

import "time"

// LinkTimeout is the default outage after which a link is dead. With a heartbeat a
// second, that is noticed within 5 s.
const LinkTimeout = 4 * time.Second

// ShortestLinkTimeout is the least that a node may be given.
const ShortestLinkTimeout = 100 * time.Millisecond

// Heartbeat is how often an idle link shows life: four times in a timeout.
func Heartbeat(linkTimeout time.Duration) time.Duration { return linkTimeout / 4 }

// LinkCheck is how often the links are looked at: four times between heartbeats, and often
// enough to follow their delays.
func LinkCheck(beat time.Duration) time.Duration { return min(beat/4, time.Second) }

// HeartbeatDue is the idle time from which a check sends a heartbeat. The next check
// would be too late, unless by the little that a timer slips.
func HeartbeatDue(beat time.Duration) time.Duration { return beat - LinkCheck(beat)*7/8 }

// Overdue is the silence from which a heartbeat counts as missed.
func Overdue(beat time.Duration) time.Duration { return beat * 3 / 2 }

// Unnoticed is how long after the last frame an outage is taken to have begun. It may be
// a whole beat. The last quarter is left for the frame's way and for the check, so that a
// dead link is noticed within a timeout and a beat.
func Unnoticed(beat time.Duration) time.Duration { return beat * 3 / 4 }

// Repeat is how often a link that is about to be given up sends its last packet again.
func Repeat(beat time.Duration) time.Duration { return LinkCheck(beat) / 4 }

// Crowded is how long a link may go without a frame while data moves on it. On a thin
// line that is full, heartbeats are lost like the rest.
func Crowded(linkTimeout time.Duration) time.Duration { return 3 * linkTimeout }

// Backlog is how long after an outage the frames that it held up are still arriving.
const Backlog = 500 * time.Millisecond

// RestartProbe is the least time that a link to a node's former incarnation has to answer.
const RestartProbe = 750 * time.Millisecond

// Pace is the least time between two batches of news about a table of nodes. News of
// each node comes separately, so without a pause every entry would cost a frame a link.
// A small table waits next to nothing. Under lag the pause grows, since more frames
// would only lengthen the queues.
func Pace(nodes int, lag time.Duration) time.Duration {
	const step, full, longest = 50 * time.Microsecond, 400, 250 * time.Millisecond
	return min((full*step+lag)/full*time.Duration(min(nodes, full)), longest)
}

// Reshape is the pause between two batches of news about trees that keep changing, given the
// pace for that many. A tree leaves a link in some eight hops of news, and has MoveSweeps for it.
func Reshape(pace time.Duration) time.Duration { return min(8*pace, 64*time.Millisecond) }

// Draining.
const (
	// DrainPoll is how often a draining link is looked at, if no frame crosses it.
	DrainPoll = 50 * time.Millisecond
	// DrainProbe is how often a node that is leaving asks its peers for a heartbeat.
	DrainProbe = 100 * time.Millisecond
	// Moving is how long a planned change explains a missing route. It covers the
	// longest wait before a dial, and the dial.
	Moving = 5 * time.Second
)

// Handover is how long routes get to move off a link that drains. It covers the longest
// wait before a dial, the dial, and the news of it.
func Handover(rtt time.Duration) time.Duration { return 3*time.Second + 12*rtt }

// DrainSettle is how long routes must stay off a link before it is sealed. A route may
// move to a link that only seems to have one, and then come back.
func DrainSettle(rtt time.Duration) time.Duration { return DrainPoll + 20*time.Millisecond + 3*rtt }

// DrainSilence is how long a node that is leaving waits for a peer that says nothing.
// Such a peer is frozen or dead, and is waited for longer only if it has requests.
func DrainSilence(rtt time.Duration) time.Duration { return 400*time.Millisecond + 3*rtt }

// DrainFlush is how long the last frames get to reach a released peer, which cannot
// confirm them.
func DrainFlush(rtt time.Duration) time.Duration { return DrainPoll + 3*rtt }

// Delisted is how long the link to a removed peer stays open for its relayed requests.
func Delisted(linkTimeout time.Duration) time.Duration { return 3 * linkTimeout }
