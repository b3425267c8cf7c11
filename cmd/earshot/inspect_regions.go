package main

import (
	"context"
	"fmt"

	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/graph/draw"
)

// delayReport is what inspect adds when it is given delays.
type delayReport struct {
	Regions []regionReport `json:"regions"`
	// FarLinks join two of those regions, and Carrying are the ones that one round used.
	FarLinks        [][2]string `json:"far_links"`
	Carrying        [][2]string `json:"carrying_links"`
	Crossings       float64     `json:"crossings"`
	CrossingsNeeded float64     `json:"crossings_needed"`
	RoundMillis     float64     `json:"round_ms"`
	LongestMillis   float64     `json:"longest_one_way_ms"`

	picture *draw.Regions
}

// simulateRegions lets the nodes settle and run a round. It returns their links, and what they found.
func simulateRegions(ctx context.Context, n network, seed uint64, bar *progress) (*graph.Graph, *delayReport, error) {
	w := startWorld(n, seed, bar, nil)
	if err := w.settle(ctx); err != nil {
		return nil, nil, err
	}
	var m measurement
	for range 2 { // the first round also sets up the relaying
		var err error
		if m, err = w.exchange(ctx); err != nil {
			return nil, nil, err
		}
	}
	links := w.sim.Spanner()
	var far, carrying [][2]int
	for _, e := range links {
		if w.found.of[e[0]] == w.found.of[e[1]] {
			continue
		}
		if far = append(far, e); m.carried[e]+m.carried[[2]int{e[1], e[0]}] > 0 {
			carrying = append(carrying, e)
		}
	}
	picture := &draw.Regions{Of: w.found.of, Carrying: graph.New(n.Len(), carrying), Names: make([]string, len(w.found.list))}
	if n.Regions != nil {
		for i, r := range w.found.list {
			picture.Names[i] = r.Name
		}
	}
	return graph.New(n.Len(), links), &delayReport{
		Regions: w.found.list, FarLinks: edgeNames(n.Graph, far), Carrying: edgeNames(n.Graph, carrying),
		Crossings: w.crossings(m), CrossingsNeeded: w.exchangeNeeds(),
		RoundMillis: millis(m.took), LongestMillis: millis(n.longestEdge()), picture: picture,
	}, nil
}

func (d *delayReport) print(line func(label, value string)) {
	line("regions", fmt.Sprintf("%d (found by the nodes)", len(d.Regions)))
	for _, region := range describeRegions(d.Regions) {
		line("", region)
	}
	line("far links", fmt.Sprintf("%d, and payloads use %s", len(d.FarLinks), countAndList(joinEnds(d.Carrying))))
	line("crossings a payload", fmt.Sprintf("%.1f, of %.1f needed", d.Crossings, d.CrossingsNeeded))
	line("a round", fmt.Sprintf("%.1f ms, where the longest edge takes %.1f ms one way", d.RoundMillis, d.LongestMillis))
}
