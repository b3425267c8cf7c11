package earshotprom

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/members"
	"github.com/earshot-go/earshot/reconcile"
	"github.com/earshot-go/earshot/replica"
)

const (
	manualFile    = "../docs/observability.md"
	alertsFile    = "../docs/alerts.yml"
	alertTestFile = "testdata/alerts_test.yml"
)

func read(t *testing.T, name string) string {
	t.Helper()
	data, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func zero[S any]() (s S) { return s }

// everyMetric returns the name of each metric, with its labels and its "label=value" pairs.
func everyMetric(t *testing.T) map[string]map[string]bool {
	t.Helper()
	stats := earshot.Stats{ID: "a", Zone: "z", Peers: []earshot.PeerStats{
		{ID: "b", State: earshot.PeerLinked, Hops: 1, Region: "a", Reason: "it has this node as a guest"}, {ID: "c", State: earshot.PeerDown},
	}}
	stats.Broadcast.Subscriptions = []earshot.SubscriptionStats{{Topic: "t"}}
	stats.Requests = earshot.RequestStats{Sent: []earshot.ServiceStats{{Service: "s"}}, Served: []earshot.ServiceStats{{Service: "s"}}}
	node := fixed(stats)
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(node,
		newPart(prometheus.Labels{"node": "a"}, zero[members.Stats], memberScalars),
		newPart(prometheus.Labels{"node": "a", "map": "m"}, zero[replica.Stats], mapScalars),
		newPart(prometheus.Labels{"node": "a", "table": "t"}, zero[reconcile.Stats], tableScalars))
	families, err := registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	metrics := map[string]map[string]bool{}
	for _, f := range families {
		labels := map[string]bool{}
		for _, series := range f.GetMetric() {
			for _, l := range series.GetLabel() {
				labels[l.GetName()], labels[l.GetName()+"="+l.GetValue()] = true, true
			}
		}
		metrics[f.GetName()] = labels
	}
	for _, desc := range node.all {
		if metrics[metricName.FindString(desc.String())] == nil {
			t.Fatalf("the sample has no series of %v", desc)
		}
	}
	return metrics
}

var (
	metricName = regexp.MustCompile(`earshot_\w+`)
	selector   = regexp.MustCompile(`\b(earshot_\w+)(?:\{([^}]*)\})?`)
	matcher    = regexp.MustCompile(`(\w+)(?:[=!~]+"([^"]*)")?`)
)

func TestEveryMetricIsDocumented(t *testing.T) {
	manual := read(t, manualFile)
	for name := range everyMetric(t) {
		if !strings.Contains(manual, "`"+name+"`") && !strings.Contains(manual, "`"+name+"{") {
			t.Errorf("the manual lacks %s", name)
		}
	}
}

func TestDocsAndAlertsNameOnlyWhatExists(t *testing.T) {
	metrics := everyMetric(t)
	agent := read(t, "../cmd/earshot/agent_status.go") // it defines a few of its own
	fixedValues := map[string]bool{"outcome": true, "kind": true, "reason": true}
	for _, file := range []string{manualFile, alertsFile, alertTestFile} {
		selectors := selector.FindAllStringSubmatch(read(t, file), -1)
		if len(selectors) == 0 {
			t.Errorf("%s names no metric", file)
		}
		for _, s := range selectors {
			labels := metrics[s[1]]
			if strings.Contains(agent, `("`+strings.TrimPrefix(s[1], prefix)+`",`) {
				labels = map[string]bool{"node": true}
			}
			if labels == nil {
				t.Errorf("%s: there is no metric %s", file, s[1])
			}
			for _, m := range matcher.FindAllStringSubmatch(s[2], -1) {
				if !labels[m[1]] && m[1] != "job" {
					t.Errorf("%s: %s has no label %s", file, s[1], m[1])
				}
				for value := range strings.SplitSeq(m[2], "|") {
					if value != "" && fixedValues[m[1]] && !labels[m[1]+"="+value] {
						t.Errorf("%s: %s has no %s %q", file, s[1], m[1], value)
					}
				}
			}
		}
	}
}

func TestEveryAlertIsDocumentedAndTested(t *testing.T) {
	manual, tests := read(t, manualFile), read(t, alertTestFile)
	alerts := regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(read(t, alertsFile), -1)
	if listed := strings.Count(manual, "| `Earshot"); listed != len(alerts) {
		t.Errorf("the manual lists %d alerts of %d", listed, len(alerts))
	}
	for _, alert := range alerts {
		if !strings.Contains(manual, "`"+alert[1]+"`") || !strings.Contains(tests, "alertname: "+alert[1]) {
			t.Errorf("the manual or %s lacks %s", alertTestFile, alert[1])
		}
	}
}

func TestAlertsFire(t *testing.T) {
	promtool, err := exec.LookPath("promtool")
	if err != nil {
		t.Skip("promtool, which comes with Prometheus, is not on the PATH")
	}
	for _, args := range [][]string{{"check", "rules", alertsFile}, {"test", "rules", alertTestFile}} {
		if out, err := exec.CommandContext(t.Context(), promtool, args...).CombinedOutput(); err != nil {
			t.Errorf("promtool %v: %v\n%s", args, err, out)
		}
	}
}
