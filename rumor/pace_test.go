package rumor_test

import (
	"slices"
	"testing"
	"time"

	"github.com/earshot-go/earshot/internal/lab/sim"
	"github.com/earshot-go/earshot/internal/wire"
)

// A star becomes a clique, as when nodes join by one seed. Every tree runs through the hub, and
// moves as it sheds its links.
func TestTreesLeaveAHubInFewFrames(t *testing.T) {
	frames := 0
	c := settled(t, "star:80", sim.Config{Seed: 1, Tap: func(_, _ int, f wire.Frame, _ int) wire.Frame {
		if _, ok := f.(*wire.Rumor); ok {
			frames++
		}
		return f
	}})
	c.sendFromAll()
	c.await(time.Second)
	var all []int
	for i := range c.Nodes {
		all = append(all, i)
	}
	for i, n := range c.Nodes {
		n.SetPeers(slices.Delete(slices.Clone(all), i, i+1))
	}
	frames = 0
	c.Run(4 * time.Second)
	if links := c.Nodes[0].Engine.Links(); frames > 650*len(all) || links > len(all)/4 {
		c.fatalf("a node sent %d frames, and the hub has %d links", frames/len(all), links)
	}
	c.sendFromAll()
	c.await(100 * ms)
}

// A crash moves every tree too, and that must not wait.
func TestRepairAfterACrashIsNotPaced(t *testing.T) {
	c := settled(t, "grid:12:12", sim.Config{Seed: 1})
	c.sendFromAll()
	c.await(time.Second)
	c.Run(4 * time.Second)
	const victim = 17
	c.Nodes[victim].Kill()
	for i := range c.Nodes {
		if i != victim {
			c.send(i, 1, 32)
		}
	}
	c.await(240 * ms)
}
