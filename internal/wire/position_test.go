package wire

import (
	"encoding/hex"
	"reflect"
	"testing"
)

func TestPositionsKeepsItsEncoding(t *testing.T) {
	const pinned = "9337a17892920114920200"
	want := &Positions{Name: "x", Positions: []Position{{Node: 1, Round: 20}, {Node: 2}}}
	b := Append(nil, want)
	if got, err := Decode(b); hex.EncodeToString(b) != pinned || err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("encodes as %x, which reads as %+v, %v", b, got, err)
	}
}
