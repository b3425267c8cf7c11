package timers

import "time"

// Sweep is the period of Broadcast's one timer, which runs only while something is
// unfinished. Most of its waits are counted in sweeps, so that a node that was paused
// does not blame its peers for the time.
const Sweep = 200 * time.Millisecond

// Waits in sweeps.
const (
	// RideSweeps is how long a report waits before it rides on a frame of messages.
	RideSweeps = 2
	// NoteSweeps is how long it waits before it leaves on its own: just before the link
	// would need a heartbeat.
	NoteSweeps = 4
	// MoveSweeps is how long a link that is going waits for a tree to leave it. The other
	// links may all lead back through this node, and then the tree never does.
	MoveSweeps = 5
	// HoldSweeps is how long a silent peer or a reader that has stopped is waited for.
	HoldSweeps = 15
	// StuckSweeps is how long a peer may answer, take nothing and give no reason.
	StuckSweeps = 150
)

const (
	// Hold is HoldSweeps as a time.
	Hold = HoldSweeps * Sweep
	// Retention is how long messages are kept by default.
	Retention = 5 * time.Minute
	// TreeSettled is how long a new origin's tree takes to become known on all links.
	TreeSettled = 3 * time.Second
	// Confer is the least time that a region takes to agree on its way in for a new origin.
	// The news reaches its nodes by different far links, and then takes a few near hops.
	Confer = 50 * time.Millisecond
	// Repair is ample for a live origin's route, or a living peer's link, to come back.
	Repair = 10 * time.Second
	// Absence is how often a node looks whether the peers that it has lost are back.
	Absence = time.Second
	// Retire is how long after its last message expired an origin that cannot be reached
	// is long gone. Until then, even a new subscription is told of the gap.
	Retire = 10 * time.Minute
	// Collect is how often the origins are looked through for those.
	Collect = time.Minute
)
