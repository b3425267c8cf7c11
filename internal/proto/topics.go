package proto

import "strings"

// The topics on which the library's packages say what a node is or holds now.
const (
	MembersTopic         = "earshot/members"
	ReconcileTopicPrefix = "earshot/reconcile/"
	ReplicaTopicPrefix   = "earshot/replica/"
)

// Expendable reports whether a message may end with the last node that holds it. A member's
// record means nothing once its node has gone, and a copy's rows stay in its table. A replica's
// broadcast may be the only copy of a write, so only its plain beacons are expendable.
func Expendable(topic string, payload []byte) bool {
	return topic == MembersTopic || strings.HasPrefix(topic, ReconcileTopicPrefix) ||
		strings.HasPrefix(topic, ReplicaTopicPrefix) && plainBeacon(payload)
}

// plainBeacon reports whether a replica's note has no write, and is not urgent, which would say
// that there are writes that no broadcast carried. Released nodes expect beacons on the topic of
// writes, so a relay can tell them only by their bytes. It looks at a few, whatever the size:
//
//	[Merges, Rows, Replaces, Beacons, Urgent]         from the first release
//	[Merges, Rows, Replaces, Beacons, Urgent, Early]  since then; a batch is a seventh field
func plainBeacon(note []byte) bool {
	const array, no = 0x90, 0xc2 // in msgpack, an array's first byte less its length, and false
	if len(note) < 6 || note[2] != array {
		return false
	}
	switch note[0] {
	case array + 5:
		return note[len(note)-1] == no
	case array + 6:
		return note[len(note)-2] == no
	}
	return false
}
