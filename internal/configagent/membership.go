package configagent

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/earshot-go/earshot/members"
)

const (
	// seedPause is the time between two looks at the seeds, while no other member is known.
	seedPause = 2 * time.Second
	// maxSeedAddrs bounds the addresses of one seed that are looked at. One stranger
	// among them is enough to show that there is a cluster.
	maxSeedAddrs = 8
)

// join makes the node a member, and passes what it hears on to the roster.
func (a *Agent) join() (err error) {
	opts := []members.Option{members.WithLogger(a.Log)}
	if len(a.Seeds) > 0 {
		opts = append(opts, members.WithSeeds(a.Advertise, a.Seeds...))
	}
	if a.list, err = members.Join(a.Node, a.info.encode(), opts...); err != nil {
		return mistake(ErrInvalid, "%w", err)
	}
	if a.roster == nil {
		return nil
	}
	a.tasks.Go(func() {
		for e := range a.list.Watch(a.life) {
			switch id := e.Member.ID; {
			case id == a.Node.ID():
			case e.Kind == members.Joined || e.Kind == members.Updated:
				a.roster.alive(id, parseInfo(e.Member.Meta))
				a.met.Store(true)
			default:
				a.roster.gone(id, e.Kind == members.Left)
			}
		}
	})
	a.tasks.Go(a.watchSeeds)
	return nil
}

// List returns the list of living members.
func (a *Agent) List() *members.List { return a.list }

// watchSeeds tells the first agent of a cluster, whose seeds are all its own address,
// from one that has yet to get in. Both know of nobody else.
func (a *Agent) watchSeeds() {
	for len(a.Seeds) > 0 && !a.met.Load() {
		var looks sync.WaitGroup
		for i, seed := range a.Seeds {
			looks.Go(func() {
				doubt := a.lookAt(seed)
				a.mu.Lock()
				defer a.mu.Unlock()
				a.seedDoubts[i] = doubt
			})
		}
		if looks.Wait(); !sleep(a.life, seedPause) {
			return
		}
	}
}

// lookAt says why there may be other agents at a seed, or nothing if it is this agent alone.
func (a *Agent) lookAt(seed string) (doubt string) {
	ctx, cancel := context.WithTimeout(a.life, 5*seedPause)
	defer cancel()
	host, port, _ := net.SplitHostPort(seed) // WithSeeds has checked it
	ips, err := net.DefaultResolver.LookupHost(ctx, host)
	if err != nil {
		return fmt.Sprintf("this seed cannot be looked up: %v", err)
	}
	// A name such as localhost has addresses of both families, of which the agent may hear one.
	own := map[bool]bool{}
	doubts := map[bool]string{}
	for _, ip := range ips[:min(len(ips), maxSeedAddrs)] {
		isV4 := net.ParseIP(ip).To4() != nil
		switch id, err := a.Node.Identify(ctx, net.JoinHostPort(ip, port)); {
		case err != nil:
			doubts[isV4] = fmt.Sprintf("this seed cannot be reached: %v", err)
		case id != a.Node.ID():
			return fmt.Sprintf("%q answers at this seed, and has not let this agent in; it needs -join too", id)
		default:
			own[isV4] = true
		}
	}
	if own[true] != own[false] {
		return doubts[own[true]]
	}
	return cmp.Or(doubts[true], doubts[false])
}

// unmetSeeds returns the seeds that may hide other agents, while none has been met.
func (a *Agent) unmetSeeds() (seeds []Missing) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for i, doubt := range a.seedDoubts {
		if doubt != "" && !a.met.Load() {
			seeds = append(seeds, Missing{ID: a.Seeds[i], Reason: doubt})
		}
	}
	return seeds
}

// standsAlone reports whether the agent is the whole of its cluster, by all that it has been told.
func (a *Agent) standsAlone() bool {
	return len(a.Node.Peers()) == 0 && len(a.unmetSeeds()) == 0 && (len(a.Seeds) == 0 || !a.met.Load())
}

func newSeedDoubts(seeds []string) []string {
	return slices.Repeat([]string{"this seed has not answered"}, len(seeds))
}
