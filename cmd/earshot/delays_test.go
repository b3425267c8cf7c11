package main

import (
	"encoding/json"
	"encoding/xml"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/earshot-go/earshot/internal/wire"
)

func TestDemoOfTheBuiltInWorld(t *testing.T) {
	got := runLine(t, "demo", "-delays", "world", "-rounds", "2")
	for _, want := range []string{
		`found 3 regions`, `Tokyo, 16 nodes: 32, `,
		`exchange 2, settled +1[12]\d\.\d ms +116\.5 ms +- +2\.\d +2\.0\n`,
		`broadcast from Washington +8\d\.\d ms +82\.0 ms +[0-4]\.\d ms +[23] +2\n`, `Every result was exact.\n$`,
	} {
		if got.code != exitOK || !regexp.MustCompile(want).MatchString(got.out) {
			t.Errorf("got %+v, want %s in it", got, want)
		}
	}
	demoPasses(t, "found 1 region,", "-delays", "world", "-graph", "clique:1")
	demoPasses(t, "broadcast from x", "-delay-column", "3", "-graph", tempFile(t, "a b 1\nb c 50\nx y 1\n"))
}

func TestAWorldNoticesAWrongBroadcast(t *testing.T) {
	n, err := (&delayFlags{matrix: builtInName}).load("path:3", 1)
	if err != nil {
		t.Fatal(err)
	}
	w := startWorld(n, 1, new(progress), nil)
	w.sim.Tap = func(_, _ int, f wire.Frame, _ int) wire.Frame {
		if rumor, ok := f.(*wire.Rumor); ok && len(rumor.Runs) > 0 && len(rumor.Runs[0].Messages) > 0 {
			rumor.Runs[0].Messages[0].Payload = []byte("spoilt")
		}
		return f
	}
	if err := w.subscribe(); err != nil {
		t.Fatal(err)
	}
	if _, err := w.broadcast(t.Context(), 0); err == nil || !strings.Contains(err.Error(), `wrong result: "spoilt"`) {
		t.Errorf("got %v", err)
	}
}

func TestInspectFindsRegionsInAColumnOnlyWhenAsked(t *testing.T) {
	file := tempFile(t, "from,to,rtt\na1,a2,1\na2,a3,1\na3,b1,80\nb1,b2,1\n")
	if got := runLine(t, "inspect", "-graph", file, "-json"); got.code != exitOK || strings.Contains(got.out, "delays") {
		t.Errorf("with no flag: %+v", got)
	}
	got := runLine(t, "inspect", "-graph", file, "-delay-column", "rtt", "-json")
	const want = `"delays":{"regions":[{"name":"a1","nodes":["a1","a2","a3"]},{"name":"b1","nodes":["b1","b2"]}],` +
		`"far_links":[["a3","b1"]],"carrying_links":[["a3","b1"]],"crossings":0.4,"crossings_needed":0.4,"round_ms":40,"longest_one_way_ms":40}`
	if !strings.Contains(got.out, want) {
		t.Errorf("got %+v, want %s in it", got, want)
	}
}

func TestInspectDrawsWhatWasFoundAndNotWhatWasGiven(t *testing.T) {
	const markup = "<b>&amp;</b>"
	svg := filepath.Join(t.TempDir(), "out.svg")
	matrix := tempFile(t, fmt.Sprintf(",%[1]s,east,west\n%[1]s,0,90,90\neast,90,0,2\nwest,90,2,0\n", markup))
	got := runLine(t, "inspect", "-graph", "clique:9", "-delays", matrix, "-svg", svg)
	picture, err := os.ReadFile(svg)
	if err != nil || !strings.Contains(got.out, "east + west, 6 nodes") {
		t.Fatalf("got %+v, %v", got, err)
	}
	var doc struct {
		Names []string `xml:"g>text"`
	}
	if err := xml.Unmarshal(picture, &doc); err != nil || len(doc.Names) < 2 || doc.Names[0] != markup || doc.Names[1] != "east + west" {
		t.Errorf("the picture has the names %q, %v", doc.Names, err)
	}
}

func TestSimTimesTheStrategies(t *testing.T) {
	for problem, direct := range map[string]float64{"exchange": 3, "rumor": 1} {
		got := runLine(t, "sim", "-graph", "clique:6", "-delays", "world", "-regions", "tokyo,washington", "-problem", problem, "-json")
		var rows []timedRow
		if err := json.Unmarshal([]byte(got.out), &rows); err != nil || len(rows) != 5 {
			t.Fatalf("got %+v, %v", got, err)
		}
		for _, r := range rows {
			want := 1.0
			if r.Strategy == "directexchange" || r.Strategy == "roundrobin" {
				want = direct
			}
			if r.Crossings != want || r.Needed != 1 || r.Regions != 2 || r.Settled < 82 || r.Settled > 90 || r.First <= r.Settled {
				t.Errorf("got %+v, want %v crossings", r, want)
			}
		}
	}
}

func TestMistakesWithDelays(t *testing.T) {
	matrix := tempFile(t, ",a,b\na,0,5\nb,5,0\n")
	for line, want := range map[string]string{
		"demo -delays world -delay-column 3":       "use one",
		"demo -delay-column 3":                     "needs an edge list",
		"demo -delay-column 3 -graph path:3":       "needs an edge-list file",
		"demo -regions a":                          "give one with -delays",
		"demo -delays FILE -regions a,c":           `"c" is not among the regions ["a" "b"]`,
		"demo -delays FILE -graph path:5000":       "at most 4096 nodes",
		"inspect -delays FILE -schedule=false":     "do not go with",
		"inspect -delays FILE -svg FILE":           "would overwrite the delays file",
		"sim -delays FILE -tau 3":                  "-tau is for counting rounds",
		"sim -delays FILE -strategy unheard":       "one that a node can run",
		"sim -delays FILE -problem ball -radius 1": "takes no delays",
	} {
		args := strings.Fields(line)
		for i, arg := range args {
			args[i] = strings.ReplaceAll(arg, "FILE", matrix)
		}
		if got := runLine(t, args...); got.code != exitUsage || got.out != "" || !strings.Contains(got.err, want) {
			t.Errorf("%q: got %+v, want an error with %q", line, got, want)
		}
	}
}
