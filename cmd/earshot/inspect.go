package main

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/cluster"
	"github.com/earshot-go/earshot/internal/lab/graph/draw"
)

const inspectHelp = `
Describes a peer graph before you deploy on it: its size, its single points of
failure, its clusters, and how many links each node would hold. The links come
from running the library's own schedule in the simulator.

Examples:
  earshot inspect -graph cliques:6:24 -svg cliques.svg
  earshot inspect -graph sites.csv -json`

func runInspect(_ context.Context, args []string, std stdio) error {
	flags := flag.NewFlagSet("inspect", flag.ContinueOnError)
	spec := flags.String("graph", "", graphUsage)
	seed := flags.Uint64("seed", 1, "seed for the schedule and for gnp graphs")
	svg := flags.String("svg", "", "draw the graph, its clusters, bottlenecks and schedule to this `file`")
	asJSON := flags.Bool("json", false, "print JSON, with every list in full")
	simulate := flags.Bool("schedule", true, "simulate the schedule; -schedule=false is quicker on a large graph")
	if err := parseFlags(flags, args, std, inspectHelp); err != nil {
		return err
	}
	g, err := loadGraph(*spec, *seed)
	if err != nil {
		return err
	}
	if *svg != "" {
		if err := checkPicture(g, *spec, *svg); err != nil {
			return err
		}
	}

	bar := newProgress(std.err)
	defer bar.clear()
	bar.update("clustering", 0, 0)
	clusters := cluster.Find(g)
	var links *graph.Graph
	if *simulate {
		if links, err = simulateLinks(g, *seed, bar); err != nil {
			return err
		}
	}
	bar.update("measuring", 0, 0)
	report := newInspection(g, clusters, links)
	if *svg != "" {
		bar.update("drawing", 0, 0)
		picture := draw.Picture{Title: filepath.Base(*spec), Subtitle: report.caption(), Graph: g, Clusters: clusters, Links: links}
		if err := os.WriteFile(*svg, picture.SVG(), 0o666); err != nil {
			return err
		}
	}
	bar.clear()

	if *asJSON {
		return json.NewEncoder(std.out).Encode(report)
	}
	_, err = fmt.Fprint(std.out, report.text())
	return err
}

// checkPicture finds a mistake in -svg before the long part of the work.
func checkPicture(g *graph.Graph, input, output string) error {
	if g.Len() > draw.MaxNodes {
		return usagef("-svg draws at most %d nodes, and this graph has %d", draw.MaxNodes, g.Len())
	}
	if _, err := os.Stat(filepath.Dir(output)); err != nil {
		return usagef("-svg: %w", err)
	}
	in, inErr := os.Stat(input)
	out, outErr := os.Stat(output)
	if outErr == nil && out.IsDir() {
		return usagef("-svg: %s is a folder: name a file in it", output)
	}
	if inErr == nil && outErr == nil && os.SameFile(in, out) {
		return usagef("-svg would overwrite the graph file %s", input)
	}
	return nil
}
