package sqltable

import (
	"cmp"
	"encoding/hex"
	"math"
	"strconv"
	"strings"
	"unicode/utf8"
)

// An affinity is what SQLite converts a column's values to, where it can.
type affinity int

const (
	affinityNone affinity = iota // the column is not in SQLite
	affinityAny
	affinityBlob
	affinityText
	affinityInteger
	affinityReal
	affinityNumeric
)

// sqliteType returns what a declared type means. SQLite takes any name, and goes by the
// letters that it contains.
func sqliteType(declared string) (columnType, affinity) {
	upper := strings.ToUpper(declared)
	has := func(part string) bool { return strings.Contains(upper, part) }
	k, a := kindAny, affinityNumeric
	switch {
	case has("INT"):
		k, a = kindInteger, affinityInteger
	case has("CHAR") || has("CLOB") || has("TEXT"):
		k, a = kindText, affinityText
	case has("BLOB"):
		k, a = kindBytes, affinityBlob
	case has("REAL") || has("FLOA") || has("DOUB"):
		k, a = kindFloat, affinityReal
	case upper == "" || upper == "ANY":
		a = affinityAny
	}
	if typ, ok := parseType(declared); ok {
		return typ, a
	}
	return columnType{kind: k}, a
}

// keeps reports whether SQLite is sure to store v as it is.
func (a affinity) keeps(v value) bool {
	switch v.class {
	case classInteger:
		return a != affinityText && a != affinityReal
	case classFloat:
		return a == affinityReal && !math.IsNaN(v.float())
	case classText: // a database in UTF-16 replaces what is not a character
		mayBeNumber := a >= affinityInteger && strings.Trim(v.s, "0123456789+-.eE \t\n\v\f\r") == ""
		return !mayBeNumber && plainText(v.s)
	}
	return true
}

// plainText reports whether s is UTF-8 with no NUL, byte order mark, U+FFFD, U+FFFE or U+FFFF.
func plainText(s string) bool {
	if strings.IndexByte(s, 0) >= 0 || !utf8.ValidString(s) {
		return false
	}
	// The others all begin with this byte.
	return strings.IndexByte(s, 0xef) < 0 || !strings.ContainsAny(s, "\ufeff\ufffd\ufffe\uffff")
}

// spell returns the way in which this column writes a canonical value.
func (c *column) spell(v value) value {
	switch {
	case c.affinity == affinityNone || v.null():
	case v.class == classTime && c.affinity == affinityInteger:
		return integerValue(v.time().Unix())
	case v.class == classTime:
		return textValue(v.time().Format(cmp.Or(c.timeLayout, defaultTimeLayout)))
	case v.class == classFloat && math.IsNaN(v.float()): // SQLite would store NULL
		return textValue("NaN")
	case c.affinity == affinityText:
		return textValue(v.text())
	case c.affinity == affinityBlob && c.typ.kind == kindUUID:
		if id, err := hex.DecodeString(strings.ReplaceAll(v.s, "-", "")); err == nil {
			return blobValue(string(id))
		}
	case c.affinity == affinityBlob && v.class == classText:
		return blobValue(v.s)
	case c.affinity >= affinityInteger && (c.typ.kind == kindNumeric || c.typ.kind == kindJSON):
		// SQLite would make a number of the text too, but not always the nearest.
		if n, err := strconv.ParseInt(v.s, 10, 64); err == nil && c.affinity != affinityReal {
			return integerValue(n)
		}
		if f, err := strconv.ParseFloat(v.s, 64); err == nil && !math.IsNaN(f) && !math.IsInf(f, 0) {
			return floatValue(f)
		}
	}
	return v
}

// asStored returns what to give SQLite for a value. It keeps the sender's spelling, unless
// this column has a way of its own.
func (c *column) asStored(v value) value {
	if c.affinity == affinityNone {
		return v
	}
	var respell bool
	switch c.typ.kind {
	case kindTime:
		respell = v.class == classTime || c.timeLayout != "" || (v.class == classInteger && c.affinity == affinityText) ||
			(v.class == classText && c.affinity == affinityInteger)
	case kindDate:
		respell = v.class == classTime
	case kindFloat, kindFloat4:
		respell = v.class == classFloat && (c.affinity == affinityText || math.IsNaN(v.float()))
	case kindNumeric:
		respell = (v.class == classText) != (c.affinity == affinityText)
	case kindJSON:
		if _, isNumber := parseDecimal(v.s); isNumber && v.class == classText {
			return c.spell(v)
		}
	case kindUUID:
		respell = (v.class == classBlob && c.affinity == affinityText) || c.affinity == affinityBlob
	case kindText:
		respell = c.affinity == affinityBlob
	case kindBytes:
		respell = c.affinity == affinityText
	}
	if respell {
		if canonical, ok := c.typ.canonical(v); ok {
			return c.spell(canonical)
		}
	}
	return v
}

// asQueried returns the stored value that a query for v would find.
func (c *column) asQueried(v value) value {
	switch {
	case v.class == classInteger && c.affinity == affinityText:
		return textValue(v.text())
	case v.class == classText && c.typ.kind == kindTime:
		return v
	case c.typ.kind == kindInteger && v.class != classBlob, c.affinity == affinityReal,
		c.typ.kind == kindNumeric && v.class == classFloat && v.float() == math.Trunc(v.float()):
		v, _ = c.typ.canonical(v)
		return c.spell(v)
	}
	return c.asStored(v)
}
