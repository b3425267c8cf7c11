// Package replica keeps a map of strings to bytes equal on every node that opens
// it, as for configuration. For a table that a database already has, see package
// reconcile.
//
// Any replica reads and writes locally, even when it is cut off. A write spreads
// by Broadcast. Whatever that misses is found by comparing sketches of the rows,
// and repaired at a cost that follows the size of the difference. Nodes that have
// not opened the map relay for those that have. [Map.WaitReplicated] tells which
// nodes have a write.
//
// Of two writes to a key the later wins, by a hybrid logical clock, and a write
// always beats what its replica held at the time, whatever the wall clocks say.
// [WithMerge] combines them instead. A deleted value never comes back, however
// long the node that still has it was away.
//
// A map lives in memory, or in a [Store] such as that of package boltstore.
package replica

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

const (
	// channelPrefix starts the name of a map's topic, and of its service.
	channelPrefix = proto.ReplicaTopicPrefix
	maxName       = 200
	// leastPayload has room for a beacon.
	leastPayload = 64
)

// A Map is one node's replica of a named map. Make one with [Open]. Its methods
// are safe for concurrent use.
type Map struct {
	node    *earshot.Node
	channel string
	table   *table
	plan    *planner
	survey  *survey
	log     *slog.Logger

	life    context.Context // ends when the map or its node closes
	unready context.Context // ends then too, or when the replica has caught up
	stop    func() error
	tasks   sync.WaitGroup

	// congested says that Broadcast has kept a write waiting too long. Writes are
	// left to repair until a beacon gets through.
	congested   atomic.Bool
	withheld    atomic.Bool            // the latest write was left to repair
	clockWaited atomic.Bool            // see awaitClockCheck
	lastHeard   atomic.Pointer[string] // the ID of another replica
	waiting     atomic.Bool            // see verdict
	// remembered is closed once the store has had its chance to record readiness.
	remembered chan struct{}
	large      largeRow // belongs to the goroutine that pulls
	arrivals   arrivals
	awaiting   chan struct{} // a semaphore: see hold

	agreed                           atomic.Pointer[time.Time]
	writes, repairErrors             atomic.Uint64
	checks, repairs, rowsRepaired    atomic.Uint64
	roundTrips, bytesSent, bytesRead atomic.Uint64
}

// Open starts this node's replica of the map with the given name, of 1 to 200
// bytes. It reads the store, and does not wait for other replicas: see
// [Map.WaitReady]. A node can have a name open once at a time.
//
// The map uses the topic and the service "earshot/replica/" + name.
func Open(n *earshot.Node, name string, opts ...Option) (*Map, error) {
	m, err := open(n, name, opts)
	if err != nil {
		return nil, fmt.Errorf("replica: open %.200q: %w", name, err)
	}
	return m, nil
}

func open(n *earshot.Node, name string, opts []Option) (*Map, error) {
	switch {
	case n == nil || n.ID() == "":
		return nil, errors.New("it needs a node made by earshot.New")
	case name == "" || len(name) > maxName:
		return nil, fmt.Errorf("the name has %d bytes, and needs 1 to %d", len(name), maxName)
	case n.MaxPayload() < leastPayload:
		return nil, fmt.Errorf("the node's MaxPayload is under %d bytes", leastPayload)
	}
	c, err := newConfig(opts)
	if err != nil {
		return nil, err
	}
	m := &Map{node: n, channel: channelPrefix + name, log: c.logger.With("node", n.ID(), "map", name)}

	// The service is claimed first, so that a second Open touches no store.
	var loaded atomic.Bool
	remove, err := n.Handle(m.channel, func(ctx context.Context, from string, payload []byte) ([]byte, error) {
		if !loaded.Load() {
			return nil, errOpening
		}
		return m.serve(ctx, from, payload)
	})
	if errors.Is(err, net.ErrClosed) {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("it is already open on this node: %w", err)
	}
	var sub *earshot.Subscription
	loading := m.announceLoading(c.merge != nil)
	m.table, err = openTable(name, c)
	loading()
	if err == nil {
		sub, err = n.Subscribe(m.channel)
	}
	if err != nil {
		remove()
		return nil, err
	}
	if m.table.unsealed != nil {
		m.log.Error("cannot add checksums to the store; the next Open tries again", "error", m.table.unsealed)
	}
	m.table.setAlone(m.alone)
	m.plan, m.survey = newPlanner(c.interval), newSurvey(n.ID(), c, mapwire.Marks(m.table.marks.Load()))
	m.start(sub, remove)
	loaded.Store(true)
	return m, nil
}

func (m *Map) start(sub *earshot.Subscription, removeHandler func()) {
	life, end := context.WithCancel(context.Background())
	m.life, m.remembered, m.awaiting = life, make(chan struct{}), make(chan struct{}, maxAwaiting)
	unready, caughtUp := context.WithCancel(life)
	m.unready = unready
	m.stop = sync.OnceValue(func() error {
		end()
		_ = sub.Close() // it never fails
		m.tasks.Wait()
		defer removeHandler()
		return m.table.close()
	})
	notes := make(chan earshot.Message, noteBacklog)
	m.tasks.Go(func() { m.listen(sub, notes) })
	m.tasks.Go(func() { m.applyNotes(notes) })
	m.tasks.Go(m.beacon)
	m.tasks.Go(m.repair)
	m.tasks.Go(func() { m.catchUp(caughtUp) })
	m.tasks.Go(m.maintain)
	m.tasks.Go(m.mend)
	m.tasks.Go(m.watchClocks)
	m.tasks.Go(func() {
		defer end()
		for p := range m.node.PeerEvents(life) {
			if p.Guest {
				continue // it is met by its beacons, like any node that is not a peer
			}
			if greet := m.survey.peerChanged(time.Now(), p); greet {
				m.plan.owe(time.Now(), beacon{hello: !m.survey.isReady(), news: true})
			}
		}
	})
}

// Get returns a copy of a key's value in this replica, or [ErrNotFound]. A value
// that has rotted in the store gives [ErrDamaged] until it has been mended.
func (m *Map) Get(key string) ([]byte, error) {
	if err := m.check(); err != nil {
		return nil, err
	}
	return m.table.get(key)
}

// Close stops the replica, and leaves its node and its store open. Later calls
// fail with an error that matches [net.ErrClosed]. Closing again does nothing.
//
// If the node closes first, writes and watches fail in the same way, and reads
// work until Close.
//
// Close waits for the calls of the store that are under way. It returns an error
// only if one has not returned within 10 seconds.
func (m *Map) Close() (err error) {
	if m.check() == nil {
		err = m.stop()
	}
	return err
}

func (m *Map) stopped() bool {
	select {
	case <-m.life.Done():
		return true
	case <-m.node.Done():
		return true
	default:
		return false
	}
}

func (m *Map) check() error {
	if m == nil || m.table == nil {
		return errors.New("replica: the map was not made by Open")
	}
	return nil
}

func (m *Map) checkContext(ctx context.Context) error {
	if ctx == nil {
		return errNilContext
	}
	return m.check()
}
