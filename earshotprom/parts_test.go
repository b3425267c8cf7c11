package earshotprom

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/members"
	"github.com/earshot-go/earshot/reconcile"
	"github.com/earshot-go/earshot/replica"
)

// oneRow is a table that has one row, named after it, and fails to merge any other.
type oneRow string

func (r oneRow) Scan(_ context.Context, visit func(string, []byte) error) error {
	return visit(string(r), []byte{1})
}

func (r oneRow) Get(_ context.Context, keys []string) (rows []reconcile.Row, _ error) {
	for _, key := range keys {
		if key == string(r) {
			rows = append(rows, reconcile.Row{Key: key, Version: []byte{1}})
		}
	}
	return rows, nil
}

func (oneRow) Merge(context.Context, []reconcile.Row) error { return errors.New("read-only") }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// scrape returns each series by its name and its labels' values, such as "peers 0 down".
func scrape(registry *prometheus.Registry) map[string]float64 {
	values := map[string]float64{}
	for _, f := range must(registry.Gather()) {
		for _, series := range f.GetMetric() {
			key := strings.TrimPrefix(f.GetName(), prefix)
			for _, l := range series.GetLabel() {
				key += " " + l.GetValue()
			}
			values[key] = series.GetGauge().GetValue() + series.GetCounter().GetValue()
		}
	}
	return values
}

func TestARunningCluster(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "clique:3", earshottest.WithOptions(earshot.WithGuests(func(string) bool { return true })))
		registry := prometheus.NewPedanticRegistry()
		for _, n := range c.Nodes() {
			list, m := must(members.Join(n, nil)), must(replica.Open(n, "m"))
			same, differs := must(reconcile.Start(n, "same", oneRow("k"))), must(reconcile.Start(n, "differs", oneRow(n.ID())))
			defer func() { _ = errors.Join(list.Close(), m.Close(), same.Close(), differs.Close()) }()
			registry.MustRegister(NewCollector(n), NewMembersCollector(n, list), NewMapCollector(n, "m", m),
				NewTableCollector(n, "same", same), NewTableCollector(n, "differs", differs))
			if err := m.Set(t.Context(), n.ID(), nil); err != nil {
				t.Fatal(err)
			}
		}
		expect := func(want map[string]float64) map[string]float64 {
			t.Helper()
			time.Sleep(30 * time.Second)
			got := scrape(registry)
			for key, value := range want {
				if v, ok := got[key]; !ok || v != value {
					t.Errorf("%s is %v (present: %v), want %v", key, v, ok, value)
				}
			}
			return got
		}

		got := expect(map[string]float64{
			"members 0": 3, "members_missing 0": 0, "guests 0": 0, "replica_ready m 0": 1, "replica_keys m 0": 3, "replica_writes_total m 0": 1,
			"reconcile_rows 0 same": 1, "reconcile_unsettled_rows 0 same": 0, "reconcile_last_agreed_timestamp_seconds 0 differs": 0,
		})
		for _, key := range []string{"replica_last_agreed_timestamp_seconds m 0", "reconcile_last_agreed_timestamp_seconds 0 same"} {
			if age := time.Since(time.Unix(int64(got[key]), 0)); age < 0 || age > 30*time.Second {
				t.Errorf("%s is %v old", key, age)
			}
		}
		if got["reconcile_failures_total error 0 differs"] == 0 {
			t.Error("a table that cannot merge has no failures")
		}
		if problems, err := testutil.GatherAndLint(registry); err != nil || len(problems) > 0 {
			t.Errorf("lint: %v, %v", problems, err)
		}

		c.Kill("2")
		if err := c.Node("0").SetPeers(c.Peers("0")[1:]...); err != nil {
			t.Fatal(err)
		}
		expect(map[string]float64{
			"members 0": 2, "members_missing 0": 1, "members_failed_total 0": 1, "peer_unreachable 0 2 down": 1, "guests 0": 1, "guest_of 1 0": 1,
		})
	})
}
