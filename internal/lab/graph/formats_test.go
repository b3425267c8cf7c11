package graph_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/graph"
)

// checkRead takes files by the graph that they hold, and checkRefused by the file.
func checkRead(t *testing.T, name string, cases map[string][]string) {
	t.Helper()
	for want, files := range cases {
		for _, file := range files {
			if got, err := readAs(t, name, file); err != nil || got != want {
				t.Errorf("%q: got %q, %v; want %q", file, got, err, want)
			}
		}
	}
}

func checkRefused(t *testing.T, name string, cases map[string]string) {
	t.Helper()
	for file, want := range cases {
		if got, err := readAs(t, name, file); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.200q: got %.200q, %v; want an error with %q", file, got, err, want)
		}
	}
}

func TestHashesInNamesAndInComments(t *testing.T) {
	checkRead(t, "graph", map[string][]string{
		"hub~Bay #1 hub~Bay #2": {
			"source,target\nhub,Bay #1\nhub,Bay #2",
			"hub;Bay #1\nhub;Bay #2",
			"hub\tBay #1\nhub\tBay #2",
			"Bay #1\thub\t5\nhub\tBay #2\t6",
			"Bay #1,hub # the old one\nBay #2,hub",
			"Link #,source,colour,target\n1,hub,#ff0000,Bay #1\n2,hub,#00ff00,Bay #2",
			"hub,\"Bay #1\" #first\nhub,\"Bay #2\"#second",
		},
		"hub~Bay # 1 hub~Bay # 2":       {"from,to\nhub,Bay # 1\nhub,Bay # 2"},
		"hub~Team #blue hub~Team #red":  {"from,to\nhub,Team #red\nTeam #blue,hub", "from,to,ms\nhub,Team #red,1\nhub,Team #blue,2"},
		"C#~F# C~C#":                    {"from,to\nC,C#\nC#,F#"},
		"ann#12~bob#34 bob#34~carol#56": {"ann#12,bob#34\nbob#34,carol#56"},
		"1~2 2~3":                       {"1,2 #1\n2,3 #2", "1\t2 #x\n2\t3#y"},
		"a~b b~c": {
			"a,b #old\nb,c #new",
			"from,to\na,b #old\nb,c # new\n#c,d",
			"from,to # ends\na,b,1 #1, or so\nb,c #not for long",
			"a b #1\nb c #2",
			"a\tb\t#1\nb\tc\t# 2",
		},
	})
	checkRefused(t, "graph", map[string]string{
		"from,to\nhub,Team #red\nhub,Team #blue": `line 2: the "#" in "Team #red" could be`,
		"from,to\nhub,Bay\nhub,Bay #2":           `line 3: the "#" in "Bay #2" could be`,
		"Bay #1,hub\nhub,gate #old":              `line 2: the "#" in "gate #old" could be`,
		"from,to\nhub,gate\nhub,#general":        `line 3: "#general" starts with "#"`,
		"hub Bay #1\nhub Bay #2\nhub gate":       `line 1: the "#" in "Bay #1" could be`,
		"hub -- Bay #1\nhub -- Bay #2":           `line 1: the "#" in "Bay #1" could be`,
		"from,to\nhub,gate\n#12,hub":             `line 3: "#12" could be a name`,
	})
	if m, err := graph.ParseMatrix("ms,DC #1,DC #2\nDC #1,0,9\nDC #2,9,0"); err != nil || fmt.Sprintf("%q", m.Regions) != `["DC #1" "DC #2"]` {
		t.Errorf("got %v, %v", m, err)
	}
}

func TestBracketsInNames(t *testing.T) {
	checkRead(t, "graph", map[string][]string{
		"(m-z]~[a-m) x~[a-m)":         {"x,[a-m)\n[a-m),(m-z]", "x [a-m)\n[a-m) (m-z]"},
		"x~1) Ulm x~C: x~Kiel (old":   {"from,to\nx,1) Ulm\nx,Kiel (old\nC:,x"},
		"(0, 0)~(0, 1) (0, 1)~(1, 1)": {"(0, 0)|(0, 1)\n(0, 1)|(1, 1)", "(0, 0)\t(0, 1)\t{}\n(0, 1)\t(1, 1)\t{}"},
	})
	checkRefused(t, "graph", map[string]string{
		"from,to\n(0, 1)\n(1, 2)":    `line 2: "(0" is not from an edge list`,
		"from,to\nUlm (BW, DE),Kiel": `line 2: "Ulm (BW" is not from an edge list`,
		"1) Ulm,Kiel\n2) Ulm,Kiel":   `line 1: "1) Ulm" is not from an edge list`,
	})
}

