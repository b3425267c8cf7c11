package sqltable

import (
	"math/big"
	"testing"
	"time"
)

func TestCanonicalForms(t *testing.T) {
	// The spellings in a group mean the same, and those in different groups do not.
	for name, groups := range map[string][][]string{
		"timestamp": {
			{
				"2024-01-02 03:04:00", "2024-01-02T03:04Z", "2024-01-02 08:34:00.0000009+05:30", "2024-01-01 22:04:00-05",
				"2024-01-02 04:04:00 +0100 CET m=+0.01", "2024-01-02 03:04:00 UTC",
			},
			{"2024-01-02 03:04:00.000001"},
			{"2024-01-02", "2024-01-02 00:00"},
		},
		"timestamp(3) with time zone": {{"2024-01-02 03:04:05.123", "2024-01-02 03:04:05.1239"}, {"2024-01-02 03:04:05.124"}},
		"numeric":                     {{"1.50", "+15e-1", "001.5"}, {"15"}, {"-1.5"}, {"0", "-0.00", "0e9"}, {"1e99999"}},
		"DECIMAL(9, 1)":               {{"9.95", "10", "10.04"}, {"0.04", "0", "-0.004"}, {"0.05", "0.1"}, {"-0.05"}},
		"json": {
			{`{"a":1,"b":[]}`, ` { "b": [ ], "a": 2, "\u0061": 1.0 } `}, {`{"a":"1","b":[]}`}, {`[1,2]`}, {`[12]`}, {`[[1],2]`}, {`[[1,2]]`},
			{`9007199254740993`}, {`9007199254740992`}, {`null`}, {`"null"`},
		},
		"uuid": {{"A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11", "a0eebc999c0b4ef8bb6d6bb9bd380a11"}},
	} {
		typ, _ := parseType(name)
		groupOf := map[value]int{}
		for i, group := range groups {
			for _, s := range group {
				v, ok := typ.canonical(textValue(s))
				if other, seen := groupOf[v]; !ok || seen && other != i {
					t.Errorf("%s: %q gives %v, %v", name, s, v, ok)
				}
				groupOf[v] = i
			}
		}
		if len(groupOf) != len(groups) {
			t.Errorf("%s: got %d meanings, want %d", name, len(groupOf), len(groups))
		}
		if again, _ := parseType(typ.String()); again != typ {
			t.Errorf("%q, as a schema names it, is not understood by Config.Types", typ)
		}
	}
}

func TestValuesThatAreNotOfTheType(t *testing.T) {
	for k, texts := range map[kind][]string{
		kindTime:    {"", "now", "2024-13-01", "2024-01-02 03:04:05 EST", "2024-01-02 03:04:05 CET CET", "0000-01-01"},
		kindDate:    {"2024-01-02 00:00:01"},
		kindNumeric: {"", ".", "1.2.3", "1x2", "--1", "1e", "1e99999999"},
		kindJSON:    {"", "{", "1 2", "\"\xff\""},
		kindFloat4:  {"1e39"},
		kindUUID:    {"a0eebc99"},
	} {
		for _, s := range texts {
			if v, ok := (columnType{kind: k}).canonical(textValue(s)); ok || v != textValue(s) {
				t.Errorf("%s: %q gives %v, %v", k, s, v, ok)
			}
		}
	}
	if _, ok := (columnType{kind: kindTime}).canonical(integerValue(time.Date(2024, 1, 1, 0, 0, 0, 0, time.UTC).UnixMilli())); ok {
		t.Error("milliseconds were taken for seconds")
	}
}

func TestAColumnWithNoTypeIsOrderedAsSQLiteDoes(t *testing.T) {
	ascending := []value{{}, floatValue(-1.5), integerValue(1), floatValue(1 << 53), integerValue(1<<53 + 1), textValue("0"), blobValue("")}
	for i, v := range ascending {
		for _, w := range ascending[i+1:] {
			if typ := (columnType{kind: kindAny}); typ.compare(v, w) >= 0 || typ.compare(w, v) <= 0 {
				t.Errorf("%v is not less than %v", v, w)
			}
		}
	}
}

func FuzzDecimal(f *testing.F) {
	f.Add("-99.995", "1e-3", uint8(2))
	f.Add("0.5", "1e60", uint8(0))
	f.Fuzz(func(t *testing.T, a, b string, scale uint8) {
		exact := func(s string) *big.Rat {
			r, ok := new(big.Rat).SetString(s)
			if !ok {
				t.Fatalf("%q is not a number", s)
			}
			return r
		}
		d, ok := parseDecimal(a)
		e, alsoOK := parseDecimal(b)
		if !ok || !alsoOK || max(d.point, -d.point, e.point, -e.point) > 1000 {
			return
		}
		x, y := exact(a), exact(b)
		if exact(d.String()).Cmp(x) != 0 || d.compare(e) != x.Cmp(y) {
			t.Errorf("%q became %v, and compares to %q as %d", a, d, b, d.compare(e))
		}
		if got, want := d.round(int(scale)), x.FloatString(int(scale)); exact(got.String()).Cmp(exact(want)) != 0 {
			t.Errorf("%q rounds to %v, want %s", a, got, want)
		}
	})
}
