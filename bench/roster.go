package main

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

// A roster holds every node's list of members beside the truth.
type roster struct {
	mu      sync.Mutex
	living  map[int]bool
	lists   []map[int]bool // by node
	changed time.Time      // when a living node's list last did
	sick    int
	counts  alarmCounts
}

const nobody = -1

// alarmCounts are the times that a living member was dropped from a living node's list.
type alarmCounts struct {
	healthy int // a healthy member, from any list
	spread  int // a healthy member, from a healthy node's list
	sick    int // the sick member, from a healthy node's list
}

// born adds the next node.
func (r *roster) born() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.living == nil {
		r.living = map[int]bool{}
	}
	r.living[len(r.lists)] = true
	r.lists = append(r.lists, map[int]bool{})
}

func (r *roster) died(node int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.living, node)
}

func (r *roster) sicken(node int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sick = node
}

// pick returns a living node other than the first, which is the seed.
func (r *roster) pick(rng *rand.Rand) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	others := slices.Sorted(maps.Keys(r.living))[1:]
	return others[rng.IntN(len(others))]
}

func (r *roster) change(node, member int, listed bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.living[node] || r.lists[node][member] == listed {
		return
	}
	r.changed = time.Now()
	if listed {
		r.lists[node][member] = true
		return
	}
	delete(r.lists[node], member)
	switch {
	case !r.living[member]:
	case member == r.sick:
		r.counts.sick++
	case node == r.sick:
		r.counts.healthy++
	default:
		r.counts.healthy++
		r.counts.spread++
	}
}

func (r *roster) alarms() alarmCounts {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.counts
}

// await waits until every living node lists just the living, and returns how long
// after began that came about.
func (r *roster) await(began time.Time) (time.Duration, error) {
	const step, limit = 50 * time.Millisecond, 10 * time.Minute
	for time.Since(began) < limit {
		if since, ok := r.right(); ok {
			return since.Sub(began), nil
		}
		time.Sleep(step)
	}
	return 0, fmt.Errorf("the lists were still wrong after %v", limit)
}

func (r *roster) right() (since time.Time, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for node := range r.living {
		if !maps.Equal(r.lists[node], r.living) {
			return since, false
		}
	}
	return r.changed, true
}
