package earshottest

import (
	"net/netip"
	"sync"

	"github.com/earshot-go/earshot/internal/lab/memnet"
)

// paths is the state of the network.
type paths struct {
	mu      sync.RWMutex
	usual   memnet.Path
	special map[[2]string]memnet.Path // by sender and receiver
	pipes   map[span]*memnet.Pipe
}

// route tells the network how a packet fares.
func (c *Cluster) route(src, dst netip.AddrPort) memnet.Path {
	from, to, ok := c.nodesAt(src, dst)
	if !ok {
		return memnet.Path{Cut: true}
	}
	c.paths.mu.RLock()
	defer c.paths.mu.RUnlock()
	p := c.paths.get(from, to)
	p.Pipes = c.pipes(from, to)
	return p
}

// nodesAt returns the IDs at two addresses, or false if one is not a node's.
func (c *Cluster) nodesAt(src, dst netip.AddrPort) (from, to string, ok bool) {
	from, to = c.byAddr[src], c.byAddr[dst]
	return from, to, from != "" && to != ""
}

func (c *Cluster) changeBoth(a, b string, edit func(*memnet.Path)) {
	c.t.Helper()
	c.change(a, b, edit)
	c.change(b, a, edit)
}

func (c *Cluster) change(from, to string, edit func(*memnet.Path)) {
	c.t.Helper()
	if from == Any && to == Any {
		c.paths.editAll(edit)
		return
	}
	senders, receivers := c.expand(from), c.expand(to)
	c.paths.mu.Lock()
	defer c.paths.mu.Unlock()
	for _, a := range senders {
		for _, b := range receivers {
			if c.covers(span{from, to}, a, b) {
				p := c.paths.get(a, b)
				edit(&p)
				c.paths.special[[2]string{a, b}] = p
			}
		}
	}
}

// get is for a caller that holds mu.
func (ps *paths) get(from, to string) memnet.Path {
	if p, ok := ps.special[[2]string{from, to}]; ok {
		return p
	}
	return ps.usual
}

func (ps *paths) editAll(edit func(*memnet.Path)) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	edit(&ps.usual)
	for pair, p := range ps.special {
		edit(&p)
		ps.special[pair] = p
	}
}

func (ps *paths) limit(s span, bitsPerSecond int64) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if bitsPerSecond == 0 {
		delete(ps.pipes, s)
	} else {
		ps.pipes[s] = memnet.NewPipe(bitsPerSecond)
	}
}

func (ps *paths) unlimitAll() {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	clear(ps.pipes)
}
