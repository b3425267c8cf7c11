// Package boltstore keeps a replica.Map in one bbolt file.
//
// A write that returned nil has been flushed to disk. Every record carries a
// checksum, and Open checks the whole file before anything may write to it.
package boltstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/earshot-go/earshot/replica"
)

// The file has two buckets. One holds the format, as a decimal number, and the
// total of the records' checksums. The other holds the records: each value is
// followed by the CRC-32 of its key and itself. Numbers are big-endian.
const (
	format        = "1"
	aboutBucket   = "earshot"
	formatKey     = "format"
	totalKey      = "total"
	recordsBucket = "records"
)

// lockWait lets a process that is on its way out release the file.
const lockWait = time.Second

// ErrLocked says that the file is open elsewhere, in this process or another.
var ErrLocked = errors.New("the file is in use")

// A Store is a replica.Store in a bbolt file. Its methods are safe for
// concurrent use.
type Store struct {
	db        *bbolt.DB
	recovered bool
}

// Open opens the file at path, or creates it with mode 0600 if it is missing or
// empty. It reads the whole file. One that is damaged or is something else
// (replica.ErrDamaged), was written by a later release (replica.ErrNewerFormat)
// or is in use (ErrLocked) is left as it was.
//
// A file with one torn meta page, which a power cut can leave, is mended and
// opens at its last whole commit. [Store.Recovered] reports that.
func Open(path string) (*Store, error) {
	s, err := open(path)
	if errors.Is(err, bolterrors.ErrTimeout) {
		err = ErrLocked
	}
	if err != nil {
		return nil, fmt.Errorf("boltstore: open %s: %w", path, err)
	}
	return s, nil
}

func open(path string) (*Store, error) {
	switch info, err := os.Stat(path); {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, errors.New("not a regular file")
	case info.Size() > 0:
		if err := verify(path); err != nil {
			return nil, err
		}
	}
	// The file is mended through bbolt's own descriptor. On some systems, closing
	// a second one would release the lock.
	var file *os.File
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{
		Timeout:      lockWait,
		FreelistType: bbolt.FreelistMapType,
		OpenFile: func(name string, flag int, mode os.FileMode) (_ *os.File, err error) {
			file, err = os.OpenFile(name, flag, mode)
			return file, err
		},
	})
	if err != nil {
		return nil, err
	}
	recovered, err := mendMeta(file, db.Info().PageSize)
	if err == nil {
		err = prepare(db)
	}
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return &Store{db, recovered}, nil
}

// Recovered reports whether Open found a torn meta page, and went back to the
// last whole commit. It is worth a warning in the log, and is reported by that
// one Open, which also mends the file.
//
// If a power cut tore the page, the Apply that it cut short is undone, and none
// that returned nil. If the disk damaged the page later, the last Apply may be
// undone though it returned nil. The store is then like a restored backup: the
// map gets the write back from any replica that has it.
func (s *Store) Recovered() bool { return s != nil && s.recovered }

// prepare makes the buckets of a new file.
func prepare(db *bbolt.DB) error {
	isNew := false
	err := db.View(func(tx *bbolt.Tx) error {
		isNew = tx.Bucket([]byte(aboutBucket)) == nil
		return nil
	})
	if err != nil || !isNew {
		return err
	}
	// The file's name has to outlive a power cut too. Not every system can flush
	// a folder, and those that cannot have no need to.
	if dir, err := os.Open(filepath.Dir(db.Path())); err == nil {
		_ = dir.Sync()
		_ = dir.Close()
	}
	return db.Update(func(tx *bbolt.Tx) error {
		about, err := tx.CreateBucket([]byte(aboutBucket))
		if err != nil {
			return err
		}
		_, err = tx.CreateBucket([]byte(recordsBucket))
		return errors.Join(err, about.Put([]byte(formatKey), []byte(format)), about.Put([]byte(totalKey), make([]byte, 8)))
	})
}

// Get implements replica.Store.
func (s *Store) Get(key string) (value []byte, err error) {
	err = s.transact((*bbolt.DB).View, func(tx *bbolt.Tx) error {
		record := tx.Bucket([]byte(recordsBucket)).Get([]byte(key))
		if record == nil {
			return replica.ErrNotFound
		}
		inFile, err := unseal([]byte(key), record)
		value = bytes.Clone(inFile)
		return err
	})
	return value, err
}

