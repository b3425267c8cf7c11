package main

import (
	"fmt"
	"strings"
	"testing"
)

// BenchmarkInspect sets graphs of 500 nodes with hubs beside the clique.
func BenchmarkInspect(b *testing.B) {
	const nodes = 500
	inspect := func(name, spec string) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if got := runLine(b, "inspect", "-graph", spec); got.code != exitOK {
					b.Fatalf("%+v", got)
				}
			}
		})
	}
	inspect("clique", fmt.Sprint("clique:", nodes))
	// The first is peeled whole, the second in part, and the third not at all.
	for _, picks := range []int{12, 16, 17} {
		var file strings.Builder
		for _, e := range scaleFree(nodes, picks) {
			fmt.Fprintln(&file, e[0], e[1])
		}
		inspect(fmt.Sprint("scale-free-", picks), tempFile(b, file.String()))
	}
}
