// Package earshottest runs a cluster of Earshot nodes inside a test, on any
// graph, over real QUIC on a network in memory that the test can break.
//
// A cluster runs in real time, or in virtual time if it is made inside
// [testing/synctest.Test], where a minute of timeouts passes in milliseconds:
//
//	synctest.Test(t, func(t *testing.T) {
//		c := earshottest.New(t, "path:3")
//		c.Cut("0", "1")
//		time.Sleep(time.Minute)
//		c.Heal("0", "1")
//		// Call c.Node("0").Exchange, Broadcast and so on.
//	})
//
// Wherever a method takes the two ends of a path, an end is a node's ID, the name
// of a region (see [WithRegion]), or [Any].
//
// A mistake, such as an unknown ID, fails the test with Fatalf. The methods are
// safe for concurrent use.
package earshottest

import (
	"context"
	"crypto/rand"
	"net/netip"
	"slices"
	"sync"
	"testing"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/lab/graph"
	"github.com/earshot-go/earshot/internal/lab/memnet"
)

// A Cluster is a set of running nodes, each listing its neighbours as peers. It
// is closed when the test ends.
type Cluster struct {
	t       testing.TB
	config  config
	secret  []byte
	network *memnet.Network
	paths   paths

	// These four never change.
	ids     []string
	members map[string]*member
	byAddr  map[netip.AddrPort]string
	regions map[string][]string // IDs by name
}

type member struct {
	addr      netip.AddrPort
	neighbors []string
	region    string

	// turn is held while the node stops or starts. It is a channel because a
	// wait for a mutex would freeze virtual time.
	turn chan struct{}

	mu   sync.Mutex
	conn *memnet.Conn
	node *earshot.Node
}

// New starts a cluster on a graph, and returns without waiting for its links.
//
// The graph is the path of a file, in any format of docs/files.md but DOT, or a spec
// such as clique:N, barbell:N, cliques:K:SIZE, star:N, path:N, grid:W:H or
// gnp:N:PERCENT. The nodes of a spec have the IDs "0", "1" and so on.
func New(t testing.TB, specOrFile string, opts ...Option) *Cluster {
	t.Helper()
	c := newCluster(t, opts)
	g, err := graph.Load(specOrFile, c.config.seed)
	if err != nil {
		t.Fatalf("earshottest: %v", err)
	}
	for i := range g.Len() {
		c.add(g.Name(i))
	}
	for _, e := range g.Edges() {
		c.join(g.Name(e[0]), g.Name(e[1]))
	}
	c.startAll()
	return c
}

// FromEdges is like [New], for a graph given as pairs of IDs. A pair that has
// one ID twice adds that node, with no edge.
func FromEdges(t testing.TB, edges [][2]string, opts ...Option) *Cluster {
	t.Helper()
	c := newCluster(t, opts)
	for _, e := range edges {
		c.add(e[0])
		c.add(e[1])
		c.join(e[0], e[1])
	}
	c.startAll()
	return c
}

func newCluster(t testing.TB, opts []Option) *Cluster {
	t.Helper()
	c := &Cluster{
		t:       t,
		config:  newConfig(t, opts),
		secret:  []byte(rand.Text() + rand.Text()),
		members: make(map[string]*member),
		byAddr:  make(map[netip.AddrPort]string),
		regions: make(map[string][]string),
	}
	c.paths.usual = c.config.path
	c.paths.special = make(map[[2]string]memnet.Path)
	c.paths.pipes = make(map[span]*memnet.Pipe)
	c.network = memnet.New(c.config.seed, c.route)
	t.Cleanup(c.Close)
	return c
}

func (c *Cluster) add(id string) {
	c.t.Helper()
	if id == Any {
		c.t.Fatalf("earshottest: a node's ID is empty")
	}
	if c.members[id] != nil {
		return
	}
	c.ids = append(c.ids, id)
	n := len(c.ids)
	addr := netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, byte(n >> 16), byte(n >> 8), byte(n)}), 7000)
	c.members[id] = &member{addr: addr, turn: make(chan struct{}, 1)}
	c.byAddr[addr] = id
}

func (c *Cluster) join(a, b string) {
	if ma, mb := c.members[a], c.members[b]; a != b && !slices.Contains(ma.neighbors, b) {
		ma.neighbors = append(ma.neighbors, b)
		mb.neighbors = append(mb.neighbors, a)
	}
}

