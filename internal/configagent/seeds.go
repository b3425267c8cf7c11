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

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/dnspeers"
	"github.com/earshot-go/earshot/internal/proto"
)

const (
	// seedPause is the time between two looks at the seeds.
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

// A seedLook is what was last found at a seed. It is zero if that was this agent alone.
type seedLook struct {
	doubt string // why there may be other agents behind the seed
	// outsider is the ID of a node that answered there, and that no wait would name: it is
	// no member, or it has this agent's ID.
	outsider string
}

// watchSeeds tells the first agent of a cluster, whose seeds are all its own address,
// from one that has yet to get in. Both know of nobody else. It goes on while a seed has
// an outsider, since the members that this agent has met may be shut out with it.
func (a *Agent) watchSeeds() {
	for len(a.seeds()) > 0 {
		var looks sync.WaitGroup
		for i, seed := range a.seeds() {
			looks.Go(func() {
				look := a.lookAt(seed)
				a.mu.Lock()
				defer a.mu.Unlock()
				if look.outsider != "" && look.outsider != a.Node.ID() {
					if ids, _ := a.roster.ids(); slices.Contains(ids, look.outsider) { // a wait reports the error
						look.outsider = ""
					}
				}
				a.seedLooks[i] = look
			})
		}
		if looks.Wait(); !sleep(a.life, seedPause) || a.met.Load() && len(a.doubtedSeeds(true)) == 0 {
			return
		}
	}
}

// meet notes another member, which the roster has already.
func (a *Agent) meet(id string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.met.Store(true)
	for i, look := range a.seedLooks {
		if look.outsider == id {
			a.seedLooks[i].outsider = ""
		}
	}
}

func (a *Agent) lookAt(seed string) seedLook {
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
		if look := a.lookAtHost(ctx, s.Target, strconv.Itoa(int(s.Port))); look.doubt != "" {
			return look
		}
	}
	return seedLook{}
}

func (a *Agent) lookAtHost(ctx context.Context, host, port string) seedLook {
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
		case errors.Is(err, proto.ErrDuplicateID):
			return seedLook{fmt.Sprintf("this seed has a duplicate ID: it is %q too, and each agent needs an -id of its own", a.Node.ID()), a.Node.ID()}
		case err != nil:
			doubts[ip.Is4()] = fmt.Sprintf("this seed cannot be reached: %v", err)
		case id != a.Node.ID():
			return seedLook{fmt.Sprintf("%q answers at this seed, and has not let this agent in%s", id, a.whyShutOut(id)), id}
		default:
			own[ip.Is4()] = true
		}
	}
	if own[true] != own[false] {
		return seedLook{doubt: doubts[own[true]]}
	}
	return seedLook{doubt: cmp.Or(doubts[true], doubts[false])}
}

func (a *Agent) whyShutOut(id string) string {
	for _, p := range a.Node.Stats().Peers {
		if p.ID == id && p.State == earshot.PeerRefused {
			return ": " + p.Reason
		}
	}
	return "; it needs -join or -dns too"
}

func notFound(err error) seedLook {
	return seedLook{doubt: fmt.Sprintf("this seed cannot be looked up: %v", cmp.Or(err, errors.New("it has no records")))}
}

// doubtedSeeds returns the seeds that may hide other agents, or only those that have an outsider.
func (a *Agent) doubtedSeeds(outsidersOnly bool) (seeds []Missing) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for i, look := range a.seedLooks {
		if look.outsider != "" || look.doubt != "" && !outsidersOnly {
			seeds = append(seeds, Missing{ID: a.seeds()[i], Reason: look.doubt})
		}
	}
	return seeds
}

// standsAlone reports whether the agent is the whole of its cluster, and has been since it started.
func (a *Agent) standsAlone() bool { return a.isAlone() && (len(a.seeds()) == 0 || !a.met.Load()) }

// isAlone reports whether the agent is now the whole of its cluster, by all that it has been told.
func (a *Agent) isAlone() bool {
	switch {
	case len(a.Node.Peers()) > 0:
		return false
	case len(a.seeds()) == 0:
		return true
	case len(a.doubtedSeeds(false)) > 0:
		return false
	}
	ids, err := a.roster.ids() // a seed that has restarted remembers those who have yet to find it
	return err == nil && len(ids) == 1
}

func newSeedLooks(seeds []string) []seedLook {
	return slices.Repeat([]seedLook{{doubt: "this seed has not answered"}}, len(seeds))
}
