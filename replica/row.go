package replica

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"github.com/earshot-go/earshot/replica/internal/mapwire"
)

type (
	dot     = mapwire.Dot
	version = mapwire.Version
	sum     = mapwire.Sum
)

// A row is the versions of one key that no other has superseded, oldest first.
// Without a merge function that is one version. With one, it is the latest
// delete, if any, and then the writes since that have not seen each other.
type row []version

func decodeRow(data []byte) (row, error) {
	var r mapwire.Versions
	if err := mapwire.Unmarshal(data, &r); err != nil {
		return nil, err
	}
	if len(r) == 0 {
		return nil, malformed("a row without versions")
	}
	for i, v := range r {
		if v.Dot.Seq == 0 || v.Dot.Seq == math.MaxUint64 || v.Stamp == 0 {
			return nil, malformed("a version out of range")
		}
		if i > 0 && (v.Deleted || compareVersions(r[i-1], v) >= 0) {
			return nil, malformed("versions out of order")
		}
	}
	return row(r), nil
}

// record returns nil for an empty row, which is how a Change removes it.
func (r row) record(storeKey string) []byte {
	if len(r) == 0 {
		return nil
	}
	return seal(storeKey, r.encode())
}

func (r row) encode() []byte {
	size := 4 + sealSize
	for _, v := range r {
		size += 32 + len(v.Value)
	}
	return mapwire.Marshal(make([]byte, 0, size), (*mapwire.Versions)(&r))
}

// compareVersions is the order in which the last writer wins.
func compareVersions(a, b version) int {
	return cmp.Or(cmp.Compare(a.Stamp, b.Stamp), cmp.Compare(a.Dot.Writer, b.Dot.Writer), cmp.Compare(a.Dot.Seq, b.Dot.Seq))
}

func (r row) holds(d dot) bool {
	return slices.ContainsFunc(r, func(v version) bool { return v.Dot == d })
}

func (r row) dots() []dot {
	dots := make([]dot, len(r))
	for i, v := range r {
		dots[i] = v.Dot
	}
	return dots
}

func sameDot(a, b version) bool { return a.Dot == b.Dot }

// live returns the versions that have a value.
func (r row) live() row {
	if r.deletedAt() != 0 {
		return r[1:]
	}
	return r
}

// deletedAt returns the stamp of the row's tombstone, or 0.
func (r row) deletedAt() uint64 {
	if len(r) > 0 && r[0].Deleted {
		return r[0].Stamp
	}
	return 0
}

// settle sorts versions in place and drops those that have lost.
func (r row) settle(merges bool) row {
	slices.SortFunc(r, compareVersions)
	for i, v := range slices.Backward(r) {
		if v.Deleted || !merges {
			return r[i:]
		}
	}
	return r
}

// hash leaves the values out: a dot stands for one value for ever.
func (r row) hash(key string) sum {
	b := make([]byte, 0, 256)
	b = binary.BigEndian.AppendUint16(b, uint16(len(key)))
	b = append(b, key...)
	for _, v := range r {
		b = binary.BigEndian.AppendUint64(b, v.Dot.Writer)
		b = binary.BigEndian.AppendUint64(b, v.Dot.Seq)
	}
	return hash(b)
}

// value returns a copy of the row's value. Every replica merges the same
// versions in the same order, so they agree whatever the function does.
func (r row) value(key string, merge MergeFunc) (value []byte, err error) {
	live := r.live()
	if len(live) == 0 {
		return nil, ErrNotFound
	}
	if merge == nil {
		live = live[len(live)-1:]
	}
	defer func() {
		if p := recover(); p != nil {
			value, err = nil, fmt.Errorf("the merge function panicked on key %q: %v", key, p)
		}
	}()
	value = append([]byte{}, live[0].Value...)
	for _, v := range live[1:] {
		value = merge(key, value, bytes.Clone(v.Value))
	}
	return value, nil
}

func hash(b []byte) sum {
	full := sha256.Sum256(b)
	return sum(full[:len(sum{})])
}

// xor adds a hash to a fingerprint, or takes it out again.
func xor(a, b sum) sum {
	order := binary.NativeEndian
	order.PutUint64(a[:8], order.Uint64(a[:8])^order.Uint64(b[:8]))
	order.PutUint64(a[8:], order.Uint64(a[8:])^order.Uint64(b[8:]))
	return a
}
