package replica

import (
	"errors"
	"fmt"
	"net"

	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

// Limits on an entry. They are exact, and do not depend on the node's options.
const (
	MaxKey   = 1 << 10 // bytes in a key, which may not be empty
	MaxValue = 1 << 20 // bytes in a value, which may
)

// Limits on a call of [Map.WriteBatch].
const (
	MaxBatchEntries = 1 << 16
	MaxBatchBytes   = 64 << 20 // in its keys and values together
)

var (
	// ErrNotFound says that a key has no value.
	ErrNotFound = errors.New("replica: key not found")
	// ErrDamaged says that a store does not hold what was written to it. A key
	// that fails so is mended from another replica. If Open does, start with an
	// empty store, which the other replicas then fill.
	ErrDamaged = errors.New("the store is damaged")
	// ErrNewerFormat says that a later release wrote the store.
	ErrNewerFormat = errors.New("the store was written by a newer release")

	errClosed     = fmt.Errorf("replica: the map is closed: %w", net.ErrClosed)
	errNilContext = errors.New("replica: nil context")
	errShared     = errors.New("another map has written to the store; each map needs its own")
	errMergeRule  = errors.New("one replica has a merge function and the other has none")
	errMergeStore = errors.New("the store was written with WithMerge, and would lose values without it")
	errOpening    = errors.New("the map is still opening")
	errRestarted  = errors.New("it restarted part of the way through")
)

// malformed reports a peer's message that decodes, but makes no sense.
func malformed(what string) error { return fmt.Errorf("%w: %s", mapwire.ErrMalformed, what) }
