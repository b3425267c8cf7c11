package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
)

func TestInspectText(t *testing.T) {
	got := runLine(t, "inspect", "-graph", tempFile(t, "from,to\nBonn,Ulm\nUlm,Kiel\nKiel,Bonn\nUlm,Wien\nOslo,Bergen\n"))
	const want = `nodes               6
edges               5
connected           no: disconnected into 2 components, and nothing passes between them
                    4 nodes: Ulm, Bonn, Kiel, Wien
                    2 nodes: Oslo, Bergen
diameter            2, within a component
neighbours a node   1.7 on average, from 1 to 3
density             0.333 of all pairs
hereditary density  1
bridges             2: Ulm -- Wien, Oslo -- Bergen
cut nodes           1: Ulm
clusters            2 (approximate, by spectral cuts of conductance up to 0.125)
nodes a cluster     2 to 4
bottlenecks         0
links               5 of 5 edges (simulated)
links a node        1.7 on average, from 1 to 3
hops to a neighbour at most 1
`
	if got != (result{exitOK, want, ""}) {
		t.Errorf("got %+v, want\n%s", got, want)
	}
}

func TestInspectFindsTheBridgeAndThinsTheCliques(t *testing.T) {
	svg := filepath.Join(t.TempDir(), "out.svg")
	got := runLine(t, "inspect", "-graph", "barbell:64", "-json", "-svg", svg)
	var r inspection
	if err := json.Unmarshal([]byte(got.out), &r); err != nil {
		t.Fatalf("%v in %+v", err, got)
	}
	bridge := [][2]string{{"31", "32"}}
	if !reflect.DeepEqual(r.Bridges, bridge) || !reflect.DeepEqual(r.Clustering.Bottlenecks, bridge) || !slices.Contains(r.Schedule.Links, bridge[0]) {
		t.Errorf("bridges %v and bottlenecks %v, with links %v", r.Bridges, r.Clustering.Bottlenecks, r.Schedule.Links)
	}
	if s := r.Schedule; s.LinksPerNode.Mean > r.Degree.Mean/2 || s.LinksPerNode.Min < 1 || s.Stretch < 2 {
		t.Errorf("%+v links a node and a stretch of %d, for %+v neighbours", s.LinksPerNode, s.Stretch, r.Degree)
	}
	if picture, err := os.ReadFile(svg); err != nil || !strings.Contains(string(picture), r.caption()) {
		t.Errorf("the picture lacks its caption: %v", err)
	}
}

func TestReadinessAsksAboutOneNodeAnInstant(t *testing.T) {
	const nodes, instants = 500, 10_000
	now, asked := 0, 0
	r := readiness{nodes: nodes, of: func(u int) bool {
		asked++
		// Nodes get ready in a scattered order, and node 0 has a lapse as the last one does.
		return now >= (u*37%nodes+1)*instants/nodes && (u != 0 || now < instants-1 || now > instants+9)
	}}
	for !r.all() {
		now++
	}
	if now != instants+10 || asked > instants+10+3*nodes {
		t.Errorf("all were ready at %d, after %d questions", now, asked)
	}
}

func TestInspectReadsDOT(t *testing.T) {
	got := runLine(t, "inspect", "-graph", tempFile(t, "graph { Bonn -- Ulm -- Kiel }"))
	if got.code != exitOK || !strings.Contains(got.out, "cut nodes           1: Ulm\n") {
		t.Errorf("%+v", got)
	}
}

func TestANameTooLongForAnIDIsRefusedBeforeItIsSimulated(t *testing.T) {
	file := tempFile(t, "a "+strings.Repeat("x", 256))
	for _, args := range [][]string{{"inspect"}, {"inspect", "-delays", "world"}, {"sim", "-delays", "world"}, {"demo", "-delays", "world"}} {
		if got := runLine(t, append(args, "-graph", file)...); got.code != exitUsage || !strings.Contains(got.err, "has 256 bytes") {
			t.Errorf("%v: %+v", args, got)
		}
	}
}
