package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/earshot-go/earshot/internal/engine"
	"github.com/earshot-go/earshot/internal/lab/sim"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/rumor"
)

// A world runs the library's engine on a network with delays, in virtual time, and counts
// the payloads that each link delivers.
type world struct {
	network
	sim *sim.Sim
	bar *progress
	// found is the regions that the nodes had found when they settled.
	found regionsFound

	carried map[[2]int]int // payloads since the last measurement began, by sender and receiver
	round   uint64
	hear    func(node int, d rumor.Delivery)
}

const (
	worldPayload = 64 // bytes
	// settleFor is three times what nodes take to price their links and fit them to the regions.
	settleFor = 30 * time.Second
	// afterwards is how long copies that are late or needless have to arrive and be counted.
	afterwards = 3 * time.Second
)

// A measurement is what one exchange, or one set of broadcasts, took.
type measurement struct {
	took     time.Duration
	arrived  []time.Duration // when each node had its last broadcast
	payloads int
	carried  map[[2]int]int
}

// startWorld starts all the nodes together. tune may be nil.
func startWorld(n network, seed uint64, bar *progress, tune func(int, *engine.Config)) *world {
	w := &world{network: n, bar: bar, carried: map[[2]int]int{}}
	bar.update("starting the simulator", 0, 0)
	paths := func(from, to int) sim.Path { return sim.Path{Delay: n.OneWay(from, to)} }
	w.sim = sim.Start(sim.Config{Graph: n.Graph, Seed: seed, Paths: paths, Tap: w.count, Tune: tune})
	return w
}

func (w *world) count(from, to int, f wire.Frame, _ int) wire.Frame {
	switch f := f.(type) {
	case *wire.Payloads:
		w.carried[[2]int{from, to}] += len(f.Items)
	case *wire.Rumor:
		for _, run := range f.Runs {
			w.carried[[2]int{from, to}] += len(run.Messages)
		}
	}
	return f
}

// settle lets the nodes choose their links, and notes the regions that they have found.
func (w *world) settle(ctx context.Context) error {
	const step = 250 * time.Millisecond
	for i := range int(settleFor / step) {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		w.bar.update("letting the links settle", i, int(settleFor/step))
		w.sim.Run(step)
	}
	if !w.sim.Settle() {
		return errors.New("the simulated links did not settle")
	}
	w.found = w.findRegions()
	return nil
}

// measure times do, and counts the copies of the payloads that it sends.
func (w *world) measure(ctx context.Context, payloads int, do func() error) (measurement, error) {
	w.carried = map[[2]int]int{}
	w.round++
	began := w.sim.Now()
	err := do()
	m := measurement{took: w.sim.Now() - began, payloads: payloads, carried: w.carried}
	w.sim.Run(afterwards)
	w.carried = map[[2]int]int{}
	return m, errors.Join(err, context.Cause(ctx))
}

// exchange runs a round, in which each node must get its neighbours' payloads and no others.
func (w *world) exchange(ctx context.Context) (measurement, error) {
	w.bar.update("exchanging", 0, 0)
	return w.measure(ctx, w.Len(), func() error { return w.sim.Round(demoName, w.round, worldPayload, 0) })
}

// subscribe prepares the nodes for broadcast.
func (w *world) subscribe() error {
	for _, n := range w.sim.Nodes {
		if err := n.Subscribe(demoName, func(d rumor.Delivery) { w.hear(n.Index, d) }); err != nil {
			return err
		}
	}
	return nil
}

// broadcast sends from some nodes at once. Each node that a sender is connected to must
// get its message, once.
func (w *world) broadcast(ctx context.Context, senders ...int) (measurement, error) {
	w.bar.update("broadcasting", 0, 0)
	began, arrived := w.sim.Now(), make([]time.Duration, w.Len())
	due, waiting := map[string][]bool{}, 0
	for _, component := range w.Components() {
		for _, u := range component {
			if slices.Contains(senders, u) {
				due[w.Name(u)], waiting = make([]bool, w.Len()), waiting+len(component)
				for _, v := range component {
					due[w.Name(u)][v] = true
				}
			}
		}
	}
	payload := func(origin string) []byte { return sim.Payload(origin, demoName, w.round, worldPayload) }
	var wrong error
	w.hear = func(node int, d rumor.Delivery) {
		if nodes := due[d.Origin]; nodes == nil || !nodes[node] || !bytes.Equal(d.Payload, payload(d.Origin)) {
			wrong = fmt.Errorf("node %s: wrong result: %q from %s", w.Name(node), d.Payload, d.Origin)
			return
		}
		due[d.Origin][node], arrived[node], waiting = false, w.sim.Now()-began, waiting-1
	}
	m, err := w.measure(ctx, len(senders), func() error {
		for _, u := range senders {
			if !w.sim.Nodes[u].Publish(demoName, payload(w.Name(u))) {
				return fmt.Errorf("node %s did not accept a broadcast", w.Name(u))
			}
		}
		if !w.sim.RunUntil(10*time.Minute, func() bool { return waiting == 0 || wrong != nil }) {
			return fmt.Errorf("%s did not arrive", count(waiting, "message"))
		}
		return nil
	})
	m.arrived = arrived
	return m, errors.Join(wrong, err)
}

// regionOf gives the regions between which crossings are counted: a matrix's, so that
// nodes that fail to find them gain nothing by it, and otherwise those that were found.
func (w *world) regionOf() []int {
	if w.RegionOf != nil {
		return w.RegionOf
	}
	return w.found.of
}

// crossings returns how often the average payload went from one region to another.
func (w *world) crossings(m measurement) float64 {
	of, total := w.regionOf(), 0
	for ends, copies := range m.carried {
		if of[ends[0]] != of[ends[1]] {
			total += copies
		}
	}
	return float64(total) / float64(m.payloads)
}

// otherRegions counts the regions, but a node's own, that some nodes are in.
func (w *world) otherRegions(u int, nodes []int) int {
	of := w.regionOf()
	seen := map[int]bool{of[u]: true}
	for _, v := range nodes {
		seen[of[v]] = true
	}
	return len(seen) - 1
}

// exchangeNeeds returns the crossings that the average Exchange payload cannot do without:
// one into each other region where its sender has a neighbour.
func (w *world) exchangeNeeds() float64 {
	total := 0
	for u := range w.Len() {
		total += w.otherRegions(u, w.Neighbors(u))
	}
	return float64(total) / float64(w.Len())
}

// longestEdge returns the longest one-way delay between two neighbours.
func (n network) longestEdge() (longest time.Duration) {
	for u := range n.Len() {
		for _, v := range n.Neighbors(u) {
			longest = max(longest, n.OneWay(u, v))
		}
	}
	return longest
}

func millis(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }
