package sqltable

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

// postgresType returns what a type means. One that has no kind, such as an array or an
// enum, is copied as its text.
func postgresType(declared string) columnType {
	if declared == "real" {
		return columnType{kind: kindFloat4}
	}
	if typ, ok := parseType(declared); ok && typ.kind != kindAny {
		return typ
	}
	return columnType{kind: kindText}
}

// canStandFor reports whether a column of PostgreSQL can be treated as another type: one
// with fewer digits, or text where it is bytea.
func canStandFor(c *column, typ columnType, key bool) bool {
	fewerDigits := typ.kind == c.typ.kind && typ.rounded && (!c.typ.rounded || typ.digits < c.typ.digits) ||
		typ.kind == kindFloat4 && c.typ.kind == kindFloat
	return fewerDigits && !key || typ.kind == kindText && c.typ.kind == kindBytes
}

func (postgres) selects(c *column) string {
	if c.cast == "inet" { // its cast to text adds a netmask
		return "abbrev(" + c.ref() + ")"
	}
	switch c.stored {
	case kindText, kindNumeric, kindUUID, kindJSON:
		return c.ref() + "::text"
	}
	return c.ref()
}

func (postgres) read(c *column, src any) (value, error) {
	if t, ok := src.(time.Time); ok && !inRange(t.Unix()) {
		t = t.UTC()
		year, era := t.Year(), ""
		if year < 1 {
			year, era = 1-year, " BC"
		}
		return textValue(fmt.Sprintf("%04d%s+00%s", year, t.Format("-01-02 15:04:05.999999"), era)), nil
	}
	v, err := fromDriver(src)
	switch {
	case v.class == classBlob && c.typ.kind != kindBytes:
		v.class = classText
	case c.stored == kindDate || c.stored == kindFloat4:
		v, _ = c.typ.canonical(v)
	}
	return v, err
}

// postgresText returns the text from which PostgreSQL makes a value that is not NULL.
func postgresText(c *column, v value) (string, error) {
	if err := postgresAccepts(c, v); err != nil {
		return "", err
	}
	switch {
	case c.stored == kindBytes:
		return `\x` + hex.EncodeToString([]byte(v.s)), nil
	case c.typ.kind == kindJSON, c.typ.kind == kindNumeric && !c.typ.rounded: // json and numeric keep their spelling
		return v.text(), nil
	}
	canonical, ok := c.typ.canonical(v)
	if ok && c.typ.kind == kindTime {
		return canonical.time().Format("2006-01-02 15:04:05.999999+00"), nil
	}
	return canonical.text(), nil
}

// postgresAccepts lets any clean text through, since PostgreSQL reads more than this
// package does, such as a time of "infinity".
func postgresAccepts(c *column, v value) error {
	if v.class != classText && c.typ.kind != kindJSON {
		if _, ok := c.typ.canonical(v); !ok {
			return fmt.Errorf("column %q was sent %v, which is not of type %v", c.name, v, c.typ)
		}
	}
	binary := c.stored == kindBytes || c.stored == kindUUID && v.class == classBlob
	if !binary && (strings.IndexByte(v.s, 0) >= 0 || !utf8.ValidString(v.s)) {
		return fmt.Errorf("column %q was sent text with NUL or invalid UTF-8, which PostgreSQL holds only in bytea", c.name)
	}
	return nil
}

func (postgres) accepts(l *layout, r record) error {
	for i, v := range r {
		if err := postgresAccepts(l.columns[i], v); err != nil {
			return err
		}
	}
	return nil
}

func (postgres) exact(c *column, v value) bool {
	switch c.stored {
	case kindText: // varchar drops spaces that do not fit
		return v.null() || c.cast == "text" || c.cast == "character varying" && !strings.HasSuffix(v.s, " ")
	case kindNumeric, kindJSON:
		return v.null()
	}
	_, ok := c.typ.canonical(v)
	return ok
}

// postgresArrays returns the text of an array for each column.
func postgresArrays(columns []*column, rows []record) ([]any, error) {
	escape := strings.NewReplacer(`\`, `\\`, `"`, `\"`)
	args := make([]any, len(columns))
	var b []byte
	for i, c := range columns {
		size := 2
		for _, r := range rows {
			size += 12 + len(r[c.index].s)
		}
		b = append(slices.Grow(b[:0], size), '{')
		for j, r := range rows {
			if j > 0 {
				b = append(b, ',')
			}
			if r[c.index].null() {
				b = append(b, "NULL"...)
				continue
			}
			if v := r[c.index]; v.class == classInteger && c.typ.kind == kindInteger {
				b = strconv.AppendInt(b, v.n, 10)
				continue
			}
			text, err := postgresText(c, r[c.index])
			if err != nil {
				return nil, err
			}
			if strings.IndexByte(text, '"') >= 0 || strings.IndexByte(text, '\\') >= 0 {
				text = escape.Replace(text)
			}
			b = append(append(append(b, '"'), text...), '"')
		}
		args[i] = string(append(b, '}'))
	}
	return args, nil
}
