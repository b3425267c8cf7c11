package configagent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/earshot-go/earshot/dnspeers"
)

const (
	// seedPause is the time between two looks at the seeds, while no other member is known.
	seedPause = 2 * time.Second
	// maxSeedAddrs bounds the addresses of one seed that are looked at. One stranger
	// among them is enough to show that there is a cluster.
	maxSeedAddrs = 8
)

// seeds returns the names behind which the other agents are to be found.
func (c Config) seeds() []string {
	if c.DNS != "" {
		return []string{c.DNS}
	}
	return c.Seeds
}

// followDNS keeps the node's peers equal to the records of the name.
func (a *Agent) followDNS() error {
	follow := func(ctx context.Context) error {
		return dnspeers.Follow(ctx, a.Node, a.DNS, dnspeers.WithResolver(a.Resolver), dnspeers.WithLogger(a.Log))
	}
	// With a context that has ended, it only checks the name.
	ended, cancel := context.WithCancel(a.life)
	cancel()
	if err := follow(ended); !errors.Is(err, context.Canceled) {
		return mistake(ErrInvalid, "%w", err)
	}
	a.tasks.Go(func() { _ = follow(a.life) }) // it ends with the agent or the node
	return nil
}

func (a *Agent) peerIDs() (ids []string) {
	for _, p := range a.Node.Peers() {
		ids = append(ids, p.ID)
	}
	return ids
}

// watchSeeds tells the first agent of a cluster, whose seeds are all its own address,
// from one that has yet to get in. Both know of nobody else.
func (a *Agent) watchSeeds() {
	for len(a.seeds()) > 0 && !a.met.Load() {
		var looks sync.WaitGroup
		for i, seed := range a.seeds() {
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
	if host, port, err := net.SplitHostPort(seed); err == nil {
		return a.lookAtHost(ctx, host, port)
	}
	_, services, err := a.Resolver.LookupSRV(ctx, "", "", seed)
	if len(services) == 0 {
		return notFound(err)
	}
	for _, s := range services[:min(len(services), maxSeedAddrs)] {
		if doubt := a.lookAtHost(ctx, s.Target, strconv.Itoa(int(s.Port))); doubt != "" {
			return doubt
		}
	}
	return ""
}

func (a *Agent) lookAtHost(ctx context.Context, host, port string) (doubt string) {
	ip, err := netip.ParseAddr(host)
	ips := []netip.Addr{ip}
	if err != nil {
		if ips, err = a.Resolver.LookupNetIP(ctx, "ip", host); len(ips) == 0 {
			return notFound(err)
		}
	}
	// A name such as localhost has addresses of both families, of which the agent may hear one.
	own := map[bool]bool{}
	doubts := map[bool]string{}
	for _, ip := range ips[:min(len(ips), maxSeedAddrs)] {
		ip = ip.Unmap()
		switch id, err := a.Node.Identify(ctx, net.JoinHostPort(ip.String(), port)); {
		case err != nil:
			doubts[ip.Is4()] = fmt.Sprintf("this seed cannot be reached: %v", err)
		case id != a.Node.ID():
			return fmt.Sprintf("%q answers at this seed, and has not let this agent in; it needs -join or -dns too", id)
		default:
			own[ip.Is4()] = true
		}
	}
	if own[true] != own[false] {
		return doubts[own[true]]
	}
	return cmp.Or(doubts[true], doubts[false])
}

func notFound(err error) string {
	return fmt.Sprintf("this seed cannot be looked up: %v", cmp.Or(err, errors.New("it has no records")))
}

// unmetSeeds returns the seeds that may hide other agents, while none has been met.
func (a *Agent) unmetSeeds() (seeds []Missing) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for i, doubt := range a.seedDoubts {
		if doubt != "" && !a.met.Load() {
			seeds = append(seeds, Missing{ID: a.seeds()[i], Reason: doubt})
		}
	}
	return seeds
}

// standsAlone reports whether the agent is the whole of its cluster, by all that it has been told.
func (a *Agent) standsAlone() bool {
	switch {
	case len(a.Node.Peers()) > 0:
		return false
	case len(a.seeds()) == 0:
		return true
	case a.met.Load() || len(a.unmetSeeds()) > 0:
		return false
	}
	ids, err := a.roster.ids() // a seed that has restarted remembers those who have yet to find it
	return err == nil && len(ids) == 1
}

func newSeedDoubts(seeds []string) []string {
	return slices.Repeat([]string{"this seed has not answered"}, len(seeds))
}
