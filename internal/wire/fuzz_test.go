package wire

import (
	"errors"
	"testing"
)

func FuzzDecode(f *testing.F) {
	for _, frame := range allFrames() {
		f.Add(Append(nil, frame))
		f.Add(Append(nil, filled(frame)))
	}
	f.Add([]byte{0x92, byte(kindFetch), 0xdb, 0xff, 0xff, 0xff, 0xff})
	f.Add([]byte{0x93, byte(kindCancel), 1, 0x91, 0x91, 0x81, 0, 0xdc, 0, 1, 0x91, 0x91, 0x91, 0xc0})
	f.Add([]byte{0x93, byte(kindRumor), 0x90, 0x93, 0x90, 0xc0, 0x90})

	f.Fuzz(func(t *testing.T, b []byte) {
		if err := codec.Try(t, nil, b); err != nil && errors.Is(err, ErrMalformed) == errors.Is(err, ErrUnknownKind) {
			t.Fatalf("the error is not of exactly one kind: %v", err)
		}
	})
}
