package members_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/earshot-go/earshot/earshottest"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first seed of the fault schedules")
	seeds     = flag.Uint64("seeds", map[bool]uint64{false: 3, true: 18}[long], "how many fault schedules to run")
)

// A fault troubles one node for a while, and then ends. It returns the nodes that may be
// declared failed because of it.
type fault func(c *cluster, random *rand.Rand, id string) (sick []string)

const everyone = earshottest.Any

func between(random *rand.Rand, least, most time.Duration) time.Duration {
	return least + time.Duration(random.Int64N(int64(most-least)))
}

func deafHalfTheTime(c *cluster, random *rand.Rand, id string) []string {
	period := between(random, time.Second, 15*time.Second)
	for range 3 {
		c.CutOneWay(everyone, id)
		time.Sleep(period)
		c.Heal(everyone, id)
		time.Sleep(period)
	}
	return []string{id}
}

func losesMostOfWhatItSends(c *cluster, _ *rand.Rand, id string) []string {
	c.LossOneWay(id, everyone, 0.8)
	time.Sleep(time.Minute)
	c.LossOneWay(id, everyone, 0)
	return []string{id}
}

func starved(c *cluster, random *rand.Rand, id string) []string {
	for range 6 {
		c.Freeze(id)
		time.Sleep(between(random, 500*time.Millisecond, 9*time.Second))
		c.Thaw(id)
		time.Sleep(between(random, time.Millisecond, 500*time.Millisecond))
	}
	return []string{id}
}

func pairThatCannotTalk(c *cluster, random *rand.Rand, id string) []string {
	var linked []string
	for _, p := range c.Node(id).Stats().Peers {
		if p.Hops == 1 {
			linked = append(linked, p.ID)
		}
	}
	other := linked[random.IntN(len(linked))]
	c.Cut(id, other)
	time.Sleep(30 * time.Second)
	c.Heal(id, other)
	return nil
}

// rollingRestart replaces a few nodes in turn, each as soon as the last is listed again.
func rollingRestart(c *cluster, random *rand.Rand, _ string) (sick []string) {
	ids := c.members()
	random.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	for _, id := range ids[:min(len(ids), 5)] {
		switch random.IntN(3) {
		case 0:
			c.leave(id)
			c.Node(id).Close()
		case 1:
			c.leave(id)
			_ = c.Node(id).Shutdown(c.t.Context()) // only the lists are checked
		default:
			c.kill(id)
			sick = append(sick, id)
		}
		time.Sleep(between(random, 0, 8*time.Second))
		c.Restart(id)
		c.join(id)
		c.agree(15 * time.Second)
	}
	return sick
}

// Each schedule takes a graph that no one node or edge cuts, and applies every fault once.
// No list may ever declare a healthy member failed, the sick node's own included, unless that
// has had no link for as long as it doubts itself.
func TestFaultSchedules(t *testing.T) {
	graphs := []string{"clique:3", "clique:5", "grid:3:4", "cliques:3:4", "clique:19", "grid:2:6"}
	if long {
		graphs = append(graphs, "clique:48", "grid:7:7", "cliques:4:20")
	}
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		random := rand.New(rand.NewPCG(seed, 0))
		graph := graphs[seed%uint64(len(graphs))]
		delay := []time.Duration{time.Millisecond, 10 * time.Millisecond, 60 * time.Millisecond}[random.IntN(3)]
		t.Run(fmt.Sprintf("seed %d %s %v", seed, graph, delay), func(t *testing.T) {
			settled(t, graph, func(c *cluster) { applyFaults(c, seed) },
				earshottest.WithSeed(seed), earshottest.WithDelay(delay, delay/5))
		})
	}
}

func applyFaults(c *cluster, seed uint64) {
	random := rand.New(rand.NewPCG(seed, 1))
	faults := []struct {
		name  string
		apply fault
	}{
		{"deaf", deafHalfTheTime}, {"lossy", losesMostOfWhatItSends}, {"starved", starved},
		{"pair", pairThatCannotTalk}, {"rolling restart", rollingRestart},
	}
	for _, i := range random.Perm(len(faults)) {
		ids, start := c.members(), time.Now()
		id := ids[random.IntN(len(ids))]
		sick := faults[i].apply(c, random, id)
		c.setMeta(id, "after "+faults[i].name)
		c.agree(20 * time.Second)
		time.Sleep(10 * time.Second)
		c.agree(0)
		var wrong []string
		for _, v := range c.past {
			for _, event := range v.failuresSince(start) {
				if cutOff := v.id == id && event.alone >= 20*time.Second; !cutOff && !slices.Contains(sick, event.id) {
					wrong = append(wrong, fmt.Sprintf("%s declared %s failed after %v", v.id, event.id, event.at.Sub(start)))
				}
			}
		}
		if len(wrong) > 0 {
			c.t.Fatalf("%s at %s: %s", faults[i].name, id, strings.Join(wrong[:min(len(wrong), 6)], "; "))
		}
	}
}

// The reports that a deaf node holds are out of date, and lead nowhere from its first new link.
func TestANodeThatHearsAgainWaitsForNews(t *testing.T) {
	settled(t, "clique:4", func(c *cluster) {
		c.Cut("3", "1")
		c.Cut("3", "2")
		time.Sleep(15 * time.Second)
		c.CutOneWay(everyone, "0")
		c.Heal("3", "1")
		c.Heal("3", "2")
		time.Sleep(12 * time.Second)
		c.Heal(everyone, "0")
		c.Cut("0", "1")
		c.Cut("0", "2")
		c.agree(10 * time.Second)
		c.onlyFailed("0")
	})
}
