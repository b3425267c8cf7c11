// Package cluster starts each of the compared systems on a graph, behind common
// interfaces. Nothing here can be stopped: a cluster lasts as long as its
// process, which makes one measurement.
package cluster

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/earshot-go/earshot/internal/lab/graph"
)

// A System is one library with one set of options.
type System string

// The systems that are compared.
const (
	Earshot          System = "earshot"
	Mesh             System = "mesh"
	DirectMesh       System = "mesh-direct"
	Gossipsub        System = "gossipsub"
	GossipsubDefault System = "gossipsub-default"
	Memberlist       System = "memberlist"
	Stream           System = "stream"
)

// Systems returns every system, in the order of the reports.
func Systems() []System {
	return []System{Earshot, Mesh, DirectMesh, Gossipsub, GossipsubDefault, Memberlist, Stream}
}

// Title returns the system's name in reports.
func (s System) Title() string {
	switch s {
	case Earshot:
		return "Earshot"
	case Mesh:
		return "plain mesh"
	case DirectMesh:
		return "direct mesh"
	case Gossipsub:
		return "gossipsub, tuned"
	case GossipsubDefault:
		return "gossipsub, default"
	case Stream:
		return "raw stream"
	default:
		return string(s)
	}
}

// RunsOn reports whether the system can keep to the edges of a connected graph.
func (s System) RunsOn(g *graph.Graph) bool {
	switch n := g.Len(); s {
	case Memberlist, DirectMesh:
		return g.EdgeCount() == n*(n-1)/2
	case Stream:
		return n == 2
	default:
		return true
	}
}

// Config describes a cluster.
type Config struct {
	Graph   *graph.Graph
	Seed    uint64
	Network Network
	// Longest is the network's longest one-way delay.
	Longest time.Duration
	// Deliver is called when a broadcast reaches a node, which may be its origin.
	// It must not block or keep the payload.
	Deliver func(node int, payload []byte)
	// Listens says which nodes want broadcasts.
	Listens func(node int) bool
	// Fail is told of errors in the background.
	Fail func(error)
}

// A Cluster is a running system.
type Cluster interface {
	// Ready waits until the system has the links and the knowledge that it wants.
	Ready(ctx context.Context) error
	// Broadcast sends to all other nodes. The caller may then reuse the payload,
	// which must differ from all others in its first eight bytes.
	Broadcast(ctx context.Context, node int, payload []byte) error
	// Links returns how many connections the nodes hold, each counted at both ends.
	Links() int
}

// An Exchanger is a cluster in which neighbours can swap payloads.
type Exchanger interface {
	Cluster
	// Exchange returns the payloads of the node's neighbours, by name.
	Exchange(ctx context.Context, node int, round uint64, payload []byte) (map[string][]byte, error)
}

const topic = "bench"

// Start starts a node of the system for each node of the graph.
func Start(ctx context.Context, s System, cfg Config) (Cluster, error) {
	if !s.RunsOn(cfg.Graph) {
		return nil, fmt.Errorf("%s cannot run on this graph", s)
	}
	switch s {
	case Earshot:
		return startEarshot(ctx, cfg)
	case Mesh, DirectMesh:
		return startMesh(ctx, cfg, s == Mesh)
	case Gossipsub, GossipsubDefault:
		return startGossipsub(ctx, cfg, s == Gossipsub)
	case Memberlist:
		return startMemberlist(cfg)
	case Stream:
		return startStream(ctx, cfg)
	default:
		return nil, fmt.Errorf("unknown system %q", s)
	}
}

// dialEdges has a random end of each edge dial the other, in random order.
func dialEdges(ctx context.Context, cfg Config, dial func(ctx context.Context, from, to int) error) error {
	// On loopback the CPU is the limit, and more handshakes at once
	// would only time out and be repeated.
	const atOnce = 64
	group, ctx := errgroup.WithContext(ctx)
	if cfg.Network == (Loopback{}) {
		group.SetLimit(atOnce)
	}
	rng := rand.New(rand.NewPCG(cfg.Seed, 1))
	edges := cfg.Graph.Edges()
	for _, i := range rng.Perm(len(edges)) {
		end := rng.IntN(2)
		from, to := edges[i][end], edges[i][1-end]
		group.Go(func() error {
			if err := retry(ctx, func() error { return dial(ctx, from, to) }); err != nil {
				return fmt.Errorf("node %d cannot dial node %d: %w", from, to, err)
			}
			return nil
		})
	}
	return group.Wait()
}

// retry dials again after a failure, since a listener refuses what overflows its accept queue.
func retry(ctx context.Context, dial func() error) (err error) {
	const attempts, backoff = 20, 20 * time.Millisecond
	for attempt := 1; attempt <= attempts; attempt++ {
		if err = dial(); err == nil || ctx.Err() != nil {
			break
		}
		time.Sleep(rand.N(time.Duration(attempt) * backoff))
	}
	return err
}

// awaitEach polls until ready has held for each of n nodes.
func awaitEach(ctx context.Context, n int, ready func(node int) bool) error {
	for node := range n {
		for !ready(node) {
			select {
			case <-time.After(20 * time.Millisecond):
			case <-ctx.Done():
				return fmt.Errorf("node %d is not ready: %w", node, ctx.Err())
			}
		}
	}
	return nil
}