// Scan implements replica.Store. A panic in visit reaches the caller as it is,
// and leaves the store usable.
func (s *Store) Scan(visit func(key string, value []byte) error) error {
	if visit == nil {
		return errors.New("boltstore: Scan needs a function")
	}
	var tx *bbolt.Tx
	err := s.use(func() (err error) {
		tx, err = s.db.Begin(false)
		return err
	})
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // it fails only for a transaction that has ended

	// Each step is guarded by itself, and copies its record out of the mapped
	// file. So visit runs outside the guard, and cannot fault on the file.
	var cursor *bbolt.Cursor
	var key, value []byte
	step := func() (err error) {
		if cursor == nil {
			cursor = tx.Bucket([]byte(recordsBucket)).Cursor()
			key, value = cursor.First()
		} else {
			key, value = cursor.Next()
		}
		if key != nil {
			key = bytes.Clone(key)
			value, err = unseal(key, bytes.Clone(value))
		}
		return err
	}
	for {
		if err := guard(step); err != nil || key == nil {
			return err
		}
		if err := visit(string(key), value); err != nil {
			return err
		}
	}
}

// Apply implements replica.Store, with one transaction.
func (s *Store) Apply(changes []replica.Change) error {
	// Within a transaction, bbolt takes quadratic time over keys out of order.
	changes = slices.Clone(changes)
	slices.SortFunc(changes, func(a, b replica.Change) int { return strings.Compare(a.Key, b.Key) })
	return s.transact((*bbolt.DB).Update, func(tx *bbolt.Tx) error {
		about, records := tx.Bucket([]byte(aboutBucket)), tx.Bucket([]byte(recordsBucket))
		total := binary.BigEndian.Uint64(about.Get([]byte(totalKey)))
		for _, c := range changes {
			var err error
			key := []byte(c.Key)
			total -= weight(records.Get(key))
			if c.Value == nil {
				err = records.Delete(key)
			} else {
				record := seal(key, c.Value)
				total += weight(record)
				err = records.Put(key, record)
			}
			if err != nil {
				return err
			}
		}
		return about.Put([]byte(totalKey), binary.BigEndian.AppendUint64(nil, total))
	})
}

// Close releases the file. Close the map first.
func (s *Store) Close() error {
	if s == nil || s.db == nil {
		return nil
	}
	return s.db.Close()
}

func (s *Store) transact(begin func(*bbolt.DB, func(*bbolt.Tx) error) error, run func(*bbolt.Tx) error) error {
	return s.use(func() error { return begin(s.db, run) })
}

// use guards a call that starts a transaction.
func (s *Store) use(run func() error) error {
	if s == nil || s.db == nil {
		return errors.New("boltstore: the store was not made by Open")
	}
	err := guard(run)
	if errors.Is(err, bolterrors.ErrDatabaseNotOpen) {
		return fmt.Errorf("boltstore: %w", fs.ErrClosed)
	}
	return err
}

// guard turns bbolt's answers to a bad page, a panic or a fault in the mapped
// file, into an error.
func guard(run func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if p := recover(); p != nil {
			err = damaged("%v", p)
		}
	}()
	return run()
}

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", replica.ErrDamaged, fmt.Sprintf(format, args...))
}

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.ChecksumIEEE(key), crc32.IEEETable, value)
}

func seal(key, value []byte) []byte {
	record := append(make([]byte, 0, len(value)+crc32.Size), value...)
	return binary.BigEndian.AppendUint32(record, checksum(key, value))
}

func unseal(key, record []byte) ([]byte, error) {
	end := len(record) - crc32.Size
	if end < 0 || binary.BigEndian.Uint32(record[end:]) != checksum(key, record[:end]) {
		return nil, damaged("record %.64q fails its checksum", key)
	}
	return record[:end], nil
}

// weight is what a record adds to the total, which shows a missing or stale one.
func weight(record []byte) uint64 {
	if len(record) < crc32.Size {
		return 0
	}
	return 1<<32 | uint64(binary.BigEndian.Uint32(record[len(record)-crc32.Size:]))
}
