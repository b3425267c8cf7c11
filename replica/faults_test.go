package replica

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
)

// A fleet is three replicas among six nodes, used through the public API while
// everything goes wrong. Its model is a list of the writes that returned nil.
//
// A round has at most one fault that destroys data, and only after a Flush, since
// that promises one more copy. Then all heals, and the replicas must match the model.
type fleet struct {
	t      *testing.T
	rng    *rand.Rand
	c      *earshottest.Cluster
	opts   []Option
	pods   []*pod
	spare  []string // IDs
	cutOff map[string]bool
	// expires says that tombstones are collected within a round.
	expires             bool
	noBootstrap, harmed bool

	writes []modelWrite
	latest map[string]int // by key
}

type modelWrite struct {
	key, value string
	deleted    bool
	saw        int // for a delete, the write that its replica held
}

// A pod is a node's replica, and what is known of it.
type pod struct {
	*Map
	id    string
	disk  *disk
	ahead offset
	holds map[string]int // for each key, a write that it has got at least as far as
	floor map[string]int // what it must hold when ready, or nil once that is checked
	whole bool           // its disk has been ready
}

const fleetKeys = 40

func (f *fleet) fail(format string, args ...any) {
	f.t.Helper()
	f.t.Fatalf("%v: %s", time.Now().Format(time.TimeOnly), fmt.Sprintf(format, args...))
}

func (f *fleet) note(p *pod, what string) {
	f.t.Logf("%v: node %s: %s", time.Now().Format(time.TimeOnly), p.id, what)
}

// look reads a key, and returns the earliest write that explains it. It fails if
// the value was never written, or is older than the write atLeast.
func (f *fleet) look(p *pod, key string, atLeast int) (write int, ok bool) {
	if p.disk.hung.Load() {
		return 0, false
	}
	value, err := p.Get(key)
	if err != nil && !errors.Is(err, ErrNotFound) {
		return 0, false
	}
	for i, w := range f.writes {
		// Write 0 stands for the absence of every key at the start.
		if (i == 0 || w.key == key) && w.deleted == (err != nil) && w.value == string(value) && (i >= atLeast || f.outlived(i, atLeast)) {
			return i, true
		}
	}
	f.fail("node %s has %s = %.12q (%v), which is not write %d or a later one", p.id, key, value, err, atLeast)
	return 0, false
}

// outlived reports whether a value may stand although a later delete has been seen,
// because the delete had not met it and its tombstone may be gone.
func (f *fleet) outlived(value, later int) bool {
	key := f.writes[value].key
	return f.expires && value > 0 && slices.ContainsFunc(f.writes[max(value, later):], func(w modelWrite) bool {
		return w.deleted && w.key == key && w.saw != value
	})
}

// watch checks that no replica goes back, and that one which has become ready is whole.
func (f *fleet) watch() {
	for _, p := range f.pods {
		var floor map[string]int
		if p.Stats().Ready {
			floor, p.floor, p.whole = p.floor, nil, true
		}
		for k := range fleetKeys {
			key := nthKey(k)
			if write, ok := f.look(p, key, max(p.holds[key], floor[key])); ok {
				p.holds[key] = write
			}
		}
	}
}

func (f *fleet) write(p *pod) {
	if p.ahead.Load() != 0 && !p.Stats().Ready {
		return // nothing has told it yet that its clock is wrong
	}
	w, ctx := modelWrite{key: nthKey(f.rng.IntN(fleetKeys)), deleted: f.rng.IntN(4) == 0}, within(f.t, 2*time.Second)
	var err error
	if w.deleted {
		w.saw, _ = f.look(p, w.key, 0)
		err = p.Delete(ctx, w.key)
	} else {
		w.value = fmt.Sprintf("%-*d", []int{1, 20, 500, 12000}[f.rng.IntN(4)], f.rng.Uint32())
		err = p.Set(ctx, w.key, []byte(w.value))
	}
	if err == nil {
		f.latest[w.key], p.holds[w.key], f.writes = len(f.writes), len(f.writes), append(f.writes, w)
	}
	time.Sleep(time.Millisecond)
}

