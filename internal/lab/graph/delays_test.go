package graph

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestMatrixForms(t *testing.T) {
	const want = "[Oslo Sao Paulo Rome] [[1ms 200ms 30.5ms] [200ms 1ms 180ms] [30.5ms 180ms 1ms]]"
	for name, text := range map[string]string{
		"plain":              "from,Oslo,Sao Paulo,Rome\nOslo,0,200,30.5\nSao Paulo,200,0,180\nRome,30.5,180,0\n",
		"title and comments": "Round trips, by region\n\n# ms\n,Oslo,Sao Paulo,Rome\nOslo,0,200,30.5 # new\nSao Paulo,200,0,180\nRome,30.5,180,0",
		"decimal commas":     ";Oslo;Sao Paulo;Rome\nOslo;0;200,000;30,5\nSao Paulo;200;0;180\nRome;30,5;180;0\n",
		"quotes":             "\"\",\"Oslo\",\"Sao Paulo\",\"Rome\"\n\"Oslo\",\"0\",\"200\",\"30,5\"\n\"Sao Paulo\",,,\"180\"\n\"Rome\",,,0\n",
		"upper half, tabs":   "\tOslo\tSao Paulo\tRome\nOslo\t\t200\t30.5\nSao Paulo\t\t\t180\nRome\t\t\t\n",
		"lower half":         "x,Oslo,Sao Paulo,Rome\nOslo\nSao Paulo,200\nRome,30.5,180\n",
		"zeros for a half":   "x,Oslo,Sao Paulo,Rome\nOslo,0,200,30.5\nSao Paulo,0,0,180\nRome,0,0,0\n",
		"spaces, no corner":  "Oslo \"Sao Paulo\" Rome\nOslo - 200 30.5\n\"Sao Paulo\" - - 180\nRome n/a - -\n",
		"rows in any order":  "x,Oslo,Sao Paulo,Rome\nROME,30.5,180,0\nOslo,0,200,30.5\nsao  paulo,200,0,180\n",
		"units":              "rtt (us),Oslo,Sao Paulo,Rome\nOslo,0,0.2 s,30500\nSao Paulo,200ms,0,1.8e5\nRome,,,1ms\n",
		"one way":            "one-way ms,Oslo,Sao Paulo,Rome\nOslo,0,100,15.25\nSao Paulo,100,0,90\nRome,15.25,90,0.5\n",
		"Markdown":           "| US | Oslo | Sao Paulo | Rome |\n|---|--:|--:|--:|\n| Oslo | | 200 | 30.5 |\n| Sao Paulo | 200 | | 180 |\n| Rome | 30.5 | 180 | |\n",
	} {
		if m, err := ParseMatrix(text); err != nil || fmt.Sprint(m.Regions, m.RoundTrips) != want {
			t.Errorf("%s: got %v, %v", name, m, err)
		}
	}
}

func TestBadMatrices(t *testing.T) {
	for text, want := range map[string]string{
		"# nothing":                               "no rows",
		"from,to,rtt\na,b,3\nb,c,4\nc,d,5":        "line 1: this is not a matrix",
		"0,5\n7,0.0\n1,2\n3,4":                    "line 1: this is not a matrix",
		",a,b,c\na,0,5,\nb,5,0,6\nc,,6,0":         "line 2: no round trip above 0 between a and c",
		",a,b\na,0,5,5\nb,5,5,0":                  "line 2: 3 values for 2 regions",
		",a,b\na,0,fast\nb,5,0":                   `line 2: from a to b: "fast" is not a delay`,
		",a,b\na,0,#N/A\nb,5,0":                   `line 2: from a to b: "#N/A" is not a delay`,
		",a,b\na,0,5%\nb,5,0":                     `line 2: from a to b: "5%" is not a delay`,
		",a,b\na,0,?\nb,-5,0":                     `line 2: from a to b: "?" is not a delay`,
		",a,b\na,0,5\nb,-5,0":                     "line 3: from b to a: the delay \"-5\" is negative",
		",a,b\na,0,91000\nb,5,0":                  "line 2: from a to b: \"91000\" makes a round trip of over 3s",
		";a;b\na;0;1,250\nb;5;0":                  "line 2: from a to b: \"1,250\" could have decimals or thousands",
		";a;b\na;0;1.250\nb;5,5;0":                "line 2: from a to b: \"1.250\" could have decimals or thousands",
		",a,b,A\na,0,5,1\nb,5,0,1":                `line 1: "A" heads two columns`,
		",a,b\na,0,5\nb,5,0\na,0,6":               `line 4: "a" has a row already, in line 2`,
		",a,b\na,0,5\nb,5,0\nmean,2,2":            `line 4: "mean" is not among the regions in line 1`,
		",a,b,c\na,9,5\nb,0,0,7\nc,9,7,0":         "line 2: a is further from itself",
		"a b c\na 5 6\nb 5 0 7\nc 6 7 0":          "line 2: 2 values for 3 regions, and spaces",
		",a,b\na,0,\"5\nb,5,0":                    "line 2: a quote is not closed",
		",a,b,c,d,e\na,0,1,1,1,1\nb,1,0,1,1,1":    "line 1: 5 regions have 2 rows",
		",a,b,\xe9\na,0,1,1\nb,1,0,1\n\xe9,1,1,0": "line 1: \"\\xe9\" is not UTF-8",
	} {
		if m, err := ParseMatrix(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, %v; want %q", text, m, err, want)
		}
	}
}

