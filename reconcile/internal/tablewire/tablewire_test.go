package tablewire

import (
	"errors"
	"flag"
	"reflect"
	"slices"
	"testing"

	"github.com/earshot-go/earshot/internal/lab/sample"
	"github.com/earshot-go/earshot/internal/wire"
)

var update = flag.Bool("update", false, "add the encodings that the golden file lacks")

// messages has an empty message of every type that is marshalled whole.
var messages = []wire.Record{new(Note), new(Request), new(Reply)}

var codec = sample.Codec[wire.Record]{
	Prefix: "Table",
	Encode: func(m wire.Record) []byte { return wire.Marshal(nil, m) },
	Decode: func(like wire.Record, b []byte) (wire.Record, error) {
		m := sample.Empty(like)
		return m, wire.Unmarshal(b, m)
	},
}

func TestGoldenMessages(t *testing.T) { codec.Golden(t, "testdata/messages.golden", messages, *update) }

func TestEveryMessageRoundTrips(t *testing.T) {
	for _, empty := range messages {
		for _, m := range []wire.Record{empty, sample.Filled(empty)} {
			if got, err := codec.Decode(m, codec.Encode(m)); err != nil || !reflect.DeepEqual(got, m) {
				t.Errorf("%s: sent %+v, got %+v, %v", sample.Name(m), m, got, err)
			}
		}
	}
}

func TestTheNumbersAreForGood(t *testing.T) {
	if !slices.Equal([]Op{Ping, Compare, Scan, Symbols, List, Dump, Trade, CatchUp, Done, Invite}, []Op{0, 1, 2, 3, 4, 5, 6, 7, 8, 9}) ||
		!slices.Equal([]Mode{Want, Weigh, Fetch, Give, Take}, []Mode{0, 1, 2, 3, 4}) ||
		!slices.Equal([]byte{Later, Same, Absent, Older, Sent, Several, Failed}, []byte{0, 1, 2, 3, 4, 5, 6}) ||
		!slices.Equal([]State{Refused, Busy, Fetching, Pending, Enclosed, Ailing}, []State{1, 2, 4, 8, 16, 32}) {
		t.Error("a number has changed")
	}
}

func TestMessagesOverALimitAreRefused(t *testing.T) {
	for name, m := range map[string]wire.Record{
		"key":     &Note{Rows: []Row{{Key: string(make([]byte, MaxKey+1))}}},
		"version": &Request{Offers: []Offer{{Row: Row{Version: make([]byte, MaxVersion+1)}}}},
		"value":   &Reply{Rows: []Row{{Value: make([]byte, MaxValue+1)}}},
		"rows":    &Note{Rows: make([]Row, MaxRows+1)},
		"copies":  &Reply{Copies: make([]Name, MaxCopies+1)},
	} {
		if _, err := codec.Decode(m, codec.Encode(m)); !errors.Is(err, wire.ErrMalformed) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, m := range messages {
		f.Add(codec.Encode(sample.Filled(m)))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		for _, like := range messages {
			if err := codec.Try(t, like, b); err != nil && !errors.Is(err, wire.ErrMalformed) {
				t.Fatalf("the error does not match ErrMalformed: %v", err)
			}
		}
	})
}
