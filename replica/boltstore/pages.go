package boltstore

import (
	"bytes"
	"encoding/binary"
	"math"
	"os"
)

// bbolt trusts its file. Given a bad page it may loop, overflow the stack, or
// fault on a goroutine of its own, Tx.Check included, and none of those can be
// recovered from. So the tree is first walked here, with plain bounded reads.
// This is version 2 of bbolt's layout, in the machine's own byte order.
const (
	pageHeader   = 16 // ID (8), flags (2), count (2), overflow pages (4)
	elementSize  = 16
	bucketHeader = 16 // root page (8), sequence (8)

	branchPage   = 0x01
	leafPage     = 0x02
	metaPage     = 0x04
	freelistPage = 0x10
	bucketFlag   = 0x01

	maxDepth = 64
)

func u16(b []byte) uint64 { return uint64(binary.NativeEndian.Uint16(b)) }
func u32(b []byte) uint64 { return uint64(binary.NativeEndian.Uint32(b)) }
func u64(b []byte) uint64 { return binary.NativeEndian.Uint64(b) }

type pageWalk struct {
	file *os.File
	size uint64 // of a page
	used []bool // by page
}

// checkPages verifies that every page is in the tree or is free, but not both,
// and that the tree's keys are in order and lie within their pages.
func checkPages(file *os.File, pageSize int) error {
	w := &pageWalk{file: file, size: uint64(pageSize)}
	meta, _, err := readMeta(file, pageSize)
	if err != nil {
		return err
	}
	info, err := file.Stat()
	if err != nil {
		return err
	}
	pages := u64(meta[metaPages:])
	if pages > uint64(info.Size())/w.size {
		return damaged("it is cut short, at %d bytes of %d", info.Size(), pages*w.size)
	}
	w.used = make([]bool, pages)
	if err := w.claim(0, 2); err != nil {
		return err
	}
	if err := w.tree(u64(meta[metaRoot:]), nil, nil, 0); err != nil {
		return err
	}
	if u64(meta[metaFreelist:]) == math.MaxUint64 {
		return nil // the free pages are not listed
	}
	if err := w.freelist(u64(meta[metaFreelist:])); err != nil {
		return err
	}
	for id, used := range w.used {
		if !used {
			return damaged("page %d is lost", id)
		}
	}
	return nil
}

func (w *pageWalk) claim(id, count uint64) error {
	if pages := uint64(len(w.used)); id >= pages || count > pages-id {
		return damaged("page %d is beyond the end", id)
	}
	for i := id; i < id+count; i++ {
		if w.used[i] {
			return damaged("page %d is used twice", i)
		}
		w.used[i] = true
	}
	return nil
}

// read claims and returns a page, with those that it overflows into.
func (w *pageWalk) read(id uint64) ([]byte, error) {
	if err := w.claim(id, 1); err != nil {
		return nil, err
	}
	page := make([]byte, w.size)
	if _, err := w.file.ReadAt(page, int64(id*w.size)); err != nil {
		return nil, err
	}
	if u64(page) != id {
		return nil, damaged("page %d has been overwritten", id)
	}
	overflow := u32(page[12:])
	if overflow == 0 {
		return page, nil
	}
	if err := w.claim(id+1, overflow); err != nil {
		return nil, err
	}
	page = make([]byte, (1+overflow)*w.size)
	_, err := w.file.ReadAt(page, int64(id*w.size))
	return page, err
}

// tree walks the pages under one, whose keys lie from low up to high.
func (w *pageWalk) tree(id uint64, low, high []byte, depth int) error {
	page, err := w.read(id)
	if err != nil {
		return err
	}
	return w.node(id, page, low, high, depth)
}

// An element is a key, and a child page or a value.
type element struct {
	key, value []byte
	child      uint64
	bucket     bool
}

func (w *pageWalk) node(id uint64, page, low, high []byte, depth int) error {
	elements, ok := parse(page)
	if !ok || depth > maxDepth {
		return damaged("page %d is not part of a tree", id)
	}
	for i, e := range elements {
		next := high
		if i+1 < len(elements) {
			next = elements[i+1].key
		}
		var err error
		switch {
		case i == 0 && low != nil && !bytes.Equal(e.key, low), next != nil && bytes.Compare(e.key, next) >= 0:
			err = damaged("the keys of page %d are out of order", id)
		case u16(page[8:]) == branchPage:
			err = w.tree(e.child, e.key, next, depth+1)
		case !e.bucket:
		case len(e.value) < bucketHeader:
			err = damaged("page %d has half a bucket", id)
		case u64(e.value) != 0:
			err = w.tree(u64(e.value), nil, nil, depth+1)
		default: // a small bucket holds its one page in its value
			err = w.node(id, e.value[bucketHeader:], nil, nil, depth+1)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// parse returns the elements of a branch or a leaf.
func parse(page []byte) ([]element, bool) {
	if len(page) < pageHeader {
		return nil, false
	}
	flags, count := u16(page[8:]), u16(page[10:])
	if flags != leafPage && (flags != branchPage || count == 0) || pageHeader+count*elementSize > uint64(len(page)) {
		return nil, false
	}
	elements := make([]element, count)
	for i := range elements {
		e, at := &elements[i], page[pageHeader+i*elementSize:]
		var offset, keySize, valueSize uint64
		if flags == branchPage {
			offset, keySize, e.child = u32(at), u32(at[4:]), u64(at[8:])
		} else {
			e.bucket, offset, keySize, valueSize = u32(at)&bucketFlag != 0, u32(at[4:]), u32(at[8:]), u32(at[12:])
		}
		if keySize == 0 || offset+keySize+valueSize > uint64(len(at)) {
			return nil, false
		}
		e.key, e.value = at[offset:][:keySize], at[offset+keySize:][:valueSize]
	}
	return elements, true
}

func (w *pageWalk) freelist(id uint64) error {
	page, err := w.read(id)
	if err != nil {
		return err
	}
	count, ids := u16(page[10:]), page[pageHeader:]
	if count == math.MaxUint16 { // a long list starts with its length
		count, ids = u64(ids), ids[8:]
	}
	if u16(page[8:]) != freelistPage || count > uint64(len(ids))/8 {
		return damaged("page %d is not a list of free pages", id)
	}
	for i := range count {
		if err := w.claim(u64(ids[8*i:]), 1); err != nil {
			return err
		}
	}
	return nil
}
