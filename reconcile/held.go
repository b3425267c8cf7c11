package reconcile

import (
	"maps"
	"sync"
	"time"
)

const (
	// maxHeld bounds the rows that are remembered to have failed, over all copies.
	maxHeld = 1 << 16
	// A row that has failed is left out of periodic comparisons for firstHold, and then for
	// twice as long each time.
	firstHold = 2 * time.Second
	lastHold  = time.Minute
	// heldTime is how long rows are remembered for a copy that is not compared with again.
	heldTime = 10 * time.Minute
)

// A hold is the state of a row that has failed.
type hold struct {
	failures  int
	until     time.Time
	unsettled bool
}

// holds are by the hash of the key. Once given to held, they do not change.
type holds map[uint64]hold

// held has the rows that could not be reconciled with each other copy.
type held struct {
	mu     sync.Mutex
	byCopy map[string]holds
	at     map[string]time.Time
}

func (h *held) with(id string) holds {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.byCopy[id]
}

func (h *held) set(id string, rows holds) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.expire()
	delete(h.byCopy, id)
	room := maxHeld
	for _, others := range h.byCopy {
		room -= len(others)
	}
	maps.DeleteFunc(rows, func(uint64, hold) bool { return len(rows) > room })
	if len(rows) == 0 {
		return
	}
	if h.byCopy == nil {
		h.byCopy, h.at = make(map[string]holds), make(map[string]time.Time)
	}
	h.byCopy[id], h.at[id] = rows, time.Now()
}

func (h *held) expire() {
	for id, at := range h.at {
		if h.byCopy[id] == nil || time.Since(at) > heldTime {
			delete(h.byCopy, id)
			delete(h.at, id)
		}
	}
}

func (h *held) forget(id string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.byCopy, id)
}

// count returns the number of distinct rows.
func (h *held) count() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.expire()
	all := make(holds)
	for _, rows := range h.byCopy {
		maps.Copy(all, rows)
	}
	return len(all)
}
