package main

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/earshot-go/earshot/bench/internal/cluster"
)

// A kind is a way of loading a cluster.
type kind string

const (
	exchangeKind  kind = "exchange"  // Ops cached rounds, after the first
	broadcastKind kind = "broadcast" // Ops broadcasts, one at a time
	burstKind     kind = "burst"     // Ops broadcasts from every node at once
	bulkKind      kind = "bulk"      // Ops large broadcasts from one node
	idleKind      kind = "idle"      // Ops seconds of nothing
	scaleKind     kind = "scale"     // Ops cached rounds in the simulator
	membersKind   kind = "members"   // a start, and then Ops joins and crashes
	alarmsKind    kind = "alarms"    // Ops seconds of a fault
)

const (
	smallPayload = 256
	largePayload = 1 << 20
)

// A workload is a load on a graph.
type workload struct {
	Name  string `json:"name"`
	Kind  kind   `json:"kind"`
	Graph string `json:"graph"`
	Ops   int    `json:"ops"`
	// Delay, unless zero, is the one-way delay of a network in virtual time.
	Delay time.Duration `json:"delay_ns,omitempty"`
	// Regions spreads the nodes over three, in virtual time unless Sockets is set.
	Regions bool `json:"regions,omitempty"`
	Sockets bool `json:"sockets,omitempty"`
	// Bandwidth, unless zero, is the bits a second in each direction between two regions.
	Bandwidth int64 `json:"bandwidth,omitempty"`
	// Size, unless zero, is that of a payload.
	Size  int   `json:"size,omitempty"`
	Fault fault `json:"fault,omitempty"`

	systems []cluster.System
}

func (w workload) virtual() bool    { return w.Delay > 0 || w.Regions && !w.Sockets }
func (w workload) onLoopback() bool { return w.Delay == 0 && !w.Regions && w.Kind != scaleKind }

// sendsPayloads reports whether the workload needs only Exchange and Broadcast, on a network.
func (w workload) sendsPayloads() bool {
	return w.Kind != scaleKind && w.Kind != membersKind && w.Kind != alarmsKind
}

func (w workload) payloadSize() int {
	if w.Kind == bulkKind {
		return cmp.Or(w.Size, largePayload)
	}
	return cmp.Or(w.Size, smallPayload)
}

func names(all []workload) []string {
	list := make([]string, len(all))
	for i, w := range all {
		list[i] = w.Name
	}
	return list
}

// catalog returns the workloads of a full run.
func catalog() []workload {
	type systems = []cluster.System
	var (
		exchangers = systems{cluster.Earshot, cluster.Mesh}
		anyGraph   = systems{cluster.Earshot, cluster.Mesh, cluster.Gossipsub, cluster.GossipsubDefault}
		onCliques  = append(slices.Clip(anyGraph), cluster.DirectMesh, cluster.Memberlist)
		pair       = systems{cluster.Earshot, cluster.Stream}
		// Signatures and queue lengths make no difference to an idle node, and
		// signatures none in virtual time.
		tunedAnyGraph  = systems{cluster.Earshot, cluster.Mesh, cluster.Gossipsub}
		tunedOnCliques = append(slices.Clip(tunedAnyGraph), cluster.Memberlist)
		// A flood would only send more between regions than the direct mesh does.
		acrossRegions = systems{cluster.Earshot, cluster.DirectMesh, cluster.Gossipsub}
		listers       = systems{cluster.Earshot, cluster.Memberlist}
	)
	all := []workload{
		{Name: "exchange-256", Kind: exchangeKind, Graph: "clique:256", Ops: 3, systems: exchangers},
		{Name: "exchange-128", Kind: exchangeKind, Graph: "clique:128", Ops: 5, systems: exchangers},
		{Name: "exchange-grid", Kind: exchangeKind, Graph: "grid:8:8", Ops: 200, systems: exchangers},
		{Name: "broadcast", Kind: broadcastKind, Graph: "clique:64", Ops: 100, systems: onCliques},
		{Name: "burst-clique", Kind: burstKind, Graph: "clique:64", Ops: 16, systems: onCliques},
		{Name: "burst-grid", Kind: burstKind, Graph: "grid:8:8", Ops: 32, systems: anyGraph},
		{Name: "bulk", Kind: bulkKind, Graph: "clique:2", Ops: 512, systems: pair},
		// libp2p sends a keep-alive every 15 s.
		{Name: "idle", Kind: idleKind, Graph: "clique:64", Ops: 15, systems: tunedOnCliques},
	}
	for _, delay := range []time.Duration{time.Millisecond, 25 * time.Millisecond} {
		for _, w := range []workload{
			{Name: "exchange-64", Kind: exchangeKind, Graph: "clique:64", Ops: 5, systems: exchangers},
			{Name: "exchange-grid", Kind: exchangeKind, Graph: "grid:8:8", Ops: 5, systems: exchangers},
			// The cliques are smaller, since libp2p hosts are slow to simulate.
			{Name: "broadcast", Kind: broadcastKind, Graph: "clique:32", Ops: 20, systems: tunedOnCliques},
			{Name: "burst-clique", Kind: burstKind, Graph: "clique:32", Ops: 16, systems: tunedAnyGraph},
			{Name: "burst-grid", Kind: burstKind, Graph: "grid:8:8", Ops: 32, systems: tunedAnyGraph},
			{Name: "bulk", Kind: bulkKind, Graph: "clique:2", Ops: 128, systems: pair},
		} {
			w.Name, w.Delay = fmt.Sprintf("delay-%v-%s", delay, w.Name), delay
			all = append(all, w)
		}
	}
	for _, place := range []string{"regions", "sockets"} {
		for _, w := range []workload{
			{Name: "broadcast", Kind: broadcastKind, Ops: 48, systems: acrossRegions},
			{Name: "broadcast-large", Kind: broadcastKind, Ops: 48, Size: 10_000, systems: acrossRegions},
			{Name: "exchange", Kind: exchangeKind, Ops: 20, systems: exchangers},
			{Name: "exchange-large", Kind: exchangeKind, Ops: 20, Size: 2000, systems: exchangers},
			{Name: "burst", Kind: burstKind, Ops: 64, Size: 4000, Bandwidth: 100e6, systems: acrossRegions},
		} {
			w.Name, w.Graph, w.Regions, w.Sockets = place+"-"+w.Name, "clique:48", true, place == "sockets"
			// On real sockets, a burst of 48 nodes in one process is held back by the CPU.
			if !w.Sockets || w.Size == 0 {
				all = append(all, w)
			}
		}
	}
	for _, n := range []string{"64", "256"} {
		all = append(all, workload{Name: "members-" + n, Kind: membersKind, Graph: "clique:" + n, Ops: 5, Delay: time.Millisecond, systems: listers})
	}
	for _, n := range []string{"64", "256"} {
		for _, f := range []fault{deaf, lossy, starved, cutPair} {
			name := fmt.Sprintf("alarms-%s-%s", n, f)
			all = append(all, workload{Name: name, Kind: alarmsKind, Graph: "clique:" + n, Ops: 120, Delay: time.Millisecond, Fault: f, systems: listers})
		}
	}
	for _, g := range []string{"clique:100", "clique:1000", "cliques:2:50", "cliques:20:50", "cliques:200:50", "grid:10:10", "grid:25:40", "grid:100:100"} {
		name := "scale-" + strings.ReplaceAll(g, ":", "-")
		all = append(all, workload{Name: name, Kind: scaleKind, Graph: g, Ops: 1, systems: systems{cluster.Earshot}})
	}
	return all
}