func TestKONECTAndMatrixMarket(t *testing.T) {
	const banner = "%%MatrixMarket matrix "
	checkRead(t, "graph", map[string][]string{
		"left-1~right-1 left-1~right-2 left-2~right-1": {
			"% bip unweighted\n% 3 2 2\n1 1\n1 2\n2 1",
			"%bip\n2 1 5 1700000000\n1 2 1 1700000001\n1\t1 1 1700000002 ",
		},
		"1~2 2~3": {
			"% sym unweighted\n3 2\n1 2\n2 3",
			"% bip is not what this is\n1 2\n2 3",
			banner + "array real general\n3 3\n0\n1.5\n0\n0\n0\n-2\n0\n0\n0",
			banner + "array integer symmetric\n3 3\n0\n1\n0\n0\n1\n0",
			banner + "array complex skew-symmetric\n3 3\n0 1\n0 0\n1 0",
		},
		"1~2 3 4": {banner + "coordinate real symmetric\n%\n4 4 1\n2 1 1.0e+00", "%MatrixMarket matrix coordinate pattern general\n4 4 1\n1 2"},
		"column-2 row-1~column-1 row-2~column-3": {
			banner + "coordinate pattern general\n2 3 2\n1 1\n2 3",
			banner + "array real general\n2 3\n1\n0\n0\n0\n0\n1",
		},
	})
	checkRefused(t, "graph", map[string]string{
		banner + "coordinate pattern general\n3 3 3\n1 2\n2 3":        "line 2: the matrix is to have 3 entries, but the file ends after 2",
		banner + "coordinate pattern general\n2 3 1\n3 1":             "line 3: an entry is a row from 1 to 2",
		banner + "coordinate pattern general\n1 2\n2 3":               "line 2: this is not the matrix's size",
		banner + "coordinate pattern general\n9999999999999 9 1\n1 1": "too large",
		banner + "array real general\n2 2\n1\n1\n1":                   "line 2: the file ends before row 2 of column 2",
		banner + "array real general\n1 1\n1\n1":                      "line 4: this is beyond the size",
		"2 3 3\n1 1\n1 2\n2 3":                                        "line 1: this could be an edge or the size of a sparse matrix",
		",a,b\na,0,2\nb,2,0":                                          "line 1: this looks like an adjacency matrix",
		"0 2.5 0\n2.5 0 4\n0 4 0":                                     "line 1: this looks like an adjacency matrix",
		"1 0 1\n0 1 1\n1 1 0\n0 0 1":                                  "line 1: this looks like an adjacency matrix",
	})
}

func TestAdjacencyLists(t *testing.T) {
	const heading = "#save.py\n# GMT Mon Jan  1 00:00:00 2024\n# \n"
	checkRead(t, "graph", map[string][]string{
		"1~2 1~3 4": {
			"4 0\n1 2\n2 {}\n3 {'weight': 2, 'at': {'x': 1}}\n2 0\n3 0",
			"1;2\n2;{}\n3;{}\n4;0",
			heading + "1 2\n2 0.5\n3 7\n2 0\n3 0\n4 0",
			heading + "1 2 3\n2\n3\n4",
			heading + "1,2,3\n2,1\n3,1\n4",
		},
		"Bay #1~New York": {"New York 1\nBay #1 {}\nBay #1 0"},
		"1~2 2~3":         {"1 2\n2 3 {}\n3 2 {}", "1 2 {}\n2 3 {}", heading + "1 2 7\n2 3 7\n1 2 8"},
	})
	checkRead(t, "graph.adjlist", map[string][]string{
		"0~1 0~2 0~3 1~2 1~3 2~3": {"0 1 2\n1 2 3\n2 3 0\n3 0 1", "0: 1 2 3\n1: 2 3\n2: 3"},
		"a~b":                     {"source target weight\na b 3"},
	})
	checkRefused(t, "graph", map[string]string{
		"1 2\n2 {}\n2 1\n3 {}":               "line 3: a neighbour is due here, by the count on line 1",
		"1 1\n2 {}\n3 {}":                    "line 3: a node and its count of neighbours are due",
		"1 3\n2 {}":                          "line 1: the file ends before the last 2",
		"0 1 2\n1 0 2\n2 0 1":                `line 1: the further columns could be weights or neighbours`,
		"0 1 2\n1 2\n2":                      `if this is an adjacency list, end the file's name in ".adjlist"`,
		heading + "Ulm New York\nNew York\n": `line 4: "York" may be a piece of a name`,
	})
}

