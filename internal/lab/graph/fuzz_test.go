package graph

import (
	"strings"
	"testing"
	"unicode/utf8"
)

// fuzzReader checks that a reader does not panic, and that a graph from it has sound names.
func fuzzReader(f *testing.F, read func(string) (*Graph, error), seeds ...string) {
	for _, seed := range seeds {
		if _, err := read(seed); err != nil {
			f.Fatalf("%q: %v", seed, err)
		}
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		g, err := read(text)
		if err != nil {
			return
		}
		seen := map[string]bool{"": true}
		for _, name := range g.names {
			if seen[name] || !utf8.ValidString(name) || strings.Contains(name, "\n") {
				t.Fatalf("the name %q is empty, repeated or not a line of text", name)
			}
			seen[name] = true
		}
	})
}

func readerOf(path string) func(string) (*Graph, error) {
	return func(text string) (*Graph, error) { return formatOf(path, text, nil).read(text) }
}

func FuzzParse(f *testing.F) {
	fuzzReader(f, readerOf(""), "source,target\n\"a \"\"b\",c,1 # d\n", "1 2 {}\n2 -- 3;\n", "a\tb #1\nc#\ta", "% bip\n1 1\n",
		",u,v\n0,a,b\n1,b,c", "\"u\" \"v\"\n\"1\" 1 2", "a-->b")
}

func FuzzAdjacency(f *testing.F) {
	fuzzReader(f, readerOf("g.adjlist"), "a 1\nb {'w': 1}\nb 0", "# GMT x\na b c\nb\nc")
}

func FuzzMatrixMarket(f *testing.F) {
	fuzzReader(f, format{list: readMatrixMarket}.read,
		"%%MatrixMarket matrix coordinate real general\n2 3 1\n1 3 .5", "%%MatrixMarket matrix array real symmetric\n2 2\n0\n1\n0")
}

func FuzzGraphML(f *testing.F) {
	fuzzReader(f, parseGraphML, "<graphml><graph><node id='a'><graph/></node><edge source='a' target='a'/></graph></graphml>")
}

func FuzzGML(f *testing.F) {
	fuzzReader(f, parseGML, `graph [ node [ id 1 label "a&amp;" x [ y 1 ] ] node [ id 2 isGroup 1 ] edge [ source 1 target 2 ] ] # c`)
}

func FuzzPajek(f *testing.F) {
	fuzzReader(f, parsePajek, "*Vertices 3 1\n1 \"a b\"\n*Matrix\n1 0\n*Arcslist\n1 2 -3\n*Edges\n\"a b\" 2\n*Vector\n*Vertices 3")
}

func FuzzNodeLink(f *testing.F) {
	fuzzReader(f, parseNodeLink, `{"nodes": [{"id": "a", "x": NaN}, [1]], "links": [{"source": {"id": "a"}, "target": [1]}]}`, `[[0, 1.0]]`)
}