// discover tells a node of the others.
func (f *fleet) discover(id string) {
	_ = f.c.Node(id).SetPeers(slices.DeleteFunc(f.c.Peers(id), func(peer earshot.Peer) bool {
		return slices.Contains(f.spare, peer.ID)
	})...)
}

func (f *fleet) open(p *pod) {
	f.watch()
	p.floor = make(map[string]int)
	for k := range fleetKeys {
		key, least := nthKey(k), len(f.writes)
		for _, other := range f.pods {
			if other.whole {
				least = min(least, other.holds[key])
			}
		}
		p.floor[key] = least % len(f.writes)
	}
	n := f.c.Restart(p.id)
	f.discover(p.id)
	p.Map = openMap(f.t, n, append(f.opts, WithStore(p.disk), p.ahead.clock())...)
}

func (f *fleet) newPod() *pod {
	p := &pod{id: f.spare[0], disk: newDisk(), holds: make(map[string]int)}
	f.spare = f.spare[1:]
	f.t.Cleanup(p.disk.heal)
	f.open(p)
	f.pods = append(f.pods, p)
	return p
}

func (f *fleet) stop(p *pod) {
	p.disk.heal()
	f.c.Kill(p.id)
	must(f.t, p.Close())
}

func (f *fleet) restart(p *pod, whileDown func()) {
	f.watch()
	f.stop(p)
	whileDown()
	if p.ahead.Load() < 0 || f.noBootstrap {
		p.ahead.Store(0) // it would write by a clock that nothing can have checked
	}
	p.disk.scanTime.Store(int64(f.rng.IntN(3)) * int64(4*time.Second))
	f.open(p)
}

// mayHarm reports whether a replica's data may be destroyed.
func (f *fleet) mayHarm(p *pod) bool {
	if f.harmed || p.Flush(within(f.t, 15*time.Second)) != nil {
		return false
	}
	f.harmed = true
	return true
}

// deploy starts two pods, of which the others learn late. One replaces an old pod, if
// it gets ready and the old one can flush.
func (f *fleet) deploy(old *pod) {
	// To new pods, old ones that are all cut off look like the peers that are down in a
	// new cluster. Only WithoutBootstrap tells those apart. Otherwise the new pods may be
	// ready with nothing, and that must cost no data.
	blind := !f.noBootstrap && !slices.ContainsFunc(f.pods, func(o *pod) bool { return o.whole && !f.cutOff[o.id] })
	p, surge := f.newPod(), f.newPod()
	if blind {
		clear(p.floor)
		clear(surge.floor)
	}
	f.discover(p.id)
	f.note(p, "replaces "+old.id)
	if p.WaitReady(within(f.t, time.Duration(f.rng.IntN(15))*time.Second)) != nil {
		f.discoverAll()
	}
	err := p.WaitReady(within(f.t, 20*time.Second))
	f.watch()
	if f.retire(surge); err != nil || blind || !f.mayHarm(old) {
		old = p
	}
	f.retire(old)
}

func (f *fleet) retire(p *pod) {
	f.note(p, "stops for good")
	f.stop(p)
	f.pods, f.spare = slices.DeleteFunc(f.pods, func(o *pod) bool { return o == p }), append(f.spare, p.id)
	f.discoverAll()
}

func (f *fleet) healNetwork() {
	f.c.Heal(earshottest.Any, earshottest.Any)
	clear(f.cutOff)
}

func (f *fleet) discoverAll() {
	for _, p := range f.pods {
		f.discover(p.id)
	}
}

func (f *fleet) rot(p *pod) {
	for range 1 + f.rng.IntN(4) {
		key := rowPrefix + nthKey(f.rng.IntN(fleetKeys))
		if _, err := p.disk.Store.Get(key); err == nil {
			rot(f.t, p.disk.Store, key, inValue-f.rng.IntN(2)*f.rng.IntN(40), byte(1+f.rng.IntN(255)))
		}
	}
}

