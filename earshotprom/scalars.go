package earshotprom

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/earshot-go/earshot"
)

// A scalar is a series that is always there, and has one number from a snapshot.
type scalar struct {
	name, help string
	kind       prometheus.ValueType
	value      float64
	// labels tell it from the other series of its metric, if there are any.
	labels prometheus.Labels
}

func scalars(s earshot.Stats) []scalar {
	refusals := countersBy("refusals", "reason", "Connections that the node turned away, by the kind of reason.")
	return []scalar{
		flag("schedule_ready", s.Schedule.Ready, "1 if discovery has ended and every peer is linked or relayed."),
		flag("schedule_direct", s.Schedule.Direct, "1 if the node wants a link to every peer, 0 if it uses relays."),
		gauge("links", s.Schedule.Links, "Open QUIC connections."),
		gauge("guests", len(s.Guests), "Nodes that are linked and not listed."),
		gauge("routes", s.Schedule.Routes, "Nearby nodes to which there is a route."),
		counter("cache_hits", s.Schedule.CacheHits, "Exchange calls that found the schedule ready."),
		counter("cache_misses", s.Schedule.CacheMisses, "Exchange calls that did not find the schedule ready."),

		counter("calls", s.Calls, "Calls made to find or repair the schedule."),
		counter("dials", s.Dials, "Connection attempts."),
		counter("links_opened", s.LinksOpened, "Links opened, by either end."),
		counter("sent_frames", s.FramesSent, "Frames sent."),
		counter("received_frames", s.FramesReceived, "Frames received."),
		counter("sent_bytes", s.BytesSent, "Bytes of frames sent, without QUIC's overhead."),
		counter("near_sent_bytes", s.NearBytesSent, "Bytes of QUIC packets sent within the node's region and zone."),
		counter("far_sent_bytes", s.FarBytesSent, "Bytes of QUIC packets sent to other regions or zones."),
		counter("received_bytes", s.BytesReceived, "Bytes of frames received, without QUIC's overhead."),

		refusals("credentials", s.RefusalTotals.Credentials),
		refusals("not_listed", s.RefusalTotals.NotListed),
		refusals("wrong_node", s.RefusalTotals.WrongNode),
		refusals("duplicate_id", s.RefusalTotals.DuplicateID),
		refusals("version", s.RefusalTotals.Version),
		refusals("protocol", s.RefusalTotals.Protocol),
		refusals("other", s.RefusalTotals.Other),

		counter("exchange_received", s.Exchange.Received, "Exchange payloads received, for this node or to relay."),
		counter("exchange_duplicates", s.Exchange.Duplicates, "Exchange payloads received that were already held."),
		gauge("exchange_rounds", s.Exchange.Rounds, "Exchange rounds kept."),
		gauge("exchange_retained_bytes", s.Exchange.RetainedBytes, "Bytes of Exchange payloads kept."),

		counter("broadcast_sent", s.Broadcast.Sent, "Messages accepted from this node's callers."),
		counter("broadcast_received", s.Broadcast.Received, "Broadcast payloads received over links."),
		counter("broadcast_duplicates", s.Broadcast.Duplicates, "Broadcast payloads received that were already held."),
		counter("broadcast_gaps", s.Broadcast.Gaps, "Gaps reported to subscribers."),
		gauge("broadcast_origins", s.Broadcast.Origins, "Incarnations of senders that are tracked."),
		gauge("broadcast_unconfirmed_messages", s.Broadcast.Unconfirmed, "This node's messages that no peer has acknowledged yet."),
		gauge("broadcast_retained_messages", s.Broadcast.RetainedMessages, "Messages kept for repair and late joiners."),
		gauge("broadcast_retained_bytes", s.Broadcast.RetainedBytes, "Bytes of messages kept for repair and late joiners."),

		counter("gather_received", s.Gather.Received, "Gather payloads received over links."),
		counter("gather_duplicates", s.Gather.Duplicates, "Gather payloads received that were already held."),
		gauge("gather_rounds", s.Gather.Rounds, "Gather rounds for which other nodes' payloads are kept."),
		gauge("gather_retained_bytes", s.Gather.RetainedBytes, "Bytes of Gather payloads kept."),
	}
}

func counter(name string, value uint64, help string) scalar {
	return scalar{name: name + "_total", help: help, kind: prometheus.CounterValue, value: float64(value)}
}

// countersBy returns a function that makes the series of a counter with one label.
func countersBy(name, label, help string) func(labelValue string, value uint64) scalar {
	return func(labelValue string, value uint64) scalar {
		s := counter(name, value, help)
		s.labels = prometheus.Labels{label: labelValue}
		return s
	}
}

func gauge[N int | int64](name string, value N, help string) scalar {
	return scalar{name: name, help: help, kind: prometheus.GaugeValue, value: float64(value)}
}

func flag(name string, set bool, help string) scalar {
	if set {
		return gauge(name, 1, help)
	}
	return gauge(name, 0, help)
}

// timestamp gives 0 for the zero time.
func timestamp(name string, t time.Time, help string) scalar {
	s := gauge(name+"_timestamp_seconds", 0, help+" 0 if never.")
	if !t.IsZero() {
		s.value = float64(t.UnixMilli()) / 1000
	}
	return s
}
