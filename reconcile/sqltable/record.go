package sqltable

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/earshot-go/earshot/reconcile"
)

// A record is a row, in the order of layout.columns. Its values are as some database
// spelled them, so that a row goes from one SQLite file to another unchanged.
type record []value

// digestSize is the size of a Row's Version. Only two states of one row can collide.
const digestSize = 12

// digest is what reconcile knows as the row's version: a hash of the canonical values of
// the columns that a scan reads.
func (l *layout) digest(r record) [digestSize]byte {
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
	return [digestSize]byte(sum[:])
}

func (r record) size() (bytes int) {
	for _, v := range r {
		bytes += 11 + len(v.s)
	}
	return bytes
}

func (l *layout) encode(key string, r record) reconcile.Row {
	digest, rest := l.digest(r), r[len(l.keys):]
	b := append(make([]byte, 0, digestSize+rest.size()), digest[:]...)
	for _, v := range rest {
		b = appendValue(b, v)
	}
	return reconcile.Row{Key: key, Version: b[:digestSize:digestSize], Value: b[digestSize:]}
}

func (l *layout) decode(r record, row reconcile.Row) error {
	if err := l.parseKey(r, row.Key); err != nil {
		return err
	}
	if err := decodeValues(r[len(l.keys):], row.Value); err != nil {
		return err
	}
	if digest := l.digest(r); !bytes.Equal(digest[:], row.Version) {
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
		if c == except || a[c.index] == b[c.index] {
			continue
		}
		v, vFits := c.typ.canonical(a[c.index])
		w, wFits := c.typ.canonical(b[c.index])
		if v != w || vFits != wFits {
			return c
		}
	}
	return nil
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
