package wire

import (
	"bytes"
	"errors"
	"reflect"
	"testing"

	"github.com/vmihailenco/msgpack/v5"
)

// parts cuts an encoded array into its elements, with the msgpack library alone.
func parts(t *testing.T, b []byte) []msgpack.RawMessage {
	t.Helper()
	var elements []msgpack.RawMessage
	if err := msgpack.Unmarshal(b, &elements); err != nil {
		t.Fatalf("%x is no msgpack array: %v", b, err)
	}
	return elements
}

func join(t *testing.T, elements []msgpack.RawMessage) []byte {
	t.Helper()
	b, err := msgpack.Marshal(elements)
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func TestEveryFrameRoundTrips(t *testing.T) {
	for _, empty := range allFrames() {
		for _, f := range []Frame{empty, filled(empty)} {
			b := Append([]byte("before"), f)
			if !bytes.HasPrefix(b, []byte("before")) {
				t.Fatalf("%s: Append overwrote its buffer", nameOf(f))
			}
			got, err := Decode(b[len("before"):])
			if err != nil || !reflect.DeepEqual(got, f) {
				t.Errorf("%s: sent %+v, got %+v, %v", nameOf(f), f, got, err)
			}
		}
	}
}

func TestKindsMatchTheirFrames(t *testing.T) {
	for kind := range 256 {
		if f := newFrame(Kind(kind)); f != nil && f.Kind() != Kind(kind) {
			t.Errorf("kind %d makes a %s, whose kind is %d", kind, nameOf(f), f.Kind())
		}
	}
}

// laterFields are what a later release might append: one of each msgpack family.
var laterFields = []msgpack.RawMessage{
	{0xc0}, {0xc3}, {0xff}, {0xd1, 0x80, 0}, {0xca, 0, 0, 0, 0}, {0xa1, 'x'}, {0xc4, 1, 7},
	{0x92, 1, 0x91, 2}, {0x81, 0xa1, 'k', 0x90}, {0xdc, 0, 1, 5},
}

// grow appends the later fields to an encoded record, and to every record within it.
func grow(t *testing.T, b []byte, value reflect.Value, skip int) []byte {
	elements := parts(t, b)
	var lists []reflect.Value
	for i := range value.NumField() {
		if f := value.Field(i); f.Kind() == reflect.Slice && f.Type().Elem().Kind() == reflect.Struct {
			lists = append(lists, f)
		}
	}
	for i := skip; i < len(elements); i++ {
		// In a filled frame, a list of records is an array of one array.
		if e := elements[i]; len(lists) > 0 && len(e) > 1 && e[0] == 0x91 && e[1]&0xf0 == 0x90 {
			elements[i] = append([]byte{0x91}, grow(t, e[1:], lists[0].Index(0), 0)...)
			lists = lists[1:]
		}
	}
	if len(lists) > 0 {
		t.Fatalf("%s has a list of records that its encoding lacks", value.Type())
	}
	return join(t, append(elements, laterFields...))
}

func TestFramesAndRecordsMayGainFields(t *testing.T) {
	for _, empty := range allFrames() {
		f := filled(empty)
		got, err := Decode(grow(t, Append(nil, f), reflect.ValueOf(f).Elem(), 1))
		if err != nil || !reflect.DeepEqual(got, f) {
			t.Errorf("%s with more fields: want %+v, got %+v, %v", nameOf(f), f, got, err)
		}
	}
}

func TestAbsentFieldsAreZero(t *testing.T) {
	for _, empty := range allFrames() {
		full, zero := parts(t, Append(nil, filled(empty))), parts(t, Append(nil, empty))
		for n := 1; n < len(full); n++ {
			got, err := Decode(join(t, full[:n]))
			// A frame may refuse what is left, but then also with explicit zeros.
			want, wantErr := Decode(join(t, append(full[:n:n], zero[n:]...)))
			if (err == nil) != (wantErr == nil) || !reflect.DeepEqual(got, want) {
				t.Errorf("%s with %d fields: got %+v, %v; want %+v, %v", nameOf(empty), n-1, got, err, want, wantErr)
			}
		}
	}
	if got, err := Decode([]byte{0x92, byte(kindFetch), 0xa1, 'x'}); err != nil || !reflect.DeepEqual(got, &Fetch{Name: "x"}) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestUnknownKindIsNotMalformed(t *testing.T) {
	for kind := range 256 {
		if newFrame(Kind(kind)) != nil {
			continue
		}
		_, err := Decode(join(t, append([]msgpack.RawMessage{{0xcc, byte(kind)}}, laterFields...)))
		if !errors.Is(err, ErrUnknownKind) || errors.Is(err, ErrMalformed) {
			t.Errorf("kind %d: %v", kind, err)
		}
	}
}

func TestDecodedBytesCannotGrowIntoTheirNeighbours(t *testing.T) {
	f, err := Decode(Append(nil, &Payloads{Items: []Item{{Payload: []byte("one")}, {Payload: []byte("two")}}}))
	if err != nil {
		t.Fatal(err)
	}
	items := f.(*Payloads).Items
	_ = append(items[0].Payload, "overwritten"...)
	if string(items[1].Payload) != "two" {
		t.Errorf("appending to one payload made the next %q", items[1].Payload)
	}
}
