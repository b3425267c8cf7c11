package tablewire

import (
	"errors"
	"flag"
	"slices"
	"testing"

	"github.com/earshot-go/earshot/internal/lab/recordtest"
	"github.com/earshot-go/earshot/internal/wire"
)

var update = flag.Bool("update", false, "add the encodings that the golden file lacks")

var messages = recordtest.New("Table", new(Note), new(Request), new(Reply))

func TestGoldenMessages(t *testing.T) {
	messages.Golden(t, "testdata/messages.golden", messages.All, *update)
}

func TestEveryMessageRoundTrips(t *testing.T) { messages.RoundTrip(t) }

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
		if _, err := messages.Decode(m, messages.Encode(m)); !errors.Is(err, wire.ErrMalformed) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func FuzzDecode(f *testing.F) { messages.Fuzz(f) }
