package configagent

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/earshot-go/earshot/replica"
	"github.com/earshot-go/earshot/replica/boltstore"
)

// The files of a data folder.
const (
	configFile = "config.db"
	rosterFile = "agents.db"
	recordFile = "export.db"
	// ownRecord is the record's place in the export folder, for an agent with no data folder.
	ownRecord = ".earshot-export.db"
)

// ErrInUse says that another agent has a folder.
var ErrInUse = errors.New("another agent is using it")

// Storage is an agent's stores. Opening it claims the data folder.
type Storage struct {
	config         *watchedStore
	roster, record replica.Store
	durable        bool
	files          []*boltstore.Store
}

// OpenStorage opens the stores in dataDir, which it makes if need be. With no
// dataDir the maps are in memory. exportDir may be empty too.
func OpenStorage(dataDir, exportDir string, log *slog.Logger) (_ *Storage, err error) {
	s := &Storage{durable: dataDir != "", config: &watchedStore{Store: replica.NewMemoryStore()}, roster: replica.NewMemoryStore()}
	open := func(store *replica.Store, dir, name string, mode os.FileMode) {
		if err != nil {
			return
		}
		if err = os.MkdirAll(dir, mode); err != nil {
			return
		}
		path := filepath.Join(dir, name)
		if info, statErr := os.Lstat(path); name == ownRecord && statErr == nil && !info.Mode().IsRegular() {
			err = fmt.Errorf("%s is not a plain file", path)
			return
		}
		var file *boltstore.Store
		switch file, err = boltstore.Open(path); {
		case errors.Is(err, boltstore.ErrLocked):
			err = fmt.Errorf("%s: %w, and each needs a folder of its own", dir, ErrInUse)
		case errors.Is(err, replica.ErrDamaged):
			err = fmt.Errorf("%w; move the file away, and the agent starts without it", err)
		case err == nil:
			*store, s.files = file, append(s.files, file)
			if file.Recovered() {
				log.Warn("a file had a torn page, and is back at its last whole commit", "file", path)
			}
		}
	}
	if dataDir != "" {
		open(&s.config.Store, dataDir, configFile, 0o700)
		open(&s.roster, dataDir, rosterFile, 0o700)
	}
	switch {
	case exportDir != "" && dataDir != "":
		open(&s.record, dataDir, recordFile, 0o700)
	case exportDir != "":
		open(&s.record, exportDir, ownRecord, 0o755)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Close releases the files. Close the agent first.
func (s *Storage) Close() {
	for _, file := range s.files {
		file.Close()
	}
}

// A watchedStore remembers how its latest write went, so that whoever waits for
// this agent can be told why it is behind.
type watchedStore struct {
	replica.Store
	failure atomic.Pointer[string]
}

func (s *watchedStore) Apply(changes []replica.Change) error {
	err := s.Store.Apply(changes)
	if err != nil {
		s.failure.Store(new(err.Error()))
	} else {
		s.failure.Store(nil)
	}
	return err
}
