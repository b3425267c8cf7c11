package wire

import (
	"encoding/hex"
	"reflect"
	"testing"
)

func TestFramesOfSearchesAndPacts(t *testing.T) {
	for digits, f := range map[string]Frame{
		"996001a161a162a17309c40178c302": &Request{ID: 1, From: "a", To: "b", Service: "s", Hops: 9, Payload: []byte("x"), Kept: true, Pact: PactHeld},
		"99610102a172c40178c3c2c301":     &Response{ID: 1, Status: ReplyUnreachable, Reason: "r", Payload: []byte("x"), Unserved: true, Stalled: true, Pact: PactOpen},
		"946301a16292a163a164":           &Seek{ID: 1, To: "b", Also: []string{"c", "d"}},
		"976401c291a163c2c391a164":       &Found{ID: 1, Some: []string{"c"}, Unsure: true, Left: []string{"d"}},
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
