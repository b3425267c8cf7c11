package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/chans"
	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

const (
	// broadcastGrace is how long a replica is given to get a write by broadcast,
	// before it is invited to pull.
	broadcastGrace = 250 * time.Millisecond
	// maxAwaiting bounds the requests that wait here for a write. The other half of
	// the service's handlers is left for pulls.
	maxAwaiting = 32
)

var errNoAnswer = errors.New("it has not confirmed them")

// WaitReplicated waits until each named node has stored every write that was made
// here before the call, or a later one to the same key. That includes deletes, and
// the writes that this store took before it was last opened. A write is stored once
// the Apply of that node's store has succeeded; from then on Get and Watch give it there.
//
// A node counts whenever it confirms during the wait, even if it was down or had not
// opened the map at first. It need not be a peer. This node's own ID counts at once,
// as do all if nothing has been written, and an ID may be repeated.
//
// If ctx ends or the map closes first, the error matches that cause, and wraps an
// [*earshot.IncompleteError] whose Missing names the nodes that have not confirmed.
// The writes go on spreading.
//
// To follow the nodes one by one, make a call for each, side by side.
func (m *Map) WaitReplicated(ctx context.Context, ids ...string) error {
	if err := m.checkContext(ctx); err != nil {
		return err
	}
	for _, id := range ids {
		if id == "" || len(id) > mapwire.MaxID {
			return fmt.Errorf("replica: a node's ID has 1 to %d bytes, not %d", mapwire.MaxID, len(id))
		}
	}
	if m.stopped() {
		return errClosed
	}
	ids = slices.Compact(slices.Sorted(slices.Values(ids)))
	ids = slices.DeleteFunc(ids, func(id string) bool { return id == m.node.ID() })
	c := m.table.newClaim()
	if len(c.written) == 0 {
		return nil
	}
	asking, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(m.life, cancel)()
	var all sync.WaitGroup
	reasons := make([]error, len(ids))
	for i, id := range ids {
		all.Go(func() { reasons[i] = m.awaitReplica(asking, id, c) })
	}
	all.Wait()
	if ctx.Err() != nil {
		return incomplete(ids, reasons, ctx.Err())
	}
	return incomplete(ids, reasons, errClosed)
}

// incomplete returns the error for the nodes that have a reason, if any has.
func incomplete(ids []string, reasons []error, cause error) error {
	rest, first := new(earshot.IncompleteError), ""
	for i, reason := range reasons {
		if reason == nil {
			continue
		}
		if rest.Missing = append(rest.Missing, ids[i]); first == "" {
			first = fmt.Sprintf("node %q: %v", ids[i], reason)
		}
	}
	if len(rest.Missing) == 0 {
		return nil
	}
	return fmt.Errorf("replica: the writes are not replicated: %w (%s): %w", rest, first, cause)
}

// awaitReplica asks a node until it confirms. If ctx ends first, it says why the node has not.
func (m *Map) awaitReplica(ctx context.Context, id string, c *claim) error {
	arrived, forget := m.arrivals.watch(id)
	defer forget()
	start, reason := time.Now(), errNoAnswer
	for pause := firstPoll; ; pause = min(2*pause, lastPoll) {
		next := time.After(pause)
		err := m.confirm(ctx, id, c, m.withheld.Load() || time.Since(start) >= broadcastGrace)
		if err == nil {
			return nil
		}
		if ctx.Err() != nil {
			return reason
		}
		var back <-chan struct{}
		switch {
		case errors.Is(err, earshot.ErrNoHandler):
			reason, back = errors.New("it has not opened the map"), arrived
		case errors.Is(err, earshot.ErrUnreachable):
			reason, back = earshot.ErrUnreachable, arrived
		default:
			reason = err
		}
		select {
		case <-next:
		case <-back:
			pause = firstPoll
		case <-ctx.Done():
			return reason
		}
	}
}

// arrivals tell those who wait for a node that its replica has been heard from.
type arrivals struct {
	mu   sync.Mutex
	byID map[string][]chan struct{}
}

func (a *arrivals) watch(id string) (arrived <-chan struct{}, forget func()) {
	wake := make(chan struct{}, 1)
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.byID == nil {
		a.byID = make(map[string][]chan struct{})
	}
	a.byID[id] = append(a.byID[id], wake)
	return wake, func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		if a.byID[id] = slices.DeleteFunc(a.byID[id], func(c chan struct{}) bool { return c == wake }); len(a.byID[id]) == 0 {
			delete(a.byID, id)
		}
	}
}

func (a *arrivals) heard(id string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, wake := range a.byID[id] {
		chans.Signal(wake)
	}
}

// hold keeps a request until the writes that it awaits are stored, for a short while
// at most. It has usually come side by side with their broadcast.
func (m *Map) hold(ctx context.Context, from string, ask *mapwire.Ask) {
	wanted := runs{{First: 1, Last: ask.Await.Seq}}
	stored, next := m.table.hasStored(ask.Await.Writer, wanted)
	if stored || ask.Merges != (m.table.merge != nil) {
		return
	}
	wait := broadcastGrace
	if m.takeInvitation(from, ask, m.table.sum()) {
		wait, ask.Invite = lastPoll, false
	}
	select {
	case m.awaiting <- struct{}{}:
		defer func() { <-m.awaiting }()
	default:
		return
	}
	for timeout := time.After(wait); !stored; stored, next = m.table.hasStored(ask.Await.Writer, wanted) {
		select {
		case <-next:
		case <-timeout:
			return
		case <-ctx.Done():
			return
		}
	}
}

// hasStored reports whether some writes are in the history. If not, next is closed
// when that changes.
func (t *table) hasStored(writer uint64, wanted runs) (stored bool, next <-chan struct{}) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.history[writer].covers(wanted) {
		return true, nil
	}
	if t.published == nil {
		t.published = make(chan struct{})
	}
	return false, t.published
}