// tinyCatalog has every system in every kind of workload, too small to mean anything.
func tinyCatalog() []workload {
	tiny := map[string]string{
		"exchange-128": "clique:20", "broadcast": "clique:4", "burst-grid": "grid:2:3", "bulk": "clique:2",
		"delay-25ms-exchange-grid": "grid:2:3", "delay-25ms-broadcast": "clique:4", "delay-1ms-bulk": "clique:2",
		"scale-clique-100": "clique:30", "idle": "clique:4",
		"regions-exchange": "clique:6", "regions-burst": "clique:6", "sockets-broadcast": "clique:3",
		"members-64": "clique:5", "alarms-64-deaf": "clique:5",
	}
	var all []workload
	for _, w := range catalog() {
		if w.Graph = tiny[w.Name]; w.Graph == "" {
			continue
		}
		if w.Ops = 3; w.Kind == idleKind {
			w.Ops, w.systems = 1, w.systems[:1]
		}
		all = append(all, w)
	}
	return all
}

// pick returns the workloads that match any of the patterns. "loopback" matches those that run there.
func pick(all []workload, patterns []string) ([]workload, error) {
	wanted := map[string]bool{}
	for _, pattern := range patterns {
		found := false
		for _, w := range all {
			match, err := path.Match(pattern, w.Name)
			if err != nil {
				return nil, fmt.Errorf("workload %q: %w", pattern, err)
			}
			if match || pattern == "loopback" && w.onLoopback() {
				wanted[w.Name], found = true, true
			}
		}
		if !found {
			return nil, fmt.Errorf("no workload matches %q; -list names them", pattern)
		}
	}
	return slices.DeleteFunc(slices.Clone(all), func(w workload) bool { return !wanted[w.Name] }), nil
}

// describe says what is done, and what the costs are counted for.
func (w workload) describe() string {
	var load, each string
	switch w.Kind {
	case exchangeKind:
		load, each = fmt.Sprintf("%d cached rounds", w.Ops), "a round of the whole cluster"
	case broadcastKind:
		load, each = fmt.Sprintf("up to %d broadcasts, one at a time", w.Ops), "a broadcast"
	case burstKind:
		load, each = fmt.Sprintf("%d broadcasts from every node at once", w.Ops), "a delivery"
	case bulkKind:
		load, each = fmt.Sprintf("%d broadcasts", w.Ops), "a broadcast"
	case idleKind:
		load, each = fmt.Sprintf("idle for %d s", w.Ops), "one node and one second"
	case membersKind:
		load, each = fmt.Sprintf("%d joins and crashes", w.Ops), "one idle node and one second"
	case alarmsKind:
		return fmt.Sprintf("`%s`, in which for %d s %s.", w.Graph, w.Ops, w.Fault.describe())
	case scaleKind:
		return fmt.Sprintf("`%s` in the simulator.", w.Graph)
	}
	parts := []string{"`" + w.Graph + "`", load}
	if w.Regions {
		parts[0] += " in three regions"
	}
	if w.Sockets {
		parts[0] += " on real sockets"
	}
	if w.payloadSize() != smallPayload {
		parts = append(parts, "with payloads of "+number(float64(w.payloadSize()))+" bytes")
	}
	if w.Delay > 0 {
		parts = append(parts, "with "+seconds(w.Delay.Seconds())+" of delay")
	}
	if w.Bandwidth > 0 {
		parts = append(parts, "at "+number(float64(w.Bandwidth)/1e6)+" Mbit/s")
	}
	return fmt.Sprintf("%s. Costs are for %s.", strings.Join(parts, ", "), each)
}
