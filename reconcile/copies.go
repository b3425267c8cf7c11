package reconcile

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

const (
	// forgetTime is how long a copy that is out of reach is remembered. One that comes back
	// later is known again by its beacons, or from the lists of others.
	forgetTime = 10 * time.Minute
	// remeasureTime is how long a measured round trip is believed.
	remeasureTime = 10 * time.Minute
)

// copies are the other nodes that are known to have the table. Each announces itself when it
// starts, and gets the list of one that is already there.
type copies struct {
	self       string
	introduced atomic.Bool // another copy has been asked for its list

	mu      sync.Mutex
	byID    map[string]*contact
	changed chan struct{} // closed and replaced when one is added, or comes back
}

// A contact is what is known of another copy.
type contact struct {
	heard     time.Time // when it was last heard from, or else first heard of
	gone      time.Time // when it was found out of reach; zero if it has been heard since
	otherZone bool

	took     time.Duration // its quickest answer
	measured time.Time
	lag      lag
}

func newCopies(self string) *copies {
	return &copies{self: self, byID: make(map[string]*contact), changed: make(chan struct{})}
}

func (c *copies) announce() {
	close(c.changed)
	c.changed = make(chan struct{})
}

// add returns a copy's contact. If the list is full, the one that has been silent longest makes room.
func (c *copies) add(id string) *contact {
	if known := c.byID[id]; known != nil {
		return known
	}
	if len(c.byID) >= tablewire.MaxCopies {
		delete(c.byID, slices.MinFunc(slices.Collect(maps.Keys(c.byID)), func(a, b string) int {
			return c.byID[a].heard.Compare(c.byID[b].heard)
		}))
	}
	c.byID[id] = &contact{heard: time.Now()}
	c.announce()
	return c.byID[id]
}

func (c *copies) heard(id string, otherZone bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if id == c.self {
		return
	}
	known := c.add(id)
	if !known.gone.IsZero() {
		c.announce()
	}
	known.heard, known.gone, known.otherZone = time.Now(), time.Time{}, otherZone
}

// heardOf takes another copy's list.
func (c *copies) heardOf(ids []tablewire.Name) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, id := range ids {
		if id != "" && len(id) <= wire.MaxID && string(id) != c.self && len(c.byID) < tablewire.MaxCopies {
			c.add(string(id))
		}
	}
}

// lost notes that a copy is out of reach, or has closed.
func (c *copies) lost(id string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if known := c.byID[id]; known != nil && known.gone.IsZero() {
		known.gone = time.Now()
	}
}

// regained notes that a node is in reach again.
func (c *copies) regained(id string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if known := c.byID[id]; known != nil && !known.gone.IsZero() {
		known.gone = time.Time{}
		c.announce()
	}
}

func (c *copies) measure(id string, took time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if known := c.byID[id]; known != nil {
		known.took, known.measured = max(took, 1), time.Now()
	}
}

// timed takes the age of a copy at one of its broadcasts: see [lag.add].
func (c *copies) timed(id string, age time.Duration) (gap time.Duration, late bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if known := c.byID[id]; known != nil {
		return known.lag.add(age, time.Now())
	}
	return 0, false
}

func (k contact) isMeasured() bool { return k.took > 0 && time.Since(k.measured) < remeasureTime }

// all returns every copy, and a channel that is closed when there is news of one.
func (c *copies) all() (map[string]contact, <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	all := make(map[string]contact, len(c.byID))
	for id, known := range c.byID {
		if !known.gone.IsZero() && time.Since(known.gone) > forgetTime {
			delete(c.byID, id)
		} else {
			all[id] = *known
		}
	}
	return all, c.changed
}

// inReach returns the copies that have not been found out of reach, and a hash of them and
// this one, which is never 0.
func (c *copies) inReach() (ids []tablewire.Name, hash uint64) {
	all, _ := c.all()
	hash = rowID(c.self, nil).Hi
	for id, known := range all {
		if known.gone.IsZero() {
			ids, hash = append(ids, tablewire.Name(id)), hash^rowID(id, nil).Hi
		}
	}
	return ids, hash | 1
}

func (c *copies) isInReach(id string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	known := c.byID[id]
	return known != nil && known.gone.IsZero()
}

func (c *copies) countInReach() (n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, known := range c.byID {
		if known.gone.IsZero() {
			n++
		}
	}
	return n
}

func (c *copies) count() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.byID)
}
