package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/earshot-go/earshot"
)

const demoHelp = `
Starts a cluster in this process, with real QUIC on loopback. It runs exchanges
and a broadcast, checks every result, and prints links, calls and times.
It exits with 1 if any result is wrong or late.

With delays it runs the library's engine on a simulated network in virtual time,
and prints the regions that the nodes find, how long payloads take, and how often
they cross between regions. "-delays world" is 48 nodes in three regions.

Examples:
  earshot demo
  earshot demo -delays world
  earshot demo -graph clique:256`

// maxDemoNodes keeps a demo within one process's sockets and memory.
const maxDemoNodes = 4096

func runDemo(ctx context.Context, args []string, std stdio) error {
	return runDemoThrough(ctx, args, std, func(n *earshot.Node) caller { return n })
}

// runDemoThrough makes each node's calls through wrap, where tests plant faults.
func runDemoThrough(ctx context.Context, args []string, std stdio, wrap func(*earshot.Node) caller) error {
	flags := flag.NewFlagSet("demo", flag.ContinueOnError)
	spec := flags.String("graph", "barbell:48", graphUsage)
	seed := flags.Uint64("seed", 1, "seed for gnp graphs, and for a run with delays")
	rounds := flags.Int("rounds", 3, "number of exchanges")
	timeout := flags.Duration("timeout", 0, "fail if the whole demo takes longer (default: 2 minutes, and 3 s for each node)")
	var delays delayFlags
	delays.define(flags)
	if err := parseFlags(flags, args, std, demoHelp); err != nil {
		return err
	}
	if *rounds < 1 || *timeout < 0 {
		return usagef("-rounds must be more than 0, and -timeout cannot be less")
	}
	if delays.given() {
		if !isSet(flags, "graph") {
			*spec = ""
		}
		n, err := delays.load(*spec, *seed)
		if err != nil {
			return err
		}
		ctx, cancel := withDemoTimeout(ctx, *timeout, n.Len())
		defer cancel()
		return runDelayedDemo(ctx, std, n, *seed, *rounds)
	}
	g, err := loadGraph(*spec, *seed)
	if err != nil {
		return err
	}
	if g.Len() > maxDemoNodes {
		return usagef("the demo runs at most %d nodes, and this graph has %d: try 'earshot sim'", maxDemoNodes, g.Len())
	}
	fmt.Fprintf(std.out, "%s: %s and %s, over QUIC on loopback\n", *spec, count(g.Len(), "node"), count(g.EdgeCount(), "edge"))
	if parts := len(g.Components()); parts > 1 {
		fmt.Fprintf(std.out, "The graph is disconnected: each of its %d components runs on its own.\n", parts)
	}
	fmt.Fprintln(std.out)

	ctx, cancel := withDemoTimeout(ctx, *timeout, g.Len())
	defer cancel()
	d := &demo{graph: g, wrap: wrap, out: std.out, bar: newProgress(std.err)}
	defer d.close()
	if err := d.run(ctx, *rounds); err != nil {
		return err
	}
	d.printTotals(std.out)
	_, err = fmt.Fprintln(std.out, "\nEvery result was exact.")
	return err
}

func withDemoTimeout(ctx context.Context, timeout time.Duration, nodes int) (context.Context, context.CancelFunc) {
	if timeout == 0 { // ample for a machine that is busy with other work
		timeout = 2*time.Minute + time.Duration(nodes)*3*time.Second
	}
	return context.WithTimeoutCause(ctx, timeout, fmt.Errorf("the -timeout of %v has passed", timeout))
}

func (d *demo) run(ctx context.Context, rounds int) error {
	payloads := count(2*d.graph.EdgeCount(), "payload") + " checked"
	if err := d.step("start", "nodes know only their own peers", d.start); err != nil {
		return err
	}
	if err := d.step("exchange 1", payloads+", while finding links", func() error { return d.exchange(ctx, 1) }); err != nil {
		return err
	}
	if err := d.step("schedule", "ready on every node", func() error { return d.waitReady(ctx) }); err != nil {
		return err
	}
	for round := 2; round <= rounds; round++ {
		exchange := func() error { return d.exchange(ctx, uint64(round)) }
		if err := d.step(fmt.Sprint("exchange ", round), payloads+", on the cached schedule", exchange); err != nil {
			return err
		}
	}
	return d.step("broadcast", "checked on "+count(d.graph.Len(), "node"), func() error { return d.broadcast(ctx) })
}

// step times one part of the demo, and prints its line if it succeeds.
func (d *demo) step(name, outcome string, do func() error) error {
	d.stepName = name
	began := time.Now()
	err := do()
	d.bar.clear()
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	fmt.Fprintf(d.out, "%-12s %9.1f ms   %s\n", name, time.Since(began).Seconds()*1000, outcome)
	return nil
}

func (d *demo) printTotals(w io.Writer) {
	var neighbours, links, calls []int
	for _, n := range d.nodes {
		stats := n.Stats()
		neighbours = append(neighbours, len(stats.Peers))
		links = append(links, stats.Schedule.Links)
		calls = append(calls, int(stats.Calls))
	}
	fmt.Fprintf(w, "\n%-12s %9s %6s\n", "a node has", "mean", "most")
	row := func(label string, values []int) {
		total := 0
		for _, v := range values {
			total += v
		}
		fmt.Fprintf(w, "%-12s %9.1f %6d\n", label, float64(total)/float64(len(values)), slices.Max(values))
	}
	row("neighbours", neighbours)
	row("links", links)
	row("calls", calls)
}
