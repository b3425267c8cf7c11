// Package replica keeps a map of strings to bytes equal on every node that opens
// it, for configuration and for anti-entropy between databases.
//
// Any replica reads and writes locally, even when it is cut off. A write spreads
// by Broadcast. Whatever that misses is repaired by comparing fingerprints of
// ranges of keys, at a cost that follows the size of the difference. Nodes that
// have not opened the map relay for those that have.
//
// Of two writes to a key the later wins, by a hybrid logical clock, and a write
// always beats what its replica held at the time, whatever the wall clocks say.
// [WithMerge] combines them instead. A deleted value never comes back, however
// long the node that still has it was away.
//
// A map lives in memory, or in a [Store] such as that of package boltstore.
package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

const (
	// channelPrefix starts the name of a map's topic, and of its service.
	channelPrefix = "earshot/replica/"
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

	life  context.Context // ends when the map or its node closes
	stop  func() error
	tasks sync.WaitGroup

	// congested says that Broadcast has kept a write waiting too long. Writes are
	// left to repair until a beacon gets through.
	congested   atomic.Bool
	clockWaited atomic.Bool            // see awaitClockCheck
	lastHeard   atomic.Pointer[string] // the ID of another replica
	waiting     atomic.Bool            // see verdict
	// remembered is closed once the store has had its chance to record readiness.
	remembered chan struct{}
	large      largeRow // belongs to the goroutine that pulls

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
	m.table.setAlone(len(n.Peers()) == 0)
	m.plan, m.survey = newPlanner(c.interval), newSurvey(n.ID(), c, mapwire.Marks(m.table.marks.Load()))
	m.start(sub, remove)
	loaded.Store(true)
	return m, nil
}

func (m *Map) start(sub *earshot.Subscription, removeHandler func()) {
	life, end := context.WithCancel(context.Background())
	m.life, m.remembered = life, make(chan struct{})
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
	m.tasks.Go(m.catchUp)
	m.tasks.Go(m.maintain)
	m.tasks.Go(m.mend)
	m.tasks.Go(m.watchClocks)
	m.tasks.Go(func() {
		defer end()
		for p := range m.node.PeerEvents(life) {
			alone, greet := m.survey.peerChanged(time.Now(), p)
			if m.table.setAlone(alone); greet {
				m.plan.owe(time.Now(), beacon{hello: !m.survey.isReady(), news: true})
			}
		}
	})
}

// Set gives a key a value, which it copies. The limits are [MaxKey] and
// [MaxValue]; the error for more matches [earshot.ErrTooLarge].
//
// A nil error means that the write is in this replica's store, from where it
// spreads. Set does not wait for that; [Map.Flush] does. If Broadcast cannot take
// the write within a second, or ctx ends once it is stored, it is left to repair
// and Set still returns nil. An error from ctx therefore means that nothing was
// written. Set does not wait over 20 ms beyond ctx for a store that hangs: should
// the store make the write later, the map takes it back, unless it has been closed
// by then.
//
// In the first second after Open, a write waits for another replica to answer, so
// that a wrong clock stays out of its stamp. It goes ahead if none does.
func (m *Map) Set(ctx context.Context, key string, value []byte) error {
	if len(value) > MaxValue {
		return fmt.Errorf("replica: %w: the value has %d bytes, and the limit is %d", earshot.ErrTooLarge, len(value), MaxValue)
	}
	return m.write(ctx, key, version{Value: value})
}

// Delete removes a key, as a write like any other. It is no error if the key has
// no value here, since another replica may have one.
func (m *Map) Delete(ctx context.Context, key string) error {
	return m.write(ctx, key, version{Deleted: true})
}

func (m *Map) write(ctx context.Context, key string, v version) error {
	if err := m.checkContext(ctx); err != nil {
		return err
	}
	switch {
	case key == "":
		return errors.New("replica: the key is empty")
	case len(key) > MaxKey:
		return fmt.Errorf("replica: %w: the key has %d bytes, and the limit is %d", earshot.ErrTooLarge, len(key), MaxKey)
	case m.stopped():
		return errClosed
	}
	m.awaitClockCheck(ctx)
	note, err := m.table.write(ctx, key, v)
	if err == nil {
		err = m.announce(ctx, note)
	}
	if err != nil {
		return fmt.Errorf("replica: writing %q: %w", key, err)
	}
	return nil
}

// Get returns a copy of a key's value in this replica, or [ErrNotFound]. A value
// that has rotted in the store gives [ErrDamaged] until it has been mended.
func (m *Map) Get(key string) ([]byte, error) {
	if err := m.check(); err != nil {
		return nil, err
	}
	return m.table.get(key)
}

// Stats is a snapshot of a replica. Its counts are totals since [Open], of the
// repairs that this replica started.
type Stats struct {
	Ready      bool `json:"ready"`
	Keys       int  `json:"keys"` // that have a value
	Tombstones int  `json:"tombstones"`
	// Damaged counts the keys that the store could not return as they were written,
	// and that have not been mended yet.
	Damaged int `json:"damaged"`
	// WrongClocks names the nodes whose clocks have stepped, or been off by over a
	// minute, in the last five minutes. The IDs are sorted, and joined by ", ".
	WrongClocks string `json:"wrong_clocks"`

	Checks        uint64 `json:"checks"`        // times that it asked another replica to compare
	Repairs       uint64 `json:"repairs"`       // of those, the times that the two differed
	KeysRepaired  uint64 `json:"keys_repaired"` // that repairs changed here
	RoundTrips    uint64 `json:"round_trips"`
	BytesSent     uint64 `json:"bytes_sent"`     // in the payloads of requests
	BytesReceived uint64 `json:"bytes_received"` // in those of responses
}

// Stats returns a snapshot of the replica. It works after Close too.
func (m *Map) Stats() Stats {
	if m.check() != nil {
		return Stats{}
	}
	s := Stats{
		Ready: m.survey.isReady(), Checks: m.checks.Load(), Repairs: m.repairs.Load(), KeysRepaired: m.rowsRepaired.Load(),
		RoundTrips: m.roundTrips.Load(), BytesSent: m.bytesSent.Load(), BytesReceived: m.bytesRead.Load(),
	}
	var wrong []string
	for _, b := range m.table.wrongClocks(false) {
		wrong = append(wrong, cmp.Or(b.id, m.node.ID()))
	}
	slices.Sort(wrong)
	s.WrongClocks = strings.Join(wrong, ", ")
	m.table.mu.RLock()
	defer m.table.mu.RUnlock()
	s.Keys, s.Tombstones, s.Damaged = m.table.index.live, m.table.index.tombstones, len(m.table.damaged)
	return s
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
