package replica

import (
	"context"
	"time"
)

const (
	// expirySteps is how many times the horizon moves in one tombstone's life.
	expirySteps = 8
	// collectBatch bounds the tombstones that go in one batch.
	collectBatch = 4096
	// collectWait is how long a comparison waits for tombstones to be collected.
	collectWait = time.Second
)

// expiry decides when tombstones go: once they are stamped before the horizon.
// Replicas share the latest horizon whenever they compare, so it does not
// matter whose clock moved it first. No delete depends on it to stay deleted.
type expiry struct {
	ttl     time.Duration
	horizon uint64
	oldest  uint64 // no tombstone is older; 0 if there is none
	// marks are recent readings of the clock. They age a tombstone even if the
	// wall clock is in doubt, or a peer once pushed the clock far ahead of it.
	marks []mark
}

// note records the stamp of a tombstone, or ignores 0.
func (e *expiry) note(stamp uint64) {
	if stamp != 0 && (e.oldest == 0 || stamp < e.oldest) {
		e.oldest = stamp
	}
}

// advance never moves the horizon past the next stamp, so a wall clock that is
// wrong pushes no other replica's clock by way of it.
func (e *expiry) advance(c *clock) {
	now, step := time.Now(), e.ttl/expirySteps
	wall := time.UnixMicro(int64(c.tick()))
	if len(e.marks) == 0 || now.Sub(e.marks[len(e.marks)-1].at) >= step {
		e.marks = append(e.marks, mark{now, c.last})
	}
	for now.Sub(e.marks[0].at) >= e.ttl {
		e.horizon = max(e.horizon, e.marks[0].stamp+1)
		e.marks = e.marks[1:]
	}
	if cutoff := wall.Add(-e.ttl).Truncate(step).UnixMicro(); cutoff > 0 && c.wall.trusted() {
		e.horizon = max(e.horizon, min(uint64(cutoff), c.last+1))
	}
}

// collectBriefly collects before a comparison, so that two replicas do not differ
// by what is due. A store that is full or slow only makes the comparison cost more.
func (t *table) collectBriefly(ctx context.Context) {
	if _, due := t.due(); due {
		ctx, cancel := context.WithTimeout(ctx, collectWait)
		defer cancel()
		_ = t.collect(ctx)
	}
}

func (t *table) due() (horizon uint64, due bool) {
	t.timeMu.Lock()
	defer t.timeMu.Unlock()
	e := &t.expiry
	e.advance(&t.clock)
	return e.horizon, e.oldest != 0 && e.oldest < e.horizon
}

// collect removes the tombstones that are due.
func (t *table) collect(ctx context.Context) error {
	horizon, due := t.due()
	if !due {
		return nil
	}
	for rest := (span{}); ; {
		keys := t.expired(rest, horizon)
		if len(keys) == 0 {
			break
		}
		err := t.update(ctx, keys, func(b *batch) error {
			for _, key := range keys {
				b.collect(key, horizon)
			}
			return nil
		})
		if err != nil {
			return err
		}
		rest.low = after(keys[len(keys)-1])
	}
	return t.view(func() {
		left := expiry{}
		for p := range t.index.pieces(span{}) {
			for _, e := range p.entries() {
				left.note(e.deletedAt)
			}
		}
		t.timeMu.Lock()
		defer t.timeMu.Unlock()
		t.expiry.oldest = left.oldest
	})
}

// expired returns the first keys of a span whose tombstones are due.
func (t *table) expired(s span, horizon uint64) (keys []string) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for it := range t.index.matching(s, func(e *entry) bool { return e.deletedAt != 0 && e.deletedAt < horizon }) {
		if keys = append(keys, it.key); len(keys) == collectBatch {
			break
		}
	}
	return keys
}

// collect removes a key's tombstone, if it is still due.
func (b *batch) collect(key string, horizon uint64) {
	switch e := b.open(key); {
	case e.lost == nil && e.after.deletedAt() < horizon:
		b.replace(e, e.after.live())
	case e.lost != nil && !e.before.item.live && e.before.item.deletedAt < horizon:
		b.replace(e, nil)
	}
}
