package members

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/chans"
	"github.com/earshot-go/earshot/internal/proto"
)

const (
	// maxFormer is how many addresses of failed members are kept, and latelyFormer how many of
	// the latest get half of the tries.
	maxFormer    = 256
	latelyFormer = 8
	// finders is about how many members try the addresses in each round, however many there are.
	finders = 4
	// maxTries is how many seeds a node that is alone tries in one round.
	maxTries = 8
	// maxWarnings is how many different warnings are logged until a member joins.
	maxWarnings = 64
)

// A finder keeps the node's peers equal to the members. It also calls at the addresses where
// members should be and are not, and makes whoever answers a peer on trial. The list's lock
// guards it.
type finder struct {
	list  *List
	log   *slog.Logger
	seeds []string
	woken chan struct{} // a member has gone

	former  []string          // the addresses of failed members, oldest first
	owners  map[string]string // who last answered at each address of a seed
	trying  map[string]bool
	trials  map[string]trialPeer
	given   map[string]string // the addresses of the peers that the node had at first
	changed bool              // the node's peers are out of date
	warned  map[string]bool   // the warnings since a member last joined
	first   *firstSearch      // nil once it has ended
}

type trialPeer struct {
	addr         string
	since, until time.Time
}

func newFinder(l *List, now time.Time, c config) *finder {
	f := &finder{
		list: l, log: c.log, seeds: slices.Clone(c.seeds), woken: make(chan struct{}, 1),
		owners: map[string]string{}, trying: map[string]bool{}, trials: map[string]trialPeer{}, given: map[string]string{},
		warned: map[string]bool{},
	}
	for _, p := range l.node.Peers() {
		if f.trials[p.ID] = (trialPeer{p.Addr, now, now.Add(trial)}); p.Addr != "" {
			f.seeds, f.given[p.ID] = append(f.seeds, p.Addr), p.Addr
		}
	}
	return f
}

// onTrial reports whether a node is a peer that has yet to become a member. The finder may be nil.
func (f *finder) onTrial(id string) (ok bool) {
	if f != nil {
		_, ok = f.trials[id]
	}
	return ok
}

// expect keeps a newcomer on trial while its metadata is on its way.
func (f *finder) expect(now time.Time, e *entry) {
	if f.list.listed[e.ID] != nil {
		return
	}
	t, ok := f.trials[e.ID]
	if !ok {
		t.addr, t.since, f.changed = e.Profile.Addr, now, true
	}
	t.until = now.Add(trial)
	f.trials[e.ID] = t
}

func (f *finder) joined(e *entry) {
	f.changed = true
	clear(f.warned)
	delete(f.trials, e.ID)
	f.forget(e.Profile.Addr)
}

func (f *finder) lost(e *entry) {
	f.changed = true
	if addr := e.Profile.Addr; addr != "" {
		f.forget(addr)
		f.former = append(f.former[max(0, len(f.former)-maxFormer+1):], addr)
	}
	chans.Signal(f.woken)
}

func (f *finder) forget(addr string) {
	f.former = slices.DeleteFunc(f.former, func(other string) bool { return other == addr })
}

// setPeers gives the node its peers, if they have changed.
func (f *finder) setPeers(a *alarm) {
	for id, t := range f.trials {
		// On a thin link, the first list can take longer than a trial to come.
		if waits := len(f.list.listed) == 0 && f.list.links[id] != nil; !waits && a.due(t.until) {
			delete(f.trials, id)
			f.changed = true
		}
	}
	if !f.list.aheadOfOthers() {
		f.flushPeers()
	}
}

// flushPeers gives it any change that has waited.
func (f *finder) flushPeers() {
	if !f.changed {
		return
	}
	f.changed = false
	peers := make([]earshot.Peer, 0, len(f.list.listed)+len(f.trials))
	for id, e := range f.list.listed {
		if e.Profile.Addr != "" {
			peers = append(peers, earshot.Peer{ID: id, Addr: e.Profile.Addr})
		} else {
			peers = append(peers, earshot.Peer{ID: id, Addr: f.given[id]})
		}
	}
	for id, t := range f.trials {
		peers = append(peers, earshot.Peer{ID: id, Addr: t.addr})
	}
	if err := f.list.node.SetPeers(peers...); err != nil {
		f.warn("cannot make the members the node's peers", "", err.Error())
	}
}

// stop leaves the node a few of the peers that it has links to. The members are about to drop
// it from their lists, and it would otherwise become the guest of every one.
func (f *finder) stop() {
	peers := slices.DeleteFunc(f.list.node.Peers(), func(p earshot.Peer) bool { return f.list.links[p.ID] == nil })
	if len(peers) > 0 {
		_ = f.list.node.SetPeers(peers[:min(len(peers), witnesses)]...) // it fails only if the node is closed
	}
}

// warn logs each cause once. It does so on a goroutine of its own, since a logger may block.
func (f *finder) warn(text, addr, cause string) {
	if key := addr + cause; f.log != nil && !f.warned[key] && len(f.warned) < maxWarnings {
		f.warned[key] = true
		go f.log.Warn(text, "node", f.list.node.ID(), "addr", addr, "err", cause)
	}
}

