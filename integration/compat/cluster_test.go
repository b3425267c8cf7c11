package compat

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/integration/compat/internal/adapter"
	"github.com/earshot-go/earshot/internal/lab/memnet"
)

// The two kinds of node. A string of them, such as "ono", describes a cluster.
const (
	old   = 'o'
	today = 'n'
)

const (
	small = 100
	large = 1 << 20 // the most that a payload or a value may be
	// patience bounds each step, in virtual time. Speed is not under test.
	patience = time.Minute
)

func line(a, b int) bool   { return a-b == 1 || b-a == 1 }
func clique(a, b int) bool { return a != b }

type cluster struct {
	t       *testing.T
	network *memnet.Network
	edge    func(a, b int) bool
	adjust  func(*adapter.Config) // if not nil, it changes each node's settings
	options []earshot.Option      // for today's nodes
	nodes   []*member
	serial  atomic.Uint64 // of broadcasts

	mu   sync.Mutex
	cut  map[memnet.Flow]bool
	sent []letter
}

// A member is one run of a node.
type member struct {
	adapter.Node
	kind  byte
	conn  *memnet.Conn
	inbox *inbox
}

func (m *member) String() string { return fmt.Sprintf("%s (%c)", m.ID(), m.kind) }

func id(v int) string { return fmt.Sprint("node", v) }

func addr(v int) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, byte(v + 1)}), 7000)
}

// newCluster returns a cluster of which no node runs yet.
func newCluster(t *testing.T, size int, edge func(a, b int) bool) *cluster {
	c := &cluster{t: t, edge: edge, nodes: make([]*member, size), cut: make(map[memnet.Flow]bool)}
	c.network = memnet.New(1, func(from, to netip.AddrPort) memnet.Path {
		c.mu.Lock()
		defer c.mu.Unlock()
		return memnet.Path{Delay: 2 * time.Millisecond, Cut: c.cut[memnet.Flow{From: from, To: to}]}
	})
	return c
}

func (c *cluster) setCut(a, b int, cut bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.cut[memnet.Flow{From: addr(a), To: addr(b)}] = cut
	c.cut[memnet.Flow{From: addr(b), To: addr(a)}] = cut
}

// startAll starts the first nodes, one for each kind.
func (c *cluster) startAll(kinds string) *cluster {
	for v := range len(kinds) {
		c.start(v, kinds[v])
	}
	return c
}

// start runs a node, which subscribes to the topic and serves "echo". An earlier
// run of it crashes, unless it has stopped.
func (c *cluster) start(v int, kind byte) *member {
	t := c.t
	if m := c.nodes[v]; m != nil {
		m.crash()
	}
	conn, err := c.network.Listen(addr(v))
	check(t, err)
	config := adapter.Config{ID: id(v), Conn: conn, Peers: make(map[string]string)}
	for w := range c.nodes {
		if c.edge(v, w) {
			config.Peers[id(w)] = addr(w).String()
		}
	}
	if c.adjust != nil {
		c.adjust(&config)
	}
	start := func(config adapter.Config) (adapter.Node, error) { return adapter.StartWith(config, c.options...) }
	if kind == old {
		start = startReleased
	}
	node, err := start(config)
	check(t, err)
	m := &member{Node: node, kind: kind, conn: conn}
	t.Cleanup(m.crash)
	if from := reflect.TypeOf(node).PkgPath(); strings.Contains(from, releasedDir) != (kind == old) {
		t.Fatalf("%v was built from %s", m, from)
	}
	m.inbox = subscribe(t, m)
	check(t, m.Handle("echo", func(_ context.Context, from string, p []byte) ([]byte, error) {
		return answer(from, m.ID(), p), nil
	}))
	c.nodes[v] = m
	return m
}

func (m *member) crash() {
	m.conn.Close()
	m.Close()
}

// step returns the context for one step.
func (c *cluster) step() context.Context {
	ctx, cancel := context.WithTimeout(c.t.Context(), patience)
	c.t.Cleanup(cancel)
	return ctx
}

// everywhere calls a function on all nodes at once.
func (c *cluster) everywhere(what string, call func(ctx context.Context, v int, m *member) error) {
	c.t.Helper()
	ctx, errs := c.step(), make([]error, len(c.nodes))
	var wg sync.WaitGroup
	for v, m := range c.nodes {
		wg.Go(func() {
			if err := call(ctx, v, m); err != nil {
				errs[v] = fmt.Errorf("%s on %v: %w", what, m, err)
			}
		})
	}
	wg.Wait()
	check(c.t, errors.Join(errs...))
}

// eventually waits until a condition gives no error.
func (c *cluster) eventually(condition func() error) {
	c.t.Helper()
	err := condition()
	for start := time.Now(); err != nil && time.Since(start) < patience; err = condition() {
		time.Sleep(100 * time.Millisecond)
	}
	check(c.t, err)
}

func (c *cluster) waitReady() {
	c.t.Helper()
	c.everywhere("WaitReady", func(ctx context.Context, _ int, m *member) error { return m.WaitReady(ctx) })
}

// payload returns bytes that depend on the label, and do not compress.
func payload(label string, size int) []byte {
	p := make([]byte, size)
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(label))).Read(p) // it never fails
	return p
}

// exchange runs a round of Exchange, and checks every result.
func (c *cluster) exchange(round uint64, size int) {
	c.t.Helper()
	c.round("Exchange", adapter.Node.Exchange, c.edge, round, size)
}

// gather runs a round of Gather, and checks every result.
func (c *cluster) gather(round uint64, size int) {
	c.t.Helper()
	c.round("Gather", adapter.Node.Gather, func(_, _ int) bool { return true }, round, size)
}

type roundFunc func(adapter.Node, context.Context, string, uint64, []byte) (map[string][]byte, error)

func (c *cluster) round(name string, call roundFunc, hears func(v, w int) bool, round uint64, size int) {
	c.t.Helper()
	var payloads [][]byte
	for v := range c.nodes {
		payloads = append(payloads, payload(fmt.Sprint(name, round, v), size))
	}
	c.everywhere(fmt.Sprint(name, " round ", round), func(ctx context.Context, v int, m *member) error {
		got, err := call(m.Node, ctx, name, round, payloads[v])
		if err != nil {
			return err
		}
		for w, want := range payloads {
			if p, ok := got[id(w)]; ok != hears(v, w) || ok && !bytes.Equal(p, want) {
				return fmt.Errorf("the result is wrong for %v, with %d bytes", c.nodes[w], len(p))
			}
		}
		return nil
	})
}

// answer is as long as the request, and depends on it and on both ends.
func answer(from, to string, request []byte) []byte {
	return payload(from+to+string(request), len(request))
}

// request has one node ask another, and checks the response.
func (c *cluster) request(from, to, size int) {
	c.t.Helper()
	p := payload("request", size)
	got, err := c.nodes[from].Request(c.step(), id(to), "echo", p)
	if err != nil || !bytes.Equal(got, answer(id(from), id(to), p)) {
		c.t.Fatalf("a request of %d bytes from %v to %v got %d bytes: %v", size, c.nodes[from], c.nodes[to], len(got), err)
	}
}

// requestAll has every node ask every other. Those that are not peers must have
// heard each other's broadcasts.
func (c *cluster) requestAll() {
	c.t.Helper()
	for from := range c.nodes {
		for to := range c.nodes {
			c.request(from, to, small)
		}
	}
}