func TestNodesAreDealtByNameOrInRuns(t *testing.T) {
	m, err := ParseMatrix(",eu,eu west,us1\neu,0,10,80\neu west,10,2,70\nus1,90,70,0")
	if err != nil {
		t.Fatal(err)
	}
	for edges, want := range map[string]string{
		"0 1\n1 2\n2 3\n3 4\n4 5\n5 6":    "[0 0 0 1 1 2 2]",
		"a b":                             "[0 1]",
		"eu1 US1-a\nUS1-a eu-west-1":      "[0 2 1]",
		"europe us10\nus10 eurasia":       "[0 1 2]",
		"eu-1 eu-2\neu-2 asia-1\neu-1 eu": `node "eu-2" is named after the region "eu", but "asia-1" after none`,
	} {
		g, err := format{list: readEdgeList}.read(edges)
		if err != nil {
			t.Fatal(err)
		}
		d, err := m.Place(g)
		if err != nil && !strings.HasPrefix(err.Error(), want) || err == nil && fmt.Sprint(d.RegionOf) != want {
			t.Errorf("%q: got %v, %v; want %s", edges, d, err, want)
		}
	}
	g := New(3, [][2]int{{0, 1}, {1, 2}, {0, 2}})
	part, err := m.Select([]string{"US1", " eu west", "eu"})
	if err != nil {
		t.Fatal(err)
	}
	d, _ := part.Place(g)
	const ms = time.Millisecond
	if d.OneWay(0, 2) != 45*ms || d.OneWay(2, 0) != 40*ms || !slices.Equal(d.Quickest(g, 0), []time.Duration{0, 35 * ms, 40 * ms}) {
		t.Errorf("%v there, %v back, and at best %v", d.OneWay(0, 2), d.OneWay(2, 0), d.Quickest(g, 0))
	}
}

func TestDelayColumn(t *testing.T) {
	const good = "a-b 5ms, b-a 5ms, b-c 250µs"
	for _, c := range []struct{ text, column, want string }{
		{"from,to,weight,RTT (ms)\na,b,7,10\nb,c,7,0.5\nc,c,,", "rtt_ms", good},
		{"a b 10\nb c 0.5", "3", good},
		{"a b 10 ms\nb c 0.5 ms", "3", "line 1"},
		{"rtt;to;from\n10,0;b;a\n0,5;c;b", "rtt", good},
		{"from,to,one_way_us\na,b,5000\nb,c,250", "3", good},
		{"from,to,rtt\na,b,10\nb,a,12\nb,c,0\na,b,10", "rtt", "a-b 5ms, b-a 6ms, b-c 500µs"},
		{"from,to,rtt\na,b,10\nb,c,", "rtt", "line 3: from b to c: the delay is missing"},
		{"from,to,rtt\na,b,10,0\nb,c,0,5", "rtt", "line 2: from a to b: 4 cells, where line 1 has 3"},
		{"from,to,rtt,unit\na,b,10,ms\nb,c,500,us", "rtt", `line 3: from b to c: the unit is in a column of its own: write "500us"`},
		{"from,to,rtt\na,b,10\na,b,11", "rtt", "line 3: from a to b: the round trip is 11ms here, and 10ms in an earlier line"},
		{"from,to,weight\na,b,10", "rtt", `line 1: no column is headed "rtt"`},
		{"from,to,rtt,RTT\na,b,10,11", "rtt", `line 1: "rtt" heads two columns`},
		{"a b 10\nb c 1", "rtt", "line 1: there is no header"},
		{"1 2 10\n2 3 1", "2", "line 1: column \"2\" holds the ends"},
	} {
		var got string
		if _, d, err := parseWithDelays("", c.text, c.column); err != nil {
			got = err.Error()
		} else {
			got = fmt.Sprintf("a-b %v, b-a %v, b-c %v", d.OneWay(0, 1), d.OneWay(1, 0), d.OneWay(1, 2))
		}
		if !strings.HasPrefix(got, c.want) {
			t.Errorf("%q: got %s, want %s", c.text, got, c.want)
		}
	}
}

func FuzzDelays(f *testing.F) {
	f.Add(",a,b\na,0,5\nb,,0")
	f.Add("from,to,rtt\na,b,1.5ms\n")
	f.Fuzz(func(t *testing.T, text string) {
		g, d, err := parseWithDelays("", text, "3")
		if m, matrixErr := ParseMatrix(text); matrixErr == nil {
			g = New(3, [][2]int{{0, 1}, {1, 2}})
			d, err = m.Place(g)
		}
		if err != nil {
			return
		}
		for _, e := range g.Edges() {
			if delay := d.OneWay(e[0], e[1]); delay <= 0 || delay > maxRoundTrip/2 {
				t.Fatalf("edge %v takes %v", e, delay)
			}
		}
	})
}
