package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/earshot-go/earshot/bench/internal/cluster"
	"github.com/earshot-go/earshot/internal/lab/graph"
)

// A section is a generated part of the benchmarks page.
type section struct {
	name string
	text string // Markdown, empty if nothing was measured
}

func (r results) sections() []section {
	var sockets, idle strings.Builder
	for _, o := range r {
		switch {
		case o.Delay > 0 || o.Kind == scaleKind:
		case o.Kind == idleKind:
			idle.WriteString(o.details())
		default:
			sockets.WriteString(o.details())
		}
	}
	return []section{
		{"workloads", sockets.String()}, {"idle", idle.String()}, {"delay", r.delayTable()}, {"scale", r.scaleTable()},
		{"targets", r.targetTable()}, {"machine", r.provenance()},
	}
}

func (r results) targetTable() string {
	rows := [][]string{{"graph", "figure", "Earshot", "peer", "its figure", "lead", "target", "result"}}
	for _, c := range r.comparisons() {
		rows = append(rows, []string{
			"`" + c.outcome.Graph + "`", c.title, c.metric.format(c.ours), c.peer.Title(), c.metric.format(c.theirs),
			times(c.ratio()), times(c.lead), c.verdict(),
		})
	}
	return table(rows)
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
			row[1] += fmt.Sprintf(" (%d failed)", failed)
		}
		for _, c := range shown {
			row = append(row, o.cell(s, c.metric)+o.spread(s, c.metric))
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
		return "failed"
	default:
		return ""
	}
}

// headlines are the figures that a user waits for.
var headlines = []metric{startTime, roundTime, latency, rate, throughput}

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
		return !slices.ContainsFunc(r, func(o *outcome) bool { return o.Delay > 0 && len(o.Runs[s]) > 0 })
	})
	header := []string{"delay", "graph", "figure"}
	for _, s := range systems {
		header = append(header, s.Title())
	}
	rows := [][]string{append(header, "lead over the best peer")}
	for _, o := range r {
		for _, c := range columns {
			measured := slices.ContainsFunc(systems, func(s cluster.System) bool { return len(o.values(s, c.metric)) > 0 })
			if o.Delay == 0 || !measured || !slices.Contains(headlines, c.metric) {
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
			rows = append(rows, append(row, o.leastLead(c.metric)))
		}
	}
	return table(rows)
}

func (o *outcome) leastLead(m metric) string {
	var leads []float64
	for s := range o.Runs {
		if c, ok := (target{metric: m, peer: s}).compare(o); ok && s != cluster.Earshot {
			leads = append(leads, c.ratio())
		}
	}
	if len(leads) == 0 {
		return ""
	}
	return times(slices.Min(leads))
}

func (r results) scaleTable() string {
	rows := [][]string{{"graph", "nodes", "peers", "links", "most links", "frames to start", "frames a round", "frames an idle second", "memory"}}
	for _, o := range r {
		if o.Kind != scaleKind {
			continue
		}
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

// provenance says where and when the figures were taken.
func (r results) provenance() string {
	var lines []string
	for _, o := range r {
		line := fmt.Sprintf("Measured on %s: %s.", o.Date, o.Machine)
		if !o.Isolated {
			line += " There was no network namespace, so traffic figures include other processes'."
		}
		if !slices.Contains(lines, line) {
			lines = append(lines, line)
		}
	}
	return strings.Join(lines, "\n\n")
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

const pageName = "benchmarks.md"

// publish rewrites the page's generated sections and the chart in the docs folder.
func (r results) publish(docs string) error {
	page, err := r.page(docs)
	if err != nil {
		return err
	}
	if err := replaceFile(filepath.Join(docs, pageName), []byte(page)); err != nil {
		return err
	}
	comparisons := r.comparisons()
	if len(comparisons) == 0 {
		return nil
	}
	if err := os.MkdirAll(filepath.Join(docs, "img"), 0o755); err != nil {
		return err
	}
	return replaceFile(filepath.Join(docs, "img", "bench.svg"), chart(comparisons))
}

// page returns the benchmarks page with each section put between its markers.
func (r results) page(docs string) (string, error) {
	path := filepath.Join(docs, pageName)
	text, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	page := string(text)
	for _, s := range r.sections() {
		begin, end := "<!-- begin "+s.name+" -->", "<!-- end "+s.name+" -->"
		before, rest, _ := strings.Cut(page, begin)
		_, after, found := strings.Cut(rest, end)
		if !found {
			return "", fmt.Errorf("%s lacks %s followed by %s", path, begin, end)
		}
		body := strings.TrimSpace(s.text)
		if body == "" {
			body = "Not measured."
		}
		page = before + begin + "\n\n" + body + "\n\n" + end + after
	}
	return page, nil
}
