package replica

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

// A replica that has not confirmed is asked again after firstPoll, and then ever more rarely.
const (
	firstPoll = 10 * time.Millisecond
	lastPoll  = time.Second
)

// Flush waits until another replica has stored every write that was made here
// before the call, or a later one to the same key. That includes the writes that
// this store took before it was last opened. Call it before the node stops for
// good, or stops with the store in memory. With no other replica in reach, it
// waits until the context ends.
func (m *Map) Flush(ctx context.Context) error {
	if err := m.checkContext(ctx); err != nil {
		return err
	}
	c := m.table.newClaim()
	if len(c.written) == 0 {
		return nil
	}
	// Witnesses are asked side by side, so that one that hangs hides no other.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type outcome struct {
		id  string
		err error
	}
	outcomes, asking := make(chan outcome), make(map[string]bool)
	timer, pause := time.NewTimer(0), firstPoll
	defer timer.Stop()
	last := errors.New("none has answered")
	for !m.stopped() {
		select {
		case <-timer.C:
			for _, id := range m.witnesses() {
				if !asking[id] {
					asking[id] = true
					go func() {
						select {
						case outcomes <- outcome{id, m.confirm(ctx, id, c, true)}:
						case <-ctx.Done():
						}
					}()
				}
			}
			if timer.Reset(pause); pause < lastPoll && 2*pause >= lastPoll {
				m.plan.owe(time.Now(), beacon{hello: true}) // there may be a replica farther off
			}
			pause = min(2*pause, lastPoll)
		case o := <-outcomes:
			if delete(asking, o.id); o.err == nil {
				return nil
			} else if ctx.Err() == nil {
				last = fmt.Errorf("node %q: %w", o.id, o.err)
			}
		case <-m.life.Done():
		case <-ctx.Done():
			return fmt.Errorf("replica: no other replica has confirmed this one's writes (%v): %w", last, ctx.Err()) //nolint:errorlint // the cause is the context
		}
	}
	return errClosed
}

// A claim is the writes that other replicas are to confirm, and how to ask them.
type claim struct {
	// written includes every write made in this store. Which earlier writers were its
	// own is not recorded, so all of them count.
	written history
	last    dot // the latest since Open, or zero
	ours    history
	groups  []uint64 // ours.question()
}

func (t *table) newClaim() *claim {
	t.mu.RLock()
	c := &claim{written: make(history), ours: maps.Clone(t.history)}
	if t.seq > 0 {
		c.written[t.writer], c.last = runs{{First: 1, Last: t.seq}}, dot{Writer: t.writer, Seq: t.seq}
	}
	t.mu.RUnlock()
	for writer, rs := range t.earlier {
		if c.ours[writer] != nil { // or else every replica has forgotten it
			c.written[writer] = rs
		}
	}
	c.groups = c.ours.question()
	return c
}

// witnesses returns nodes that may have a replica: the last one heard from, and a
// random peer.
func (m *Map) witnesses() (ids []string) {
	if id := m.lastHeard.Load(); id != nil && *id != m.node.ID() {
		ids = append(ids, *id)
	}
	if peers := m.node.Peers(); len(peers) > 0 {
		ids = append(ids, peers[rand.IntN(len(peers))].ID)
	}
	return slices.Compact(ids)
}

// confirm returns nil if a replica has stored some writes, and can invite it to pull.
// A write enters a history only when it, or one that supersedes it, has been stored.
func (m *Map) confirm(ctx context.Context, id string, c *claim, invite bool) error {
	ours := m.table.summary()
	reply, err := m.newPull(id).ask(ctx, &mapwire.Ask{Check: []mapwire.Summary{ours}, Invite: invite, Groups: c.groups, Await: c.last})
	switch {
	case err != nil:
		return err
	case reply.Summary.State&mapwire.Damaged != 0:
		return errors.New("its store is damaged")
	case reply.Summary.Sum == ours.Sum:
		return nil
	}
	theirs, err := c.ours.answered(reply)
	if err == nil && !theirs.covers(c.written) {
		return errors.New("it lacks some")
	}
	return err
}
