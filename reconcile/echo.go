package reconcile

import (
	"context"
	"slices"
	"sync"
	"time"
)

// An application may call Changed for every write, those of Merge included, as one that follows
// its database's log does. Broadcasting those would have every copy repeat each row, and with a
// Merge that makes a new version each time the copies would answer each other for ever.
const (
	// maxEchoes is how often in a row a key is broadcast with a version that followed a merge.
	// After that it is left to comparisons, which notice a row that never settles.
	maxEchoes = 3
	// mergeWait is how long keys that are being merged are kept from being spread.
	mergeWait = time.Second
)

// An origin says how a row came by its version.
type origin uint8

const (
	written origin = iota // by the application
	copied                // it is that of a row that was merged
	merged                // it followed a merge, and is not that of the row that was merged
)

// setOrigin notes the origin of a row that has just been read.
func (x *index) setOrigin(l lookup, o origin) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if e := x.entryOf(l); e != nil {
		e.origin = o
	}
}

// admit is called for a row that Changed was told of. It reports whether the row should be
// broadcast, and if not, whether another copy is known to have it.
func (x *index) admit(l lookup) (broadcast, known bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	switch e := x.entryOf(l); {
	case e == nil:
	case e.origin == written:
		e.echoes = 0
	case e.origin == copied || e.echoes == maxEchoes:
		return false, e.origin == copied
	default:
		e.echoes++
	}
	return true, false
}

// entryOf returns the entry of a row, unless a later read has seen another version.
func (x *index) entryOf(l lookup) *entry {
	if position, found := x.find(l.Key, l.id.Hi); found {
		x.next = position + 1
		if _, e := x.at(position); e.id == l.id {
			return e
		}
	}
	return nil
}

// merging has the keys of the merges whose rows have yet to be given their origins.
type merging struct {
	mu   sync.Mutex
	keys map[chan struct{}][]string // sorted; the channel is closed when the merge ends
}

func (m *merging) begin(sorted []string) (end func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.keys == nil {
		m.keys = make(map[chan struct{}][]string)
	}
	done := make(chan struct{})
	m.keys[done] = sorted
	return func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		delete(m.keys, done)
		close(done)
	}
}

// await waits for the merges that are under way with any of the keys.
func (m *merging) await(ctx context.Context, keys []string) {
	var pending []chan struct{}
	m.mu.Lock()
	for done, sorted := range m.keys {
		if slices.ContainsFunc(keys, func(key string) bool {
			_, found := slices.BinarySearch(sorted, key)
			return found
		}) {
			pending = append(pending, done)
		}
	}
	m.mu.Unlock()
	limit := time.Now().Add(mergeWait)
	for _, done := range pending {
		waitFor(ctx, done, time.Until(limit))
	}
}
