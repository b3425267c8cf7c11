// Package rumor spreads information to every node of a connected graph, over
// whichever links are up. [Broadcast] carries messages from any one node to
// all, and [Gather] solves the paper's Rumor problem, in which every node
// learns every other's payload.
//
// Both are state machines with no sockets, goroutines or clock, and neither is
// safe for concurrent use.
//
// Applications do not need this package. All that it exports is a seam, which an
// earshot.Node drives, and has internal types in its signatures.
package rumor
