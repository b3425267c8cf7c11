package wire

import (
	"bytes"
	"errors"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/vmihailenco/msgpack/v5"
)

// refuse checks that the bytes are malformed, and cost next to nothing to find so.
func refuse(t *testing.T, what string, b []byte, cause string) {
	t.Helper()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f, err := Decode(b)
	runtime.ReadMemStats(&after)
	if f != nil || !errors.Is(err, ErrMalformed) || !strings.Contains(err.Error(), cause) {
		t.Errorf("%s: got %T, %v; want a malformed frame, with %q", what, f, err, cause)
	}
	if spent := after.TotalAlloc - before.TotalAlloc; spent > 64<<10 {
		t.Errorf("%s: refusing it took %d bytes", what, spent)
	}
}

// The msgpack library would allocate what these declare, and so end the process.
func TestHugeDeclaredLengthsAreRefused(t *testing.T) {
	for name, code := range map[string]byte{"binary": 0xc6, "string": 0xdb, "array": 0xdd, "map": 0xdf} {
		huge := msgpack.RawMessage{code, 0xff, 0xff, 0xff, 0xff}
		refuse(t, "a bare "+name, huge, "declared length")
		for _, f := range allFrames() {
			// The last place is that of a field which is skipped.
			fields := append(parts(t, Append(nil, filled(f))), nil)
			for i := range fields {
				refuse(t, "a huge "+name+" in a "+nameOf(f), join(t, append(fields[:i:i], huge)), "declared length")
			}
		}
	}
}

// The library's pooled decoder grows its buffer with each of these.
func TestBadStringsDoNotAddUp(t *testing.T) {
	for range 100 {
		refuse(t, "a string of 2 GiB", []byte{0x92, byte(kindFetch), 0xdb, 0x7f, 0xff, 0xff, 0xff}, "declared length")
	}
}

func TestDeepNestingIsRefused(t *testing.T) {
	// Here the nest is a field that the frame does not have, and so is skipped.
	nest := func(level []byte, depth int) []byte {
		return slices.Concat([]byte{0x93, byte(kindCancel), 1}, bytes.Repeat(level, depth), []byte{0})
	}
	for name, level := range map[string][]byte{"arrays": {0x91}, "maps": {0x81, 0}, "wide arrays": {0xdd, 0, 0, 0, 1}} {
		refuse(t, "8 MiB of "+name, nest(level, 8<<20/len(level)), "nested")
		refuse(t, "one level too many of "+name, nest(level, maxDepth), "nested")
		if _, err := Decode(nest(level, maxDepth-1)); err != nil {
			t.Errorf("%s as deep as allowed: %v", name, err)
		}
	}
}

func TestTruncatedAndTrailingBytesAreRefused(t *testing.T) {
	for _, f := range allFrames() {
		b := Append(nil, filled(f))
		refuse(t, nameOf(f)+" and a byte", append(b, 0), "trailing")
		for n := range b {
			if _, err := Decode(b[:n]); !errors.Is(err, ErrMalformed) {
				t.Errorf("%d of the %d bytes of a %s: %v", n, len(b), nameOf(f), err)
			}
		}
	}
}

func TestValuesThatDoNotFitAreRefused(t *testing.T) {
	goodbye, follow := byte(kindLinkGoodbye), byte(kindFollow)
	for what, c := range map[string]struct {
		bytes []byte
		cause string
	}{
		"no kind":                {[]byte{0x90}, "no kind"},
		"nil":                    {[]byte{0xc0}, "no kind"},
		"a map":                  {[]byte{0x80}, "array"},
		"a kind of 256":          {[]byte{0x91, 0xcd, 1, 0}, "overflows"},
		"256 in a byte":          {[]byte{0x92, goodbye, 0xcd, 1, 0}, "overflows"},
		"-1":                     {[]byte{0x92, goodbye, 0xff}, "unsigned"},
		"a signed 64-bit number": {[]byte{0x92, goodbye, 0xd3, 0xff, 0, 0, 0, 0, 0, 0, 1}, "unsigned"},
		"a float for a number":   {[]byte{0x92, goodbye, 0xca, 0, 0, 0, 0}, "unsigned"},
		"a number for keys":      {[]byte{0x92, follow, 1}, "invalid code"},
		"a short key":            {[]byte{0x92, follow, 0xc4, 3, 1, 2, 3}, "whole number of keys"},
		"an extension":           {[]byte{0x93, goodbye, 0, 0xd4, 1, 1}, "unsupported"},
		"the unused code":        {[]byte{0x92, goodbye, 0xc1}, "unsupported"},
		"routes without hops":    {Append(nil, &Routes{Nodes: []Key{1}}), "differ in number"},
	} {
		refuse(t, what, c.bytes, c.cause)
	}
}

func TestLimitsAreExact(t *testing.T) {
	text := func(n int) string { return strings.Repeat("x", n) }
	for what, c := range map[string]struct {
		limit int
		frame func(n int) Frame
	}{
		"an ID":      {MaxID, func(n int) Frame { return &LinkHello{From: text(n)} }},
		"a name":     {MaxName, func(n int) Frame { return &Fetch{Name: text(n)} }},
		"a topic":    {MaxName, func(n int) Frame { return &Rumor{Runs: []Run{{Messages: []Message{{Topic: text(n)}}}}} }},
		"keys":       {MaxKeys, func(n int) Frame { return &Follow{Start: make([]Key, n)} }},
		"items":      {MaxItems, func(n int) Frame { return &Payloads{Items: make([]Item, n)} }},
		"runs":       {MaxRuns, func(n int) Frame { return &Rumor{Runs: make([]Run, n)} }},
		"a request":  {MaxRequest, func(n int) Frame { return &Request{Payload: make([]byte, n)} }},
		"a response": {MaxRequest, func(n int) Frame { return &Response{Payload: make([]byte, n)} }},
	} {
		if _, err := Decode(Append(nil, c.frame(c.limit))); err != nil {
			t.Errorf("%s at the limit: %v", what, err)
		}
		refuse(t, what+" over the limit", Append(nil, c.frame(c.limit+1)), "over the limit")
	}
}
