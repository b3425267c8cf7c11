package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/lab/graph"
)

// caller is the part of a node whose results the demo checks.
type caller interface {
	Exchange(ctx context.Context, name string, round uint64, payload []byte, opts ...earshot.RoundOption) (map[string][]byte, error)
	Broadcast(ctx context.Context, topic string, payload []byte) error
}

// demo is a cluster on loopback, with a node for each of a graph's.
type demo struct {
	graph    *graph.Graph
	wrap     func(*earshot.Node) caller
	out      io.Writer
	bar      *progress
	stepName string
	nodes    []*earshot.Node
}

const (
	demoName = "demo" // of the exchange, and of the topic
	// No node dies here, so silence only means that it is waiting for the processor.
	demoLinkTimeout = 2 * time.Minute
)

// start has every node listening before it tells any of them its peers. A node
// that dialled at once would take the processor from those yet to start, and
// then dial them again and again.
func (d *demo) start() error {
	secret := newSecret()
	for u := range d.graph.Len() {
		n, err := earshot.New(d.graph.Name(u), earshot.WithListenAddr("127.0.0.1:0"), earshot.WithSecret(secret),
			earshot.WithLinkTimeout(demoLinkTimeout))
		if err != nil {
			return fmt.Errorf("node %s: %w", d.graph.Name(u), err)
		}
		d.nodes = append(d.nodes, n)
	}
	all := make([]earshot.Peer, len(d.nodes))
	for u, n := range d.nodes {
		all[u] = earshot.Peer{ID: n.ID(), Addr: n.Addr().String()}
	}
	return d.onEachNode(context.Background(), func(_ context.Context, u int) error {
		var peers []earshot.Peer
		for _, v := range d.graph.Neighbors(u) {
			peers = append(peers, all[v])
		}
		return d.nodes[u].SetPeers(peers...)
	})
}

func (d *demo) close() {
	var closing sync.WaitGroup
	for _, n := range d.nodes {
		closing.Go(func() { n.Close() })
	}
	closing.Wait()
}

// onEachNode calls do for all the nodes at once, and returns the first error.
func (d *demo) onEachNode(ctx context.Context, do func(ctx context.Context, u int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	var done atomic.Int64
	for u := range d.graph.Len() {
		group.Go(func() error {
			if err := do(ctx, u); err != nil {
				return fmt.Errorf("node %s: %w", d.graph.Name(u), err)
			}
			d.bar.update(d.stepName, int(done.Add(1)), d.graph.Len())
			return nil
		})
	}
	return group.Wait()
}

func (d *demo) waitReady(ctx context.Context) error {
	return d.onEachNode(ctx, func(ctx context.Context, u int) error { return d.nodes[u].WaitReady(ctx) })
}

// payload differs for every node and round. The broadcast is round 0.
func (d *demo) payload(u int, round uint64) []byte {
	return fmt.Appendf(nil, "round %d from %s", round, d.graph.Name(u))
}

// exchange runs a round, and checks that each node gets its neighbours' payloads and no others.
func (d *demo) exchange(ctx context.Context, round uint64) error {
	return d.onEachNode(ctx, func(ctx context.Context, u int) error {
		got, err := d.wrap(d.nodes[u]).Exchange(ctx, demoName, round, d.payload(u, round))
		if err != nil {
			return err
		}
		for _, v := range d.graph.Neighbors(u) {
			id := d.graph.Name(v)
			if want := d.payload(v, round); !bytes.Equal(got[id], want) {
				return fmt.Errorf("wrong result: %q from %s, instead of %q", got[id], id, want)
			}
			delete(got, id)
		}
		if len(got) > 0 {
			return fmt.Errorf("wrong result: payloads from %q, which are not neighbours", slices.Sorted(maps.Keys(got)))
		}
		return nil
	})
}

// broadcast sends from the first node of each component, and checks what every node gets.
func (d *demo) broadcast(ctx context.Context) error {
	origins := make([]int, d.graph.Len())
	for _, component := range d.graph.Components() {
		for _, u := range component {
			origins[u] = component[0]
		}
	}
	return d.onEachNode(ctx, func(ctx context.Context, u int) error {
		sub, err := d.nodes[u].Subscribe(demoName)
		if err != nil {
			return err
		}
		defer sub.Close()
		origin, want := d.graph.Name(origins[u]), d.payload(origins[u], 0)
		if origins[u] == u {
			if err := d.wrap(d.nodes[u]).Broadcast(ctx, demoName, want); err != nil {
				return err
			}
		}
		got, err := sub.Next(ctx)
		if err != nil {
			return fmt.Errorf("no message: %w", err)
		}
		if got.Origin != origin || got.Topic != demoName || !bytes.Equal(got.Payload, want) {
			return fmt.Errorf("wrong result: %q from %s, instead of %q from %s", got.Payload, got.Origin, want, origin)
		}
		return nil
	})
}
