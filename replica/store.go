package replica

import (
	"errors"
	"sync"
)

// A Store keeps one map's records. It is a plain table of keys and bytes, whose
// meaning is the map's own business: besides the user's keys it holds
// tombstones and bookkeeping. Keys are 1 to MaxKey+1 arbitrary bytes, and
// values are never empty.
//
// Get may be called at any time, from many goroutines, even during Apply. Calls
// of Apply and Scan come one at a time. Nobody changes a value after passing it
// in either direction, so a store need not copy for the map's sake. Nor does it
// need checksums, as the map's records have their own.
//
// Package storetest checks an implementation against these rules.
type Store interface {
	// Get returns the value of a key, or an error that matches ErrNotFound. The
	// value stays valid for as long as the caller keeps it.
	Get(key string) ([]byte, error)

	// Scan calls visit once for every key, in any order, and stops at the first
	// error and returns it. The value need only be valid during the call. visit
	// does not call the store.
	Scan(visit func(key string, value []byte) error) error

	// Apply makes all of the changes or none, even if the process dies, and
	// returns nil only once they are as durable as the store can make them. No
	// key appears twice. After an error they may have been made or not.
	Apply(changes []Change) error
}

// A Change sets a key in a Store. A nil Value removes the key, if it is there.
type Change struct {
	Key   string
	Value []byte
}

// NewMemoryStore returns an empty store that lives in memory. It is what a map
// uses by default. A test can pass one to Open twice, to stand for a disk that
// outlives a restart.
func NewMemoryStore() Store { return &memoryStore{values: make(map[string][]byte)} }

type memoryStore struct {
	mu     sync.RWMutex
	values map[string][]byte
}

func (s *memoryStore) Get(key string) ([]byte, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if value, ok := s.values[key]; ok {
		return value, nil
	}
	return nil, ErrNotFound
}

func (s *memoryStore) Scan(visit func(key string, value []byte) error) error {
	if visit == nil {
		return errors.New("replica: Scan needs a function")
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	for key, value := range s.values {
		if err := visit(key, value); err != nil {
			return err
		}
	}
	return nil
}

func (s *memoryStore) Apply(changes []Change) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range changes {
		if c.Value == nil {
			delete(s.values, c.Key)
		} else {
			s.values[c.Key] = c.Value
		}
	}
	return nil
}
