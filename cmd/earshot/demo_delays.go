package main

import (
	"context"
	"fmt"
	"io"
	"slices"
	"text/tabwriter"
)

const demoDelaysLegend = `
took       until the last node had all its payloads
delay      one way: of the longest edge, or of the quickest path to a broadcast's furthest node
at home    until the last node of the sender's region had it
crossings  copies of one payload that went from one region to another
needed     one for each other region that the payload is for

Every result was exact.
`

// runDelayedDemo runs the demo's steps in the simulator, where a minute of settling takes a moment.
func runDelayedDemo(ctx context.Context, std stdio, n network, seed uint64, rounds int) error {
	fmt.Fprintf(std.out, "%s: %s and %s, with delays, on a simulated network in virtual time\n\n",
		n.name, count(n.Len(), "node"), count(n.EdgeCount(), "edge"))
	bar := newProgress(std.err)
	defer bar.clear()
	w := startWorld(n, seed, bar, nil)
	if err := w.subscribe(); err != nil {
		return err
	}
	table := tabwriter.NewWriter(std.out, 0, 0, 3, ' ', 0)
	fmt.Fprintln(table, "\ttook\tdelay\tat home\tcrossings\tneeded")
	if err := demoExchanges(ctx, w, table, rounds); err != nil {
		return err
	}
	for _, r := range w.found.list[:min(len(w.found.list), maxRegionsListed)] {
		if err := demoBroadcast(ctx, w, table, r); err != nil {
			return fmt.Errorf("broadcast from %s: %w", r.Name, err)
		}
	}
	bar.clear()

	fmt.Fprintf(std.out, "Told only their peers, the nodes found %s, and keep %.1f links each:\n",
		count(len(w.found.list), "region"), 2*float64(len(w.sim.Spanner()))/float64(n.Len()))
	for _, line := range describeRegions(w.found.list) {
		fmt.Fprintln(std.out, " ", line)
	}
	fmt.Fprintln(std.out)
	if err := table.Flush(); err != nil {
		return err
	}
	_, err := io.WriteString(std.out, demoDelaysLegend)
	return err
}

// demoExchanges runs one round at once, and the others when the links have settled.
func demoExchanges(ctx context.Context, w *world, table io.Writer, rounds int) error {
	for round := 1; round <= rounds; round++ {
		m, err := w.exchange(ctx)
		when := "settled"
		if round == 1 && err == nil {
			when, err = "at the start", w.settle(ctx)
		}
		if err != nil {
			return fmt.Errorf("exchange %d: %w", round, err)
		}
		fmt.Fprintf(table, "exchange %d, %s\t%.1f ms\t%.1f ms\t-\t%.1f\t%.1f\n",
			round, when, millis(m.took), millis(w.longestEdge()), w.crossings(m), w.exchangeNeeds())
	}
	return nil
}

func demoBroadcast(ctx context.Context, w *world, table io.Writer, from regionReport) error {
	m, err := w.broadcast(ctx, from.first)
	if err != nil {
		return err
	}
	quickest, of := w.Quickest(w.Graph, from.first), w.regionOf()
	var reached []int
	home := 0.0
	for u, delay := range quickest {
		if delay >= 0 {
			reached = append(reached, u)
		}
		if of[u] == of[from.first] {
			home = max(home, millis(m.arrived[u]))
		}
	}
	fmt.Fprintf(table, "broadcast from %s\t%.1f ms\t%.1f ms\t%.1f ms\t%.0f\t%d\n",
		from.Name, millis(m.took), millis(slices.Max(quickest)), home, w.crossings(m), w.otherRegions(from.first, reached))
	return nil
}
