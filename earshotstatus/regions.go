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

// regionMap is a row of regions: the node's own, and then the others from the nearest
// on, each joined to it by an arc.
type regionMap struct {
	Width, Height int
	Areas         []area
	Omitted       int
}

// area is one region in the row.
type area struct {
	X, Y, Radius, LabelY int
	Path                 string // of its arc
	Label, Size, Cost    string
	Dots                 []dot
}

// dot is a node in a region. This node's own has no state.
type dot struct {
	ID           string
	State        earshot.PeerState
	X, Y, Radius string
}

const (
	maxFarRegions = 8
	areaWidth     = 170 // what a label needs
	areaRadius    = 64
	arcStep       = 14 // how much higher each arc goes than the one before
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

	y := areaRadius + arcStep*(len(far)+1)
	m.Width, m.Height = areaWidth*(len(far)+1), y+areaRadius+60
	home := newArea(own, areaWidth/2, y, append([]earshot.PeerStats{{ID: stats.ID}}, own.Peers...))
	home.Size = "this node and " + home.Size
	m.Areas = []area{home}
	for i, r := range far {
		a := newArea(r, home.X+areaWidth*(i+1), y, r.Peers)
		high := y - areaRadius - arcStep*(i+2)*4/3
		a.Path = fmt.Sprintf("M%d %dC%[1]d %[3]d %[4]d %[3]d %[4]d %[5]d", home.X, y-home.Radius, high, a.X, y-a.Radius)
		m.Areas = append(m.Areas, a)
	}
	return m
}

// newArea sets the nodes out as a sunflower does its seeds, which fills a disc evenly.
func newArea(r regions.Region, x, y int, nodes []earshot.PeerStats) area {
	const goldenAngle = 2.399963
	reach := math.Sqrt(float64(len(nodes))) + 1
	step := min(11, areaRadius/reach)
	a := area{X: x, Y: y, Radius: int(step * reach), LabelY: areaRadius + 14, Label: shorten(r.Name), Size: fmt.Sprint(len(r.Peers), " peers")}
	if len(r.Peers) == 1 {
		a.Size = "1 peer"
	}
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
