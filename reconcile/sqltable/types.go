package sqltable

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"math"
	"math/big"
	"strconv"
	"strings"
)

// A kind is what a column means, whichever database holds it.
type kind string

const (
	kindAny     kind = "any" // a column of SQLite that has no type
	kindInteger kind = "integer"
	kindFloat   kind = "float"
	kindFloat4  kind = "float4"
	kindNumeric kind = "numeric"
	kindBoolean kind = "boolean"
	kindText    kind = "text"
	kindBytes   kind = "bytes"
	kindTime    kind = "timestamp"
	kindDate    kind = "date"
	kindUUID    kind = "uuid"
	kindJSON    kind = "json"
)

// A columnType has all that decides whether two values are the same.
type columnType struct {
	kind    kind
	rounded bool // only so many digits after the point count
	digits  int
}

func (t columnType) String() string {
	switch {
	case !t.rounded:
		return string(t.kind)
	case t.kind == kindNumeric:
		return fmt.Sprintf("numeric(*,%d)", t.digits)
	}
	return fmt.Sprintf("%s(%d)", t.kind, t.digits)
}

// parseType understands the usual names of SQL types, and what String returns.
func parseType(name string) (t columnType, ok bool) {
	before, rest, hasArguments := strings.Cut(strings.ToLower(name), "(")
	arguments, after, _ := strings.Cut(rest, ")")
	switch strings.Join(strings.Fields(before+" "+after), " ") {
	case "any":
		t.kind = kindAny
	case "integer", "int", "smallint", "bigint":
		t.kind = kindInteger
	case "float", "float8", "double", "double precision":
		t.kind = kindFloat
	case "float4":
		t.kind = kindFloat4
	case "boolean", "bool":
		t.kind = kindBoolean
	case "text", "varchar", "string", "time", "interval", "inet":
		t.kind = kindText
	case "bytes", "bytea", "blob", "binary", "varbinary":
		t.kind = kindBytes
	case "date":
		t.kind = kindDate
	case "uuid":
		t.kind = kindUUID
	case "json", "jsonb":
		t.kind = kindJSON
	case "numeric", "decimal":
		t.kind = kindNumeric
		if hasArguments {
			_, scale, _ := strings.Cut(arguments, ",")
			digits, err := strconv.ParseInt(cmp.Or(strings.TrimSpace(scale), "0"), 10, 16)
			return columnType{kindNumeric, true, int(digits)}, err == nil
		}
	case "timestamp", "timestamptz", "datetime", "timestamp with time zone", "timestamp without time zone":
		t.kind = kindTime
		if hasArguments {
			digits, err := strconv.ParseUint(strings.TrimSpace(arguments), 10, 8)
			if err != nil || digits < timeDigits {
				return columnType{kindTime, true, int(digits)}, err == nil
			}
		}
	}
	return t, t.kind != ""
}

// canonical returns the one form that all the ways of writing v have in common. SQLite
// lets any column hold anything, so v may not be of the type: it then comes back as it is,
// with false.
func (t columnType) canonical(v value) (value, bool) {
	if v.null() {
		return v, true
	}
	c, ok := v, false
	switch t.kind {
	case kindAny:
		ok = v.class != classTime
	case kindText:
		c, ok = textValue(v.s), v.isString()
	case kindBytes:
		c, ok = blobValue(v.s), v.isString()
	case kindInteger:
		c, ok = canonicalInteger(v)
	case kindFloat, kindFloat4:
		c, ok = canonicalFloat(v, t.kind == kindFloat4)
	case kindNumeric:
		var d decimal
		if d, ok = parseDecimal(v.text()); t.rounded {
			d = d.round(t.digits)
		}
		c = textValue(d.String())
	case kindBoolean:
		c, ok = canonicalBoolean(v)
	case kindTime:
		c, ok = canonicalTime(v, t)
	case kindDate:
		c, ok = canonicalDate(v)
	case kindUUID:
		c, ok = canonicalUUID(v)
	case kindJSON:
		c, ok = canonicalJSON(v.text())
	}
	if !ok {
		return v, false
	}
	return c, true
}

// compare orders two canonical values. It is the only order of versions: no database is
// asked, so no collation has a say.
func (t columnType) compare(v, w value) int {
	if t.kind == kindNumeric && v.class == classText && w.class == classText {
		a, _ := parseDecimal(v.s)
		b, _ := parseDecimal(w.s)
		return a.compare(b)
	}
	if a, b := exactNumber(v, w), exactNumber(w, v); a != nil && b != nil {
		return cmp.Or(a.Cmp(b), v.compare(w))
	}
	return v.compare(w)
}

// exactNumber returns v if it is a number of another class than other, and otherwise nil.
func exactNumber(v, other value) *big.Float {
	switch {
	case v.class == other.class:
	case v.class == classInteger:
		return new(big.Float).SetInt64(v.n)
	case v.class == classFloat && !math.IsNaN(v.float()):
		return big.NewFloat(v.float())
	}
	return nil
}

func canonicalInteger(v value) (value, bool) {
	if v.class == classInteger {
		return v, true
	}
	n, err := strconv.ParseInt(v.text(), 10, 64)
	return integerValue(n), err == nil
}

func canonicalFloat(v value, single bool) (value, bool) {
	f := v.float()
	if v.class != classFloat {
		var err error
		if f, err = strconv.ParseFloat(v.text(), 64); err != nil {
			return v, false
		}
	}
	if single && !math.IsInf(f, 0) {
		if math.Abs(f) >= math.MaxFloat32+0x1p103 { // would round to infinity
			return v, false
		}
		// Of the doubles that stand for this single, 0.1 reads better than 0.10000000149011612.
		f = float64(float32(f))
		if short, _ := strconv.ParseFloat(strconv.FormatFloat(f, 'g', -1, 32), 64); float32(short) == float32(f) {
			f = short
		}
	}
	switch {
	case f == 0: // SQLite drops the sign
		f = 0
	case math.IsNaN(f):
		f = math.NaN()
	}
	return floatValue(f), true
}

func canonicalBoolean(v value) (value, bool) {
	switch strings.ToLower(v.text()) {
	case "1", "t", "true":
		return integerValue(1), true
	case "0", "f", "false":
		return integerValue(0), true
	}
	return v, false
}

func canonicalUUID(v value) (value, bool) {
	id := []byte(v.s)
	if v.class != classBlob || len(id) != 16 {
		var err error
		if id, err = hex.DecodeString(strings.ReplaceAll(v.s, "-", "")); err != nil || len(id) != 16 {
			return v, false
		}
	}
	s := hex.EncodeToString(id)
	return textValue(s[:8] + "-" + s[8:12] + "-" + s[12:16] + "-" + s[16:20] + "-" + s[20:]), true
}