func TestGML(t *testing.T) {
	checkRead(t, "graph", map[string][]string{
		"R&D~Köln z": {
			"graph [\n directed 1\n node [ id 0 label \"R&#38;D\" ]\n node [ id 1 label \"K&ouml;ln\" ]\n node [ id 2 label \"z\" w +INF ]\n edge [ source 0 target 1 kind \"a]b\" ]\n]",
			"# made by hand\nCreator \"x\"\nVersion 2.1\ngraph\n[\nedge[id \"e0\" source 7 target 07]edge[source 7 target 8]node[id 7 name \"R&D\"]node[id 8 name \"K\xf6ln\"]node[id z]]",
			`graph [ node [ id "a" label "R&amp;D" graphics [ id 9 label "no" ] ] node [ id "Köln" ] node [ id 2 label "z" gid 3 ]
				node [ id 3 label "box" isGroup 1 ] edge [ source "a" target "Köln" ] edge [ source "Köln" target "a" ] ]`,
		},
		"7":   {`graph [ node [ id 7 label "` + strings.Repeat("prose ", 50) + `" ] ]`},
		"a~b": {`Graph [ node [ id 0 name "a" id "n7" ] node [ id 1 name "b" id 0 ] edge [ id 1 source 0 target 1 id "e2" ] ]`},
		`C:\~a "b" c`: {
			"graph [\nnode [ id 1 label \"C:\\\"\n]\n" + `node [ id 2 label "a \"b\" c" ] edge [ source 1 target 2 ] ]`,
			`graph [ node [ label "C:\" id 1 ] node [ id 2 label "a &quot;b&quot; c" path "D:\" ] edge [ source 1 target 2 ] ]`,
		},
		"None (1)~None (2)": {`graph [ node [ id 1 label "None" ] node [ id 2 label "None" ] edge [ source 1 target 2 ] ]`},
		"1":                 {"graph [ node [ id 1 " + strings.Repeat("a [ ", 1e5) + strings.Repeat("] ", 1e5) + "] ]"},
	})
	checkRefused(t, "graph", map[string]string{
		"graph [\nnode [ id 1 ]\nnode [ id 1 ] ]":               `read as GML: line 3: node "1" was already declared on line 2`,
		"graph [\nnode [ id 1 ]\nedge [ source 1 target 2 ] ]":  `line 3: the edge ends at "2"`,
		"graph [\nnode [ id 1 ]\nedge [ source 1 ] ]":           "line 3: the edge needs a source and a target",
		"graph [\nedge [ source 1 target 2 target 3 ] ]":        `line 2: a second "target"`,
		"graph [\nnode [ id 1 id 2 ] ]":                         `line 2: a second "id"`,
		"graph [\nnode [ label \"a\" ] ]":                       "line 2: the node has no id",
		"graph [\nnode [ id 1\nnode [ id 2 ] ]":                 "line 3: this node is not directly in the graph",
		"graph [\nnode [ id 1 ] ]\nedge [ source 1 target 1 ]]": "line 3: this edge is not directly in the graph",
		"graph [\nnode [ id 1 ]\n":                              `line 1: the file ends before the "]" of this graph`,
		"graph [\nnode [ id 1 label \"a ] ]":                    "line 2: a quote is not closed",
		"graph [\nnode [ id 1 label New York ] ]":               `line 2: the key "York" has no value`,
		"graph [ node [ id 1 ] ]\ngraph [ ]":                    "line 2: a second graph",
	})
}

