package earshotstatus

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/regions"
)

// regionMap is a row of regions: the node's own, and then the others from the nearest on.
type regionMap struct {
	Areas   []area
	Omitted int
}

// area is one region in the row.
type area struct {
	Radius           int
	Name, Size, Cost string
	Dots             []dot
}

// dot is a node in a region. This node's own has no state.
type dot struct {
	ID           string
	State        earshot.PeerState
	X, Y, Radius string
}

const (
	maxFarRegions = 8
	areaRadius    = 64
)

// drawRegions returns nil if no peer is far.
func drawRegions(stats earshot.Stats) *regionMap {
	far, own := regions.Of(stats), regions.Region{Name: stats.ID}
	if len(far) > 0 && !far[0].Far {
		own, far = far[0], far[1:]
	}
	if len(far) == 0 {
		return nil
	}
	m := &regionMap{Omitted: max(len(far)-maxFarRegions, 0)}
	far = far[:len(far)-m.Omitted]
	slices.SortStableFunc(far, func(a, b regions.Region) int { return cmp.Compare(a.Least, b.Least) })

	home := newArea(own, append([]earshot.PeerStats{{ID: stats.ID}}, own.Peers...))
	home.Size = "this node and " + home.Size
	m.Areas = []area{home}
	for _, r := range far {
		m.Areas = append(m.Areas, newArea(r, r.Peers))
	}
	return m
}

// newArea sets the nodes out as a sunflower does its seeds, which fills a disc evenly.
func newArea(r regions.Region, nodes []earshot.PeerStats) area {
	const goldenAngle = 2.399963
	reach := math.Sqrt(float64(len(nodes))) + 1
	step := min(11, areaRadius/reach)
	a := area{Radius: int(step * reach), Name: r.Name, Size: count(len(r.Peers), "peer")}
	if least, most := roughly(r.Least), roughly(r.Most); least != most {
		a.Cost = least + " to " + most + " ms"
	} else if len(r.Peers) > 0 {
		a.Cost = least + " ms"
	}
	for i, p := range nodes {
		sin, cos := math.Sincos(goldenAngle * float64(i))
		out := step * math.Sqrt(float64(i)+min(float64(i), 0.5))
		a.Dots = append(a.Dots, dot{p.ID, p.State, fmt.Sprintf("%.1f", out*cos), fmt.Sprintf("%.1f", out*sin), fmt.Sprintf("%.1f", step*0.6)})
	}
	return a
}

// roughly returns a number of milliseconds, with a decimal if it is small.
func roughly(d time.Duration) string {
	if d < 10*time.Millisecond {
		return fmt.Sprintf("%.1f", d.Seconds()*1000)
	}
	return fmt.Sprintf("%.0f", d.Seconds()*1000)
}