// explain says why the nodes that have answered have not made this one a member.
func (f *finder) explain(now time.Time) {
	if f.log == nil || len(f.trials) == 0 {
		return
	}
	for _, p := range f.list.node.Stats().Peers {
		t, onTrial := f.trials[p.ID]
		switch text := "a seed has answered, but this node cannot join by it"; {
		case !onTrial || now.Sub(t.since) < time.Second:
		case p.State == earshot.PeerOneSided:
			f.warn(text, t.addr, p.ID+" does not take this node as a guest: see earshot.WithGuests")
		case p.State == earshot.PeerRefused:
			f.warn(text, t.addr, p.Reason)
		case p.State == earshot.PeerLinked && now.Sub(t.since) > longGrace && len(f.list.byID[p.ID]) == 0:
			f.warn(text, t.addr, p.ID+" has not called members.Join")
		}
	}
}

func (f *finder) loop() {
	l, pause := f.list, firstFind
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-timer.C:
			longest := lastFind
			if alone := f.round(); alone {
				longest = lonelyFind
			}
			pause = min(2*pause, longest)
		case <-f.woken:
			if pause <= firstProbe {
				continue
			}
			pause = firstProbe
		case <-l.life.Done():
			return
		}
		timer.Reset(pause/2 + rand.N(pause/2))
	}
}

// round tries a few addresses, and reports whether the node is alone.
func (f *finder) round() (alone bool) {
	l := f.list
	l.mu.Lock()
	others := len(l.listed)
	l.mu.Unlock()
	if rand.IntN(others+1) >= finders {
		return false
	}
	names := f.resolve()
	seeds := slices.Concat(names...)
	rand.Shuffle(len(seeds), func(i, j int) { seeds[i], seeds[j] = seeds[j], seeds[i] })
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.life.Err() != nil || l.self.State != alive {
		return false
	}
	f.seedsResolved(names)
	taken := map[string]bool{l.self.Profile.Addr: true}
	for _, e := range l.listed {
		taken[e.Profile.Addr] = true
	}
	owners, tries := map[string]string{}, 1
	if alone = len(l.listed) == 0; alone {
		tries = maxTries
		f.explain(time.Now())
	}
	for _, addr := range seeds {
		id := f.owners[addr]
		if owners[addr] = id; tries > 0 && !taken[addr] && id != l.self.ID && l.listed[id] == nil {
			tries--
			f.try(addr)
		}
	}
	if f.owners = owners; len(f.former) > 0 {
		among := f.former
		if rand.IntN(2) == 0 {
			among = among[max(0, len(among)-latelyFormer):]
		}
		f.try(among[rand.IntN(len(among))])
	}
	return alone
}

// resolve returns the addresses of each seed. A name that cannot be looked up here is left to
// the node, which may have a resolver of its own.
func (f *finder) resolve() (names [][]string) {
	ctx, cancel := context.WithTimeout(f.list.life, probeTimeout)
	defer cancel()
	for _, seed := range f.seeds {
		names = append(names, f.list.lookup(ctx, seed))
	}
	return names
}

func (l *List) lookup(ctx context.Context, seed string) (addrs []string) {
	if _, err := netip.ParseAddrPort(seed); err == nil {
		return []string{seed}
	}
	host, port, _ := net.SplitHostPort(seed) // the option has checked it
	ips, err := net.DefaultResolver.LookupHost(ctx, host)
	if err != nil {
		return []string{seed}
	}
	for _, ip := range ips {
		addrs = append(addrs, net.JoinHostPort(ip, port))
	}
	return addrs
}

// try finds out who is at an address, and puts a stranger on trial.
func (f *finder) try(addr string) {
	l := f.list
	if f.trying[addr] {
		return
	}
	for id, t := range f.trials {
		if t.addr == addr && l.links[id] != nil {
			return
		}
	}
	f.trying[addr] = true
	l.tasks.Go(func() {
		ctx, cancel := context.WithTimeout(l.life, probeTimeout)
		defer cancel()
		id, err := l.node.Identify(ctx, addr)
		l.locked(func(now time.Time) {
			delete(f.trying, addr)
			if _, seed := f.owners[addr]; seed {
				f.owners[addr] = id
				f.seedTried(addr, id)
			}
			switch {
			case err != nil:
				if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, proto.ErrNoAnswer) {
					err = proto.ErrNoAnswer
				}
				if len(l.listed) == 0 && len(f.trials) == 0 {
					f.warn("cannot reach a seed, and will keep trying", addr, err.Error())
				}
			case id == l.self.ID || l.listed[id] != nil:
				f.forget(addr)
			default:
				t := f.trials[id]
				if t.addr != addr {
					t.addr, t.since, f.changed = addr, now, true
				}
				t.until = now.Add(trial)
				f.trials[id] = t
			}
		})
	})
}
