package main

import (
	"math"
	"slices"
	"strconv"
	"strings"
)

// A metric is one kind of figure. Times are in seconds and sizes in bytes.
type metric string

const (
	startTime   metric = "start"
	startCPU    metric = "start_cpu"
	roundTime   metric = "round"
	latency     metric = "latency"
	slowLatency metric = "latency_p90"
	rate        metric = "deliveries_per_second"
	nextRate    metric = "next_deliveries_per_second"
	throughput  metric = "bytes_per_second"
	missing     metric = "missing"
	duplicates  metric = "duplicates"
	formTime    metric = "form"
	// formTraffic is what a node sends from the start to the end of the warm-up.
	formTraffic metric = "form_bytes"
	joinTime    metric = "join"
	crashTime   metric = "crash"
	// These three are the fields of [alarmCounts]. The last is for one list.
	falseAlarms  metric = "false_alarms"
	spreadAlarms metric = "false_alarms_at_healthy"
	sickAlarms   metric = "sick_dropped"
	// These five are for one operation, which the workload defines.
	cpu     metric = "cpu"
	allocs  metric = "allocs"
	traffic metric = "wire_bytes"
	packets metric = "packets"
	crossed metric = "crossed_bytes"

	idleCrossed metric = "idle_crossed_bytes_per_second"
	heap        metric = "heap"
	stacks      metric = "stacks"
	nodeMemory  metric = "node_memory"
	links       metric = "links"
	mostLinks   metric = "most_links"
	startFrames metric = "start_frames"
	roundFrames metric = "round_frames"
	idleFrames  metric = "idle_frames"
)

// figures are what one process measured.
type figures map[metric]float64

// A column is how a metric appears in tables.
type column struct {
	metric metric
	title  string
	format func(float64) string
}

var columns = []column{
	{startTime, "start to first exchange", seconds},
	{startCPU, "its CPU", seconds},
	{roundTime, "cached round", seconds},
	{latency, "to the last node", seconds},
	{slowLatency, "90th percentile", seconds},
	{rate, "deliveries a second", number},
	{nextRate, "in the next burst", number},
	{throughput, "throughput", perSecond},
	{formTime, "all join at once", seconds},
	{formTraffic, "its bytes a node", size},
	{joinTime, "one more joins", seconds},
	{crashTime, "a crash is known", seconds},
	{falseAlarms, "false alarms", number},
	{spreadAlarms, "at healthy nodes", number},
	{sickAlarms, "sick node dropped", number},
	{crossed, "between regions", size},
	{idleCrossed, "the same, idle", perSecond},
	{missing, "missing", number},
	{duplicates, "repeated", number},
	{cpu, "CPU", seconds},
	{allocs, "allocations", number},
	{traffic, "on the wire", size},
	{packets, "packets", number},
	{heap, "heap", size},
	{stacks, "stacks", size},
	{nodeMemory, "memory a node", size},
	{links, "links a node", number},
	{mostLinks, "most links", number},
	{startFrames, "frames to start", number},
	{roundFrames, "frames a round", number},
	{idleFrames, "frames an idle second", number},
}

func (m metric) format(v float64) string { return m.column().format(v) }

func (m metric) column() column {
	return columns[slices.IndexFunc(columns, func(c column) bool { return c.metric == m })]
}

// moreIsBetter tells rates from costs.
func (m metric) moreIsBetter() bool { return m == rate || m == nextRate || m == throughput }

// countsFaults says that the worst run is reported, since a median would hide one.
func (m metric) countsFaults() bool {
	return m == missing || m == duplicates || m == falseAlarms || m == spreadAlarms
}

// number gives three significant digits, or all those before the point.
func number(v float64) string {
	if v < 1000 {
		rounded, _ := strconv.ParseFloat(strconv.FormatFloat(v, 'g', 3, 64), 64)
		if rounded < 1000 {
			return strconv.FormatFloat(rounded, 'f', -1, 64)
		}
	}
	digits := strconv.FormatFloat(v, 'f', 0, 64)
	var b strings.Builder
	for i, digit := range digits {
		if i > 0 && (len(digits)-i)%3 == 0 {
			b.WriteByte(',')
		}
		b.WriteRune(digit)
	}
	return b.String()
}

func seconds(v float64) string   { return scaled(v*1e9, "ns", "µs", "ms", "s") }
func size(v float64) string      { return scaled(v, "B", "kB", "MB", "GB") }
func perSecond(v float64) string { return size(v) + "/s" }

// scaled picks among units that are each a thousand times the one before.
func scaled(v float64, units ...string) string {
	for v >= 999.5 && len(units) > 1 {
		v, units = v/1000, units[1:]
	}
	return number(v) + " " + units[0]
}

// quantile interpolates between the two nearest of the values, of which there
// must be some.
func quantile(values []float64, q float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	whole, part := math.Modf(q * float64(len(sorted)-1))
	low, high := sorted[int(whole)], sorted[min(int(whole)+1, len(sorted)-1)]
	return low + part*(high-low)
}

func median(values []float64) float64 { return quantile(values, 0.5) }
