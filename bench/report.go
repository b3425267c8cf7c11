package main

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/earshot-go/earshot/bench/internal/cluster"
	"github.com/earshot-go/earshot/internal/lab/graph"
)

// print writes every table that has figures, and then those that are for the terminal alone.
func (r results) print(w io.Writer) {
	var parts []string
	for _, s := range sections(catalog()) {
		if found, _ := r.among(s.workloads); len(found) > 0 {
			parts = append(parts, found.table())
		}
	}
	parts = append(parts, r.releaseTable(), r.targetTable())
	for _, o := range r {
		if o.Skipped != "" {
			parts = append(parts, fmt.Sprintf("%s was skipped: %s.", o.Name, o.Skipped))
		}
		for _, s := range slices.Sorted(maps.Keys(o.Runs)) {
			if failed := o.failures(s); failed > 0 {
				parts = append(parts, fmt.Sprintf("%s: %s did not finish %d of %d runs.", o.Name, s.Title(), failed, len(o.Runs[s])))
			}
		}
	}
	for _, part := range append(parts, r.provenance("")) {
		if part != "" {
			fmt.Fprintf(w, "%s\n\n", strings.TrimSpace(part))
		}
	}
}

// details has a row for each system, and a column for each metric that any has.
func (o *outcome) details() string {
	header := []string{"system", "runs"}
	shown := slices.DeleteFunc(slices.Clone(columns), func(c column) bool {
		return !slices.ContainsFunc(cluster.Systems(), func(s cluster.System) bool {
			v, ok := o.value(s, c.metric)
			return ok && (v > 0 || c.metric != duplicates)
		})
	})
	for _, c := range shown {
		header = append(header, c.title)
	}
	rows := [][]string{header}
	for _, s := range cluster.Systems() {
		if len(o.Runs[s]) == 0 {
			continue
		}
		row := []string{s.Title(), fmt.Sprint(len(o.Runs[s]))}
		if failed := o.failures(s); failed > 0 {
			row[1] += fmt.Sprintf(" (%d did not finish)", failed)
		}
		for _, c := range shown {
			cell := o.cell(s, c.metric) + o.spread(s, c.metric)
			if lead := o.lead(s, c.metric); lead != "" && s != cluster.Earshot && slices.Contains(headlines, c.metric) {
				cell += " (" + lead + ")"
			}
			row = append(row, cell)
		}
		rows = append(rows, row)
	}
	return fmt.Sprintf("**%s**: %s\n\n%s\n", o.Name, o.describe(), table(rows))
}

func (o *outcome) cell(s cluster.System, m metric) string {
	switch v, ok := o.value(s, m); {
	case ok:
		return m.format(v)
	case o.failures(s) > 0:
		return "did not finish"
	default:
		return ""
	}
}

// headlines are the figures that a user waits or pays for.
var headlines = []metric{startTime, roundTime, latency, rate, nextRate, throughput, formTime, joinTime, crashTime, crossed}

// spread says how far the furthest run was from a headline's median.
func (o *outcome) spread(s cluster.System, m metric) string {
	values := o.values(s, m)
	if len(values) < 2 || !slices.Contains(headlines, m) {
		return ""
	}
	mid := median(values)
	return fmt.Sprintf(" ±%.0f%%", 100*max(slices.Max(values)-mid, mid-slices.Min(values))/mid)
}

func (r results) delayTable() string {
	systems := slices.DeleteFunc(cluster.Systems(), func(s cluster.System) bool {
		return !slices.ContainsFunc(r, func(o *outcome) bool { return len(o.Runs[s]) > 0 })
	})
	header := []string{"delay", "graph", "figure"}
	for _, s := range systems {
		header = append(header, s.Title())
	}
	rows := [][]string{append(header, "lead over the best peer")}
	for _, o := range r {
		for _, c := range columns {
			measured := slices.ContainsFunc(systems, func(s cluster.System) bool { return len(o.values(s, c.metric)) > 0 })
			if !measured || !slices.Contains(headlines, c.metric) {
				continue
			}
			row := []string{seconds(o.Delay.Seconds()), "`" + o.Graph + "`", string(o.Kind) + ", " + c.title}
			for _, s := range systems {
				cell := o.cell(s, c.metric)
				if lost, _ := o.value(s, missing); lost > 0 {
					cell += fmt.Sprintf(" (%s missing)", number(lost))
				}
				row = append(row, cell)
			}
			rows = append(rows, append(row, o.lead(bestPeer, c.metric)))
		}
	}
	return table(rows)
}

// lead returns Earshot's lead over a peer, if both have the figure.
func (o *outcome) lead(peer cluster.System, m metric) string {
	if c, ok := (target{metric: m, peer: peer}).compare(o); ok {
		return times(c.ratio())
	}
	return ""
}

func (r results) alarmsTable() string {
	shown := []metric{falseAlarms, spreadAlarms, sickAlarms}
	rows := [][]string{{"graph", "seconds", "fault", "system"}}
	for _, m := range shown {
		rows[0] = append(rows[0], m.column().title)
	}
	for _, o := range r {
		for _, s := range cluster.Systems() {
			if len(o.Runs[s]) == 0 {
				continue
			}
			row := []string{"`" + o.Graph + "`", fmt.Sprint(o.Ops), o.Fault.describe(), s.Title()}
			for _, m := range shown {
				row = append(row, o.cell(s, m))
			}
			rows = append(rows, row)
		}
	}
	return table(rows)
}

func (r results) scaleTable() string {
	rows := [][]string{{"graph", "nodes", "peers", "links", "most links", "frames to start", "frames a round", "frames an idle second", "memory"}}
	for _, o := range r {
		row := []string{"`" + o.Graph + "`", "", ""}
		if g, err := graph.Load(o.Graph, graphSeed); err == nil { // a file may be gone by now
			row[1], row[2] = number(float64(g.Len())), number(2*float64(g.EdgeCount())/float64(g.Len()))
		}
		for _, m := range []metric{links, mostLinks, startFrames, roundFrames, idleFrames, nodeMemory} {
			row = append(row, o.cell(cluster.Earshot, m))
		}
		rows = append(rows, row)
	}
	return table(rows)
}

// table lays out a header and rows as Markdown that also reads well in a terminal.
func table(rows [][]string) string {
	if len(rows) < 2 {
		return ""
	}
	widths := make([]int, len(rows[0]))
	rule := make([]string, len(widths))
	for i := range widths {
		for _, row := range rows {
			widths[i] = max(widths[i], utf8.RuneCountInString(row[i]))
		}
		rule[i] = strings.Repeat("-", widths[i])
	}
	var b strings.Builder
	for _, row := range slices.Concat(rows[:1], [][]string{rule}, rows[1:]) {
		for i, cell := range row {
			fmt.Fprintf(&b, "| %-*s ", widths[i], cell)
		}
		b.WriteString("|\n")
	}
	return b.String()
}
