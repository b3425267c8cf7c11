package sqltable

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

// A class says how a value is held. The numbers are part of the row format.
type class byte

const (
	classNull class = iota
	classInteger
	classFloat
	classText
	classBlob
	classTime // from a database that has a type for times
)

// A value is one cell of a row. Equal values are ==.
type value struct {
	class class
	n     int64  // an integer, the bits of a float, or microseconds since 1970
	s     string // text or a blob
}

func integerValue(n int64) value  { return value{class: classInteger, n: n} }
func floatValue(f float64) value  { return value{class: classFloat, n: int64(math.Float64bits(f))} }
func textValue(s string) value    { return value{class: classText, s: s} }
func blobValue(s string) value    { return value{class: classBlob, s: s} }
func timeValue(t time.Time) value { return value{class: classTime, n: t.UnixMicro()} }

func (v value) null() bool      { return v.class == classNull }
func (v value) isString() bool  { return v.class == classText || v.class == classBlob }
func (v value) float() float64  { return math.Float64frombits(uint64(v.n)) }
func (v value) time() time.Time { return time.UnixMicro(v.n).UTC() }

// fromDriver converts one of the types of driver.Value.
func fromDriver(src any) (value, error) {
	switch src := src.(type) {
	case nil:
		return value{}, nil
	case int64:
		return integerValue(src), nil
	case float64:
		return floatValue(src), nil
	case bool:
		if src {
			return integerValue(1), nil
		}
		return integerValue(0), nil
	case string:
		return textValue(src), nil
	case []byte:
		return blobValue(string(src)), nil
	case time.Time:
		return timeValue(src), nil
	}
	return value{}, fmt.Errorf("a value of type %T is not supported", src)
}

// text returns the value as it would be written without quotes.
func (v value) text() string {
	switch v.class {
	case classInteger:
		return strconv.FormatInt(v.n, 10)
	case classFloat:
		return strconv.FormatFloat(v.float(), 'g', -1, 64)
	case classTime:
		return v.time().Format(time.RFC3339Nano)
	}
	return v.s
}

// String describes the value for an error message.
func (v value) String() string {
	const longest = 60
	switch {
	case v.null():
		return "NULL"
	case v.class == classBlob:
		return fmt.Sprintf("a blob of %d bytes", len(v.s))
	case len(v.s) > longest:
		return strconv.Quote(v.s[:longest]) + "..."
	case v.class == classText:
		return strconv.Quote(v.s)
	}
	return v.text()
}

// compare orders values by class, with NULL first, and then by number or byte by byte.
func (v value) compare(w value) int {
	switch {
	case v.class != w.class:
		return cmp.Compare(v.class, w.class)
	case v.class == classFloat:
		return cmp.Or(cmp.Compare(v.float(), w.float()), cmp.Compare(v.n, w.n))
	}
	return cmp.Or(cmp.Compare(v.n, w.n), strings.Compare(v.s, w.s))
}

func appendValue(b []byte, v value) []byte {
	b = append(b, byte(v.class))
	switch v.class {
	case classInteger, classTime:
		b = binary.AppendVarint(b, v.n)
	case classFloat:
		b = binary.BigEndian.AppendUint64(b, uint64(v.n))
	case classText, classBlob:
		b = append(binary.AppendUvarint(b, uint64(len(v.s))), v.s...)
	}
	return b
}

var errMalformed = errors.New("the row is not in this table's format")

// decodeValues fills values from b, which must hold exactly that many.
func decodeValues(values []value, b []byte) error {
	all := string(b) // one allocation for all of the row's strings
	for i := range values {
		if len(b) == 0 {
			return errMalformed
		}
		v, size := value{class: class(b[0])}, 0
		b = b[1:]
		switch v.class {
		case classNull:
		case classInteger, classTime:
			if v.n, size = binary.Varint(b); size <= 0 {
				return errMalformed
			}
		case classFloat:
			if size = 8; len(b) < size {
				return errMalformed
			}
			v.n = int64(binary.BigEndian.Uint64(b))
		case classText, classBlob:
			length, head := binary.Uvarint(b)
			if head <= 0 || length > uint64(len(b)-head) {
				return errMalformed
			}
			size = head + int(length)
			v.s = all[len(all)-len(b):][head:size]
		default:
			return errMalformed
		}
		values[i], b = v, b[size:]
	}
	if len(b) > 0 {
		return errMalformed
	}
	return nil
}
