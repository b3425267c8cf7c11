// Package dnspeers keeps a node's peers equal to the records of a DNS name, such as that of a
// Kubernetes headless service.
package dnspeers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/earshot-go/earshot"
)

const (
	// After a change the name is looked up this many times as often, and then less and less:
	// pods come and go in bursts.
	hurry = 16
	// gathering is how long an ID that has been found waits for others, to be listed together.
	gathering = 50 * time.Millisecond
	// maxHandshakes bounds the calls of Identify that are under way.
	maxHandshakes = 64
)

// Follow lists the nodes behind a DNS name as peers, until the context ends or the node closes.
// It then returns the context's error or one that matches [net.ErrClosed], and leaves the list
// as it is. Any other error is a mistake in the arguments, and comes at once.
//
// The name is either host:port, for A and AAAA records, or _service._udp.host, for SRV records.
// A record is listed once [earshot.Node.Identify] has found its ID. That handshake is saved
// with [WithID], or if the node's own SRV target begins with its ID, as in a StatefulSet: the
// other targets are then read in the same way.
//
// A lookup that fails or finds nothing changes nothing. A peer whose record has gone is removed
// once it is out of reach, or after three intervals. Peers that Follow has not found, such as
// those of [earshot.WithPeers], stay listed. Nothing else may call [earshot.Node.SetPeers]
// meanwhile, since one of two changes that are made at once would be lost.
//
// A node with no peers counts as alone only while the name's records are all its own, so a
// replicated map waits for the others: see [earshot.Node.ExpectPeers]. That holds from when Follow
// begins. To have it hold sooner, call ExpectPeers(true) before starting Follow's goroutine.
func Follow(ctx context.Context, n *earshot.Node, name string, opts ...Option) error {
	switch {
	case ctx == nil:
		return errors.New("dnspeers: nil context")
	case n == nil || n.ID() == "":
		return errors.New("dnspeers: the node is nil, or not from earshot.New")
	}
	c, err := configure(opts)
	if err != nil {
		return fmt.Errorf("dnspeers: %w", err)
	}
	source, err := newSource(name, c.resolver)
	if err != nil {
		return fmt.Errorf("dnspeers: %w", err)
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	n.ExpectPeers(true)
	defer func() {
		if len(n.Peers()) > 0 { // a search that is cut short does not show that the node is alone
			n.ExpectPeers(false)
		}
	}()
	c.log = c.log.With("node", n.ID(), "name", name)
	f := &follower{
		settings: c, node: n, source: source, table: newTable(n.ID(), c),
		answers: make(chan answer), findings: make(chan finding), handshakes: make(chan struct{}, maxHandshakes),
	}
	return f.run(ctx)
}

// A follower is one call of Follow. Lookups and handshakes run beside its loop, so that a
// silent server or pod holds up nothing else.
type follower struct {
	settings
	node   *earshot.Node
	source *source // belongs to the lookup that is under way
	table  *table
	listed map[string]string // the addresses that it has given the node, by ID
	fault  string            // the last that was logged

	tasks      sync.WaitGroup
	answers    chan answer
	findings   chan finding
	handshakes chan struct{}
}

// A finding is the result of a handshake.
type finding struct {
	entry *entry
	id    string
	err   error
}

func (f *follower) run(ctx context.Context) error {
	defer f.tasks.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	pause, lookUp := f.interval/hurry, time.After(0)
	var list <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-f.node.Done():
			return fmt.Errorf("dnspeers: the node is closed: %w", net.ErrClosed)
		case <-lookUp:
			settled := f.table.settledHosts(f.health())
			f.tasks.Go(func() { send(ctx, f.answers, f.source.lookUp(ctx, settled)) })
		case a := <-f.answers:
			if ctx.Err() == nil && f.take(ctx, a) {
				pause = f.interval / hurry
			}
			lookUp, pause = time.After(pause), min(2*pause, f.interval)
		case found := <-f.findings:
			if news := f.table.note(found); news && found.err != nil && ctx.Err() == nil {
				f.log.Info("no node found at an address", "addr", found.entry.addr, "err", found.err)
			}
			if list == nil {
				list = time.After(gathering)
			}
		case <-list:
			list = nil
			f.list()
		}
	}
}

func send[T any](ctx context.Context, to chan<- T, value T) {
	select {
	case to <- value:
	case <-ctx.Done():
	}
}

func (f *follower) health() health {
	h := health{}
	for _, p := range f.node.Stats().Peers {
		h[p.ID] = p
	}
	return h
}

// take acts on the result of a lookup, and reports whether it has new records.
func (f *follower) take(ctx context.Context, a answer) (grew bool) {
	f.report(a.err)
	now, health := time.Now(), f.health()
	if len(a.records) > 0 {
		grew = f.table.update(now, a.records, health)
	}
	f.list()
	for _, e := range f.table.due(now, health) {
		f.identify(ctx, e)
	}
	return grew
}

// identify starts a handshake, which waits for its turn and ends if the entry is dropped.
func (f *follower) identify(ctx context.Context, e *entry) {
	ctx, cancel := context.WithCancel(ctx)
	e.cancel = cancel
	f.tasks.Go(func() {
		defer cancel()
		select {
		case f.handshakes <- struct{}{}:
		case <-ctx.Done():
			return
		}
		id, err := f.node.Identify(ctx, e.addr.String())
		if <-f.handshakes; ctx.Err() == nil {
			send(ctx, f.findings, finding{e, id, err})
		}
	})
}

// report logs a fault of DNS when it begins and when it ends.
func (f *follower) report(err error) {
	var fault string
	switch dns, ok := errors.AsType[*net.DNSError](err); {
	case ok && !dns.IsNotFound:
		fault = "server" // the words differ with each query's port
	case err != nil:
		fault = err.Error()
	}
	switch {
	case fault == f.fault:
	case err != nil:
		f.log.Warn("lookup failed, so the records from before stand", "err", err)
	default:
		f.log.Info("lookup works again")
	}
	f.fault = fault
}

// list brings the node's peers up to date with the table.
func (f *follower) list() {
	f.node.ExpectPeers(!f.table.onlySelf())
	found, before := f.table.addresses(f.listed), f.node.Peers()
	var peers []earshot.Peer
	for _, p := range before {
		_, was := f.listed[p.ID]
		if _, is := found[p.ID]; !was && !is {
			peers = append(peers, p)
		}
	}
	for id, addr := range found {
		peers = append(peers, earshot.Peer{ID: id, Addr: addr})
	}
	slices.SortFunc(peers, func(a, b earshot.Peer) int { return cmp.Compare(a.ID, b.ID) })
	if !slices.Equal(peers, before) {
		if err := f.node.SetPeers(peers...); err != nil {
			if !errors.Is(err, net.ErrClosed) {
				f.log.Error("the peers cannot be listed", "err", err)
			}
			return
		}
	}
	if !maps.Equal(found, f.listed) {
		f.log.Info("peers changed", "found", len(found))
	}
	f.listed = found
}
