package replica

import (
	"errors"
	"fmt"
	"log/slog"
	"time"
)

// An Option configures a Map.
type Option func(*config) error

type config struct {
	store        Store
	merge        MergeFunc
	tombstoneTTL time.Duration
	interval     time.Duration
	now          func() time.Time
	logger       *slog.Logger
	noBootstrap  bool
}

func newConfig(opts []Option) (config, error) {
	c := config{
		store:        NewMemoryStore(),
		tombstoneTTL: 24 * time.Hour,
		interval:     2 * time.Second,
		now:          time.Now,
		logger:       slog.New(slog.DiscardHandler),
	}
	for _, opt := range opts {
		if opt == nil {
			return c, errors.New("nil option")
		}
		if err := opt(&c); err != nil {
			return c, err
		}
	}
	return c, nil
}

// WithStore keeps the map in a store, rather than in memory alone. The store
// serves this one map. It is borrowed: close the map first, and then the store.
func WithStore(s Store) Option {
	return func(c *config) error {
		if s == nil {
			return errors.New("WithStore: nil store")
		}
		c.store = s
		return nil
	}
}

// A MergeFunc combines two values of a key. It may change and return either
// argument, may be called from several goroutines, and must not use the map.
//
// Replicas agree as long as the result depends on the arguments alone. For it
// not to depend on how writes happened to cross, the function should also be
// associative and idempotent, and commutative, as a maximum or a union is.
type MergeFunc func(key string, older, newer []byte) []byte

// WithMerge resolves conflicts by a function, instead of letting the last writer
// win. Set then merges its value into the key's current one, and writes that
// crossed are merged too. Every replica of the map needs the same function, and
// a store that was written with one does not open without.
//
// Delete clears a key of every earlier write, so a value can start afresh. But a
// later Set, on a replica that the delete has not reached, stays with all that it
// merged. So delete a key only once its other writers have stopped.
func WithMerge(merge MergeFunc) Option {
	return func(c *config) error {
		if merge == nil {
			return errors.New("WithMerge: nil function")
		}
		c.merge = merge
		return nil
	}
}

// WithoutBootstrap keeps the replica from ever deciding that the map is new. It
// is ready only with a full copy: from a ready replica, or from its own store if
// that was ready before. So the first replica of a map is opened without it, once.
func WithoutBootstrap() Option {
	return func(c *config) error {
		c.noBootstrap = true
		return nil
	}
}

// WithTombstoneTTL sets how long a delete leaves a tombstone: 24 hours by
// default, and at least a second. Where replicas differ, the shortest holds.
//
// What a delete removed stays deleted without its tombstone. The tombstone only
// lets it also beat an older write that it has not met yet. So make this longer
// than the partitions in which you care for that.
func WithTombstoneTTL(ttl time.Duration) Option {
	return func(c *config) error {
		if ttl < time.Second {
			return fmt.Errorf("WithTombstoneTTL: %v is less than a second", ttl)
		}
		c.tombstoneTTL = ttl
		return nil
	}
}

// WithSyncInterval sets how often replicas compare: 2 seconds by default, and
// from 10 ms to 24 hours. An idle map costs the whole cluster about one small
// broadcast an interval. A missed write waits one or two intervals for repair.
// Replicas may have different intervals.
func WithSyncInterval(d time.Duration) Option {
	return func(c *config) error {
		if d < 10*time.Millisecond || d > 24*time.Hour {
			return fmt.Errorf("WithSyncInterval: %v is not between 10 ms and 24 hours", d)
		}
		c.interval = d
		return nil
	}
}

// WithClock sets the wall clock that stamps writes, so that a test can have
// replicas disagree about the time. It is called from several goroutines.
func WithClock(now func() time.Time) Option {
	return func(c *config) error {
		if now == nil {
			return errors.New("WithClock: nil function")
		}
		c.now = now
		return nil
	}
}

// WithLogger logs repairs and what keeps them from working, damaged rows and wrong
// clocks. By default, or with nil, the map is silent.
func WithLogger(l *slog.Logger) Option {
	return func(c *config) error {
		if l != nil {
			c.logger = l
		}
		return nil
	}
}
