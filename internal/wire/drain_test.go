package wire

import (
	"encoding/hex"
	"reflect"
	"testing"
)

func TestFramesOfDraining(t *testing.T) {
	for digits, f := range map[string]Frame{
		"9a12c300c2c3cd03e8c20000a0":                                 &Status{Keep: true, Drains: true, Beat: 1000},
		"9713c4080000000000000007c40105c2c4080000000000000007c2c400": &Routes{Nodes: []Key{7}, Hops: []byte{5}, Moving: []Key{7}},
		"95140302c305": &Drain{Serial: 3, Stage: StageSealed, Leaving: true, Ask: LaneRequest},
		"93150305":     &Drained{Serial: 3, Lane: LaneRequest},
	} {
		b := Append(nil, f)
		if got := hex.EncodeToString(b); got != digits {
			t.Errorf("%+v is encoded as %s, want %s", f, got, digits)
		}
		if got, err := Decode(b); err != nil || !reflect.DeepEqual(got, f) {
			t.Errorf("%+v is decoded as %+v, %v", f, got, err)
		}
	}
}
