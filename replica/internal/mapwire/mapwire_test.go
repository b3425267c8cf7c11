package mapwire

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"strings"
	"testing"

	"github.com/earshot-go/earshot/internal/lab/recordtest"
	"github.com/earshot-go/earshot/internal/lab/sample"
	"github.com/earshot-go/earshot/internal/wire"
)

var update = flag.Bool("update", false, "add the encodings that the golden file lacks")

var messages = recordtest.New("Map", new(Note), new(Ask), new(Reply), new(Header), new(History), new(Versions))

func TestGoldenMessages(t *testing.T) {
	messages.Golden(t, "testdata/messages.golden", messages.All, *update)
}

func TestEveryMessageRoundTrips(t *testing.T) { messages.RoundTrip(t) }

func TestMalformedMessagesAreRefused(t *testing.T) {
	for _, m := range messages.All {
		for _, code := range []byte{0xc6, 0xdb, 0xdd, 0xdf} { // each with a length of 32 bits
			if _, err := messages.Decode(m, []byte{0x91, code, 0xff, 0xff, 0xff, 0xff}); !errors.Is(err, wire.ErrMalformed) {
				t.Errorf("%s with a huge %#x: %v", sample.Name(m), code, err)
			}
		}
	}
	// The msgpack library would pad a short fixed array with zeros.
	noSum := append([]byte{0xc4, SumSize}, make([]byte, SumSize)...)
	short := bytes.Replace(messages.Encode(new(Header)), noSum, []byte{0xc4, 1, 1}, 1)
	if err := wire.Unmarshal(short, new(Header)); !errors.Is(err, wire.ErrMalformed) {
		t.Errorf("a short fingerprint: %v", err)
	}
}

func FuzzDecode(f *testing.F) { messages.Fuzz(f) }

// The numbers of the marks and states, and the places of the fields, are for good.
func TestTheLaterFields(t *testing.T) {
	noSum := "c410" + strings.Repeat("00", SumSize)
	for _, tc := range []struct {
		message wire.Record
		want    string
	}{
		{&Note{Early: true}, "96c2909090c2c3"},
		{
			&Note{Beacons: []Summary{{Wall: 7, State: Hello | Loading}, {State: Waiting | Loading}, {State: Damaged}}},
			"96c2909093" + "97000000" + noSum + "c20705" + "97000000" + noSum + "c20006" + "97000000" + noSum + "c20008" + "c2c2",
		},
		{&Note{Batch: []Write{{Key: "k", Data: []byte{1}, Replaces: []Dot{{2, 3}}}}}, "97c2909090c2c2" + "9193a16bc4010191920203"},
		{&Ask{Skips: true, Errand: "x", Await: Dot{1, 2}}, "9ec290c2c4009000a000c3c2a178920102" + "90920000"},
		{
			&Ask{Seen: []History{{1, []Run{{2, 3}}}}, Findings: Findings{4, 5}},
			"9ec290c2c4009000a000c2c2a0920000" + "91920191920203" + "920405",
		},
		{&Query{Sketch: []byte{1}, Omit: true}, "969200a09200a0c2c400" + "c40101c3"},
		{&Answer{Omitted: true, Differ: 1, Next: 2, Lacks: []byte{3}, More: []Bound{{4, "k"}}}, "9a9090c400a090" + "c30102c40103919204a16b"},
		{&Summary{State: Sketches}, "97000000" + noSum + "c20040"},
		{&Summary{State: Fetching}, "97000000" + noSum + "c20010"},
		{&Summary{State: Stalled}, "97000000" + noSum + "c20020"},
		{
			&Reply{Answers: []Answer{{Unread: []Row{{Key: "k"}}}}, Spent: 9, Deflated: []byte{1}},
			"98" + "97000000" + noSum + "c20000" + "c40090" + "919a9090c400a09193a16bc40000c20000c40090" + "c400c400" + "09c40101",
		},
		{&Header{Marks: Sealed | Wrote | Partial | Unsure, Keys: 1, Wall: 2, Serial: 3}, "9900a000" + noSum + noSum + "55010203"},
		{&Header{Marks: Merges | Wrote | Inherited | Unsure}, "9900a000" + noSum + noSum + "66000000"},
		{&Header{Marks: Whole | Partial | Inherited | Unsure}, "9900a000" + noSum + noSum + "78000000"},
	} {
		if got := fmt.Sprintf("%x", Marshal(nil, tc.message)); got != tc.want {
			t.Errorf("%+v:\n got %s\nwant %s", tc.message, got, tc.want)
		}
	}
}
