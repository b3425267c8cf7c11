package boltstore

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"syscall"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/earshot-go/earshot/replica"
)

// verify checks a file without writing to it.
func verify(path string) error {
	// Opened to read, bbolt takes the lock and looks only at the two meta pages.
	// If the first is torn, it finds the second by trying each page size.
	db, err := bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true, Timeout: lockWait})
	if err != nil {
		_, ofPath := errors.AsType[*fs.PathError](err)
		_, ofSystem := errors.AsType[syscall.Errno](err)
		if ofPath || ofSystem || errors.Is(err, bolterrors.ErrTimeout) {
			return err
		}
		return fmt.Errorf("%w, or is not a bbolt file: %w", replica.ErrDamaged, err)
	}
	defer db.Close()
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	return guard(func() error {
		if err := checkPages(file, db.Info().PageSize); err != nil {
			return err
		}
		return db.View(checkRecords)
	})
}

func checkRecords(tx *bbolt.Tx) error {
	about, records := tx.Bucket([]byte(aboutBucket)), tx.Bucket([]byte(recordsBucket))
	if about == nil {
		if name, _ := tx.Cursor().First(); name == nil && tx.ID() <= 1 {
			return nil // whoever created it died before the first transaction
		}
		return fmt.Errorf("%w, or is another program's bbolt file", replica.ErrDamaged)
	}
	if found := string(about.Get([]byte(formatKey))); found != format {
		if n, err := strconv.ParseUint(found, 10, 32); err != nil || n == 0 {
			return damaged("its format is %.16q", found)
		}
		return fmt.Errorf("%w: it has format %s, and this release reads %s", replica.ErrNewerFormat, found, format)
	}
	want := about.Get([]byte(totalKey))
	if records == nil || len(want) != 8 {
		return damaged("its records or their total are missing")
	}
	var total uint64
	err := records.ForEach(func(key, record []byte) error {
		total += weight(record)
		_, err := unseal(key, record)
		return err
	})
	if err == nil && total != binary.BigEndian.Uint64(want) {
		return damaged("its records are not the ones that were written")
	}
	return err
}