func TestPajek(t *testing.T) {
	checkRead(t, "graph", map[string][]string{
		"1~2 1~3 4": {
			"*Vertices 4\n*Edges\n1 2 0.5\n3 1 1 c Blue l \"a b\"",
			"% note\n*Network ties\n*vertices    4\n*Arcs :1 \"likes\"\n1 2\n*Arcs :2\n*Edges\n1 3",
			"*VERTICES 4\n2\n*Arcslist\n1 2 -3\n4",
			"*Vertices 4\n*Matrix\n0 1 2.5 0\n1 0\n0 0\n0 0 0 0\n0 0 0 0",
			"*Vertices 4 1\n*Matrix\n1 1 0",
			"*Vertices 4\n*Edges\n1 2\n1 3\n*Partition sides\n*Vertices 4\n1\n2\n2\n1",
		},
		`a "b"~New York`: {
			"*vertices 2\n1 \"a \"b\"\" 0.0 0.0 ellipse\n2 \"New York\" 0.0 0.0 ellipse\n*edges\n1 2 1.0",
			"*Vertices 2\n0 \"a &#34;b&#34;\"\n1\t\"New York\"\n*Edges\n0 \"New York\"",
			"*Vertices 2\n20 \"a \\\"b\\\"\"\n10 \"New York\"\n*Edges\n10 20",
		},
		"2~x (1) x (3)": {"*Vertices 3\n1 x\n3 x\n*Edges\n1 2"},
	})
	checkRefused(t, "graph", map[string]string{
		"*Vertices 2\n*Edges\n1 3":              `read as Pajek: line 3: "3" is not one of the 2 vertices`,
		"*Vertices 2\n*Edges\n1":                "line 3: an edge needs two vertices",
		"*Vertices 2\n1 a\n2 b\n1 2":            "line 4: this is one more than the 2 vertices",
		"*Vertices 3\n1 a\n7 b":                 "line 3: vertex 7 is not among the 3",
		"*Vertices 2\n1 \"a b":                  "line 2: a quote is not closed",
		"*Vertices 1\n1 K\xf6ln":                "line 2: \"K\\xf6ln\" is not UTF-8",
		"*Vertices 2\n*Matrix\n0 1\n1":          "line 2: the matrix has 3 numbers",
		"*Vertices 2\n*Events":                  `line 2: the section "*events" is not read`,
		"*Vertices 2\n*Network b\n*Vertices 3":  "line 2: a second network",
		"*Edges\n1 2":                           "read as Pajek: line 1: *Vertices must come before",
		"*Vertices\n":                           "line 1: *Vertices needs the number",
		"*Vertices 99999999999999\n*Edges\n1 2": "too large",
	})
}

func TestNodeLinkJSON(t *testing.T) {
	checkRead(t, "graph", map[string][]string{
		"a~b c": {
			`{"graph": {"nodes": 9}, "nodes": [{"id": "a", "ID": 4}, {"id": "b", "x": NaN}, {"id": "c", "y": "NaN"}], "links": [{"source": "a", "target": "b", "w": -Infinity}]}`,
			`{"edges": [{"from": "a", "to": "b"}], "links": [], "nodes": ["a", "b", "c"]}`,
			`{"nodes": [{"name": "c"}, {"name": "a"}, {"name": "b"}], "links": [{"source": 1, "target": 2}]}`,
			`{"nodes": [{"id": "c"}, {"id": "a"}, {"id": "b"}], "links": [{"source": 1, "target": 2}]}`,
			`{"nodes": [{"id": 1, "name": "a"}, {"id": 2, "name": "b"}, {"id": 3, "name": "c"}], "links": [{"Source": "a", "Target": "b"}]}`,
			`{"nodes": [{"key": "a"}, {"key": "b"}, {"key": "c"}], "edges": [{"key": "e", "source": "a", "target": "b"}]}`,
			`{"nodes": [{"id": "a"}, {"id": "b"}, {"id": "c"}], "links": [{"source": {"id": "a", "index": 0}, "target": {"id": "b", "index": 1}}]}`,
			`[{"source": "a", "target": "b"}, ["c", "c"]]`,
			"```json\n// sites\n" + `[["a", "b"], ["c", "c"]]` + "\n```\n",
		},
		"0 1~2": {
			`{"nodes": [{"id": 2}, {"id": 1}, {"id": 0}], "links": [{"source": 1.0, "target": "2"}]}`,
			`{"nodes": [{"name": "2"}, {"name": "1"}, {"name": "0"}], "links": [{"source": 0, "target": 1}]}`,
			`{"nodes": [{}, {}, {}], "links": [[1, 2]]}`,
		},
		"[0,0]~[0,1]":     {`{"nodes": [{"id": [0, 0]}, {"id": [0, 1]}], "links": [{"source": [0,0], "target": [0, 1]}]}`},
		"x (0)~x (1)":     {`{"nodes": [{"name": "x"}, {"name": "x"}], "links": [{"source": 0, "target": 1}]}`},
		"{a}~{b}":         {"{a} {b}"},
		"[::1]:1~[::1]:2": {"[::1]:1 [::1]:2"},
	})
	checkRefused(t, "graph", map[string]string{
		"{\"nodes\": [{\"id\": \"a\"}],\n\"links\": [\n{\"source\": \"a\", \"target\": \"b\"}]}": `read as JSON: line 3: the edge ends at "b"`,
		"{\"nodes\": [{\"id\": 1}, {\"id\": 2}], \"links\": [\n{\"source\": 0, \"target\": 1}]}": `line 2: the edge ends at "0"`,
		"{\"nodes\": [{\"id\": 1},\n{\"id\": \"1\"}], \"links\": [[1, 1]]}":                      `line 2: node "1" was already declared on line 1`,
		"{\"nodes\": [{\"id\": 1},\n{}], \"links\": [[1, 1]]}":                                   `line 2: the node has no "id"`,
		"{\"links\": [[1, 2]],\n\"edges\": [[2, 3]]}":                                            "line 2: this is a second list",
		"{\"links\": [\n{\"source\": 1, \"target\": null}]}":                                     `line 2: a link needs a "source" and a "target"`,
		"{\"links\": [\n[1, 2],\n]}":                                                             "line 3: invalid character ']'",
		"{\"links\":\n{}}":                                                                       `line 2: "links" is not a list`,
		"{\"links\": [\n[\"K\xf6ln\", 2]]}":                                                      "is not UTF-8",
		`{"nodes": [{"id": 1}], "adjacency": [[]]}`:                                              `line 1: the object has no "links" or "edges"`,
		"[[0, 1, 1], [1, 0, 1], [1, 1, 0]]":                                                      "line 1: a link needs",
		`{"a":` + strings.Repeat("[", 1e5):                                                       "line 1: invalid character '[' exceeded max depth",
	})
}

