package main

import (
	"bytes"
	"context"
	"strings"
	"testing"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
)

func demoPasses(t *testing.T, want string, args ...string) {
	t.Helper()
	got := runLine(t, append([]string{"demo"}, args...)...)
	if got.code != exitOK || !strings.Contains(got.out, want) || !strings.HasSuffix(got.out, "Every result was exact.\n") {
		t.Errorf("%q: got %+v, want %q in it", args, got, want)
	}
}

func TestDemo(t *testing.T) {
	demoPasses(t, "1106 payloads checked")
	demoPasses(t, "checked on 1 node", "-graph", "clique:1")
	demoPasses(t, "each of its 2 components", "-graph", tempFile(t, "a b\nb c\nx y\n"))
}

func TestDemoOnRealTopologies(t *testing.T) {
	for name, want := range map[string]string{"geant2012": "122 payloads", "ulaknet": "164 payloads", "cogentco": "486 payloads"} {
		demoPasses(t, want, "-graph", graphtest.TopologyFile(t, name))
	}
}

func TestDemoOnDenseGraphs(t *testing.T) {
	graphtest.Long(t)
	demoPasses(t, "65280 payloads", "-graph", "clique:256", "-rounds", "2")
	demoPasses(t, "32514 payloads", "-graph", "barbell:256", "-rounds", "2")
}

// faulty is a node whose second exchange, or whose broadcast, goes wrong.
type faulty struct {
	*earshot.Node
	spoilResult  func(map[string][]byte)
	spoilMessage func([]byte) []byte // nil from it loses the message
}

func (f faulty) Exchange(ctx context.Context, name string, round uint64, payload []byte, opts ...earshot.RoundOption) (map[string][]byte, error) {
	got, err := f.Node.Exchange(ctx, name, round, payload, opts...)
	if err == nil && f.spoilResult != nil && round == 2 && f.ID() == "2" {
		f.spoilResult(got)
	}
	return got, err
}

func (f faulty) Broadcast(ctx context.Context, topic string, payload []byte) error {
	if f.spoilMessage != nil {
		if payload = f.spoilMessage(payload); payload == nil {
			return nil
		}
	}
	return f.Node.Broadcast(ctx, topic, payload)
}

func TestDemoFailsOnAWrongResult(t *testing.T) {
	for _, c := range []struct {
		fault         faulty
		timeout, want string
	}{
		{faulty{spoilResult: func(m map[string][]byte) { m["1"][0]++ }}, "1m", `exchange 2: node 2: wrong result: "sound 2 from 1"`},
		{faulty{spoilResult: func(m map[string][]byte) { delete(m, "1") }}, "1m", `exchange 2: node 2: wrong result: "" from 1`},
		{faulty{spoilResult: func(m map[string][]byte) { m["0"] = nil }}, "1m", `payloads from ["0"], which are not neighbours`},
		{faulty{spoilMessage: bytes.ToUpper}, "1m", `wrong result: "ROUND 0 FROM 0"`},
		{faulty{spoilMessage: func([]byte) []byte { return nil }}, "300ms", "the -timeout of 300ms has passed"},
	} {
		demo := command{name: "demo", run: func(ctx context.Context, args []string, std stdio) error {
			return runDemoThrough(ctx, args, std, func(n *earshot.Node) caller {
				return faulty{n, c.fault.spoilResult, c.fault.spoilMessage}
			})
		}}
		var out, errs bytes.Buffer
		code := demo.exec(t.Context(), []string{"-graph", "path:3", "-timeout", c.timeout}, stdio{nil, &out, &errs})
		if code != exitFailure || !strings.Contains(errs.String(), c.want) || strings.Contains(out.String(), "exact") {
			t.Errorf("exit code %d with %q after %q, want %d with %q", code, &errs, &out, exitFailure, c.want)
		}
	}
}
