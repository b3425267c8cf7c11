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
from running the library's own schedule in the simulator. With delays it also
reports and draws the regions that the nodes find.

Examples:
  earshot inspect -graph cliques:6:24 -svg cliques.svg
  earshot inspect -graph sites.csv -json
  earshot inspect -graph clique:60 -delays regions.csv -svg regions.svg
  earshot inspect -graph sites.csv -delay-column rtt_ms`

func runInspect(ctx context.Context, args []string, std stdio) error {
	flags := flag.NewFlagSet("inspect", flag.ContinueOnError)
	spec := flags.String("graph", "", graphUsage)
	seed := flags.Uint64("seed", 1, "seed for the schedule and for gnp graphs")
	svg := flags.String("svg", "", "draw the graph, its clusters, bottlenecks and schedule to this `file`")
	asJSON := flags.Bool("json", false, "print JSON, with every list in full")
	simulate := flags.Bool("schedule", true, "simulate the schedule; -schedule=false is quicker on a large graph")
	var delays delayFlags
	delays.define(flags)
	if err := parseFlags(flags, args, std, inspectHelp); err != nil {
		return err
	}
	bar := newProgress(std.err)
	defer bar.clear()
	bar.update("reading the graph", 0, 0)
	var err error
	n := network{name: *spec}
	switch {
	case !delays.given():
		n.Graph, err = loadGraph(*spec, *seed)
	case !*simulate:
		err = usagef("regions are found by simulating the schedule, so delays do not go with -schedule=false")
	default:
		n, err = delays.load(*spec, *seed)
	}
	if err != nil {
		return err
	}
	g := n.Graph
	if *svg != "" {
		if err := checkPicture(g, *svg, *spec, delays.matrix); err != nil {
			return err
		}
	}

	bar.update("clustering", 0, 0)
	clusters := cluster.Find(g)
	var links *graph.Graph
	var found *delayReport
	if delays.given() {
		links, found, err = simulateRegions(ctx, n, *seed, bar)
	} else if *simulate {
		links, err = simulateLinks(g, *seed, bar)
	}
	if err != nil {
		return err
	}
	bar.update("measuring", 0, 0)
	report := newInspection(g, clusters, links)
	report.Delays = found
	if *svg != "" {
		bar.update("drawing", 0, 0)
		picture := draw.Picture{Title: filepath.Base(n.name), Subtitle: report.caption(), Graph: g, Clusters: clusters, Links: links}
		if found != nil {
			picture.Regions = found.picture
		}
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
func checkPicture(g *graph.Graph, output, graphFile, delaysFile string) error {
	if g.Len() > draw.MaxNodes {
		return usagef("-svg draws at most %d nodes, and this graph has %d", draw.MaxNodes, g.Len())
	}
	if _, err := os.Stat(filepath.Dir(output)); err != nil {
		return usagef("-svg: %w", err)
	}
	out, outErr := os.Stat(output)
	if outErr == nil && out.IsDir() {
		return usagef("-svg: %s is a folder: name a file in it", output)
	}
	for kind, input := range map[string]string{"graph": graphFile, "delays": delaysFile} {
		if in, err := os.Stat(input); err == nil && outErr == nil && os.SameFile(in, out) {
			return usagef("-svg would overwrite the %s file %s", kind, input)
		}
	}
	return nil
}