func (c *Cluster) startAll() {
	c.t.Helper()
	c.placeRegions()
	// Every socket is bound first, so that no node's first packets are lost.
	for _, id := range c.ids {
		c.bind(id)
	}
	for _, id := range c.ids {
		c.start(id)
	}
}

func (c *Cluster) bind(id string) {
	c.t.Helper()
	m := c.members[id]
	conn, err := c.network.Listen(m.addr)
	if err != nil {
		c.t.Fatalf("earshottest: node %q: %v", id, err)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.conn = conn
}

func (c *Cluster) start(id string) *earshot.Node {
	c.t.Helper()
	m := c.members[id]
	opts := []earshot.Option{earshot.WithPacketConn(m.socket()), earshot.WithPeers(c.Peers(id)...)}
	if c.config.tls != nil {
		opts = append(opts, earshot.WithTLS(c.config.tls(id)))
	} else {
		opts = append(opts, earshot.WithSecret(c.secret))
	}
	for _, more := range c.config.nodeOptions {
		opts = append(opts, more(id)...)
	}
	node, err := earshot.New(id, opts...)
	if err != nil {
		c.t.Fatalf("earshottest: node %q: %v", id, err)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.node = node
	return node
}

func (c *Cluster) member(id string) *member {
	c.t.Helper()
	m := c.members[id]
	if c.regions[id] != nil {
		c.t.Fatalf("earshottest: %q is a region, and this takes one node", id)
	} else if m == nil {
		c.t.Fatalf("earshottest: there is no node %q", id)
	}
	return m
}

func (m *member) current() *earshot.Node {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.node
}

func (m *member) socket() *memnet.Conn {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.conn
}

// IDs returns the ID of every node, in the graph's order.
func (c *Cluster) IDs() []string { return slices.Clone(c.ids) }

// Node returns a node. After [Cluster.Kill] it is the closed one.
func (c *Cluster) Node(id string) *earshot.Node {
	c.t.Helper()
	return c.member(id).current()
}

// Nodes returns every node, in the order of [Cluster.IDs].
func (c *Cluster) Nodes() []*earshot.Node {
	nodes := make([]*earshot.Node, len(c.ids))
	for i, id := range c.ids {
		nodes[i] = c.members[id].current()
	}
	return nodes
}

// Peers returns the peers that a node starts with: its neighbours in the graph.
func (c *Cluster) Peers(id string) []earshot.Peer {
	c.t.Helper()
	var peers []earshot.Peer
	for _, other := range c.member(id).neighbors {
		peers = append(peers, earshot.Peer{ID: other, Addr: c.members[other].addr.String()})
	}
	return peers
}

// Addr returns a node's host:port, which it keeps across restarts.
func (c *Cluster) Addr(id string) string {
	c.t.Helper()
	return c.member(id).addr.String()
}

// WaitReady waits until every node that is not closed can reach all its peers.
func (c *Cluster) WaitReady(ctx context.Context) error {
	for _, node := range c.Nodes() {
		if err := node.WaitReady(ctx); err != nil {
			select {
			case <-node.Done():
			default:
				return err
			}
		}
	}
	return nil
}

// Kill stops a node as a crash would: its peers are told nothing. For a clean
// exit, call the node's own Shutdown or Close.
func (c *Cluster) Kill(id string) {
	c.t.Helper()
	m := c.member(id)
	m.turn <- struct{}{}
	defer func() { <-m.turn }()
	m.kill()
}

// Restart kills a node if it is running, and starts a new one with the same ID,
// address and options, and none of its state.
func (c *Cluster) Restart(id string) *earshot.Node {
	c.t.Helper()
	m := c.member(id)
	m.turn <- struct{}{}
	defer func() { <-m.turn }()
	m.kill()
	c.bind(id)
	return c.start(id)
}

func (m *member) kill() {
	if conn := m.socket(); conn != nil {
		conn.Close()
	}
	if node := m.current(); node != nil {
		node.Close()
	}
}

// Close kills every node, for a test that cannot wait until it ends.
func (c *Cluster) Close() {
	var wg sync.WaitGroup
	for _, id := range c.ids {
		wg.Go(func() { c.Kill(id) })
	}
	wg.Wait()
}
