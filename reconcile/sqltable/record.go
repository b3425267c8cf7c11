package sqltable

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"math/bits"
	"time"

	"github.com/earshot-go/earshot/reconcile"
)

// A record is a row, in the order of layout.columns. Its values are as some database
// spelled them, so that a row goes from one SQLite file to another unchanged.
type record []value

const (
	// digestSize is the size of the hash in a Row's Version. Only two states of one row can collide.
	digestSize = 12
	// mostHint is the most bytes that go before it.
	mostHint = 32
)

// appendVersion appends what reconcile knows as the row's version. That begins with a hint of
// the version column, since a Syncer first sends the row whose Version is longer or greater.
// It ends with a hash of the canonical values of the columns that a scan reads.
func (l *layout) appendVersion(version []byte, r record) []byte {
	switch v, _ := l.version.typ.canonical(r[l.version.index]); v.class {
	case classInteger, classTime:
		n := uint64(max(v.n, 0))
		for size := (bits.Len64(n) + 7) / 8; size > 0; size-- {
			version = append(version, byte(n>>(8*size-8)))
		}
	case classText, classBlob:
		version = append(version, v.s[:min(len(v.s), mostHint)]...)
	}
	var space [512]byte
	b := space[:0]
	for _, c := range l.scanned[len(l.keys):] {
		v, ok := c.typ.canonical(r[c.index])
		if !ok {
			b = append(b, 0xff)
		}
		b = appendValue(b, v)
	}
	sum := sha256.Sum256(b)
	return append(version, sum[:digestSize]...)
}

func (r record) size() (bytes int) {
	for _, v := range r {
		bytes += 11 + len(v.s)
	}
	return bytes
}

func (l *layout) encode(key string, r record) reconcile.Row {
	rest := r[len(l.keys):]
	b := l.appendVersion(make([]byte, 0, 8+digestSize+rest.size()), r)
	end := len(b)
	for _, v := range rest {
		b = appendValue(b, v)
	}
	return reconcile.Row{Key: key, Version: b[:end:end], Value: b[end:]}
}

func (l *layout) decode(r record, row reconcile.Row) error {
	if err := l.parseKey(r, row.Key); err != nil {
		return err
	}
	if err := decodeValues(r[len(l.keys):], row.Value); err != nil {
		return err
	}
	var space [mostHint + digestSize]byte
	if !bytes.Equal(l.appendVersion(space[:0], r), row.Version) {
		return errMalformed
	}
	_, err := l.versionOf(r)
	return err
}

func (l *layout) versionOf(r record) (value, error) {
	v, ok := l.version.typ.canonical(r[l.version.index])
	if !ok {
		return v, fmt.Errorf("version column %q holds %v, which is not of type %v; see Config.Types", l.version.name, v, l.version.typ)
	}
	return v, nil
}

// compareVersions orders two states of a row by their version column.
func (l *layout) compareVersions(a, b record) (int, error) {
	v, err := l.versionOf(a)
	if err != nil {
		return 0, err
	}
	w, err := l.versionOf(b)
	return l.version.typ.compare(v, w), err
}

// breakTie orders two states of a row that have the same version: a tombstone is the
// greater, and otherwise the first column that differs decides.
func (l *layout) breakTie(a, b record) int {
	if dead := l.tombstone(a); dead != l.tombstone(b) {
		return sign(dead)
	}
	c := l.firstDifference(a, b, nil)
	if c == nil {
		return 0
	}
	v, vFits := c.typ.canonical(a[c.index])
	w, wFits := c.typ.canonical(b[c.index])
	switch {
	case vFits != wFits:
		return sign(wFits)
	case !vFits:
		return v.compare(w)
	}
	return c.typ.compare(v, w)
}

func sign(greater bool) int {
	if greater {
		return 1
	}
	return -1
}

// firstDifference returns the first column, but for one, in which a and b mean different things.
func (l *layout) firstDifference(a, b record, except *column) *column {
	for _, c := range l.columns[len(l.keys):] {
		if c != except && !c.same(a[c.index], b[c.index]) {
			return c
		}
	}
	return nil
}

// same reports whether two values mean the same in this column.
func (c *column) same(a, b value) bool {
	if a == b {
		return true
	}
	v, vFits := c.typ.canonical(a)
	w, wFits := c.typ.canonical(b)
	return v == w && vFits == wFits
}

func (l *layout) tombstone(r record) bool {
	if l.deleted == nil {
		return false
	}
	// Programs without NULLs mark a living row with 0, or with Go's zero time.
	v, ok := l.deleted.typ.canonical(r[l.deleted.index])
	return ok && !v.null() && v.n != 0 && v != timeValue(time.Time{})
}

// expired reports whether r is a tombstone that has outlived Config.TombstoneTTL.
func (l *layout) expired(r record, now time.Time) bool {
	if l.ttl == 0 || !l.tombstone(r) {
		return false
	}
	v, ok := l.deletedAt.typ.canonical(r[l.deletedAt.index])
	return ok && !v.null() && now.Sub(v.time()) > l.ttl
}
