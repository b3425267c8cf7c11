package sqltable

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// A key is the key columns in the order of their names, joined by commas, so that it reads
// well in an error. A comma or backslash in a value has a backslash before it.
//
// A value is written in its canonical form if the database would find the row by that.
// SQLite tells apart two spellings of one UUID or time, so any but the column's own is
// written as it is, after a backslash and the letter of its class.
const classLetters = "Nifsb"

var (
	errKeyFormat = errors.New("the key is not in this table's format")
	errNullKey   = errors.New("a row has NULL in its key, so it cannot be told from others")
)

// key returns the key of a record.
func (l *layout) key(r record) string {
	var space [64]byte
	return string(l.appendKey(space[:0], r))
}

func (l *layout) appendKey(b []byte, r record) []byte {
	for i, c := range l.keys {
		if i > 0 {
			b = append(b, ',')
		}
		v, ok := c.typ.canonical(r[i])
		if !ok || v.null() || c.typ.kind == kindAny || c.affinity != affinityNone && c.spell(v) != r[i] {
			if v = r[i]; v.class == classTime {
				v = textValue(v.text())
			}
			b = append(b, '\\', classLetters[v.class])
		}
		if v.class == classInteger {
			b = strconv.AppendInt(b, v.n, 10)
			continue
		}
		for _, char := range []byte(v.text()) {
			if char == ',' || char == '\\' {
				b = append(b, '\\')
			}
			b = append(b, char)
		}
	}
	return b
}

// parseKey fills in the key columns of r, as this database holds them.
func (l *layout) parseKey(r record, key string) error {
	rest := key
	var verbatim *column
	for i, c := range l.keys {
		letter := -1
		if len(rest) > 1 && rest[0] == '\\' {
			if letter = strings.IndexByte(classLetters, rest[1]); letter >= 0 {
				rest, verbatim = rest[2:], c
			}
		}
		var field string
		field, rest = cutField(rest)
		switch class(letter) {
		case classNull:
			return errNullKey
		case classInteger:
			n, _ := strconv.ParseInt(field, 10, 64)
			r[i] = integerValue(n)
		case classFloat:
			f, _ := strconv.ParseFloat(field, 64)
			r[i] = floatValue(f)
		case classText:
			r[i] = textValue(field)
		case classBlob:
			r[i] = blobValue(field)
		default:
			v, _ := c.typ.canonical(textValue(field))
			r[i] = c.spell(v)
		}
	}
	// This one check refuses bad numbers, bad escapes and the wrong number of fields.
	var space [64]byte
	switch own := l.appendKey(space[:0], r); {
	case string(own) == key:
		return nil
	case verbatim != nil:
		return fmt.Errorf("the sender spells key column %q in a way that this database would change: it needs the key %q; "+
			"see Config.TimeLayout for times", verbatim.name, string(own))
	}
	return errKeyFormat
}

// cutField returns what comes before the first bare comma, unescaped, and what follows it.
func cutField(s string) (field, rest string) {
	if !strings.Contains(s, `\`) {
		field, rest, _ = strings.Cut(s, ",")
		return field, rest
	}
	var b []byte
	for i := 0; i < len(s); i++ {
		if s[i] == ',' {
			return string(b), s[i+1:]
		}
		if s[i] == '\\' && i+1 < len(s) {
			i++
		}
		b = append(b, s[i])
	}
	return string(b), ""
}
