package members_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/members"
)

// Anything may happen, at any pace. Once it stops, the lists must agree and fall silent, and
// no list may ever have gone back to an older run or value.
func TestChurn(t *testing.T) {
	graphs := []string{"path:7", "grid:3:3", "clique:6", "star:6", "cliques:3:3", "gnp:12:40"}
	retentions := []time.Duration{2 * time.Second, 5 * time.Minute}
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		graph := graphs[seed%uint64(len(graphs))]
		t.Run(fmt.Sprintf("seed %d %s", seed, graph), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 2))
			run(t, graph, func(c *cluster) { churn(c, random) }, earshottest.WithSeed(seed),
				earshottest.WithDelay(between(random, time.Millisecond, 40*time.Millisecond), 5*time.Millisecond),
				earshottest.WithLoss(0.02*float64(random.IntN(3))),
				earshottest.WithOptions(earshot.WithRetention(1<<20, retentions[random.IntN(2)])))
		})
	}
}

func churn(c *cluster, random *rand.Rand) {
	ids := c.IDs()
	dead := map[string]bool{}
	c.padding = strings.Repeat(".", 1000*random.IntN(2))
	order := map[string]int{} // of every value that a member has had
	join := func(id string) {
		c.join(id)
		order[c.meta[id]] = len(order)
	}
	for _, id := range ids {
		if random.IntN(4) > 0 {
			join(id)
		}
	}
	for step := range 40 {
		id := ids[random.IntN(len(ids))]
		switch v, op := c.views[id], random.IntN(9); {
		case op == 0:
			c.Partition(ids[:1+random.IntN(len(ids)-1)]...)
		case op == 1:
			c.Heal(everyone, everyone)
		case op == 2:
			c.CutOneWay(id, ids[random.IntN(len(ids))])
		case dead[id]:
			delete(dead, id)
			if c.Restart(id); op > 4 {
				join(id)
			}
		case v == nil:
			join(id)
		case op == 3:
			c.kill(id)
			dead[id] = true
		case op == 4:
			ctx, cancel := context.WithTimeout(c.t.Context(), time.Second)
			_ = v.Leave(ctx) // it may be cut off
			cancel()
			delete(c.views, id)
		case op == 5:
			v.Close()
			delete(c.views, id)
		case op == 6:
			c.Restart(id)
			join(id)
		default:
			c.setMeta(id, fmt.Sprint("step ", step))
			order[c.meta[id]] = len(order)
		}
		time.Sleep([]time.Duration{0, 30 * time.Millisecond, time.Second, 5 * time.Second, 12 * time.Second}[random.IntN(5)])
	}
	c.Heal(everyone, everyone)
	for id := range dead {
		c.Restart(id)
	}
	if len(c.views) == 0 {
		return
	}
	time.Sleep(30 * time.Second)
	c.agree(0)
	before := c.eventsAndBroadcasts()
	time.Sleep(time.Minute)
	if after := c.eventsAndBroadcasts(); after != before {
		c.t.Fatalf("a cluster at rest goes from %s to %s", before, after)
	}
	for _, v := range c.past {
		latest := map[string]int{}
		for _, event := range v.history() {
			if event.kind == members.Joined && order[event.meta] < latest[event.id] || event.kind == members.Updated && order[event.meta] <= latest[event.id] {
				c.t.Fatalf("%s went back to %q for %s, after: %s", v.id, event.meta, event.id, v.kinds(event.id))
			}
			latest[event.id] = order[event.meta]
		}
	}
}

func (c *cluster) eventsAndBroadcasts() string {
	var counts strings.Builder
	for _, id := range c.members() {
		fmt.Fprintf(&counts, "%s:%d/%d ", id, len(c.views[id].history()), c.Node(id).Stats().Broadcast.Sent)
	}
	return counts.String()
}

// The few links between regions belong to nodes that may fail like any other.
func TestRegionsOutliveTheirGateways(t *testing.T) {
	size := 6
	if long {
		size = 16
	}
	opts := []earshottest.Option{earshottest.WithDelay(50*time.Millisecond, 0), earshottest.WithOptions(earshot.WithDirectLimit(4))}
	for i := range 3 * size {
		region := fmt.Sprint("region ", i/size)
		opts = append(opts, earshottest.WithRegion(region, fmt.Sprint(i)), earshottest.WithDelayBetween(region, region, time.Millisecond, 0))
	}
	settled(t, fmt.Sprint("clique:", 3*size), func(c *cluster) {
		var dead []string
		for range 2 {
			time.Sleep(10 * time.Second)
			gateway, most := "", 0
			for _, id := range c.members() {
				far := 0
				for _, p := range c.Node(id).Stats().Peers {
					if p.Far && p.Hops == 1 {
						far++
					}
				}
				if far > most {
					gateway, most = id, far
				}
			}
			c.kill(gateway)
			dead = append(dead, gateway)
			t.Log("known after", c.agree(6*time.Second))
		}
		time.Sleep(10 * time.Second)
		c.onlyFailed(dead...)
	}, opts...)
}