func TestDOT(t *testing.T) {
	checkRead(t, "graph", map[string][]string{
		"a~b a~c d": {
			"graph { a -- b; a -- c; d }",
			"/* by **hand**/\n# 1 \"x.gv\"\nSTRICT DiGraph \"my \\\"net\\\"\" // c\n{ b->a->c d; } // end",
			"graph g { rankdir=LR; NoDe [shape=box] a:n -- { b; c:p:sw } [w=1.5in, label=\"x -- y\"]; \"d\" }",
			"graph { a -> b, c:e; {rank=same; b, d} }",
			"graph { subgraph s { b } subgraph t { subgraph s { d } } a -- subgraph s { c } }",
			"graph { <a> -- \"b\" \"\" + \"a\" -- \"\\\nc\"; d [label=<<b><i>&lt;</i></b>>, x=\"caf\xe9\"] }",
			"graph { " + strings.Repeat("{", 999) + "a -- {} d" + strings.Repeat("}", 999) + "b -- a -- c };",
		},
		"-1.5~db-1 db-1~x\"y\\n": {`graph { -1.5 -- "db-1" -- "x\"y\n" }`},
		"x~Köln":                 {"graph { x -- Köln }", "graph { charset=latin1; x -- K\xf6ln }"},
		"0~1":                    {"/* Created by igraph */\ngraph {\n 0 [\n name=a\n ];\n 1 -- 0 [\n speed=2.5e+09\n loss=1e-05\n ];\n}"},
		`""~a (1) ""~a (3)`:      {`graph { a -- "" -- "a " }`},
		"tree~graph tree~leaves": {"graph tree {}\ntree leaves {}"},
	})
	var wide strings.Builder
	for i := range 3000 {
		fmt.Fprintf(&wide, " n%d", i)
	}
	checkRefused(t, "graph", map[string]string{
		"graph {\n/* a\nb */ a -- ;\n}":        `read as DOT: line 3: DOT does not allow ";" here`,
		"graph {\na [label=x\nb -- c [w=1]\n}": `line 3: DOT does not allow "--" here`,
		"graph {\na -- db-1\n}":                `line 2: "db-1" is not one name in DOT`,
		"graph {\na -- 10.0.0.1\n}":            `line 2: "10.0.0.1" is not one name in DOT`,
		"graph {\na -- 1e+06\n}":               `line 2: "1e+06" is not one name in DOT`,
		"graph {\na -- K\xf6ln\n}":             `line 2: "K\xf6ln" is not UTF-8`,
		"graph {\na -- \"b\n}":                 "line 2: the string that starts with",
		"graph {\na /* b\n}":                   "line 2: a comment is not closed",
		"graph {\nsubgraph {\na -- b\n":        `line 2: the file ends before the "}"`,
		"graph { a }\ngraph { b }":             "line 2: text follows",
		"graph {}":                             "no nodes or edges",
		"graph {\n" + strings.Repeat("{", 1e6): "line 2: too deep",
		"graph { subgraph s {" + wide.String() + "} -- subgraph s {} }": "the limit is 8388608 edges",
		"graph {\n" + strings.Repeat("a -- b\n", 20_000) + "] }":        `line 20002: DOT does not allow "]" here`,
	})
}

