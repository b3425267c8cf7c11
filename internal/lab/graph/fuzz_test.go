package graph

import "testing"

func FuzzParse(f *testing.F) {
	f.Add("source,target\n\"a \"\"b\",c,1 # d\n")
	f.Add("1 2 {}\n2 -- 3;\n")
	f.Add("<graphml><graph><node id='a'><graph/></node><edge source='a' target='a'/></graph></graphml>")
	f.Fuzz(func(t *testing.T, text string) {
		for _, parse := range []func(string) (*Graph, error){parseEdgeList, parseGraphML} {
			g, err := parse(text)
			if err != nil {
				continue
			}
			seen := map[string]bool{"": true}
			for _, name := range g.names {
				if seen[name] {
					t.Fatalf("the name %q is empty or repeated", name)
				}
				seen[name] = true
			}
		}
	})
}
