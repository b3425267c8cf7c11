package replica

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

// Flush asks again after firstPoll, and then ever more rarely.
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
	written := m.table.written()
	if len(written) == 0 {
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
						case outcomes <- outcome{id, m.confirm(ctx, id, written)}:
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

// written returns a history that includes every write made in this store. Which
// earlier writers were its own is not recorded, so all of them count.
func (t *table) written() history {
	t.mu.RLock()
	defer t.mu.RUnlock()
	h := make(history)
	for writer, rs := range t.earlier {
		if t.history[writer] != nil { // or else every replica has forgotten it
			h[writer] = rs
		}
	}
	if t.seq > 0 {
		h[t.writer] = runs{{First: 1, Last: t.seq}}
	}
	return h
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

// confirm returns nil if a replica has stored some writes, and invites it to pull.
func (m *Map) confirm(ctx context.Context, id string, written history) error {
	ours := m.table.copyHistory()
	reply, err := m.newPull(id).ask(ctx, &mapwire.Ask{
		Check: []mapwire.Summary{m.table.summary()}, Invite: true, Groups: ours.question(),
	})
	if err != nil {
		return err
	}
	theirs, err := ours.answered(reply)
	switch {
	case err != nil:
		return err
	case reply.Summary.State&mapwire.Damaged != 0:
		return errors.New("its store is damaged")
	case !theirs.covers(written):
		return errors.New("it lacks some")
	}
	return nil
}
