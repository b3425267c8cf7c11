package earshotprom

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/members"
	"github.com/earshot-go/earshot/reconcile"
	"github.com/earshot-go/earshot/replica"
)

// NewMembersCollector returns a collector for the list that the node has joined. Its series
// have the label node. Once the list is closed they keep their last values, until the
// collector is unregistered.
func NewMembersCollector(n *earshot.Node, l *members.List) prometheus.Collector {
	if n == nil || l == nil {
		return newInvalid("nil node or list")
	}
	return newPart(prometheus.Labels{"node": label(n.ID())}, l.Stats, memberScalars)
}

// NewMapCollector returns a collector for a map that was opened on the node. Its series have
// the labels node and map, which is the name. Once the map is closed they keep their last
// values, until the collector is unregistered.
func NewMapCollector(n *earshot.Node, name string, m *replica.Map) prometheus.Collector {
	if n == nil || m == nil {
		return newInvalid("nil node or map")
	}
	return newPart(prometheus.Labels{"node": label(n.ID()), "map": label(name)}, m.Stats, mapScalars)
}

// NewTableCollector returns a collector for a table whose syncer was started on the node. Its
// series have the labels node and table, which is the name. Once the syncer is closed they
// keep their last values, until the collector is unregistered.
func NewTableCollector(n *earshot.Node, name string, s *reconcile.Syncer) prometheus.Collector {
	if n == nil || s == nil {
		return newInvalid("nil node or syncer")
	}
	return newPart(prometheus.Labels{"node": label(n.ID()), "table": label(name)}, s.Stats, tableScalars)
}

// part collects what runs on a node and has Stats of its own.
type part struct {
	*families
	read func() []scalar
}

func newPart[S any](labels prometheus.Labels, stats func() S, scalars func(S) []scalar) *part {
	var zero S
	return &part{newFamilies(labels, scalars(zero)), func() []scalar { return scalars(stats()) }}
}

func (p *part) Collect(metrics chan<- prometheus.Metric) { p.collectScalars(metrics, p.read()) }

func memberScalars(s members.Stats) []scalar {
	return []scalar{
		gauge("members", s.Members, "Living members, this node included."),
		gauge("members_suspect", len(s.Suspects), "Members that are out of reach, and will soon be back or fail."),
		gauge("members_missing", len(s.Missing), "Members that have failed in the last five minutes, and are not back."),
		gauge("members_records", s.Records, "Records held of other members, living or lately gone."),
		gauge("members_probed", s.Probed, "Members that are watched by requests, for want of a link."),

		counter("members_joined", s.Joined, "Joined events for other members."),
		counter("members_updated", s.Updated, "Updated events."),
		counter("members_left", s.Left, "Left events."),
		counter("members_failed", s.Failed, "Failed events."),
		counter("members_malformed", s.Malformed, "Membership broadcasts that could not be read."),
	}
}

func mapScalars(s replica.Stats) []scalar {
	return []scalar{
		flag("replica_ready", s.Ready, "1 if the map has caught up since it was opened."),
		gauge("replica_keys", s.Keys, "Keys that have a value."),
		gauge("replica_tombstones", s.Tombstones, "Deleted keys that are remembered."),
		gauge("replica_damaged_keys", s.Damaged, "Keys that the store could not return, and that have not been mended."),
		gauge("replica_wrong_clocks", s.WrongClocks, "Nodes whose clocks have stepped or been far off in the last five minutes."),
		timestamp("replica_last_agreed", s.LastAgreed, "When this replica last had all that another had."),

		counter("replica_writes", s.Writes, "Sets and deletes made on this node."),
		counter("replica_store_errors", s.StoreErrors, "Calls of the store that failed."),
		counter("replica_checks", s.Checks, "Comparisons with another replica."),
		counter("replica_repairs", s.Repairs, "Comparisons that found a difference."),
		counter("replica_repaired_keys", s.KeysRepaired, "Keys that repairs changed here."),
		counter("replica_repair_errors", s.RepairErrors, "Repairs that failed although the other replica was there."),
		counter("replica_round_trips", s.RoundTrips, "Requests made to other replicas."),
		counter("replica_sent_bytes", s.BytesSent, "Bytes in requests to other replicas."),
		counter("replica_received_bytes", s.BytesReceived, "Bytes in their responses."),
	}
}

func tableScalars(s reconcile.Stats) []scalar {
	failures := countersBy("reconcile_failures", "kind", "Failures, by kind. Rows that fail together count once.")
	return []scalar{
		gauge("reconcile_rows", s.Rows, "Rows that the table was last seen to have."),
		gauge("reconcile_copies", s.Copies, "Other copies that are known, and have not been found out of reach."),
		gauge("reconcile_unsettled_rows", s.Unsettled, "Rows that differ from another copy's, and could not be reconciled."),
		timestamp("reconcile_last_scan", s.LastScan, "When a scan last reached the end of the table."),
		timestamp("reconcile_last_agreed", s.LastAgreed, "When another copy was last found to be equal, or made so."),

		counter("reconcile_scans", s.Scans, "Scans that reached the end of the table."),
		counter("reconcile_comparisons", s.Comparisons, "Comparisons that this copy began."),
		counter("reconcile_round_trips", s.RoundTrips, "Requests made to other copies."),
		counter("reconcile_sent_rows", s.RowsSent, "Rows sent. A broadcast counts once."),
		counter("reconcile_received_rows", s.RowsReceived, "Rows received."),
		counter("reconcile_sent_bytes", s.BytesSent, "Bytes sent in requests, replies and broadcasts."),
		counter("reconcile_received_bytes", s.BytesReceived, "Bytes received in requests, replies and broadcasts."),

		failures("error", s.Failures.Errors),
		failures("timeout", s.Failures.Timeouts),
		failures("panic", s.Failures.Panics),
		failures("too_large", s.Failures.TooLarge),
		failures("unsettled", s.Failures.Unsettled),
		failures("schema", s.Failures.Schema),
		failures("remote", s.Failures.Remote),
	}
}
