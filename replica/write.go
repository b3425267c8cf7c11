package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/earshot-go/earshot"
)

// Set gives a key a value, which it copies. A nil value is the empty value, and no
// delete. The limits are [MaxKey] and [MaxValue]; the error for more matches
// [earshot.ErrTooLarge].
//
// A nil error means that the write is in this replica's store, from where it
// spreads. Set does not wait for that; [Map.WaitReplicated] and [Map.Flush] do. If
// Broadcast cannot take the write within a second, or ctx ends once it is stored, it is
// left to repair and Set still returns nil. An error from ctx therefore means that
// nothing was written. Set does not wait over 20 ms beyond ctx for a store that hangs:
// should the store make the write later, the map takes it back, unless it has been
// closed by then.
//
// In the first second after Open, a write waits for another replica to answer, so
// that a wrong clock stays out of its stamp. It goes ahead if none does.
func (m *Map) Set(ctx context.Context, key string, value []byte) error {
	return m.writeOne(ctx, Entry{Key: key, Value: value})
}

// Delete removes a key, as a write like any other. It is no error if the key has
// no value here, since another replica may have one.
func (m *Map) Delete(ctx context.Context, key string) error {
	return m.writeOne(ctx, Entry{Key: key, Deleted: true})
}

func (m *Map) writeOne(ctx context.Context, e Entry) error {
	if err := m.checkContext(ctx); err != nil {
		return err
	}
	if err := e.check(); err != nil {
		return fmt.Errorf("replica: %w", err)
	}
	if m.stopped() {
		return errClosed
	}
	if err := m.write(ctx, []Entry{e}); err != nil {
		return fmt.Errorf("replica: writing %q: %w", e.Key, err)
	}
	return nil
}

// WriteBatch sets the keys of some entries, and deletes those that are marked Deleted,
// in their order. It stores them in one call of the store's Apply, so this replica
// has all of them or none, even after a crash. In other ways it is like [Map.Set].
//
// It is no transaction: other replicas may have part of a batch for a while, and each
// key settles its conflicts by itself. The limits are [MaxBatchEntries] and
// [MaxBatchBytes]; the error for more matches [earshot.ErrTooLarge].
func (m *Map) WriteBatch(ctx context.Context, entries []Entry) error {
	if err := m.checkContext(ctx); err != nil {
		return err
	}
	if len(entries) > MaxBatchEntries {
		return fmt.Errorf("replica: %w: the batch has %d entries, and the limit is %d", earshot.ErrTooLarge, len(entries), MaxBatchEntries)
	}
	var size int64
	for i, e := range entries {
		if err := e.check(); err != nil {
			return fmt.Errorf("replica: entry %d of the batch: %w", i, err)
		}
		size += int64(len(e.Key) + len(e.Value))
	}
	switch {
	case size > MaxBatchBytes:
		return fmt.Errorf("replica: %w: the batch has %d bytes, and the limit is %d", earshot.ErrTooLarge, size, MaxBatchBytes)
	case m.stopped():
		return errClosed
	case len(entries) == 0:
		return nil
	}
	if err := m.write(ctx, slices.Clone(entries)); err != nil {
		return fmt.Errorf("replica: writing a batch: %w", err)
	}
	return nil
}

func (e Entry) check() error {
	switch {
	case e.Key == "":
		return errors.New("the key is empty")
	case len(e.Key) > MaxKey:
		return fmt.Errorf("%w: the key has %d bytes, and the limit is %d", earshot.ErrTooLarge, len(e.Key), MaxKey)
	case len(e.Value) > MaxValue:
		return fmt.Errorf("%w: the value has %d bytes, and the limit is %d", earshot.ErrTooLarge, len(e.Value), MaxValue)
	case e.Deleted && len(e.Value) > 0:
		return errors.New("it is a delete, and has a value")
	}
	return nil
}

func (m *Map) write(ctx context.Context, entries []Entry) error {
	m.awaitClockCheck(ctx)
	writes, err := m.table.write(ctx, entries)
	if err != nil {
		return err
	}
	m.writes.Add(uint64(len(writes)))
	return m.announce(ctx, writes)
}