// A long DOT file is parsed in pieces, and no statement may suffer from where they are cut.
func TestLongDOTFile(t *testing.T) {
	statements := []string{"%d -- %d", "%d -- %d [a=b c=d];", "subgraph s%[1]d { %[1]d } -- subgraph { %[2]d }", "x = y %d -- {%d}", "{%d} -- %d edge [a=b]"}
	const edges = 20_000
	var text strings.Builder
	for i := range edges {
		fmt.Fprintf(&text, statements[i%len(statements)]+"\n", i, i+1)
	}
	got, err := read(t, "graph {\n"+text.String()+"far -- subgraph s2 {} }")
	if err != nil || strings.Count(got, "~") != edges+1 || strings.Count(got, " ") != edges || !strings.Contains(got, " 2~far ") {
		t.Errorf("got %d edges, %v", strings.Count(got, "~"), err)
	}
}

func TestTooManyNodesAreRefusedFromTheStartOfAFile(t *testing.T) {
	var text strings.Builder
	for i := range graph.MaxNodes/2 + 1 {
		fmt.Fprintln(&text, 2*i, 2*i+1)
	}
	// To read on would be to come to the open quote first.
	checkRefused(t, "graph", map[string]string{text.String() + strings.Repeat("# "+strings.Repeat("x", 1000)+"\n", 5000) + `"`: "the limit is 65536 nodes"})
}

func TestTheFrameOfATableIsNoEdge(t *testing.T) {
	checkRead(t, "graph", map[string][]string{
		"a~b b~c": {
			"# Links\n\n| from | to |\n|---|---|\n| a | b |\n| b | c |\n",
			"from | to | ms\n:-- | :-: | --:\na | b | 1\nb | c | 2",
			"|from|to|\n|-|-|\n|a|b|\n|b|c|",
			"Links\n=====\nSource Target\n------ ------\na      b\nb      c",
			" src | dst \n-----+-----\n a   | b\n b   | c\n(2 rows)\n\n",
			"+-----+-----+\n| src | dst |\n+-----+-----+\n| a   | b   |\n| b   | c   |\n+-----+-----+\n2 rows in set (0.00 sec)\n",
		},
	})
	checkRefused(t, "graph", map[string]string{"from|to\n---|---\na|b\nc": "line 4: an edge needs two names"})
}

func TestOtherFormatsAreRefusedByName(t *testing.T) {
	checkRefused(t, "graph.tgf", map[string]string{"1 a\n2 b\n#\n1 2": "TGF: line 1: this format is not read"})
	checkRefused(t, "graph.lgl", map[string]string{
		"# a\nb 1.5\n# b\nc 2":                     "LGL: line 2: this format is not read",
		"c note\np edge 2 1\ne 1 2":                "DIMACS: line 1",
		"nodedef> name VARCHAR,label VARCHAR\na,b": "GDF: line 1",
		"graph LR\na --> b":                        "Mermaid: line 1",
	})
}

func TestWhatLoadsWhichFormat(t *testing.T) {
	write := func(content string) string {
		path := filepath.Join(t.TempDir(), "graph")
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	if _, err := graph.Load(write("graph { a }"), 0); err == nil || !strings.Contains(err.Error(), "only the earshot command reads DOT") {
		t.Errorf("DOT with no parser: %v", err)
	}
	if _, _, err := graph.LoadWithDelays(write("*Vertices 2\n*Edges\n1 2 5"), "3"); err == nil || !strings.Contains(err.Error(), "this is Pajek") {
		t.Errorf("delays from Pajek: %v", err)
	}
	for _, file := range []string{"%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 8", "% bip posweighted\n1 1 8", "from,to,ms\na,Bay #1,8"} {
		if _, d, err := graph.LoadWithDelays(write(file), "3"); err != nil || d.OneWay(0, 1) != 4*time.Millisecond {
			t.Errorf("%q: %v", file, err)
		}
	}
}
