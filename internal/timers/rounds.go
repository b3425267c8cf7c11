package timers

import "time"

// Gone is how long a call of Exchange or Gather goes on after it has learnt that its round
// is gone. It hears from more nodes meanwhile, and so can report the slowest one's round.
const Gone = 250 * time.Millisecond

// Exchange.
const (
	// A call that hears nothing fetches again after FirstFetch, and backs off to LastFetch.
	// That is needed only for a payload that a cache or a full queue has dropped.
	FirstFetch = time.Second
	LastFetch  = 4 * FirstFetch
	// Refetch is the least time between a relay's fetches of one payload. It merges the
	// repeats of all the nodes below the relay.
	Refetch = FirstFetch / 2
	// PeerListRetry is how long a node waits for a peer list before it asks again. The
	// answer may have been lost with a link.
	PeerListRetry = FirstFetch
	// QueueSearch is the least time between two searches of a long queue, so that a peer
	// cannot keep this node busy with repeated fetches.
	QueueSearch = 100 * time.Millisecond
)

// RelayBatch is the longest that a relay holds small payloads for a batch. It is short,
// since nodes need not call at the same time. It grows with lag, under which payloads that
// left together arrive far apart.
func RelayBatch(lag time.Duration) time.Duration { return min(20*time.Millisecond+4*lag, time.Second) }

// Gather.
const (
	// GatherPoll is how often a call that fails fast looks for peers that are down. It is
	// also the least time between two grafts of one link, when there are many rounds.
	GatherPoll = 250 * time.Millisecond
	// GatherWanted is how often a call that waits says so to the other nodes, which keeps
	// the round open there.
	GatherWanted = time.Second
	// GatherIdle is how long a round's shares are kept after its last use. Their owners
	// still have them, so a later call gathers them again.
	GatherIdle = time.Minute
)
