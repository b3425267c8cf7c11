package replica

import (
	"context"
	"errors"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

// closeWait is how long Close waits for a store that does not return.
const closeWait = 10 * time.Second

// A table is one replica's data: a store, and what is kept in memory about it.
// It knows nothing of the network. None of its locks is held while it calls a
// store that may wait.
type table struct {
	name   string
	writer uint64
	store  Store
	merge  MergeFunc
	// memory is the store if it is the package's own. That one never waits, so it is
	// called under mu, and from the caller's goroutine.
	memory *memoryStore

	// Set by load.
	sealed   bool    // a record without a checksum is damaged
	unsealed error   // why the records could not be given checksums
	earlier  history // includes every write that was made in this store before Open

	commits committer
	reads   readers
	calls   sync.WaitGroup // goroutines that may be in the store; added to under mu
	closing chan struct{}
	marks   atomic.Uint32 // the mapwire.Marks to store with the next batch
	trouble chan struct{} // signalled when a row turns out to be damaged

	storeErrors atomic.Uint64

	// mu guards the rest. All but closed, watchers, published and damaged change only in a
	// commit, so whoever commits reads them without it.
	mu        sync.RWMutex
	closed    bool
	index     index
	several   map[string][]dot // of the rows with more than one version
	history   history
	runs      int            // in history
	seq       uint64         // of this writer's latest stored write
	header    mapwire.Header // as last stored, but true to the index
	record    []byte         // the header's
	damaged   map[string]*damage
	watchers  map[*watcher]struct{}
	published chan struct{} // if not nil, is closed when the history next changes
	// undo holds what the store's keys were before a batch that is under way,
	// or has failed. Reads look here first, so they never see a batch before the
	// index does.
	undo map[string][]byte

	timeMu sync.Mutex // guards the rest, and is never held while taking mu
	clock  clock
	expiry expiry
}

func openTable(name string, c config) (*table, error) {
	t := &table{
		name:     name,
		writer:   newWriter(c.now()),
		store:    c.store,
		merge:    c.merge,
		reads:    newReaders(),
		closing:  make(chan struct{}),
		trouble:  make(chan struct{}, 1),
		several:  make(map[string][]dot),
		history:  make(history),
		damaged:  make(map[string]*damage),
		watchers: make(map[*watcher]struct{}),
		clock:    clock{wall: newWallClock(c.now)},
		expiry:   expiry{ttl: c.tombstoneTTL},
	}
	t.memory, _ = c.store.(*memoryStore)
	if err := t.load(); err != nil {
		return nil, err
	}
	return t, nil
}

// put enters a row in the index.
func (t *table) put(it item, r row) {
	t.index.put(it)
	if it.several {
		t.several[it.key] = r.dots()
	} else {
		delete(t.several, it.key)
	}
}

// dots returns the names of a row's versions, or nil if they are not known.
func (t *table) dots(it item) []dot {
	switch {
	case it.several:
		return t.several[it.key]
	case it.latest == dot{}:
		return nil
	}
	return []dot{it.latest}
}

// mark has the next batch store these marks too.
func (t *table) mark(marks mapwire.Marks) { t.marks.Or(uint32(marks)) }

// marked reports whether the store has, or is to get, any of these marks.
func (t *table) marked(marks mapwire.Marks) bool { return mapwire.Marks(t.marks.Load())&marks != 0 }

// view calls read while the table is open and stands still. It must not call the store.
func (t *table) view(read func()) error {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.closed {
		return errClosed
	}
	read()
	return nil
}

func (t *table) get(key string) ([]byte, error) {
	s := t.read(key)
	if s.err != nil {
		return nil, s.err
	}
	return s.row.value(key, t.merge)
}

// sum is the fingerprint of the rows and the history.
func (t *table) sum() sum {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return xor(t.index.sum, t.header.History)
}

func (t *table) summary() mapwire.Summary {
	s := mapwire.Summary{Writer: t.writer, Sum: t.sum(), State: mapwire.Sketches}
	if t.countDamaged() > 0 {
		s.State |= mapwire.Damaged
	}
	t.timeMu.Lock()
	defer t.timeMu.Unlock()
	s.Clock, s.Horizon, s.Wall = t.clock.tell(), t.expiry.horizon, max(t.clock.wall.raw(), 1)
	return s
}

func (t *table) copyHistory() history {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return maps.Clone(t.history)
}

// seen reports whether a write is in the history.
func (t *table) seen(d dot) bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.history.has(d)
}

// close returns nil once nothing will touch the store again. After an error, only
// the calls that have not returned do.
func (t *table) close() error {
	ctx, cancel := context.WithTimeout(context.Background(), closeWait)
	defer cancel()
	_ = t.save(ctx) // a store that fails has all that was acknowledged
	t.mu.Lock()
	if !t.closed {
		t.closed = true
		close(t.closing)
	}
	t.mu.Unlock()
	idle := make(chan struct{})
	go func() {
		t.calls.Wait()
		close(idle)
	}()
	select {
	case <-idle:
		return nil
	case <-ctx.Done():
		return errors.New("replica: the map is closed, but a call of its store has not returned")
	}
}
