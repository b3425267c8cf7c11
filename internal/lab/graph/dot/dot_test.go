package dot

import (
	"strings"
	"testing"

	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
)

// Package graph has the tests of what DOT files mean.

func FuzzDOT(f *testing.F) {
	f.Add("strict digraph g { a:p -> b, \"c\" + <d> [x=1]; subgraph s { e } -> { f } /* g */ } // h")
	f.Fuzz(func(t *testing.T, text string) {
		ids, edges, err := Parse(text)
		if err != nil {
			if !strings.HasPrefix(err.Error(), "line ") && !strings.HasPrefix(err.Error(), "too large") {
				t.Fatalf("the error has no line: %v", err)
			}
			return
		}
		for _, e := range edges {
			if max(e[0], e[1]) >= len(ids) {
				t.Fatalf("edge %v among %d nodes", e, len(ids))
			}
		}
	})
}

// gonum recurses once for each edge of a chain, and an overflow of the stack cannot be recovered from.
func TestTheLongestChain(t *testing.T) {
	graphtest.Long(t)
	chain := func(edges int) string { return "graph { a" + strings.Repeat("--a", edges) + " }" }
	if _, edges, err := Parse(chain(maxPieceTokens/2 - 1)); err != nil || len(edges) != maxPieceTokens/2-1 {
		t.Errorf("got %d edges, %v", len(edges), err)
	}
	if _, _, err := Parse(chain(maxPieceTokens / 2)); err == nil || !strings.Contains(err.Error(), "too large") {
		t.Errorf("one edge more: %v", err)
	}
}
