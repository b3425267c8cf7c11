// Package earshotprom reports to Prometheus a node's [earshot.Stats], and those of the list of
// members, the maps and the tables that run on it. Each has a collector of its own.
package earshotprom

import (
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/regions"
)

// These bound a node's series, of which a clique would otherwise make n².
const (
	maxPeers   = 64 // with more, a relayed peer has no series of its own
	maxRegions = 32
)

// NewCollector returns a collector that takes one snapshot of the node at each
// scrape. Every series has the label node, so several nodes can share a registry.
func NewCollector(n *earshot.Node) prometheus.Collector {
	if n == nil {
		return newInvalid("nil node")
	}
	return newCollector(n.ID(), n.Stats)
}

type collector struct {
	*families
	stats func() earshot.Stats

	sent, served requestMetrics

	peers, unreachable, rtt, queued, backlog, backlogBytes *prometheus.Desc
	zone, cost, regionPeers, regionCost, guestOf           *prometheus.Desc
}

func newCollector(id string, stats func() earshot.Stats) *collector {
	f := newFamilies(prometheus.Labels{"node": label(id)}, scalars(earshot.Stats{}))
	describe := f.describe
	return &collector{
		families: f, stats: stats,

		sent:   describeRequests(f, "sent", "from this node"),
		served: describeRequests(f, "served", "to this node"),

		peers:       describe("peers", "Listed peers, by state.", "state"),
		unreachable: describe("peer_unreachable", "1 for each peer that is down, refused or one-sided.", "peer", "state"),
		guestOf:     describe("guest_of", "1 for each linked peer that does not list this node, and has it as a guest.", "peer"),
		rtt:         describe("link_rtt_seconds", "Smoothed round-trip time of each link.", "peer"),
		queued:      describe("link_queued_bytes", "Exchange traffic that waits for each link.", "peer"),

		zone:        describe("zone_info", "1, with the node's zone if it has one.", "zone"),
		cost:        describe("peer_cost_seconds", "Expected round trip to each peer, by its link or route. A node with many peers gives it for the linked ones.", "peer"),
		regionPeers: describe("region_peers", "Peers within reach in each region that was found.", "region", "far"),
		regionCost:  describe("region_cost_seconds", "Longest expected round trip to a peer in each region.", "region", "far"),

		backlog:      describe("subscription_backlog_messages", "Messages and gaps that the subscriptions to each topic have yet to read.", "topic"),
		backlogBytes: describe("subscription_backlog_bytes", "Bytes that the subscriptions to each topic have yet to read.", "topic"),
	}
}

func (c *collector) Collect(metrics chan<- prometheus.Metric) {
	stats := c.stats()
	c.collectScalars(metrics, scalars(stats))
	c.sent.collect(metrics, stats.Requests.Sent)
	c.served.collect(metrics, stats.Requests.Served)
	gauge := func(desc *prometheus.Desc, value float64, labels ...string) {
		metrics <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
	}

	// Every state has a series even at zero, so that alerts need no special case.
	inState := map[earshot.PeerState]int{
		earshot.PeerConnecting: 0, earshot.PeerLinked: 0, earshot.PeerRelayed: 0,
		earshot.PeerDown: 0, earshot.PeerRefused: 0, earshot.PeerOneSided: 0,
	}
	for _, p := range stats.Peers {
		inState[p.State]++
		switch p.State {
		case earshot.PeerLinked:
			gauge(c.rtt, p.RTT.Seconds(), label(p.ID))
			gauge(c.queued, float64(p.QueuedBytes), label(p.ID))
			gauge(c.cost, p.Cost.Seconds(), label(p.ID))
			if p.Reason != "" {
				gauge(c.guestOf, 1, label(p.ID))
			}
		case earshot.PeerRelayed:
			if len(stats.Peers) <= maxPeers {
				gauge(c.cost, p.Cost.Seconds(), label(p.ID))
			}
		case earshot.PeerDown, earshot.PeerRefused, earshot.PeerOneSided:
			gauge(c.unreachable, 1, label(p.ID), string(p.State))
		}
	}
	for state, n := range inState {
		gauge(c.peers, float64(n), string(state))
	}
	if stats.Zone != "" {
		gauge(c.zone, 1, label(stats.Zone))
	}
	found := regions.Of(stats)
	for _, r := range found[:min(len(found), maxRegions)] {
		gauge(c.regionPeers, float64(len(r.Peers)), label(r.Name), strconv.FormatBool(r.Far))
		gauge(c.regionCost, r.Most.Seconds(), label(r.Name), strconv.FormatBool(r.Far))
	}

	byTopic := map[string]earshot.SubscriptionStats{}
	for _, s := range stats.Broadcast.Subscriptions {
		sum := byTopic[label(s.Topic)]
		sum.Backlog += s.Backlog
		sum.BacklogBytes += s.BacklogBytes
		byTopic[label(s.Topic)] = sum
	}
	for topic, sum := range byTopic {
		gauge(c.backlog, float64(sum.Backlog), topic)
		gauge(c.backlogBytes, float64(sum.BacklogBytes), topic)
	}
}
