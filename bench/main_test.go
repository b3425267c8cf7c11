package main

import (
	"bytes"
	"encoding/xml"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/earshot-go/earshot/bench/internal/cluster"
)

func TestMain(m *testing.M) {
	serveJob()
	m.Run()
}

// copyPage returns a folder with a copy of the benchmarks page.
func copyPage(t *testing.T) (docs string) {
	docs = t.TempDir()
	if err := os.WriteFile(filepath.Join(docs, pageName), []byte(mustRead(t, filepath.Join("..", "docs"))), 0o600); err != nil {
		t.Fatal(err)
	}
	return docs
}

func mustRead(t *testing.T, docs string) page {
	p, err := readPage(docs, catalog())
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestTinyRunMeasuresEverySystemAndPublishes(t *testing.T) {
	docs := copyPage(t)
	stored := filepath.Join(docs, "results.json")
	var printed, progress bytes.Buffer
	if err := run(t.Context(), []string{"-tiny", "-json", stored, "-docs", docs}, &printed, &progress); err != nil {
		t.Fatalf("%v\n%s", err, &progress)
	}

	all, err := loadResults(stored)
	if err != nil {
		t.Fatal(err)
	}
	measured := map[cluster.System]bool{}
	for _, o := range all {
		for s, runs := range o.Runs {
			if measured[s] = true; len(runs[0].Figures) == 0 {
				t.Errorf("%s: %s has no figures: %s", o.Name, s, runs[0].Error)
			}
		}
		if o.Skipped != "" {
			t.Logf("%s was skipped: %s", o.Name, o.Skipped)
		}
		lost, _ := o.value(cluster.Earshot, missing)
		repeated, _ := o.value(cluster.Earshot, duplicates)
		if lost+repeated != 0 {
			t.Errorf("%s: Earshot lost %v and repeated %v", o.Name, lost, repeated)
		}
	}
	for _, s := range cluster.Systems() {
		if !measured[s] {
			t.Errorf("%s has no figures", s)
		}
	}
	if !strings.Contains(printed.String(), "not the target's workload") {
		t.Errorf("nothing says that the tiny cases are not the targets':\n%s", &printed)
	}
	if word := regexp.MustCompile(`(?i)\b(targets?|met|missed)\b`).FindString(string(mustRead(t, docs))); word != "" {
		t.Errorf("the page says %q", word)
	}
	for _, c := range charts {
		picture, err := os.ReadFile(filepath.Join(docs, "img", c.file))
		if err == nil {
			err = xml.Unmarshal(picture, new(struct{}))
		}
		if err != nil {
			t.Errorf("the chart %s: %v", c.file, err)
		}
	}

	// Each of 6 nodes has 4 peers in other regions, of which the furthest is 116.5 ms away.
	regions := all.find("regions-exchange")
	const payloads = 6 * 4 * smallPayload
	if got, _ := regions.value(cluster.Mesh, crossed); got < payloads || got > 2*payloads {
		t.Errorf("the mesh sent %v bytes between regions for %d of payloads", got, payloads)
	}
	if got, _ := regions.value(cluster.Mesh, roundTime); got < 0.116 || got > 0.118 {
		t.Errorf("the mesh took %v s for a round", got)
	}
	if got, _ := all.find("alarms-64-deaf").value(cluster.Earshot, sickAlarms); got == 0 {
		t.Error("nobody noticed the deaf node")
	}
}

func TestPublishLeavesWhatWasNotRun(t *testing.T) {
	docs := copyPage(t)
	var r results
	for _, w := range catalog() {
		o := &outcome{workload: w, Machine: "an abacus", Runs: map[cluster.System][]sample{cluster.Earshot: {{Figures: figures{latency: 1}}}}}
		switch w.Name {
		case "sockets-broadcast":
			o.Skipped = "no namespaces"
			r = r.with(o)
		case "broadcast", "delay-1ms-broadcast":
			r = r.with(o)
		}
	}
	want := mustRead(t, docs)
	var notes bytes.Buffer
	if err := r.publish(docs, catalog(), &notes); err != nil {
		t.Fatal(err)
	}
	got := mustRead(t, docs)
	if body := got.get("broadcast"); !strings.Contains(body, " 1 s ") || !strings.Contains(body, "an abacus") {
		t.Errorf("the section lacks its figure or its machine:\n%s", body)
	}
	if want.set("broadcast", got.get("broadcast")); got != want {
		t.Errorf("more than one section has changed:\n%s", got)
	}
	if _, err := os.Stat(filepath.Join(docs, "img")); err == nil {
		t.Error("a chart was drawn from a part of its workloads")
	}
	if !strings.Contains(notes.String(), "delay-25ms-broadcast") {
		t.Errorf("the notes do not say what the delay table needs:\n%s", &notes)
	}
}

func TestOnlyEarshotHasToFinish(t *testing.T) {
	for system, fails := range map[string]bool{"gossipsub": false, "earshot": true} {
		var printed bytes.Buffer
		err := run(t.Context(), strings.Fields("-tiny -workloads idle,broadcast -timeout 1ms -systems "+system), &printed, io.Discard)
		if (err != nil) != fails || !strings.Contains(printed.String(), "did not finish 1 of 1 runs") {
			t.Errorf("%s: error %v, after\n%s", system, err, &printed)
		}
	}
}

func TestReleaseRunsBesideToday(t *testing.T) {
	const commit = "4b0e52e"
	if err := exec.Command("git", "cat-file", "-e", commit+"^{commit}").Run(); err != nil {
		t.Skipf("commit %s is not at hand: %v", commit, err)
	}
	scratch := t.TempDir()
	o, err := parseOptions(strings.Fields("-tiny -workloads bulk -systems earshot -release "+commit), io.Discard)
	if err != nil {
		t.Fatal(err)
	}
	r, err := newRunner(t.Context(), o, scratch, io.Discard)
	if err != nil {
		t.Fatal(err)
	}
	if program, err := os.ReadFile(r.old); err != nil || !bytes.Contains(program, []byte(releasedDir+".(*Node).Broadcast")) {
		t.Errorf("the second build does not call the release: %v", err)
	}
	measured, err := r.measure(t.Context(), o.workloads[0])
	if err != nil {
		t.Fatal(err)
	}
	if got := (results{measured}).releaseTable(); !regexp.MustCompile(`throughput.*×`).MatchString(got) {
		t.Errorf("no ratio in\n%s\nfrom %v", got, measured.Runs)
	}
}

func TestRosterTellsAlarmsApart(t *testing.T) {
	const sick, dead = 2, 3
	r := &roster{sick: sick}
	for range 4 {
		r.born()
	}
	for pair := range 16 {
		r.change(pair/4, pair%4, true)
	}
	r.died(dead)
	for node := range 3 {
		if _, ok := r.right(); ok {
			t.Fatalf("the lists are right while node %d lists the dead", node)
		}
		r.change(node, dead, false)
	}
	if _, ok := r.right(); !ok {
		t.Error("the lists are not right")
	}
	for _, drop := range [][2]int{{dead, 0}, {0, sick}, {sick, 0}, {sick, 1}, {0, 1}, {0, 1}} {
		r.change(drop[0], drop[1], false)
	}
	if got, want := r.alarms(), (alarmCounts{healthy: 3, spread: 1, sick: 1}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestVerdictNeedsTheRatioAndNoLoss(t *testing.T) {
	burst := target{workload: "burst-grid", metric: rate, peer: cluster.Mesh, lead: 1.5}
	workloads, err := pick(catalog(), []string{burst.workload})
	if err != nil {
		t.Fatal(err)
	}
	fast := sample{Figures: figures{rate: 150}}
	for want, ours := range map[string][]sample{
		"met":                           {fast},
		"missed":                        {{Figures: figures{rate: 149}}},
		"missed: a run failed":          {fast, fast, {Error: "timeout"}},
		"missed: 1 missing, 0 repeated": {fast, fast, {Figures: figures{rate: 900, missing: 1}}},
	} {
		o := &outcome{workload: workloads[0], Runs: map[cluster.System][]sample{
			cluster.Earshot: ours, cluster.Mesh: {{Figures: figures{rate: 100}}},
		}}
		if c, _ := burst.compare(o); c.verdict() != want {
			t.Errorf("got %q, want %q", c.verdict(), want)
		}
	}
}

func TestBadArgumentsAreNamed(t *testing.T) {
	for args, want := range map[string]string{
		"-workloads nothing":                      `no workload matches "nothing"`,
		"-systems raft":                           `unknown system "raft"`,
		"-size 7":                                 "-size must be",
		"-workloads members-64 -release HEAD":     "-release needs",
		"-workloads bulk -release no-such-commit": `"no-such-commit" is not at hand`,
		"-repeats 0":                              "must be positive",
		"-systems memberlist -graph grid:3:3":     "none of those systems",
		"-workloads bulk -docs no/such/folder":    pageName,
		"-workloads burst-* -cpuprofile a.prof":   "exactly one workload",
	} {
		if err := run(t.Context(), strings.Fields(args), io.Discard, io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", args, err, want)
		}
	}
}
