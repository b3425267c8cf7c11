package graph_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/dot"
)

// read loads a file with the given content, and lists its edges and lone nodes.
func read(t *testing.T, content string) (string, error) {
	t.Helper()
	return readAs(t, "graph", content)
}

// readAs is read for a file whose name matters.
func readAs(t *testing.T, name, content string) (string, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	g, err := graph.LoadWithDOT(path, 0, dot.Parse)
	if err != nil {
		return "", err
	}
	var parts []string
	for _, e := range g.Edges() {
		parts = append(parts, g.Name(e[0])+"~"+g.Name(e[1]))
	}
	for u := range g.Len() {
		if g.Degree(u) == 0 {
			parts = append(parts, g.Name(u))
		}
	}
	slices.Sort(parts)
	return strings.Join(parts, " "), nil
}

func graphML(body string) string {
	return "<graphml xmlns='http://graphml.graphdrawing.org/xmlns'>\n<graph edgedefault='directed'>\n" + body + "\n</graph></graphml>"
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	for want, files := range map[string][]string{
		"1~2 2~3": {
			"1 2\n2 3\n",
			"3 2\n\n  2\t 1  ",
			"\ufeff1,2\r\n2,3\r\n,\r\n",
			"1;2\r2;3\r",
			"1 | 2\n2 | 3",
			"1,\t2\n2,\t3",
			"\xff\xfe1\x00 \x002\x00\n\x002\x00 \x003\x00",
			"# caf\xe9\n% b\n// c\n1 2 # d, e\n2 3#f",
			"1 2\n2 1\n1 2\n2 2\n2 3",
			"1 2 0.5\n2 3",
			"1 2 0,5\n2 3 1,5",
			"1 2\t0.5\n2 3\t1e-3",
			"1;2;0,5\n2;3;1,5",
			"1 2 1 1700000000\n2 3 1 1700000001",
			"1 2 {'weight': 3, 'kind': 'a b'}\n2 3 {}",
			"1.000e+00 2.000e+00\n2 3.0",
			"1 -- 2;\n2 -> 3;",
			"Quelle;Ziel\n1;2\n2;3",
			"sep=;\nsource;target\n1;2\n2;3",
			",source,target\n0,1,2\n1,2,3",
			"\"\",\"V1\",\"V2\"\n\"1\",1,2\n\"2\",2,3",
			"\"from\" \"to\"\n\"7\" 1 2\n\"8\" 2 3",
			"\"V1\" \"V2\"\n\"7\" \"1\" \"2\"\n\"8\" \"2\" \"3\"",
			",0,1\n5,1,2\n9,2,3",
			"\tsource\ttarget\n7\t1\t2\n8\t2\t3",
			"source target\n1 2 3\n2 3 2",
			"\"from\",\"to\"\n\"1\",\"2\",3\n\"2\",\"3\",2",
			"1,2,a\n2,3,a",
			"1 --> 2\n2 --> 3",
			"weight,To Node,FromNodeId\n9,1,2\n9,2,3",
			"Our network\n\nsource,target\n1,2\nsource,target\n2,3",
			",1,,2\n,2,,3",
			"\"# a, b\",\n\"1\",\"2\"\n'2','3'",
			"%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 2",
			graphML(`<edge source="1" target="2"/><node id="1"/><node id="2"><data><node id="9"/></data></node>
				<node id="box"><graph><node id="3"/></graph></node><edge source="3" target="2"/><edge source="2" target="3"/>`),
		},
		"a~b b~c": {
			"a b\nb c",
			"from to\na b\nb c",
			"node1,node2\na,b\nb,c",
			"\"\",\"from\",\"to\"\n\"1\",\"a\",\"b\"\n\"2\",\"b\",\"c\"",
			"\"\";\"V1\";\"V2\";\"w\"\n\"1\";\"a\";\"b\";0,5\n\"2\";\"b\";\"c\";1",
			"\"\",\"X\",\"V1\",\"V2\"\n\"1\",1,\"a\",\"b\"\n\"2\",2,\"b\",\"c\"",
			"\"V1\" \"V2\"\n\"1\" \"a\" \"b\"\n\"2\" \"b\" \"c\"",
			"from\tto\n1\ta\tb\n2\tb\tc",
			",0,1\n0,a,b\n1,b,c",
			",u,v,weight\n0,a,b,1.5\n1,b,c,2",
			",Unnamed: 0,left,right\n0,0,a,b\n1,1,b,c",
			"\tleft\tright\n0\ta\tb\n1\tb\tc",
			"0,a,b\n1,b,c",
			"a --> b\nb <--> c 0.5",
			"a => b\nc <- b\nb --- a\nb — c",
			"a-->b\nb→c",
			"left right cost\na b 1\nb c 2",
			"source target kind\na b fibre\nb c radio",
			"Source,Target,Type,Id,Label\na,b,Undirected,0,\nb,c,Undirected,1,c",
			"a,b,fibre\nb,c,dark fibre",
		},
		"Bonn~New York Bonn~Paris, TX": {
			"New York\tBonn\nBonn\tParis, TX",
			"New\u00a0York ; Bonn\nBonn;Paris, TX",
			"New York,Bonn\nBonn,\"Paris, TX\"",
			"\"New York\" Bonn\nBonn “Paris, TX”",
		},
		"x~Köln y~Köln": {
			"x Köln\ny Ko\u0308ln",
			"<?xml version='1.0' encoding='ISO-8859-1'?>" +
				graphML("<node id='x'/><node id='y'/><node id='K\xf6ln'/><edge source='x' target='K\xf6ln'/><edge source='y' target='K&#246;ln'/>"),
		},
		"1~rack 1 2~rack 1":       {"rack 1\t1\nrack 1\t2"},
		"a~b c~d d~e":             {"a b\nc d\nd e"},
		"node1~node2 node3~node4": {"node1 node2\nnode3 node4"},
		"source~target x~target":  {"source target\ntarget x"},
		"1.1~1.10":                {"1.1 1.10"},
		"1~2 3":                   {"1 2\n3 3", graphML(`<node id="1"/><node id="2"/><node id="3"/><edge source="1" target="2"/>`)},
	} {
		for _, file := range files {
			if got, err := read(t, file); err != nil || got != want {
				t.Errorf("%q: got %q, %v; want %q", file, got, err, want)
			}
		}
	}
}

