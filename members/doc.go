// Package members keeps a list of the nodes that are in a cluster and alive.
//
// Every node that has called [Join] sees every other in the connected graph, with
// its metadata. Nodes that have not joined relay as usual, and are not listed.
//
// Each member tells the cluster which members it has a working link to: it vouches
// for them. A member is alive while a chain of such reports leads to it. So one
// node's trouble cannot make another look dead, and an idle cluster sends nothing
// but the heartbeats that its links have anyway.
//
// The package uses the topic and the service "earshot/members".
package members
