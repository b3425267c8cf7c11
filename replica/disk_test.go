package replica

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"sync/atomic"
	"testing"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
)

var errFull = errors.New("no space left")

// A disk is a store in memory, with faults that a test switches on.
type disk struct {
	Store
	full       atomic.Bool // Apply fails
	lying      atomic.Bool // Apply fails after it has made the changes
	hung       atomic.Bool // every call waits
	hungApply  atomic.Bool
	readTime   atomic.Int64
	scanTime   atomic.Int64
	unreadable atomic.Value // a key of the map, for which Get fails
	hungKey    atomic.Value // one for which it waits
}

func newDisk() *disk { return &disk{Store: NewMemoryStore()} }

func (d *disk) heal() {
	for _, fault := range []*atomic.Bool{&d.full, &d.lying, &d.hung, &d.hungApply} {
		fault.Store(false)
	}
	d.readTime.Store(0)
	d.scanTime.Store(0)
	d.unreadable.Store("")
	d.hungKey.Store("")
}

func (d *disk) Get(key string) ([]byte, error) {
	for d.hung.Load() || key[:1] == rowPrefix && d.hungKey.Load() == key[1:] {
		time.Sleep(100 * time.Millisecond)
	}
	time.Sleep(time.Duration(d.readTime.Load()))
	if key[:1] == rowPrefix && d.unreadable.Load() == key[1:] {
		return nil, errInjected
	}
	return d.Store.Get(key)
}

func (d *disk) Scan(visit func(string, []byte) error) error {
	time.Sleep(time.Duration(d.scanTime.Load()))
	return d.Store.Scan(visit)
}

func (d *disk) Apply(changes []Change) error {
	for d.hung.Load() || d.hungApply.Load() {
		time.Sleep(100 * time.Millisecond)
	}
	if d.full.Load() {
		return errFull
	}
	if err := d.Store.Apply(changes); err != nil || !d.lying.Load() {
		return err
	}
	return errInjected
}

// rot flips bits of one byte in a record. A negative place counts from its end.
func rot(tb testing.TB, s Store, storeKey string, place int, bits byte) {
	tb.Helper()
	record, err := s.Get(storeKey)
	must(tb, err)
	record = bytes.Clone(record)
	record[(place%len(record)+len(record))%len(record)] ^= bits
	must(tb, s.Apply([]Change{{storeKey, record}}))
}

// inValue is the place of the last byte of a row's value.
const inValue = -sealSize - 1

func records(tb testing.TB, s Store) map[string]string {
	tb.Helper()
	all := make(map[string]string)
	must(tb, s.Scan(func(key string, value []byte) error {
		all[key] = string(value)
		return nil
	}))
	return all
}

func storeOf(tb testing.TB, all map[string]string) Store {
	s := NewMemoryStore()
	for key := range maps.Keys(all) {
		must(tb, s.Apply([]Change{{key, []byte(all[key])}}))
	}
	return s
}

func within(tb testing.TB, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(tb.Context(), d)
	tb.Cleanup(cancel)
	return ctx
}

// openFirst opens the first replica of a map, which is ready at once with so many
// keys in its store and in no broadcast.
func openFirst(t *testing.T, c *earshottest.Cluster, id string, keys int, opts ...Option) *Map {
	t.Helper()
	n := c.Node(id)
	must(t, n.SetPeers())
	m := openMap(t, n, opts...)
	fill(t, m.table, keys, nthKey)
	waitReady(t, time.Second, m)
	must(t, n.SetPeers(c.Peers(id)...))
	return m
}

// listOnly has a node list only some of its peers.
func listOnly(t *testing.T, c *earshottest.Cluster, id string, only ...string) {
	t.Helper()
	var peers []earshot.Peer
	for _, p := range c.Peers(id) {
		for _, other := range only {
			if p.ID == other {
				peers = append(peers, p)
			}
		}
	}
	must(t, c.Node(id).SetPeers(peers...))
}
