// Package regions groups a node's peers by region, for the metrics and the status page.
package regions

import (
	"cmp"
	"slices"
	"time"

	"github.com/earshot-go/earshot"
)

// A Region is the peers that have one [earshot.PeerStats.Region].
type Region struct {
	Name        string
	Far         bool
	Peers       []earshot.PeerStats
	Least, Most time.Duration // of their costs
}

// Of returns the node's own region if it has a peer there, and then the others, largest first.
func Of(stats earshot.Stats) []Region {
	var found []Region
	index := map[string]int{}
	for _, p := range stats.Peers {
		if p.Region == "" {
			continue
		}
		i, known := index[p.Region]
		if !known {
			i, index[p.Region] = len(found), len(found)
			found = append(found, Region{Name: p.Region, Far: p.Far, Least: p.Cost})
		}
		r := &found[i]
		r.Peers, r.Least, r.Most = append(r.Peers, p), min(r.Least, p.Cost), max(r.Most, p.Cost)
	}
	slices.SortStableFunc(found, func(a, b Region) int {
		switch {
		case a.Far == b.Far:
			return cmp.Compare(len(b.Peers), len(a.Peers))
		case a.Far:
			return 1
		}
		return -1
	})
	return found
}
