package earshotprom

import (
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/earshot-go/earshot"
)

func TestRequestAndRefusalSeries(t *testing.T) {
	c := fixed(earshot.Stats{
		ID: "a",
		Requests: earshot.RequestStats{
			Sent: []earshot.ServiceStats{{
				Service: "s", InFlight: 9, OK: 1, Failed: 2, Unreachable: 3, NoHandler: 4, Busy: 5, TimedOut: 6, Canceled: 7,
				Time: 1500 * time.Millisecond, Within: map[time.Duration]uint64{time.Millisecond: 10, time.Second: 27},
			}},
			Served: []earshot.ServiceStats{{InFlight: 8}},
		},
		RefusalTotals: earshot.RefusalTotals{Credentials: 1, NotListed: 2, WrongNode: 3, DuplicateID: 4, Version: 5, Protocol: 6, Other: 7},
	})
	const want = `
# HELP earshot_refusals_total Connections that the node turned away, by the kind of reason.
# TYPE earshot_refusals_total counter
earshot_refusals_total{node="a",reason="credentials"} 1
earshot_refusals_total{node="a",reason="not_listed"} 2
earshot_refusals_total{node="a",reason="wrong_node"} 3
earshot_refusals_total{node="a",reason="duplicate_id"} 4
earshot_refusals_total{node="a",reason="version"} 5
earshot_refusals_total{node="a",reason="protocol"} 6
earshot_refusals_total{node="a",reason="other"} 7
# HELP earshot_requests_sent_total Requests from this node that have ended, by outcome.
# TYPE earshot_requests_sent_total counter
earshot_requests_sent_total{node="a",outcome="ok",service="s"} 1
earshot_requests_sent_total{node="a",outcome="failed",service="s"} 2
earshot_requests_sent_total{node="a",outcome="unreachable",service="s"} 3
earshot_requests_sent_total{node="a",outcome="no_handler",service="s"} 4
earshot_requests_sent_total{node="a",outcome="busy",service="s"} 5
earshot_requests_sent_total{node="a",outcome="timed_out",service="s"} 6
earshot_requests_sent_total{node="a",outcome="canceled",service="s"} 7
# HELP earshot_requests_sent_duration_seconds Time taken by requests from this node, whatever the outcome.
# TYPE earshot_requests_sent_duration_seconds histogram
earshot_requests_sent_duration_seconds_bucket{node="a",service="s",le="0.001"} 10
earshot_requests_sent_duration_seconds_bucket{node="a",service="s",le="1"} 27
earshot_requests_sent_duration_seconds_bucket{node="a",service="s",le="+Inf"} 28
earshot_requests_sent_duration_seconds_sum{node="a",service="s"} 1.5
earshot_requests_sent_duration_seconds_count{node="a",service="s"} 28
# HELP earshot_requests_served_in_flight Requests to this node that have not ended.
# TYPE earshot_requests_served_in_flight gauge
earshot_requests_served_in_flight{node="a",service=""} 8
`
	expectSeries(t, c, want)
}

func TestNoTwoNamesShareALabel(t *testing.T) {
	var stats earshot.Stats
	for _, name := range []string{"\xff", `"\xff"`, `"\"\\xff\""`} {
		stats.Peers = append(stats.Peers, earshot.PeerStats{ID: name, State: earshot.PeerDown})
		stats.Requests.Sent = append(stats.Requests.Sent, earshot.ServiceStats{Service: name})
	}
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(fixed(stats))
	if _, err := registry.Gather(); err != nil {
		t.Error(err)
	}
}