func (f *fleet) step() {
	p, other := f.pods[f.rng.IntN(len(f.pods))], f.pods[f.rng.IntN(len(f.pods))]
	faults := []struct {
		name string
		do   func()
	}{
		{"its disk is full", func() { p.disk.full.Store(true) }},
		{"its disk fails after writing", func() { p.disk.lying.Store(true) }},
		{"its disk hangs", func() { p.disk.hung.Store(true) }},
		{"its writes hang", func() { p.disk.hungApply.Store(true) }},
		{"its disk is slow", func() { p.disk.readTime.Store(int64(20 * time.Millisecond)) }},
		{"a row is unreadable", func() { p.disk.unreadable.Store(nthKey(f.rng.IntN(fleetKeys))) }},
		{"its disk heals", p.disk.heal},
		{"its disk heals", p.disk.heal},
		{"is cut off", func() { f.c.Partition(p.id); f.cutOff[p.id] = true }},
		{"is cut from " + other.id, func() { f.c.Cut(p.id, other.id) }},
		{"has a thin link", func() { f.c.Bandwidth(p.id, earshottest.Any, 128e3) }},
		{"the network heals", f.healNetwork},
		{"restarts", func() { f.restart(p, func() {}) }},
		{"is deployed", func() { f.deploy(p) }},
		{"is deployed", func() { f.deploy(p) }},
		{"its clock steps", func() {
			for _, o := range f.pods {
				o.ahead.Store(0)
			}
			time.Sleep(5 * time.Second)
			if p.Stats().Ready {
				p.ahead.Store(int64([]time.Duration{year, time.Hour, -day}[f.rng.IntN(3)]))
			}
		}},
		{"its disk may rot", func() {
			if !f.mayHarm(p) {
				return
			}
			if f.rng.IntN(2) == 0 {
				f.restart(p, func() { f.rot(p) })
			} else {
				f.rot(p)
			}
		}},
	}
	fault := faults[f.rng.IntN(len(faults))]
	f.note(p, fault.name)
	fault.do()
	for range f.rng.IntN(10) {
		f.write(f.pods[f.rng.IntN(len(f.pods))])
	}
	time.Sleep(50 * time.Millisecond << f.rng.IntN(9))
	f.watch()
}

// settle heals every fault, and expects every replica to hold each key's last write.
func (f *fleet) settle() {
	f.healNetwork()
	f.c.Bandwidth(earshottest.Any, earshottest.Any, 0)
	for _, p := range f.pods {
		p.disk.heal()
		p.ahead.Store(0)
	}
	for range 4 {
		time.Sleep(10 * time.Second)
		f.watch()
	}
	for k := range fleetKeys {
		key, first := nthKey(k), -1
		for _, p := range f.pods {
			write, ok := f.look(p, key, f.latest[key])
			if err := p.WaitReady(within(f.t, 0)); !ok || err != nil || first >= 0 && write != first {
				f.fail("node %s has write %d of %s, and another %d: %v, %+v", p.id, write, key, first, err, p.Stats())
			}
			first = write
		}
		f.latest[key] = first
	}
	f.harmed = false
}

func TestNothingIsLostToDeploysDisksOrClocks(t *testing.T) {
	eachSeed(t, 4, 100, runFleet)
}

func runFleet(t *testing.T, seed uint64) {
	network := []earshottest.Option{earshottest.WithSeed(seed), earshottest.WithDelay(5*time.Millisecond, time.Millisecond)}
	if seed%2 == 0 {
		network = append(network, forgetful())
	}
	f := &fleet{
		t: t, rng: rand.New(rand.NewPCG(seed, 13)), c: earshottest.New(t, "clique:6", network...),
		expires: seed%3 == 0, writes: []modelWrite{{deleted: true}}, latest: make(map[string]int), cutOff: make(map[string]bool),
	}
	if f.spare = f.c.IDs(); f.expires {
		f.opts = []Option{WithTombstoneTTL(8 * time.Second)}
	}
	for _, id := range f.spare {
		f.c.Kill(id)
	}
	waitReady(t, time.Second, f.newPod().Map)
	if f.noBootstrap = seed%5 == 1; f.noBootstrap {
		f.opts = slices.Clip(append(f.opts, WithoutBootstrap()))
	}
	f.newPod()
	f.newPod()
	f.discoverAll()
	for range fleetKeys {
		f.write(f.pods[0])
	}
	for range 3 {
		f.settle()
		for range 12 {
			f.step()
		}
	}
	f.settle()
}