func TestDoubtfulFilesAreRefusedWithTheirLine(t *testing.T) {
	for _, c := range []struct{ file, want string }{
		{"", "no nodes or edges"},
		{"source,target\n", "no nodes or edges"},
		{"1 2\n\n3\n", "line 3: an edge needs two names"},
		{"1,2\n2,3\n3 4", "line 3: an edge needs two names"},
		{"1 2\n2 3\n3,4 5", `line 3: "3,4" holds a separator`},
		{"1,2\n,3", "line 2: a node's name is empty"},
		{"a b\nb New York", `line 2: "York" follows`},
		{"a,b,c\nb,c", `line 1: "c" follows`},
		{"0 1 2 3\n1 2", "line 1: too many columns"},
		{"0 1 1\n1 0 1\n1 1 0", "line 1: this looks like an adjacency matrix"},
		{"3 2\n0 1\n1 2", `line 1: "3 2" could be an edge`},
		{"Quelle Ziel\nBonn Ulm\nUlm Kiel", `line 1: "Quelle" and "Ziel" appear nowhere else`},
		{"id,x,y\n1,5,6\n2,6,7", "line 1: cannot tell which columns"},
		{",weight,x,y\n0,1,5,6\n1,2,6,7", "line 1: cannot tell which columns"},
		{",0,1\n0,0,1\n1,1,0", "line 1: this looks like an adjacency matrix"},
		{",x,y\n0,0,1\n1,1,0\n2,1,1", "line 1: this looks like an adjacency matrix"},
		{"a --> b --> c", `line 1: "-->" follows the two names and is not a weight: give one edge a line`},
		{"1,2\n2,3\nTotal,2", `line 3: "Total" looks like a summary`},
		{"1 2\n02 3", `line 2: "2" and "02"`},
		{"Ulm Bonn\nBONN Kiel", `line 2: "Bonn" and "BONN"`},
		{"1,2\n#N/A,3", `line 2: "#N/A" is a spreadsheet's error`},
		{"1,2\n2,NaN", `line 2: "NaN" is a missing value`},
		{"a b\nb c#1", `line 2: "c#1" holds a "#"`},
		{"(0, 1)\n(1, 2)", "line 1: "},
		{"0: 1\n1: 2", `line 1: "0:" is not from an edge list`},
		{"a,b\nb,\"c\nd\"", "line 2: a quote is not closed"},
		{"a b\nb K\xf6ln", `line 2: "K\xf6ln" is not UTF-8`},
		{"a b\nb \x1b[0m]", "line 2: the name"},
		{"<gexf/>", "line 1: the document is <gexf>"},
		{graphML("<node/>"), "line 3: <node> has no id"},
		{graphML("<node id='a'/>\n<node id='a'/>"), `line 4: node "a" was already declared on line 3`},
		{graphML("<node id='a'/>\n<edge source='a' target='b'/>"), `line 4: the edge ends at "b"`},
		{graphML("<hyperedge/>"), "line 3: <hyperedge> is not supported"},
		{graphML("</graph><graph>"), "line 3: a second <graph>"},
		{"<graphml><graph>\n<node id='a'/>", "line 2: bad XML"},
	} {
		if got, err := read(t, c.file); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q: got %q, %v; want an error with %q", c.file, got, err, c.want)
		}
	}
}
