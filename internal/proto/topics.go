package proto

import "strings"

// The topics on which the library's packages say what a node is or holds now.
const (
	MembersTopic         = "earshot/members"
	ReconcileTopicPrefix = "earshot/reconcile/"
)

// Expendable reports whether a topic's messages may end with the last node that holds them.
// A member's record means nothing once its node has gone, and a copy's rows stay in its table.
// A replica's broadcast may be the only copy of a write, so it is not among them.
func Expendable(topic string) bool {
	return topic == MembersTopic || strings.HasPrefix(topic, ReconcileTopicPrefix)
}
