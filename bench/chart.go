package main

import (
	"bytes"
	"fmt"
	"html"
	"slices"
)

const (
	chartWidth  = 860
	chartMargin = 20
	chartTop    = 66
	chartRow    = 46
	barLeft     = 360
	barWidth    = 300
	barHeight   = 14
)

const chartStyle = `text{font:13px -apple-system,"Segoe UI",Helvetica,Arial,sans-serif;fill:#1f2328}
.page{fill:#fff}.rule{stroke:#d1d9e0}.ours{fill:#0969da}.theirs{fill:#afb8c1}.note{fill:#59636e;font-size:12px}
.title,.lead{font-size:15px;font-weight:600}.end{text-anchor:end}.behind{fill:#9a6700}
@media(prefers-color-scheme:dark){text{fill:#f0f6fc}.page{fill:#0d1117}.rule{stroke:#3d444d}.ours{fill:#4493f8}
.theirs{fill:#656c76}.note{fill:#9198a1}.behind{fill:#d29922}}`

// A chart is a picture of some comparisons.
type chart struct {
	file, title, note string
	targets           []target
}

var charts = []chart{
	{"bench.svg", "Earshot beside its peers", "Medians over real sockets on one machine.", loopbackTargets},
	{"bench-regions.svg", "Three regions of 16 nodes", "Medians in virtual time.", regionTargets},
}

// workloads returns the names of those that the chart needs.
func (p chart) workloads(all []workload) []string {
	return slices.DeleteFunc(names(all), func(name string) bool {
		return !slices.ContainsFunc(p.targets, func(t target) bool { return t.workload == name })
	})
}

// draw gives each comparison a pair of bars, each pair to its own linear scale.
func (p chart) draw(comparisons []comparison) []byte {
	var b bytes.Buffer
	text := func(x, y int, class, s string) {
		fmt.Fprintf(&b, `<text x="%d" y="%d" class="%s">%s</text>`+"\n", x, y, class, html.EscapeString(s))
	}
	height := chartTop + chartRow*len(comparisons) + chartMargin/2
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" role="img">`+"\n", chartWidth, height)
	fmt.Fprintf(&b, "<title>%s</title>\n<style>%s</style>\n", p.title, chartStyle)
	b.WriteString(`<rect class="page" width="100%" height="100%" rx="6"/>` + "\n")
	text(chartMargin, 30, "title", p.title)
	text(chartMargin, 50, "note", p.note+" Each pair of bars has its own scale.")
	text(chartWidth-chartMargin, 50, "note end", "Earshot's lead")

	for i, c := range comparisons {
		y := chartTop + i*chartRow
		fmt.Fprintf(&b, `<path class="rule" d="M%d %dH%d"/>`+"\n", chartMargin, y, chartWidth-chartMargin)
		better := "less is better"
		if c.metric.moreIsBetter() {
			better = "more is better"
		}
		text(chartMargin, y+19, "label", c.title)
		text(chartMargin, y+36, "note", c.outcome.Graph+", "+better)
		bar := func(top int, class, name string, value float64) {
			length := max(1, int(barWidth*value/max(c.ours, c.theirs)))
			text(barLeft-8, top+11, "note end", name)
			fmt.Fprintf(&b, `<rect class="%s" x="%d" y="%d" width="%d" height="%d"/>`+"\n", class, barLeft, top, length, barHeight)
			text(barLeft+length+6, top+12, "label", c.metric.format(value))
		}
		bar(y+8, "ours", "Earshot", c.ours)
		bar(y+10+barHeight, "theirs", c.peer.Title(), c.theirs)
		class := "lead end"
		if c.ratio() < 1 {
			class += " behind"
		}
		text(chartWidth-chartMargin, y+28, class, times(c.ratio()))
	}
	b.WriteString("</svg>\n")
	return b.Bytes()
}
