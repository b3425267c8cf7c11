package mapwire

import (
	"testing"

	"github.com/earshot-go/earshot/internal/lab/sample"
	"github.com/earshot-go/earshot/internal/proto"
)

// Package proto knows a beacon by its bytes, so it has to follow the layout of a Note.
func TestOnlyAPlainBeaconIsExpendable(t *testing.T) {
	const topic = proto.ReplicaTopicPrefix + "m"
	full := sample.Filled(new(Note))
	for bits := range 1 << 5 {
		has := func(bit int) bool { return bits>>bit&1 == 1 }
		note := &Note{Beacons: full.Beacons, Merges: has(0), Early: has(1), Urgent: has(2)}
		if has(3) {
			note.Rows = full.Rows
		}
		if has(4) {
			note.Batch = full.Batch
		}
		forms := [][]byte{Marshal(nil, note)}
		if b := forms[0]; note.Batch == nil {
			forms = append(forms, append([]byte{b[0] - 1}, b[1:len(b)-1]...)) // the first release has no Early
		}
		for _, b := range forms {
			if got := proto.Expendable(topic, b); got != (bits < 1<<2) || proto.Expendable("the caller's", b) {
				t.Errorf("%x, which is %+v: %v", b, note, got)
			}
			for size := range 6 {
				if proto.Expendable(topic, b[:size]) {
					t.Errorf("the fragment %x is expendable", b[:size])
				}
			}
		}
	}
}
