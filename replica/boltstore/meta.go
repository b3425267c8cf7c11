package boltstore

import (
	"encoding/binary"
	"hash/fnv"
	"io"
	"os"
)

// Pages 0 and 1 are the meta pages. A commit flushes its other pages first, and
// then writes over the older meta page, so a power cut can tear that one alone.
const (
	// Offsets in a meta page, after its header.
	metaVersion  = 4
	metaRoot     = 16
	metaFreelist = 32
	metaPages    = 40
	metaTx       = 48
	metaChecksum = 56
	metaSize     = 64

	boltMagic   = 0xED0CDAED
	boltVersion = 2

	noPage = -1
)

// readMeta returns the meta record that bbolt uses, which is the later of those
// that are whole, and the page that is torn or noPage. Like bbolt it ignores the
// pages' headers, which the checksum does not cover.
func readMeta(file io.ReaderAt, pageSize int) (latest []byte, torn int, err error) {
	torn = noPage
	for id := range 2 {
		meta := make([]byte, metaSize)
		if _, err := file.ReadAt(meta, int64(id*pageSize+pageHeader)); err != nil {
			return nil, noPage, err
		}
		h := fnv.New64a()
		h.Write(meta[:metaChecksum])
		switch {
		case h.Sum64() != u64(meta[metaChecksum:]):
			torn = id
		case u32(meta) != boltMagic || u32(meta[metaVersion:]) != boltVersion:
			return nil, noPage, damaged("meta page %d is not of bbolt's version %d", id, boltVersion)
		case latest == nil || u64(meta[metaTx:]) > u64(latest[metaTx:]):
			latest = meta
		}
	}
	if latest == nil {
		return nil, noPage, damaged("both meta pages fail their checksums")
	}
	return latest, torn, nil
}

// mendMeta replaces a torn meta page with a copy of the whole one, and reports
// whether there was one. The caller holds the file's exclusive lock.
//
// It is not left to the next commit. That picks its page by the parity of its
// transaction ID, and in a file that began as a backup from Tx.WriteTo it may
// pick the only whole one.
func mendMeta(file *os.File, pageSize int) (bool, error) {
	meta, torn, err := readMeta(file, pageSize)
	if err != nil || torn == noPage {
		return false, err
	}
	page := make([]byte, pageSize)
	binary.NativeEndian.PutUint64(page, uint64(torn))
	binary.NativeEndian.PutUint16(page[8:], metaPage)
	copy(page[pageHeader:], meta)
	if _, err := file.WriteAt(page, int64(torn*pageSize)); err != nil {
		return false, err
	}
	return true, file.Sync()
}
