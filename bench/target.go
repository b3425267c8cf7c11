package main

import (
	"fmt"
	"slices"

	"github.com/earshot-go/earshot/bench/internal/cluster"
)

// A target is how many times better than a peer Earshot is meant to be. Targets choose what
// the charts show and which cases are repeated. Only the terminal says whether they are met.
type target struct {
	workload string
	title    string
	metric   metric
	peer     cluster.System
	lead     float64
}

// bestPeer stands for whichever peer has the best figure.
const bestPeer cluster.System = ""

var loopbackTargets = []target{
	{"exchange-256", "start to first exchange", startTime, cluster.Mesh, 12},
	{"exchange-256", "cached exchange round", roundTime, cluster.Mesh, 8},
	{"exchange-256", "heap", heap, cluster.Mesh, 10},
	{"exchange-128", "cached exchange round", roundTime, cluster.Mesh, 4},
	{"exchange-grid", "cached exchange round", roundTime, cluster.Mesh, 1 / 1.15},
	{"broadcast", "broadcast to the last node", latency, cluster.Gossipsub, 3},
	{"broadcast", "broadcast to the last node", latency, cluster.Memberlist, 100},
	{"broadcast", "bytes on the wire a broadcast", traffic, cluster.Gossipsub, 5},
	{"burst-clique", "burst, deliveries a second", rate, cluster.Gossipsub, 25},
	{"burst-grid", "burst, deliveries a second", rate, cluster.Mesh, 1.5},
	{"bulk", "1 MiB broadcasts", throughput, cluster.Stream, 0.7},
}

var regionTargets = []target{
	{"regions-broadcast", "256 B broadcast: bytes across", crossed, cluster.Gossipsub, 20},
	{"regions-broadcast", "256 B broadcast: to the last node", latency, cluster.Gossipsub, 1},
	{"regions-broadcast-large", "10 kB broadcast: bytes across", crossed, cluster.Gossipsub, 20},
	{"regions-broadcast-large", "10 kB broadcast: to the last node", latency, cluster.Gossipsub, 1},
	{"regions-exchange", "256 B exchange: bytes across", crossed, cluster.Mesh, 8},
	{"regions-exchange", "256 B exchange: a round", roundTime, cluster.Mesh, 1 / 1.5},
	{"regions-exchange-large", "2 kB exchange: bytes across", crossed, cluster.Mesh, 8},
	{"regions-exchange-large", "2 kB exchange: a round", roundTime, cluster.Mesh, 1 / 1.5},
	{"regions-burst", "first burst at 100 Mbit/s", rate, bestPeer, 8},
	{"regions-burst", "next burst at 100 Mbit/s", nextRate, bestPeer, 8},
}

var targets = slices.Concat(loopbackTargets, regionTargets, []target{
	{"delay-25ms-exchange-64", "start to first exchange", startTime, cluster.Mesh, 1 / 2.5},
	{"delay-25ms-burst-clique", "burst, deliveries a second", rate, cluster.Gossipsub, 2},
	{"members-64", "all join at once", formTime, cluster.Memberlist, 1},
	{"members-64", "one more joins", joinTime, cluster.Memberlist, 1},
	{"members-64", "a crash is known", crashTime, cluster.Memberlist, 1},
	{"members-256", "all join at once", formTime, cluster.Memberlist, 1},
	{"members-256", "one more joins", joinTime, cluster.Memberlist, 1},
	{"members-256", "a crash is known", crashTime, cluster.Memberlist, 1},
})

// ceiling returns a figure of Earshot's that has a target with no peer in it, if the workload has one.
func (w workload) ceiling() (m metric, most float64, ok bool) {
	switch w.Kind {
	case idleKind:
		return packets, 10, true
	case alarmsKind:
		return falseAlarms, 0, true
	default:
		return "", 0, false
	}
}

// targeted reports whether any ratio that is aimed at depends on the system under the workload.
func targeted(w workload, s cluster.System) bool {
	if slices.Contains(w.systems, released) && (s == released || s == cluster.Earshot) {
		return true
	}
	return slices.ContainsFunc(targets, func(t target) bool {
		return t.workload == w.Name && (s == t.peer || s == cluster.Earshot)
	})
}

// A comparison is one figure of Earshot's beside a peer's.
type comparison struct {
	target
	outcome      *outcome
	ours, theirs float64
}

// compare reports false if either figure is missing.
func (t target) compare(o *outcome) (comparison, bool) {
	if t.peer == bestPeer {
		return t.compareWithBest(o)
	}
	ours, _ := o.value(cluster.Earshot, t.metric)
	theirs, _ := o.value(t.peer, t.metric)
	return comparison{t, o, ours, theirs}, ours > 0 && theirs > 0
}

func (t target) compareWithBest(o *outcome) (best comparison, found bool) {
	for _, t.peer = range cluster.Systems() {
		if c, ok := t.compare(o); ok && t.peer != cluster.Earshot && (!found || c.ratio() < best.ratio()) {
			best, found = c, true
		}
	}
	return best, found
}

// ratio is above 1 when Earshot is better.
func (c comparison) ratio() float64 {
	if c.metric.moreIsBetter() {
		return c.ours / c.theirs
	}
	return c.theirs / c.ours
}

func (c comparison) verdict() string { return c.outcome.verdict(c.ratio() >= c.lead) }

// verdict also holds Earshot to losing nothing in any run.
func (o *outcome) verdict(reached bool) string {
	lost, _ := o.value(cluster.Earshot, missing)
	repeated, _ := o.value(cluster.Earshot, duplicates)
	switch {
	case !slices.ContainsFunc(catalog(), func(w workload) bool {
		return w.Name == o.Name && w.Graph == o.Graph && w.Ops == o.Ops && w.Size == o.Size
	}):
		return "not the target's workload"
	case o.failures(cluster.Earshot) > 0:
		return "missed: a run failed"
	case lost > 0 || repeated > 0:
		return fmt.Sprintf("missed: %s missing, %s repeated", number(lost), number(repeated))
	case !reached:
		return "missed"
	default:
		return "met"
	}
}

// compare returns the targets that the results have both figures for.
func (r results) compare(targets []target) []comparison {
	var all []comparison
	for _, t := range targets {
		if o := r.find(t.workload); o != nil {
			if c, ok := t.compare(o); ok {
				all = append(all, c)
			}
		}
	}
	return all
}

func (r results) targetTable() string {
	rows := [][]string{{"workload", "figure", "Earshot", "peer", "its figure", "lead", "target", "result"}}
	for _, c := range r.compare(targets) {
		rows = append(rows, []string{
			c.workload, c.title, c.metric.format(c.ours), c.peer.Title(), c.metric.format(c.theirs),
			times(c.ratio()), times(c.lead), c.verdict(),
		})
	}
	for _, o := range r {
		m, most, has := o.ceiling()
		if v, ok := o.value(cluster.Earshot, m); has && ok {
			rows = append(rows, []string{o.Name, m.column().title, m.format(v), "", "", "", "at most " + m.format(most), o.verdict(v <= most)})
		}
	}
	return table(rows)
}

func times(ratio float64) string { return number(ratio) + "×" }
