package earshotprom

import (
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/members"
	"github.com/earshot-go/earshot/reconcile"
	"github.com/earshot-go/earshot/replica"
)

func fixed(s earshot.Stats) *collector {
	return newCollector(s.ID, func() earshot.Stats { return s })
}

// expectSeries compares the metrics that want has a TYPE line for, and lints them all.
func expectSeries(t *testing.T, c prometheus.Collector, want string) {
	t.Helper()
	var names []string
	for line := range strings.Lines(want) {
		if rest, ok := strings.CutPrefix(line, "# TYPE "); ok {
			names = append(names, strings.Fields(rest)[0])
		}
	}
	if err := testutil.CollectAndCompare(c, strings.NewReader(want), names...); err != nil {
		t.Error(err)
	}
	if problems, err := testutil.CollectAndLint(c); err != nil || len(problems) > 0 {
		t.Errorf("lint: %v, %v", problems, err)
	}
}

func TestPeerSeries(t *testing.T) {
	c := fixed(earshot.Stats{ID: "a", Peers: []earshot.PeerStats{
		{ID: "b", State: earshot.PeerLinked, RTT: 1500 * time.Microsecond, QueuedBytes: 7},
		{ID: "c", State: earshot.PeerRelayed, Via: "b"},
		{ID: "\xff", State: earshot.PeerDown},
	}})
	const want = `
# HELP earshot_link_queued_bytes Exchange traffic that waits for each link.
# TYPE earshot_link_queued_bytes gauge
earshot_link_queued_bytes{node="a",peer="b"} 7
# HELP earshot_link_rtt_seconds Smoothed round-trip time of each link.
# TYPE earshot_link_rtt_seconds gauge
earshot_link_rtt_seconds{node="a",peer="b"} 0.0015
# HELP earshot_peer_unreachable 1 for each peer that is down, refused or one-sided.
# TYPE earshot_peer_unreachable gauge
earshot_peer_unreachable{node="a",peer="\"\\xff\"",state="down"} 1
# HELP earshot_peers Listed peers, by state.
# TYPE earshot_peers gauge
earshot_peers{node="a",state="connecting"} 0
earshot_peers{node="a",state="down"} 1
earshot_peers{node="a",state="linked"} 1
earshot_peers{node="a",state="one-sided"} 0
earshot_peers{node="a",state="refused"} 0
earshot_peers{node="a",state="relayed"} 1
`
	expectSeries(t, c, want)
}

func TestSubscriptionsToOneTopicAddUp(t *testing.T) {
	var stats earshot.Stats
	stats.Broadcast.Subscriptions = []earshot.SubscriptionStats{
		{Topic: "t", Backlog: 1, BacklogBytes: 10}, {Topic: "t", Backlog: 2, BacklogBytes: 20},
	}
	const want = `
# HELP earshot_subscription_backlog_bytes Bytes that the subscriptions to each topic have yet to read.
# TYPE earshot_subscription_backlog_bytes gauge
earshot_subscription_backlog_bytes{node="",topic="t"} 30
# HELP earshot_subscription_backlog_messages Messages and gaps that the subscriptions to each topic have yet to read.
# TYPE earshot_subscription_backlog_messages gauge
earshot_subscription_backlog_messages{node="",topic="t"} 3
`
	expectSeries(t, fixed(stats), want)
}

func TestEveryNumberInStatsHasOneSeries(t *testing.T) {
	checkEveryNumber(t, scalars)
	checkEveryNumber(t, memberScalars)
	checkEveryNumber(t, mapScalars)
	checkEveryNumber(t, tableScalars)
}

// checkEveryNumber sets each number, flag and time in turn, and sees which series move.
func checkEveryNumber[S any](t *testing.T, scalars func(S) []scalar) {
	var stats S
	var visit func(path string, v reflect.Value)
	visit = func(path string, v reflect.Value) {
		switch {
		case v.Type() == reflect.TypeFor[time.Time]():
			v.Set(reflect.ValueOf(time.Unix(1, 0)))
		case v.Kind() == reflect.Struct:
			for field, value := range v.Fields() {
				visit(path+"."+field.Name, value)
			}
			return
		case v.Kind() == reflect.Bool:
			v.SetBool(true)
		case v.CanInt():
			v.SetInt(1)
		case v.CanUint():
			v.SetUint(1)
		default:
			return
		}
		if moved := slices.DeleteFunc(scalars(stats), func(s scalar) bool { return s.value == 0 }); len(moved) != 1 || moved[0].value != 1 {
			t.Errorf("%s moves the series %v, want exactly one, to 1", path, moved)
		}
		v.SetZero()
	}
	visit(reflect.TypeFor[S]().String(), reflect.ValueOf(&stats).Elem())
}

func TestRegistration(t *testing.T) {
	registry := prometheus.NewPedanticRegistry()
	for _, id := range []string{"a", "b", "\xff"} {
		if err := registry.Register(fixed(earshot.Stats{ID: id})); err != nil {
			t.Fatal(err)
		}
	}
	if n, err := testutil.GatherAndCount(registry, "earshot_links"); n != 3 || err != nil {
		t.Errorf("three nodes gave %d series, %v", n, err)
	}
	n := new(earshot.Node)
	for i, c := range []prometheus.Collector{
		NewCollector(nil), NewMembersCollector(n, nil), NewMapCollector(n, "m", nil), NewTableCollector(n, "t", nil),
		NewMembersCollector(nil, new(members.List)), NewMapCollector(nil, "m", new(replica.Map)), NewTableCollector(nil, "t", new(reconcile.Syncer)),
	} {
		if err := registry.Register(c); err == nil || !strings.Contains(err.Error(), "nil node") {
			t.Errorf("registering collector %d, of nil: %v", i, err)
		}
	}
}
