// Package earshotprom reports a node's [earshot.Stats] to Prometheus.
package earshotprom

import (
	"errors"
	"strconv"
	"unicode/utf8"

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
		return invalid{prometheus.NewInvalidDesc(errors.New("earshotprom: nil node"))}
	}
	return newCollector(n.ID(), n.Stats)
}

// invalid is a collector whose registration fails.
type invalid struct{ desc *prometheus.Desc }

func (c invalid) Describe(descs chan<- *prometheus.Desc) { descs <- c.desc }
func (invalid) Collect(chan<- prometheus.Metric)         {}

type collector struct {
	stats   func() earshot.Stats
	scalars []*prometheus.Desc // in the order of the function scalars

	peers, unreachable, rtt, queued, backlog, backlogBytes *prometheus.Desc
	zone, cost, regionPeers, regionCost                    *prometheus.Desc
}

func newCollector(id string, stats func() earshot.Stats) *collector {
	describe := func(name, help string, labels ...string) *prometheus.Desc {
		return prometheus.NewDesc("earshot_"+name, help, labels, prometheus.Labels{"node": label(id)})
	}
	c := &collector{
		stats:       stats,
		peers:       describe("peers", "Listed peers, by state.", "state"),
		unreachable: describe("peer_unreachable", "1 for each peer that is down, refused or one-sided.", "peer", "state"),
		rtt:         describe("link_rtt_seconds", "Smoothed round-trip time of each link.", "peer"),
		queued:      describe("link_queued_bytes", "Exchange traffic that waits for each link.", "peer"),

		zone:        describe("zone_info", "1, with the node's zone if it has one.", "zone"),
		cost:        describe("peer_cost_seconds", "Expected round trip to each peer, by its link or route. A node with many peers gives it for the linked ones.", "peer"),
		regionPeers: describe("region_peers", "Peers within reach in each region that was found.", "region", "far"),
		regionCost:  describe("region_cost_seconds", "Longest expected round trip to a peer in each region.", "region", "far"),

		backlog:      describe("subscription_backlog_messages", "Messages and gaps that the subscriptions to each topic have yet to read.", "topic"),
		backlogBytes: describe("subscription_backlog_bytes", "Bytes that the subscriptions to each topic have yet to read.", "topic"),
	}
	for _, s := range scalars(earshot.Stats{}) {
		c.scalars = append(c.scalars, describe(s.name, s.help))
	}
	return c
}

// label quotes an ID or a topic that is not UTF-8, which Prometheus would refuse.
func label(id string) string {
	if utf8.ValidString(id) {
		return id
	}
	return strconv.Quote(id)
}

func (c *collector) Describe(descs chan<- *prometheus.Desc) {
	labelled := []*prometheus.Desc{
		c.peers, c.unreachable, c.rtt, c.queued, c.backlog, c.backlogBytes, c.zone, c.cost, c.regionPeers, c.regionCost,
	}
	for _, desc := range append(labelled, c.scalars...) {
		descs <- desc
	}
}

func (c *collector) Collect(metrics chan<- prometheus.Metric) {
	stats := c.stats()
	for i, s := range scalars(stats) {
		metrics <- prometheus.MustNewConstMetric(c.scalars[i], s.kind, s.value)
	}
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
