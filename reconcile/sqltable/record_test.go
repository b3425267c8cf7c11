package sqltable

import (
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"testing"
)

// The tests that need a database are in the module integration/databases.

// testLayout has a key of three columns, and a column of every kind.
func testLayout(tb testing.TB, inSQLite bool) *layout {
	cat := &catalog{table: "t"}
	for i, declared := range []string{
		"integer", "text", "timestamp", "bigint", "blob", "boolean", "date", "decimal(5,2)", "double", "float4", "json", "uuid",
	} {
		c := &column{name: string(rune('a' + i))}
		if c.typ, c.affinity = sqliteType(declared); !inSQLite {
			c.affinity, c.stored = affinityNone, c.typ.kind
		}
		if cat.columns = append(cat.columns, c); i < 3 {
			cat.addIndexed(i == 0, i, "")
		}
	}
	l, err := newLayout(cat, Config{Key: []string{"c", "a", "b"}, Version: "d"})
	if err != nil {
		tb.Fatal(err)
	}
	return l
}

var testRecord = record{
	integerValue(-7), textValue(`x,\`), textValue("2024-01-02 03:04:05.5+00:00"), integerValue(300), blobValue("\x00"), integerValue(1),
	textValue("2024-01-02"), floatValue(1.5), {}, floatValue(0.1), textValue(`{"b": [true], "a": 1e2}`), textValue("odd"),
}

// Copies of neighbouring releases exchange these bytes. To change them is to change the format line.
func TestRowFormat(t *testing.T) {
	l := testLayout(t, true)
	row := l.encode(l.key(testRecord), testRecord)
	const want = `-7,x\,\\,2024-01-02T03:04:05.5Z 012c8402029ab138266542755a24 01d8040401000102030a323032342d30312d3032023ff800000000000000023fb999999999999a03177b2262223a205b747275655d2c202261223a203165327d03036f6464`
	if got := fmt.Sprintf("%s %x %x", row.Key, row.Version, row.Value); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	r := make(record, len(l.columns))
	if err := l.decode(r, row); err != nil || !slices.Equal(r, testRecord) {
		t.Errorf("decoded %v, %v", r, err)
	}
}

func FuzzRow(f *testing.F) {
	layouts := []*layout{testLayout(f, true), testLayout(f, false)}
	row := layouts[0].encode(layouts[0].key(testRecord), testRecord)
	f.Add(row.Key, row.Value)
	f.Add(`\f1.5,\bx,\s2024-01-02`, make([]byte, 9))
	f.Add(`\N,,`, []byte{3, 0xff, 0xff, 0xff, 0xff, 0x0f})
	f.Fuzz(func(t *testing.T, key string, bytes []byte) {
		for _, l := range layouts {
			r := make(record, len(l.columns))
			if l.parseKey(r, key) != nil || decodeValues(r[len(l.keys):], bytes) != nil {
				continue
			}
			again := make(record, len(r))
			if _, err := l.versionOf(r); err == nil && (l.decode(again, l.encode(key, r)) != nil || !slices.Equal(r, again)) {
				t.Errorf("%v came back as %v", r, again)
			}
			for i, c := range l.columns {
				v, ok := c.typ.canonical(r[i])
				if w, _ := c.typ.canonical(c.asStored(r[i])); ok && w != v {
					t.Errorf("%v: storing %v changes %v to %v", c.typ, r[i], v, w)
				}
			}
			if _, err := postgresArrays(l.columns, []record{r}); (err == nil) != (postgres{}.accepts(l, r) == nil) {
				t.Errorf("%v: accepts disagrees with %v", r, err)
			}
		}
	})
}

func TestMisuseIsAnError(t *testing.T) {
	if _, err := New(t.Context(), nil, Config{}); err == nil {
		t.Error("New took a nil database")
	}
	if _, err := New(t.Context(), new(sql.DB), Config{}); err == nil {
		t.Error("New took an empty Config")
	}
	for _, table := range []*Table{nil, {}} {
		_, getErr := table.Get(t.Context(), nil)
		_, keyErr := table.Key()
		_, purgeErr := table.Purge(t.Context())
		for _, err := range []error{getErr, keyErr, purgeErr, table.Scan(t.Context(), nil), table.Merge(t.Context(), nil)} {
			if !errors.Is(err, errNotMade) || table.Schema() != "" {
				t.Errorf("got %v", err)
			}
		}
	}
}
