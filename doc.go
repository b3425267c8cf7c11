// Package earshot is an embeddable gossip transport over QUIC.
//
// An application gives a [Node] its peers, in any graph. The node finds the
// links that matter, and holds about log n of them however dense the graph is.
// Over them it offers:
//
//   - [Node.Exchange]: swap a payload with every neighbour.
//   - [Node.Broadcast] and [Node.Subscribe]: reach every node, by topic.
//   - [Node.Gather]: collect a payload from every node.
//   - [Node.Request] and [Node.Handle]: ask one node.
//
// On those, package members keeps a list of who is alive, package replica a map of keys and
// values, and package reconcile keeps the copies of an application's own table equal.
//
// A node talks only to its peers, unless it takes guests, and an edge exists when both ends
// list each other. Nothing is lost silently: a message arrives, or the caller gets an error,
// or the subscriber gets a gap. Each call says what its nil error means.
//
// Every link is encrypted, and both its ends are authenticated. The nodes are
// trusted to relay honestly, and can read what they relay.
package earshot
